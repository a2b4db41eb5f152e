"""The threshold hidden Markov model, assembled from its components.

An animal is in one of N hidden states S[t], and each row is in the baseline (0) or the disturbed (1) regime R[t]:

    P(R[t] = 1)                               = nu[t]                    the gate: components/gate.py
    P(S[t] = j | S[t-1] = i, R[t] = r)        = Gamma[r, t, i, j]        components/chain.py
    density of x[t] given S[t] = j, R[t] = r  = product over streams of f[r, t, j]    components/emission.py

With Q[t, i, j] = sum over r of P(R[t] = r) * Gamma[r, t, i, j] * f[r, t, j], a track's likelihood is the sum of the
first line of Q[1] Q[2] ... Q[T], where every line of Gamma[r, 1] is the initial distribution. Tracks are independent.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from thmm_torch.data.dataset import Dataset, Exposures
from thmm_torch.data.threshold import Threshold
from thmm_torch.kernels import reference
from thmm_torch.kernels.contract import Controls, Kernel, Series, Terms, of_sample
from thmm_torch.model.blocks import Parameters, Role
from thmm_torch.model.components import gradual  # noqa: F401  it adds itself to GATES
from thmm_torch.model.components.base import Component, LatentComponent, Reported
from thmm_torch.model.components.by_animal import ByAnimalGate
from thmm_torch.model.components.chain import InitialState, Transitions
from thmm_torch.model.components.emission import Emission
from thmm_torch.model.components.gate import FINAL_SHARPNESS, GATES, ON, StepGate
from thmm_torch.model.components.lingering import DURATION, Lingering
from thmm_torch.model.components.mixture import Mixture
from thmm_torch.model.components.position_error import PositionErrorGate
from thmm_torch.model.components.zone import ZoneGate
from thmm_torch.model.constraints import fixed_values
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.grids import Grids
from thmm_torch.model.layout import Layout
from thmm_torch.model.likelihood import Animals, Likelihood
from thmm_torch.model.observation import ObservationModel
from thmm_torch.model.roughness import Roughness


class FitControls(NamedTuple):
    """What differs between fits without being estimated."""

    sample: Tensor  # [fits] int64
    sharpness: Tensor  # [fits] b
    floor: Tensor  # [fits, G] exposures at or under it are baseline; +inf switches a group off
    effects: Tensor  # [fits, animals, Q] the random effects, which only `smoothing` moves

    def select(self, fits: Tensor | slice) -> "FitControls":
        return FitControls(*(tensor[fits] for tensor in self))


class Bound(NamedTuple):
    """A data set in the forms that one model reads, which are worked out once."""

    data: Dataset
    exposures: Exposures  # the data's, or for a lingering response one for each of those and each duration
    series: Series
    animals: Animals


def _kind_of_gate(threshold: Threshold) -> type[StepGate]:
    if threshold.needs_sources:
        return ZoneGate
    if threshold.error is not None:
        return PositionErrorGate
    return ByAnimalGate if threshold.by_animal else GATES[threshold.shape]


class Assembly(nn.Module):
    """A model's parts and its likelihood. It holds no estimates: each method takes a batch `theta` [fits, P].

    `layout.names` names the P parameters.
    """

    fixed: Tensor  # [P] the values that the user gave, and NaN elsewhere
    is_free: Tensor  # [P] whether the optimiser may move it

    def __init__(self, encoding: Encoding, with_threshold: bool = True) -> None:
        super().__init__()
        self.assemble(encoding, with_threshold)

    def assemble(self, encoding: Encoding, with_threshold: bool, gate: StepGate | None = None) -> None:
        """Make the parts, in place of any that it had. The gate is the threshold's, unless one is given."""
        self.encoding = encoding
        self.spec = encoding.spec
        spec = self.spec
        threshold = spec.threshold if with_threshold else None
        regimes = 2 if threshold or gate else 1
        self.emissions = {
            stream: Emission(
                stream, family, spec.states, encoding.designs, encoding.affected(stream) if threshold else ()
            )
            for stream, family in encoding.families.items()
        }
        self.streams = nn.ModuleList(self.emissions.values())  # a ModuleDict would refuse names such as 'type' or 'a.b'
        self.emission_sets = 2 if threshold and threshold.affects_emissions else 1
        self.observation = ObservationModel(spec, self.emissions.values(), self.emission_sets)
        self.transitions = Transitions(spec, encoding.designs[spec.transitions], regimes)
        self.initial_state = InitialState(spec, regimes)
        self.gate = _kind_of_gate(threshold)(encoding) if threshold else gate
        self.lingering = Lingering(encoding) if threshold and threshold.lingers else None
        chain = self.transitions, self.initial_state
        self.mixture = Mixture(spec.mixtures, *chain, len(encoding.animals)) if spec.mixtures > 1 else None
        parts = *self.emissions.values(), *chain, self.mixture, self.gate, self.lingering
        self.components: list[Component] = [part for part in parts if part is not None]
        self.layout = Layout(block for part in self.components for block in part.blocks())
        self.linear_predictors = [linear for part in self.components for linear in part.linear_predictors()]
        self.effect_layout = Layout(block for linear in self.linear_predictors for block in linear.effect_blocks())
        self.animals_with_effects = encoding.animals if self.effect_layout.size else []
        self.roughness = Roughness(self.linear_predictors, self.layout, self.effect_layout)
        self.regressions = [regression for part in self.components for regression in part.regressions()]
        self.penalties = [penalty for part in self.components for penalty in part.penalties()]
        fixed = torch.from_numpy(fixed_values(spec, self.layout, self.regressions))
        self.register_buffer("fixed", fixed, persistent=False)
        is_free = fixed.isnan() & ~self.layout.having(Role.SMOOTHING, Role.DISCRETE, Role.CONSTANT)
        self.register_buffer("is_free", is_free, persistent=False)
        self._forget_relatives()

    def _forget_relatives(self) -> None:
        for name in ("plain", "unmixed", "stepped", "for_tests"):
            vars(self).pop(name, None)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """Move or cast the module, as torch does through this. Related models would stay behind, and are made anew."""
        self._forget_relatives()
        return super()._apply(fn, recurse)

    def _relative(self, encoding: Encoding, with_threshold: bool) -> Self:
        return type(self)(encoding, with_threshold=with_threshold).to(self.fixed.device)

    @property
    def group_names(self) -> list[str]:
        return self.gate.groups if self.gate else []

    @property
    def groups(self) -> int:
        return len(self.group_names)

    @property
    def precomputes_densities(self) -> bool:
        return self.observation.precomputes

    @property
    def durations(self) -> list[int]:
        """The candidate durations of a lingering response, in rows."""
        return self.lingering.candidates if self.lingering else [0]

    @property
    def latent(self) -> LatentComponent | None:
        return self.mixture or (self.gate.latent if self.gate else None)

    @property
    def classes_an_animal(self) -> int:
        return self.latent.count if self.latent else 1

    @property
    def is_step(self) -> bool:
        """Whether any threshold is sharp in the measured covariate, and the same for all animals."""
        return self.stepped is self and (self.gate is None or self.gate.has_cuts)

    def with_response(self, threshold: Threshold, grids: Grids | None = None) -> Self:
        """Return the model with another kind of response to the same covariate."""
        if threshold == self.spec.threshold and grids is None:
            return self
        return self._relative(self.encoding.with_response(threshold, grids), with_threshold=True)

    @cached_property
    def plain(self) -> Self:
        """The same model with no threshold."""
        return self._relative(self.encoding, with_threshold=False) if self.gate else self

    @cached_property
    def unmixed(self) -> Self:
        """The plain HMM with one set of transitions."""
        encoding = replace(self.encoding, spec=replace(self.spec, mixtures=1))
        return self._relative(encoding, with_threshold=False)

    def reported(self, step_seconds: float | None = None) -> list[Reported]:
        return [row for part in self.components for row in part.reported(step_seconds)]

    def no_effects(self, fits: int) -> Tensor:
        return self.fixed.new_zeros(fits, len(self.animals_with_effects), self.effect_layout.size)

    @cached_property
    def stepped(self) -> Self:
        """The same model with one sharp threshold for all animals."""
        return self.with_response(self.spec.threshold.as_step()) if self.spec.threshold and self.gate else self

    @cached_property
    def for_tests(self) -> Self:
        """The model that a test fits to each draw: a step, with fewer candidate durations."""
        if not (self.lingering and self.spec.threshold):
            return self.stepped
        return self.with_response(self.spec.threshold.as_step(), self.encoding.grids.for_tests())

    def bind(self, data: Dataset, features: Tensor | None = None, exposures: Exposures | None = None) -> Bound:
        """Put a data set in the forms that this model reads. `features` and `exposures` spare work done before."""
        if exposures is None:
            exposures = self.lingering.exposures(data) if self.lingering else data.exposures
        covariate, group = self.gate.series(exposures, data.floor) if self.gate else exposures
        features = self.observation.features(data) if features is None else features
        covariates = data.designs[self.spec.transitions]
        series = Series(data.tracks, features, covariates, covariate, group, self.observation.expression)
        return Bound(data, exposures, series, Animals.of(data))

    def exposure_index(self, theta: Tensor, data: Dataset, sample: Tensor) -> Tensor:
        """Which of the bound exposures each fit uses, as [fits]."""
        return self.exposure_index_at(self.layout.get(theta, DURATION) if self.lingering else None, data, sample)

    def exposure_index_at(self, duration: Tensor | None, data: Dataset, sample: Tensor) -> Tensor:
        index = sample if len(data.exposures.value) > 1 and self.gate else torch.zeros_like(sample)
        if self.lingering is None or duration is None:
            return index
        return index * len(self.durations) + self.lingering.index(duration)

    def likelihood(self, theta: Tensor, bound: Bound, controls: FitControls) -> Likelihood:
        """Put a batch of fits in the terms that a kernel takes."""
        parameters = self.unpack(theta, controls.effects)
        data = bound.data
        floor = controls.floor
        index = self.exposure_index(theta, data, controls.sample)
        weights, log_density = self.observation.terms(parameters, data, controls.sample)
        terms = self._chain_terms(parameters, controls.sharpness)._replace(
            weights=weights,
            log_density=log_density,
            track_slopes=self.transitions.track_slopes(parameters, data.fitted_animal),
        )
        if self.gate:
            if self.gate.gives_logits:
                parameters[ON] = floor < torch.inf
            terms = terms._replace(gate_logit=self.gate.logits(parameters, self._seen_by_gate(bound, index)))
            floor = self.gate.kernel_floor(floor)
        track_weights = of_sample(data.track_weights, controls.sample).expand(len(theta), -1)
        by_fit = Controls(controls.sample, index, floor, track_weights)
        classes = self.latent.latent_classes(parameters, terms) if self.latent else None
        return Likelihood(bound.series, bound.animals, terms, by_fit, classes)

    def log_likelihood(self, theta: Tensor, bound: Bound, controls: FitControls, kernel: Kernel) -> Tensor:
        """Give each fit's log-likelihood [fits], for autograd. Calling the module and `fit` both come here."""
        return self.likelihood(theta, bound, controls).differentiable(kernel)

    def _seen_by_gate(self, bound: Bound, exposure_index: Tensor) -> Dataset:
        """Give a gate that works out its own logits the exposure of each fit."""
        if len(bound.data.exposures.value) == 1 or not (self.gate and self.gate.gives_logits):
            return bound.data
        return replace(bound.data, exposures=Exposures(*(values[exposure_index] for values in bound.exposures)))

    def unpack(self, theta: Tensor, effects: Tensor) -> Parameters:
        return self.layout.unpack(theta) | self.effect_layout.unpack(effects)

    def chain_terms(self, theta: Tensor) -> Terms:
        """The terms of the hidden chain and the finished gate, with no emissions."""
        return self._chain_terms(self.layout.unpack(theta), theta.new_full((len(theta),), FINAL_SHARPNESS))

    def _chain_terms(self, parameters: Parameters, sharpness: Tensor) -> Terms:
        intercepts = self.transitions.intercepts(parameters)
        slopes = self.transitions.slopes(parameters)
        log_initial = self.initial_state.log_probabilities(parameters, intercepts)
        nothing = intercepts.new_zeros(len(intercepts), 0)
        beta, sharpness = self.gate.beta_and_sharpness(parameters, sharpness) if self.gate else (nothing, nothing)
        return Terms(nothing, log_initial, intercepts, slopes, beta, sharpness, nothing, nothing, nothing)

    def intercepts(self, theta: Tensor) -> Tensor:
        """The transition logits with covariates at their means, as [fits, R, N, N]."""
        return self.transitions.intercepts(self.layout.unpack(theta))

    def transition_matrices(self, theta: Tensor, covariates: Tensor) -> Tensor:
        """Give Gamma [fits, R, rows or 1, N, N] at scaled covariates [rows, C]."""
        return reference.log_transitions(covariates, self.chain_terms(theta)).exp()

    def emission_parameters(self, theta: Tensor, stream: str, regime: int = 0) -> dict[str, Tensor]:
        """Give a stream's parameters, each [fits, N], with any covariates at their means."""
        natural = self.emissions[stream].natural(self.layout.unpack(theta), regime + 1)
        return {name: values[:, regime] for name, values in natural.items()}

    def emission_parameters_by_row(
        self, theta: Tensor, effects: Tensor, stream: str, data: Dataset
    ) -> dict[str, Tensor]:
        """Give a stream's parameters on each row, each [fits, 1 or R, rows or 1, N]."""
        return self.emissions[stream].natural_by_row(self.unpack(theta, effects), data, self.emission_sets)

    def collapsed_states(self, theta: Tensor) -> dict[str, Tensor]:
        """Mark by stream, [fits, N], the states that have shrunk onto one value and so leave no bound."""
        parameters = self.layout.unpack(theta)
        return {stream: emission.collapsed(parameters) for stream, emission in self.emissions.items()}

    def with_fixed(self, theta: Tensor) -> Tensor:
        return torch.where(self.fixed.isnan(), theta, self.fixed)

    def in_state_order(self, theta: Tensor) -> Tensor:
        """The same fits with states ordered by the first stream's mean."""
        return self.in_order(theta, self.no_effects(len(theta)))[0]

    def in_order(self, theta: Tensor, effects: Tensor, states: bool = True) -> tuple[Tensor, Tensor]:
        """Put the `states` in order, and any mixtures from the commonest."""
        if states:
            stream, family = next(iter(self.encoding.families.items()))
            order = family.rank(**self.emission_parameters(theta, stream)).argsort(dim=1, stable=True)  # [fits, N]
            parameters = self.unpack(theta, effects)
            moved = {name: x for part in self.components for name, x in part.reordered(parameters, order).items()}
            theta = self.layout.put(theta, {name: x for name, x in moved.items() if name in self.layout})
            of_effects = {name: x for name, x in moved.items() if name in self.effect_layout}
            effects = self.effect_layout.put(effects, of_effects)
        if self.mixture and not self.spec.fixed:
            theta = self.layout.put(theta, self.mixture.in_order(self.layout.unpack(theta)))
        return theta, effects
