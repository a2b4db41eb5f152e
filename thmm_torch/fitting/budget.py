"""How many fits and samples the memory budget holds. The figures are generous counts of float64 tensors."""

from thmm_torch.data.dataset import Dataset
from thmm_torch.fitting.compute import Compute
from thmm_torch.model.assembly import Bound
from thmm_torch.model.thmm import THMM

_BYTES = 8
# For a row and state: densities made in torch keep about 25 tensors for autograd, and the GPU kernel's scans 12.
_PRECOMPUTED_TENSORS = 25
_GPU_TENSORS = 12
# For a fit: copies of its parameters, of its tracks' weights and values, and of its inverse Hessian in a BFGS step.
_PARAMETER_COPIES = 8
_TRACK_COPIES = 4
_HESSIAN_COPIES = 10
_SCAN_BYTES = 100_000  # a fit's gains at every fine cut, and what is made from them
# For a sample's row: its features while they are built; and for each exposure its values, groups, ranks and bins.
_FEATURE_COPIES = 3
_EXPOSURE_TENSORS = 10
_SOURCE_TENSORS = 10  # more, which leaves room for the sources themselves and for measuring distances from them


def fits_at_once(model: THMM, data: Dataset, compute: Compute) -> int:
    """Count the fits whose likelihood and gradient the budget holds at one time."""
    tensors = _PRECOMPUTED_TENSORS * model.precomputes_densities + _GPU_TENSORS * (data.device.type == "cuda")
    by_row = data.tracks.rows * model.spec.states * model.emission_sets * tensors
    by_row += model.gate.numbers_a_fit(data) if model.gate else 0
    numbers = by_row + _PARAMETER_COPIES * model.layout.size + _TRACK_COPIES * len(data.tracks)
    return max(1, int(compute.memory_gb * 2**30 // (_BYTES * numbers * model.classes_an_animal)))


def samples_at_once(model: THMM, bound: Bound, compute: Compute, fits_each: int, has_sources: bool) -> int:
    """Count the new samples, each with `fits_each` fits, that the budget holds."""
    _, rows, features = bound.series.features.shape
    observed = _FEATURE_COPIES * features + 2 * len(bound.data.observations)
    data = _BYTES * rows * max(observed, _EXPOSURE_TENSORS * len(model.durations) + _SOURCE_TENSORS * has_sources)
    fit = _BYTES * _HESSIAN_COPIES * model.layout.size**2 + _SCAN_BYTES
    return max(1, int(compute.memory_gb * 2**30 // (data + fits_each * len(model.durations) * fit)))
