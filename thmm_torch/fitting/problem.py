"""The objective: a model, its data and its penalties. It never changes, and `optimiser` moves batches of fits on it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset, Exposures
from thmm_torch.data.surroundings import Surroundings
from thmm_torch.fitting import budget
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.cuts import Cuts
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.memory import Chunks
from thmm_torch.kernels.choice import choose_kernel
from thmm_torch.kernels.contract import Bins, Kernel, Series
from thmm_torch.kernels.cpu import CpuKernel
from thmm_torch.kernels.narrow import Float32Kernel
from thmm_torch.model.assembly import Bound, FitControls
from thmm_torch.model.likelihood import Likelihood
from thmm_torch.model.penalties import Penalty, PenaltyState, Prior, Separation, ThresholdBounds
from thmm_torch.model.thmm import THMM

# Rows added to each regime, so that a share is never 0 or 1.
_PSEUDO_ROWS = 10
_MOST_DISTURBED = 0.99


@dataclass(frozen=True, eq=False)
class Problem:
    """A model bound to its data and penalties, with the kernel and memory budget to evaluate batches of fits."""

    model: THMM
    bound: Bound
    cuts: Cuts
    compute: Compute
    kernel: Kernel
    chunks: Chunks
    surroundings: Surroundings | None = None  # the sources behind the exposure, if they are known
    penalties: tuple[Penalty, ...] = ()  # beside the model's own
    is_bounded: bool = False  # whether each threshold must leave enough rows on both sides

    @classmethod
    def of(
        cls,
        model: THMM,
        data: Dataset,
        compute: Compute,
        kernel: Kernel | None = None,
        surroundings: Surroundings | None = None,
    ) -> "Problem":
        """Bind a model to its data, with no penalties but the model's own. Both must be on one device."""
        bound = model.bind(data)
        chunks = Chunks(budget.fits_at_once(model, data, compute))
        kernel = kernel or choose_kernel(compute.kernel, data.device)
        return cls(model, bound, _cuts_of(model, bound), compute, kernel, chunks, surroundings)

    @property
    def data(self) -> Dataset:
        return self.bound.data

    @property
    def series(self) -> Series:
        return self.bound.series

    def with_observations(self, observations: dict[str, Tensor]) -> "Problem":
        data = replace(self.data, observations=observations)
        return replace(self, bound=self.model.bind(data, exposures=self.bound.exposures))

    def with_track_weights(self, weights: Tensor) -> "Problem":
        return replace(self, bound=self.bound._replace(data=replace(self.data, track_weights=weights)))

    def with_exposures(self, exposures: Exposures) -> "Problem":
        bound = self.model.bind(replace(self.data, exposures=exposures), self.series.features)
        return replace(self, bound=bound, cuts=_cuts_of(self.model, bound))

    def with_exposure_from(self, rows: Tensor) -> "Problem":
        """Make a sample for each line of `rows` [samples, rows], which names the row whose exposure each takes."""
        if self.surroundings and (chosen := self.surroundings.borrowed(rows)):
            return self.with_exposures(chosen)
        other = self.with_exposures(Exposures(*(tensor[0].take(rows) for tensor in self.data.exposures)))
        return other if self.model.lingering else replace(other, cuts=self.cuts.reordered(other.data.exposures, rows))

    def with_model(self, model: THMM) -> "Problem":
        """Return the problem for another kind of response to the same covariate."""
        if model is self.model:
            return self
        is_alike = model.durations == self.model.durations
        bound = model.bind(self.data, self.series.features, self.bound.exposures if is_alike else None)
        cuts = self.cuts if is_alike else _cuts_of(model, bound)
        size = budget.fits_at_once(model, self.data, self.compute)
        return replace(self, model=model, bound=bound, cuts=cuts, chunks=Chunks(size))

    def penalised(self, penalties: Iterable[Penalty], is_bounded: bool = False) -> "Problem":
        return replace(self, penalties=tuple(penalties), is_bounded=is_bounded)

    @cached_property
    def plain(self) -> "Problem":
        """The HMM with no threshold, on the same data."""
        if not self.model.groups:
            return self
        chunks = Chunks(budget.fits_at_once(self.model.plain, self.data, self.compute))
        return replace(self.penalised(self.priors), model=self.model.plain, chunks=chunks)

    @cached_property
    def stepped(self) -> "Problem":
        """The problem with one sharp threshold for all animals, on which the search runs."""
        return self.with_model(self.model.stepped)

    @cached_property
    def for_tests(self) -> "Problem":
        """The stepped problem that gives a test's statistic. It has few durations, and no penalty but the priors."""
        return self.with_model(self.model.for_tests).penalised(self.priors)

    @property
    def priors(self) -> list[Prior]:
        return [penalty for penalty in self.penalties if isinstance(penalty, Prior)]

    @property
    def separation(self) -> Separation | None:
        return next((penalty for penalty in self.penalties if isinstance(penalty, Separation)), None)

    @cached_property
    def bounds(self) -> ThresholdBounds | None:
        if not (self.is_bounded and self.model.gate and self.model.gate.has_cuts):
            return None
        return ThresholdBounds(self.cuts.fine.log_beta[..., 0], self.cuts.fine.log_beta[..., -1])

    @cached_property
    def _float32_kernel(self) -> Kernel:
        device = self.compute.search_device if self.compute.search_device.type == "mps" else self.data.device
        kernel = self.kernel if device == self.data.device else choose_kernel(self.compute.kernel, device)
        return Float32Kernel(kernel, self.series, device)

    def samples_at_once(self, fits_each: int) -> int:
        """Count the new samples, each with this many fits, that the memory budget holds."""
        return budget.samples_at_once(self.model, self.bound, self.compute, fits_each, self.surroundings is not None)

    def fits_at(self, theta: Tensor, sample: Tensor | None = None) -> Fits:
        """Make unevaluated fits at `theta` [fits, P], with a plain guess at their curvature."""
        sample = torch.zeros(len(theta), dtype=torch.int64, device=theta.device) if sample is None else sample
        model = self.model
        floor = self.data.floor[: self.model.groups]
        fits = Fits.at(model.layout, model.with_fixed(theta), model.no_effects(len(theta)), sample, floor)
        return fits.but(inverse_hessian=torch.diag_embed(self.scale(fits)))

    def saved_fits(self, tensors: Mapping[str, Tensor]) -> Fits:
        """Rebuild fits from saved tensors. They may be fits of this model, or of its plain HMM."""
        model = self.model if tensors["on"].shape[1] else self.model.plain
        effects = model.no_effects(len(tensors["on"]))  # JSON keeps no shape of an empty tensor
        effects = tensors["effects"] if effects.numel() else effects
        return Fits(model.layout, **{**tensors, "effects": effects}).to(self.data.device)

    def exposure_index(self, fits: Fits) -> Tensor:
        return self.model.exposure_index(fits.theta, self.data, fits.sample)

    def rows_beyond(self, fits: Fits) -> Tensor:
        """Count the open rows that lie beyond each threshold, on or off, as [fits, G]."""
        if self.model.gate and not self.model.gate.has_cuts:
            return self.model.gate.count_beyond(fits.layout.unpack(fits.theta), self.data)
        return self.cuts.rows_beyond(fits.log_beta, self.exposure_index(fits))

    def user_thresholds(self, log_beta: np.ndarray) -> np.ndarray:
        """Convert log beta [..., G] to thresholds in the user's units."""
        scale = self.model.encoding.scale
        with np.errstate(over="ignore"):
            return scale.to_user(np.exp(-log_beta)) if scale else log_beta

    def likelihood(self, theta: Tensor, controls: FitControls) -> Likelihood:
        return self.model.likelihood(theta, self.bound, controls)

    def value_and_gradient(self, theta: Tensor, controls: FitControls, float32: bool = False) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood less any roughness [fits], and its gradient [fits, P]."""
        kernel = self._float32_kernel if float32 else self.kernel

        def work(part: slice) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                leaf = theta[part].detach().requires_grad_()
                own = controls if len(leaf) == len(theta) else controls.select(part)
                value = self.model.log_likelihood(leaf, self.bound, own, kernel)
                value = self._less_roughness(value, leaf, own.effects)
                # Summed, since giving autograd weights makes it import SymPy, which takes a third of a second.
                return value.detach(), torch.autograd.grad(value.sum(), leaf)[0]

        values, gradients = zip(*self.chunks.map(len(theta), work), strict=True)
        return (values[0], gradients[0]) if len(values) == 1 else (torch.cat(values), torch.cat(gradients))

    def unpenalised_gradients(self, theta: Tensor, controls: FitControls) -> tuple[Tensor, Tensor]:
        """Differentiate the log-likelihood and any priors: by theta, and by the random effects."""

        def work(part: slice) -> tuple[Tensor, ...]:
            with torch.enable_grad():
                leaf = theta[part].detach().requires_grad_()
                effects = controls.effects[part].detach().requires_grad_()
                with_effects = controls.select(part)._replace(effects=effects)
                value = self.model.log_likelihood(leaf, self.bound, with_effects, self.kernel)
                gradients = torch.autograd.grad(value.sum(), (leaf, effects), materialize_grads=True)
                return tuple(gradient.detach() for gradient in gradients)

        by_theta, by_effects = map(torch.cat, zip(*self.chunks.map(len(theta), work), strict=True))
        return by_theta - self.prior_penalty(theta)[1], by_effects

    def _less_roughness(self, value: Tensor, theta: Tensor, effects: Tensor) -> Tensor:
        return value - self.model.roughness(theta, effects) if self.model.roughness.exists else value

    def _each(self, fits: Fits, work: Callable[[Likelihood, slice], Tensor]) -> Tensor:
        controls = fits.controls
        with self.cores_to_the_kernel():
            parts = self.chunks.map(len(fits), lambda p: work(self.likelihood(fits.theta[p], controls.select(p)), p))
        return torch.cat(parts)

    def evaluate(self, fits: Fits) -> Fits:
        """Return the fits with their log-likelihood worked out."""
        value = self._each(fits, lambda likelihood, _: likelihood.value(self.kernel))
        value = self._less_roughness(value, fits.theta, fits.effects)
        return fits.but(log_likelihood=value.nan_to_num(-torch.inf, -torch.inf, -torch.inf))

    def transition_counts(self, fits: Fits, bins: Bins, exposure_index: Tensor | None = None) -> Tensor:
        """Count each fit's inferred and expected moves by bin, as `Kernel.transition_counts` does.

        A plain fit has no exposure of its own, so `exposure_index` [fits] names its bins.
        """
        return self._scan(self.kernel.transition_counts, fits, bins, exposure_index)

    def regime_gains(self, fits: Fits, bins: Bins) -> Tensor:
        return self._scan(self.kernel.regime_gains, fits, bins, None)

    def _scan(self, job: Callable[..., Tensor], fits: Fits, bins: Bins, exposure_index: Tensor | None) -> Tensor:
        def work(likelihood: Likelihood, part: slice) -> Tensor:
            terms, controls = likelihood.weighted_by_posterior(self.kernel)
            classes = self.model.classes_an_animal
            if exposure_index is not None:
                controls = controls._replace(exposure_index=exposure_index[part].repeat_interleave(classes))
            return job(self.series, terms, controls, bins).unflatten(0, (-1, classes)).sum(1)

        return self._each(fits, work).nan_to_num(0, 0, 0)

    def log_posterior(self, fits: Fits) -> Tensor:
        """Return the fits' log-likelihood less any priors' penalty, as [fits]."""
        return fits.log_likelihood - self.prior_penalty(fits.theta)[0]

    def penalty_state(self, fits: Fits) -> PenaltyState:
        return PenaltyState(fits.on, fits.lasso_weight, fits.multiplier, self.exposure_index(fits))

    def penalty(self, theta: Tensor, state: PenaltyState) -> tuple[Tensor, Tensor]:
        """Return the sum of all the penalties [fits], and its gradient [fits, P]."""
        penalties = filter(None, (*self.model.penalties, *self.priors, self.bounds, self.separation))
        return _summed(theta, [penalty.value_and_gradient(self.model, theta, state) for penalty in penalties])

    def prior_penalty(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return _summed(theta, [prior.of_parameters(self.model, theta) for prior in self.priors])

    @contextmanager
    def cores_to_the_kernel(self) -> Iterator[None]:
        """Keep torch to one thread while the fused CPU kernel runs.

        After each small operation torch's own threads spin for a while, on cores that the kernel needs.
        """
        threads = torch.get_num_threads()
        if isinstance(self.kernel, CpuKernel) and not self.model.precomputes_densities:
            torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)

    def scale(self, fits: Fits) -> Tensor:
        """Guess the inverse curvature from how many rows inform each parameter, as [fits, P]."""
        model = self.model
        layout = self.model.layout
        tracks = self.data.tracks
        by_block = {n: x for part in model.components for n, x in part.information(tracks.rows, len(tracks)).items()}
        information = layout.put(torch.zeros_like(fits.theta), by_block)[:, layout.baseline_index]
        if model.gate:
            information = information * torch.where(layout.is_disturbed, self.disturbed_share(fits)[:, None], 1.0)
            beyond = self.rows_beyond(fits).to(information.dtype)
            of_gate = model.gate.gate_information(layout.unpack(fits.theta), fits.sharpness, beyond)
            information = layout.put(information, of_gate)
        if model.roughness.exists:
            information = information + model.roughness.precisions(fits.theta)[0]
        return 1 / (1 + information)

    def disturbed_share(self, fits: Fits) -> Tensor:
        """Estimate the share of the rows that is disturbed [fits], kept off 0 and 1. A blunt gate reaches every row."""
        beyond = (self.rows_beyond(fits) * fits.on).sum(1).to(fits.theta.dtype)
        share = (beyond + _PSEUDO_ROWS) / (self.data.tracks.rows + 2 * _PSEUDO_ROWS)
        return (share + torch.sigmoid(-fits.sharpness) / 2).clamp(max=_MOST_DISTURBED)


def _cuts_of(model: THMM, bound: Bound) -> Cuts:
    return Cuts(bound.exposures, bound.data.floor, model.spec.threshold.min_rows if model.spec.threshold else 1)


def _summed(theta: Tensor, parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    (value, gradient), *others = parts or [(theta.new_zeros(len(theta)), torch.zeros_like(theta))]
    return sum((part[0] for part in others), value), sum((part[1] for part in others), gradient)
