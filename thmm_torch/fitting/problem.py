"""A model, its data and a kernel: what is needed to evaluate and optimise a batch of fits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.fitting.bfgs import BatchedBFGS
from thmm_torch.fitting.cuts import Cuts
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.penalties import Penalties, Restraint
from thmm_torch.fitting.settings import Compute
from thmm_torch.kernels.choice import choose_kernel
from thmm_torch.kernels.contract import Bins, Controls, Kernel, Series, Terms
from thmm_torch.kernels.cpu import CpuKernel
from thmm_torch.model.thmm import THMM

T = TypeVar("T")
_FLOAT32_TOLERANCE, _FLOAT32_STEPS = 1e-2, 200


class Problem:
    def __init__(
        self,
        model: THMM,
        data: Dataset,
        compute: Compute | None = None,
        penalties: Penalties | None = None,
        kernel: Kernel | None = None,
    ) -> None:
        """The model and data must be on one device. `kernel` overrides the one that `compute` would choose."""
        self.model, self.data, self.compute = model, data, compute or Compute(device="cpu")
        self.penalties = penalties or Penalties()
        self.kernel = kernel or choose_kernel(self.compute.kernel, data.device)
        self.series = model.series(data)
        layout, rows = model.layout, data.tracks.rows
        per_row = 200 * model.spec.states * model.precomputes_densities + 48 * model.spec.states * data.exposure.is_cuda
        self.fits_at_once = max(1, int(self.budget // (rows * per_row + 64 * layout.size)))

    @property
    def budget(self) -> float:
        return self.compute.memory_gb * 2**30

    def samples_at_once(self, fits_each: int) -> int:
        """How many simulated data sets, each with this many fits, the memory budget holds."""
        _, rows, features = self.series.features.shape
        data = 8 * rows * (3 * features + 2 * len(self.data.observations))
        return max(1, int(self.budget // (data + fits_each * (80 * self.model.layout.size**2 + 100_000))))

    def on(self, data: Dataset) -> "Problem":
        """The same problem for other samples of the same design."""
        other = Problem(self.model, data, self.compute, self.penalties, self.kernel)
        other.fits_at_once = self.fits_at_once
        if self.model.groups:
            other.cuts, other._plain_model = self.cuts, self._plain_model
        return other

    def penalised(self, penalties: Penalties) -> "Problem":
        other = copy(self)
        other.penalties = penalties
        vars(other).pop("plain", None)
        return other

    @cached_property
    def _plain_model(self) -> THMM:
        return self.model.without_threshold()

    @cached_property
    def plain(self) -> "Problem":
        """The HMM with no threshold, on the same data."""
        if not self.model.groups:
            return self
        other = self.penalised(Penalties(prior_precision=self.penalties.prior_precision))
        other.model = self._plain_model
        return other

    @cached_property
    def cuts(self) -> Cuts:
        threshold = self.model.spec.threshold
        return Cuts(self.data, self.model.groups, threshold.min_rows if threshold else 1)

    @cached_property
    def _float32(self) -> tuple[Kernel, Series]:
        device = self.compute.search_device if self.compute.search_device.type == "mps" else self.data.device
        kernel = self.kernel if device == self.data.device else choose_kernel(self.compute.kernel, device)
        return kernel, self.series.to(device, torch.float32)

    def fits_at(self, theta: Tensor, sample: Tensor | None = None) -> Fits:
        sample = torch.zeros(len(theta), dtype=torch.int64, device=theta.device) if sample is None else sample
        fits = Fits.at(self.model.with_held(theta), sample, self.data.floor[: self.model.groups])
        return fits.but(inverse_hessian=torch.diag_embed(self.scale(fits)))

    def user_thresholds(self, log_beta: np.ndarray) -> np.ndarray:
        """[..., G] in the user's units."""
        scale = self.model.encoding.scale
        with np.errstate(over="ignore"):
            return scale.to_user(np.exp(-log_beta)) if scale else log_beta

    def in_chunks(self, fits: int, work: Callable[[slice], T]) -> list[T]:
        """Cut a batch to the memory budget, and halve the pieces whenever the device runs out all the same."""
        results, first = [], 0
        while first < fits:
            size = min(self.fits_at_once, fits - first)
            try:
                results.append(work(slice(first, first + size)))
                first += size
            except (torch.OutOfMemoryError, MemoryError):
                if size == 1:
                    raise
                self.fits_at_once = (size + 1) // 2
        return results

    def value_and_gradient(self, theta: Tensor, controls: Controls, float32: bool = False) -> tuple[Tensor, Tensor]:
        """The log-likelihood [fits] and its gradient [fits, P]."""
        parts = self.in_chunks(len(theta), lambda p: self._value_and_gradient(theta[p], controls.select(p), float32))
        values, gradients = zip(*parts, strict=True)
        return torch.cat(values), torch.cat(gradients)

    def _value_and_gradient(self, theta: Tensor, controls: Controls, float32: bool) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = theta.detach().requires_grad_()
            terms = self.model.terms(leaf, self.data, controls.sample)
        if float32:
            kernel, series = self._float32
            like = series.exposure
            narrow = Controls(controls.sample.to(like.device), controls.sharpness.to(like), controls.floor.to(like))
            value, slopes = kernel.value_and_gradient(series, Terms(*(t.detach().to(like) for t in terms)), narrow)
            value, slopes = value.to(theta.device).double(), Terms(*(t.to(theta.device).double() for t in slopes))
        else:
            value, slopes = self.kernel.value_and_gradient(self.series, terms, controls)
        used = [(term, slope) for term, slope in zip(terms, slopes, strict=True) if term.requires_grad and term.numel()]
        outputs, upstream = zip(*used, strict=True)
        return value, torch.autograd.grad(outputs, leaf, upstream)[0]

    def evaluate(self, fits: Fits) -> Fits:
        value = self.value_and_gradient(fits.theta, fits.controls)[0]
        return fits.but(log_likelihood=value.nan_to_num(-torch.inf, -torch.inf, -torch.inf))

    def transition_counts(self, fits: Fits, bins: Bins) -> Tensor:
        return self._scan(self.kernel.transition_counts, fits, bins)

    def regime_gains(self, fits: Fits, bins: Bins) -> Tensor:
        return self._scan(self.kernel.regime_gains, fits, bins)

    def _scan(self, job: Callable[[Series, Terms, Controls, Bins], Tensor], fits: Fits, bins: Bins) -> Tensor:
        def work(part: slice) -> Tensor:
            controls = fits.controls.select(part)
            return job(self.series, self.model.terms(fits.theta[part], self.data, controls.sample), controls, bins)

        return torch.cat(self.in_chunks(len(fits), work)).nan_to_num(0, 0, 0)

    def loss_and_gradient(self, fits: Fits, float32: bool, theta: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The optimiser's closure, once its first two arguments are given."""
        sample, sharpness, floor, on = (
            t.index_select(0, rows) for t in (fits.sample, fits.sharpness, fits.floor, fits.on)
        )
        value, gradient = self.value_and_gradient(
            theta, Controls(sample, sharpness, floor.masked_fill(~on, torch.inf)), float32
        )
        penalty, slope = self._penalty(theta, Restraint(on, fits.strength[rows], fits.multiplier[rows]))
        return penalty - value, slope - gradient

    def _penalty(self, theta: Tensor, restraint: Restraint) -> tuple[Tensor, Tensor]:
        return self.penalties.value_and_gradient(self.model, theta, restraint, self.data.tracks.rows)

    def optimise(self, fits: Fits, tolerance: float, max_steps: int = 1000, hold: Tensor | None = None) -> Fits:
        """Maximise the penalised likelihood. `hold` [P] or [fits, P] marks parameters to leave as they are."""
        if not len(fits):
            return fits
        if self.compute.searches_in_float32:
            fits = self._optimise(fits, max(tolerance, _FLOAT32_TOLERANCE), min(max_steps, _FLOAT32_STEPS), hold, True)
        return self._optimise(fits, tolerance, max_steps, hold, False)

    def _optimise(self, fits: Fits, tolerance: float, max_steps: int, hold: Tensor | None, float32: bool) -> Fits:
        groups = self.model.groups
        free = self.model.held.isnan() & torch.cat(
            [torch.ones_like(fits.theta[:, groups:], dtype=torch.bool), fits.on], 1
        )
        free = free if hold is None else free & ~hold
        theta = fits.theta.clone()
        optimiser = BatchedBFGS(theta, self.scale(fits) * free, fits.inverse_hessian, tolerance, max_steps)
        with self._cores_to_the_kernel():
            result = optimiser.minimise(partial(self.loss_and_gradient, fits, float32))
        penalty = self._penalty(theta, Restraint(fits.on, fits.strength, fits.multiplier))[0]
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
        layout, tracks = self.model.layout, self.data.tracks
        per_state = tracks.rows / layout.states
        first_move = sum(emission.places.size for emission in layout.emissions)
        information = fits.theta.new_full((len(fits), layout.plain_size), 0.1 * per_state)
        information[:, :first_move] = 2 * per_state
        information[:, layout.plain_size - layout.initial.shape[1] :] = 0.2 * len(tracks)
        if self.model.groups:
            beyond = self.cuts.rows_beyond(fits.log_beta).to(information.dtype)
            share = self.disturbed_share(fits)[:, None]
            sharp = 0.02 * fits.sharpness[:, None] * beyond
            information = torch.cat([information, information[:, self.model.twins] * share, sharp], 1)
        return 1 / (1 + information)

    def disturbed_share(self, fits: Fits) -> Tensor:
        """[fits] roughly what share of the rows is disturbed, kept off 0 and 1. A blunt gate reaches every row."""
        beyond = (self.cuts.rows_beyond(fits.log_beta) * fits.on).sum(1).to(fits.theta.dtype)
        return ((beyond + 10) / (self.data.tracks.rows + 20) + torch.sigmoid(-fits.sharpness) / 2).clamp(max=0.99)
