"""Trust a kernel on a device only after it has matched the definition there."""

import warnings

import torch
from torch import Tensor

from thmm_torch.data.tracks import Tracks
from thmm_torch.kernels.contract import Bins, Controls, Kernel, Series, Shape, Terms
from thmm_torch.kernels.expression import IN_TORCH, Expression
from thmm_torch.kernels.reference import TorchKernel

_TOLERANCE = {torch.float64: 1e-9, torch.float32: 1e-3}
# Uncut and cut tracks, and fits that do not fill a whole number of warps.
_TRIAL_LENGTHS = (1, 7, 70, 33)
_TRIAL_FITS = 11
_CANDIDATE_WEIGHTS = 1024


class CheckedKernel:
    """Uses `candidate` for each shape and expression at which it passes a trial, and else the definition."""

    def __init__(self, candidate: Kernel) -> None:
        self.candidate = candidate
        self._trusted: dict[tuple[Shape, Expression, torch.device, torch.dtype], bool] = {}

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        return self._kernel_for(series, terms).value_and_gradient(series, terms, controls)

    def track_values(self, series: Series, terms: Terms, controls: Controls) -> Tensor:
        return self._kernel_for(series, terms).track_values(series, terms, controls)

    def transition_counts(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        return self._kernel_for(series, terms).transition_counts(series, terms, controls, bins)

    def regime_gains(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        return self._kernel_for(series, terms).regime_gains(series, terms, controls, bins)

    def _kernel_for(self, series: Series, terms: Terms) -> Kernel:
        use = Shape.of(terms), series.expression, terms.weights.device, terms.weights.dtype
        if use not in self._trusted:
            self._trusted[use] = self._passes(*use)
        return self.candidate if self._trusted[use] else TorchKernel()

    def _passes(self, shape: Shape, expression: Expression, device: torch.device, dtype: torch.dtype) -> bool:
        expected = _results(TorchKernel(), trial_case(shape, expression, torch.device("cpu"), torch.float64))
        try:
            found = _results(self.candidate, trial_case(shape, expression, device, dtype))
        except torch.cuda.OutOfMemoryError:
            raise
        except Exception as error:  # Triton, its compilers and the driver share no error type.
            fault = f"failed ({type(error).__name__}: {error})"
        else:
            names = ("value", *Terms._fields, "track_values", "transition_counts", "regime_gains")
            pairs = zip(names, found, expected, strict=True)
            tolerance = _TOLERANCE[dtype]
            wrong = [name for name, a, b in pairs if not torch.allclose(a, b, rtol=tolerance, atol=tolerance)]
            if not wrong:
                return True
            fault = f"disagrees with the definition in {', '.join(wrong)}"
        warnings.warn(
            f"On {device}, the fused kernel {fault}. The slower torch kernel takes its place.",
            RuntimeWarning,
            stacklevel=3,
        )
        return False


def _results(kernel: Kernel, case: tuple[Series, Terms, Controls]) -> list[Tensor]:
    value, gradient = kernel.value_and_gradient(*case)
    bins = Bins(case[0].group + 1, case[1].beta.shape[1] + 1)
    gains = kernel.regime_gains(*case, bins) if bins.size > 1 else value[:0]
    found = value, *gradient, kernel.track_values(*case), kernel.transition_counts(*case, bins), gains
    return [tensor.cpu().double() for tensor in found]


def trial_case(
    shape: Shape, expression: Expression, device: torch.device, dtype: torch.dtype
) -> tuple[Series, Terms, Controls]:
    """Draw the same small case on any device, without touching the global random state."""
    generator = torch.Generator().manual_seed(0)
    tracks = Tracks.of_lengths(list(_TRIAL_LENGTHS))
    fits = _TRIAL_FITS
    samples = 2

    def uniform(*size: int) -> Tensor:
        return torch.rand(size, generator=generator, dtype=torch.float64)

    linear = shape.features - expression.weights
    traced = uniform(samples, tracks.rows, expression.features)
    series = Series(
        tracks,
        torch.cat([uniform(samples, tracks.rows, linear) * 2 - 1, traced], 2),
        uniform(tracks.rows, shape.covariates + shape.track_covariates) * 2 - 1,
        uniform(samples, tracks.rows),
        torch.arange(samples * tracks.rows).view(samples, -1) % (shape.groups + 1) - 1,
        expression,
    )
    sizes = [
        *shape.term_shapes,
        (len(tracks), shape.track_covariates, shape.states, shape.states),
        (shape.emission_sets, tracks.rows * shape.precomputed, shape.states),
        (tracks.rows * shape.precomputed_gate,),
    ]
    terms = Terms._make(uniform(fits, *size) * 4 - 2 for size in sizes)
    terms = terms._replace(
        log_initial=terms.log_initial.log_softmax(-1), beta=terms.beta + 3, sharpness=terms.sharpness * 2 + 5
    )
    if expression:
        weights = terms.weights[..., linear:]
        candidates = _mildest_first(
            expression, traced.flatten(0, 1), uniform(_CANDIDATE_WEIGHTS, expression.weights) * 2
        )
        weights.copy_(candidates[: weights.shape[:3].numel()].view_as(weights))
    number = torch.arange(fits)
    floor = uniform(fits, shape.groups) / 2
    weights = uniform(fits, len(tracks)) + 0.5
    controls = Controls(number % samples, number // 2 % samples, floor, weights)
    return series.to(device, dtype), terms.to(device, dtype), controls.to(device, dtype)


def _mildest_first(expression: Expression, features: Tensor, weights: Tensor) -> Tensor:
    """Sort sets of weights by their most extreme log density, since random ones may lie outside its domain."""
    values = expression.values(features.T[:, None].unbind(), weights.T[..., None].unbind(), IN_TORCH)[-1]
    return weights[values.abs().amax(1).nan_to_num(torch.inf).argsort(stable=True)]
