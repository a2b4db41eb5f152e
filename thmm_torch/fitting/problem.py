"""A model, its data and a kernel: what is needed to evaluate and optimise a batch of fits."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.fitting import budget
from thmm_torch.fitting.bfgs import BatchedBFGS
from thmm_torch.fitting.cuts import Cuts
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.memory import is_out_of_memory
from thmm_torch.fitting.settings import Compute
from thmm_torch.kernels.choice import choose_kernel
from thmm_torch.kernels.contract import Bins, Kernel
from thmm_torch.kernels.cpu import CpuKernel
from thmm_torch.kernels.narrow import Float32Kernel
from thmm_torch.model.likelihood import Likelihood
from thmm_torch.model.penalties import LOG_BETA, Penalty, PenaltyState, Prior
from thmm_torch.model.thmm import THMM, Bound, FitControls

T = TypeVar("T")
P = TypeVar("P", bound=Penalty)
# Float32 resolves the log-likelihood of a few thousand rows to about this, and stalls if asked for more.
_FLOAT32_TOLERANCE, _FLOAT32_STEPS = 1e-2, 200
# Rows added to each regime, so that a share is never 0 or 1.
_PSEUDO_ROWS, _MOST_DISTURBED = 10, 0.99


class Problem:
    def __init__(
        self,
        model: THMM,
        data: Dataset,
        compute: Compute | None = None,
        penalties: Iterable[Penalty] = (),
        kernel: Kernel | None = None,
        bound: Bound | None = None,
    ) -> None:
        """The model and data must be on one device. `penalties` are added to the model's own."""
        self.model, self.data, self.compute = model, data, compute or Compute(device="cpu")
        self.penalties = tuple(penalties)
        self.kernel = kernel or choose_kernel(self.compute.kernel, data.device)
        self.bound = bound or model.bind(data)
        self.series = self.bound.series
        self.fits_at_once = budget.fits_at_once(model, data, self.compute)

    def samples_at_once(self, fits_each: int) -> int:
        """How many new samples, each with this many fits, the memory budget holds."""
        return budget.samples_at_once(self.model, self.bound, self.compute, fits_each)

    def on(self, data: Dataset) -> "Problem":
        """The same problem for other samples of the same design. With other exposures, it keeps only its priors."""
        features = self.series.features if data.observations is self.data.observations else None
        exposures = self.bound.exposures if data.exposures is self.data.exposures else None
        penalties = self.penalties if exposures else self.priors
        other = Problem(
            self.model, data, self.compute, penalties, self.kernel, self.model.bind(data, features, exposures)
        )
        other.fits_at_once = self.fits_at_once
        if exposures and self.model.groups:
            other.cuts = self.cuts
        return other

    def penalised(self, penalties: Iterable[Penalty]) -> "Problem":
        other = copy(self)
        other.penalties = tuple(penalties)
        for name in ("plain", "stepped", "for_tests"):
            vars(other).pop(name, None)
        return other

    @property
    def priors(self) -> list[Prior]:
        return [penalty for penalty in self.penalties if isinstance(penalty, Prior)]

    def penalty_of_kind(self, kind: type[P]) -> P | None:
        return next((penalty for penalty in self.penalties if isinstance(penalty, kind)), None)

    def with_model(self, model: THMM) -> "Problem":
        """For another kind of response. It keeps only its priors if the candidate durations change."""
        if model is self.model:
            return self
        is_alike = model.durations == self.model.durations
        bound = model.bind(self.data, self.series.features, self.bound.exposures if is_alike else None)
        other = Problem(model, self.data, self.compute, self.penalties if is_alike else self.priors, self.kernel, bound)
        if is_alike:
            other.cuts = self.cuts
        return other

    @cached_property
    def plain(self) -> "Problem":
        """The HMM with no threshold, on the same data."""
        if not self.model.groups:
            return self
        return Problem(self.model.plain, self.data, self.compute, self.priors, self.kernel, self.bound)

    @cached_property
    def stepped(self) -> "Problem":
        """With one sharp threshold for all animals: what the search runs on."""
        return self.with_model(self.model.stepped)

    @cached_property
    def for_tests(self) -> "Problem":
        """The step with few durations, and no penalty but the priors: what a test's statistic is computed from."""
        return self.with_model(self.model.for_tests).penalised(self.priors)

    @cached_property
    def cuts(self) -> Cuts:
        threshold = self.model.spec.threshold
        return Cuts(self.bound.exposures, self.data.floor, threshold.min_rows if threshold else 1)

    @cached_property
    def _float32_kernel(self) -> Kernel:
        device = self.compute.search_device if self.compute.search_device.type == "mps" else self.data.device
        kernel = self.kernel if device == self.data.device else choose_kernel(self.compute.kernel, device)
        return Float32Kernel(kernel, self.series, device)

    def fits_at(self, theta: Tensor, sample: Tensor | None = None) -> Fits:
        sample = torch.zeros(len(theta), dtype=torch.int64, device=theta.device) if sample is None else sample
        fits = Fits.at(
            self.model.layout,
            self.model.with_fixed(theta),
            self.model.no_effects(len(theta)),
            sample,
            self.data.floor[: self.model.groups],
        )
        return fits.but(inverse_hessian=torch.diag_embed(self.scale(fits)))

    def saved_fits(self, tensors: Mapping[str, Tensor]) -> Fits:
        """Of this model, or of its plain HMM."""
        model = self.model if tensors["on"].shape[1] else self.model.plain
        effects = model.no_effects(len(tensors["on"]))  # JSON keeps no shape of an empty tensor, and format 1 had none
        effects = tensors["effects"] if effects.numel() else effects
        return Fits.from_saved(model.layout, {**tensors, "effects": effects}).to(self.data.device)

    def exposure_index(self, fits: Fits) -> Tensor:
        return self.model.exposure_index(fits.theta, self.data, fits.sample)

    def rows_beyond(self, fits: Fits) -> Tensor:
        """[fits, G] how many open rows lie beyond each threshold, on or off."""
        return self.cuts.rows_beyond(fits.log_beta, self.exposure_index(fits))

    def user_thresholds(self, log_beta: np.ndarray) -> np.ndarray:
        """[..., G] in the user's units."""
        scale = self.model.encoding.scale
        with np.errstate(over="ignore"):
            return scale.to_user(np.exp(-log_beta)) if scale else log_beta

    def likelihood(self, theta: Tensor, controls: FitControls) -> Likelihood:
        return self.model.likelihood(theta, self.bound, controls)

    def in_chunks(self, fits: int, work: Callable[[slice], T]) -> list[T]:
        """Cut a batch to the memory budget, and halve the pieces whenever the device runs out all the same."""
        results, first = [], 0
        while first < fits:
            size = min(self.fits_at_once, fits - first)
            try:
                results.append(work(slice(first, first + size)))
                first += size
            except (RuntimeError, MemoryError) as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
                self.fits_at_once = (size + 1) // 2
        return results

    def value_and_gradient(self, theta: Tensor, controls: FitControls, float32: bool = False) -> tuple[Tensor, Tensor]:
        """The log-likelihood less any roughness [fits], and its gradient [fits, P]."""
        kernel = self._float32_kernel if float32 else self.kernel

        def work(part: slice) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                leaf = theta[part].detach().requires_grad_()
                value = self.likelihood(leaf, controls.select(part)).differentiable(kernel)
                value = self._less_roughness(value, leaf, controls.effects[part])
                return value.detach(), torch.autograd.grad(value, leaf, torch.ones_like(value))[0]

        values, gradients = zip(*self.in_chunks(len(theta), work), strict=True)
        return torch.cat(values), torch.cat(gradients)

    def unpenalised_gradients(self, theta: Tensor, controls: FitControls) -> tuple[Tensor, Tensor]:
        """Of the log-likelihood and any priors: by theta, and by the random effects."""

        def work(part: slice) -> tuple[Tensor, ...]:
            with torch.enable_grad():
                leaves = theta[part].detach().requires_grad_(), controls.effects[part].detach().requires_grad_()
                value = self.likelihood(leaves[0], controls.select(part)._replace(effects=leaves[1])).differentiable(
                    self.kernel
                )
                return torch.autograd.grad(value.sum(), leaves, materialize_grads=True)

        by_theta, by_effects = map(torch.cat, zip(*self.in_chunks(len(theta), work), strict=True))
        return by_theta - self.prior_penalty(theta)[1], by_effects

    def _less_roughness(self, value: Tensor, theta: Tensor, effects: Tensor) -> Tensor:
        return value - self.model.roughness(theta, effects) if self.model.roughness.exists else value

    def _each(self, fits: Fits, work: Callable[[Likelihood, slice], Tensor]) -> Tensor:
        controls = fits.controls
        with self._cores_to_the_kernel():
            parts = self.in_chunks(len(fits), lambda p: work(self.likelihood(fits.theta[p], controls.select(p)), p))
        return torch.cat(parts)

    def evaluate(self, fits: Fits) -> Fits:
        value = self._each(fits, lambda likelihood, _: likelihood.value(self.kernel))
        value = self._less_roughness(value, fits.theta, fits.effects)
        return fits.but(log_likelihood=value.nan_to_num(-torch.inf, -torch.inf, -torch.inf))

    def transition_counts(self, fits: Fits, bins: Bins, exposure_index: Tensor | None = None) -> Tensor:
        """See `Kernel`. A plain fit has no exposure of its own, so `exposure_index` [fits] names its bins."""

        return self._scan(self.kernel.transition_counts, fits, bins, exposure_index)

    def regime_gains(self, fits: Fits, bins: Bins) -> Tensor:
        return self._scan(self.kernel.regime_gains, fits, bins, None)

    def _scan(self, job: Callable[..., Tensor], fits: Fits, bins: Bins, exposure_index: Tensor | None) -> Tensor:
        def work(likelihood: Likelihood, part: slice) -> Tensor:
            (terms, controls), classes = likelihood.weighted_by_posterior(self.kernel), self.model.classes_an_animal
            if exposure_index is not None:
                controls = controls._replace(exposure_index=exposure_index[part].repeat_interleave(classes))
            return job(self.series, terms, controls, bins).unflatten(0, (-1, classes)).sum(1)

        return self._each(fits, work).nan_to_num(0, 0, 0)

    def log_posterior(self, fits: Fits) -> Tensor:
        """[fits] their log-likelihood, less any priors' penalty."""
        return fits.log_likelihood - self.prior_penalty(fits.theta)[0]

    def penalty_state(self, fits: Fits) -> PenaltyState:
        return PenaltyState(fits.on, fits.lasso_weight, fits.multiplier, self.exposure_index(fits))

    def penalty(self, theta: Tensor, state: PenaltyState) -> tuple[Tensor, Tensor]:
        """[fits] and its gradient [fits, P]."""
        return _summed(
            theta,
            [own.value_and_gradient(self.model, theta, state) for own in (*self.model.penalties, *self.penalties)],
        )

    def prior_penalty(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return _summed(theta, [own.of_parameters(self.model, theta) for own in self.priors])

    def closure(self, fits: Fits, float32: bool = False) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        """The optimiser's: points and which of the fits they are, to the penalised loss and its gradient."""
        return partial(self._loss_and_gradient, fits.controls, self.penalty_state(fits), float32)

    def _loss_and_gradient(
        self, controls: FitControls, state: PenaltyState, float32: bool, theta: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        controls = FitControls(*(tensor.index_select(0, rows) for tensor in controls))
        value, gradient = self.value_and_gradient(theta, controls, float32)
        penalty, slope = self.penalty(theta, PenaltyState(*(tensor.index_select(0, rows) for tensor in state)))
        return penalty - value, slope - gradient

    def optimise(self, fits: Fits, tolerance: float, max_steps: int = 1000, hold: Tensor | None = None) -> Fits:
        """Maximise the penalised likelihood. `hold` [P] or [fits, P] marks parameters to leave as they are."""
        if not len(fits):
            return fits
        if self.compute.searches_in_float32:
            fits = self._optimise(fits, max(tolerance, _FLOAT32_TOLERANCE), min(max_steps, _FLOAT32_STEPS), hold, True)
        return self._optimise(fits, tolerance, max_steps, hold, False)

    def free(self, fits: Fits) -> Tensor:
        """[fits, P] the parameters that the optimiser may move."""
        free = self.model.is_free.expand(len(fits), -1)
        return self.model.layout.put(free, {LOG_BETA: fits.on}) if self.model.groups else free

    def _optimise(self, fits: Fits, tolerance: float, max_steps: int, hold: Tensor | None, float32: bool) -> Fits:
        free, theta = self.free(fits) if hold is None else self.free(fits) & ~hold, fits.theta.clone()
        optimiser = BatchedBFGS(theta, self.scale(fits) * free, fits.inverse_hessian, tolerance, max_steps)
        with self._cores_to_the_kernel():
            result = optimiser.minimise(self.closure(fits, float32))
        penalty = self.penalty(theta, self.penalty_state(fits))[0]
        return fits.but(
            theta=theta,
            inverse_hessian=result["inverse_hessian"] + fits.inverse_hessian * (~free[:, :, None] & ~free[:, None, :]),
            log_likelihood=(penalty - result["loss"]).nan_to_num(-torch.inf, -torch.inf, -torch.inf),
            status=result["status"],
            evaluations=fits.evaluations + result["evaluations"],
        )

    @contextmanager
    def _cores_to_the_kernel(self) -> Iterator[None]:
        """After each small operation torch's own threads spin for a while, on cores that the fused kernel needs."""
        threads = torch.get_num_threads()
        if isinstance(self.kernel, CpuKernel) and not self.model.precomputes_densities:
            torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)

    def scale(self, fits: Fits) -> Tensor:
        """[fits, P] a rough inverse curvature, from how many rows inform each parameter."""
        model, layout, tracks = self.model, self.model.layout, self.data.tracks
        by_block = {n: x for part in model.components for n, x in part.information(tracks.rows, len(tracks)).items()}
        information = layout.put(torch.zeros_like(fits.theta), by_block)[:, layout.baseline_index]
        if model.gate:
            information = torch.where(
                layout.is_disturbed, information * self.disturbed_share(fits)[:, None], information
            )
            beyond = self.rows_beyond(fits).to(information.dtype)
            of_gate = model.gate.gate_information(layout.unpack(fits.theta), fits.sharpness, beyond)
            information = layout.put(information, of_gate)
        if model.roughness.exists:
            information = information + model.roughness.precisions(fits.theta)[0]
        return 1 / (1 + information)

    def disturbed_share(self, fits: Fits) -> Tensor:
        """[fits] roughly what share of the rows is disturbed, kept off 0 and 1. A blunt gate reaches every row."""
        beyond = (self.rows_beyond(fits) * fits.on).sum(1).to(fits.theta.dtype)
        share = (beyond + _PSEUDO_ROWS) / (self.data.tracks.rows + 2 * _PSEUDO_ROWS)
        return (share + torch.sigmoid(-fits.sharpness) / 2).clamp(max=_MOST_DISTURBED)


def _summed(theta: Tensor, parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    value, gradient = theta.new_zeros(len(theta)), torch.zeros_like(theta)
    for own_value, own_gradient in parts:
        value, gradient = value + own_value, gradient + own_gradient
    return value, gradient
