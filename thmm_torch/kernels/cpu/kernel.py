"""Hand tensors to the compiled program, on as many threads as torch is allowed."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from thmm_torch.kernels.contract import Bins, Controls, Series, Terms, check_sizes, mismatch
from thmm_torch.kernels.cpu.compiler import compiled, lane_count
from thmm_torch.kernels.cpu.shape import ARRAYS, NO_GROUP, SAFE_PROBABILITY, SIZES, Job, ProgramShape
from thmm_torch.kernels.reference import TorchKernel

_TRACK_BYTES = 2**24  # of records for each thread; if a track needs more, forward passes are done twice
_BLOCK_BYTES = 2**18  # which stay in the processor's cache
_FEWEST_BLOCK_ROWS = 64
# Segments depend on the data alone, so sums come out the same whatever the batch or the number of threads.
_SEGMENT_ROWS = 2_000
_MOST_SEGMENTS = 32
_ROWS_WORTH_A_THREAD = 2_000  # with fewer, waking a thread costs more than it saves


class _Run(NamedTuple):
    value: Tensor  # [fits]
    gradient: Tensor  # [fits, terms]
    track_gradient: Tensor  # [fits, tracks, E, N, N]
    posterior: Tensor  # [fits, 1 or R, rows or 0, N]
    gate_gradient: Tensor  # [fits, rows or 0]
    binned: Tensor  # [fits, bins, per bin]
    unsafe: Tensor  # positions of the fits to redo in log space


class CpuKernel:
    """The fused kernel, in float64. The few fits that leave the program's safe range are redone by the definition."""

    def __init__(self, threads: int | None = None, block_rows: int | None = None) -> None:
        self.threads = threads or torch.get_num_threads()
        self.block_rows = block_rows

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        run = self._run("gradient", series, terms, controls, None)
        shapes = [tensor.shape for tensor in terms.common]
        parts = run.gradient.split_with_sizes([shape[1:].numel() for shape in shapes], 1)
        gradient = Terms._make([*map(Tensor.view, parts, shapes), run.track_gradient, run.posterior, run.gate_gradient])
        if len(redo := run.unsafe):
            run.value[redo], exact = TorchKernel().value_and_gradient(series, terms.select(redo), controls.select(redo))
            for whole, part in zip(gradient, exact, strict=True):
                whole[redo] = part
        return run.value, gradient

    def track_values(self, series: Series, terms: Terms, controls: Controls) -> Tensor:
        run = self._run("values", series, terms, controls, None)
        values = run.binned[..., 0].masked_fill_(run.value.isnan()[:, None], torch.nan)
        if len(redo := run.unsafe):
            values[redo] = TorchKernel().track_values(series, terms.select(redo), controls.select(redo))
        return values

    def transition_counts(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        run = self._run("counts", series, terms, controls, bins)
        states = terms.weights.shape[2]
        counts = run.binned.unflatten(2, (2, states, states))
        if len(redo := run.unsafe):
            counts[redo] = TorchKernel().transition_counts(series, terms.select(redo), controls.select(redo), bins)
        return counts

    def regime_gains(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        run = self._run("gains", series, terms, controls, bins)
        gains = run.binned[..., 0]
        if len(redo := run.unsafe):
            gains[redo] = TorchKernel().regime_gains(series, terms.select(redo), controls.select(redo), bins)
        return gains

    def _run(self, job: Job, series: Series, terms: Terms, controls: Controls, bins: Bins | None) -> _Run:
        fits = len(terms.weights)
        data = _prepared(series)
        shape = data.checked_shape(job, series, terms, controls)
        bundles = -(-fits // shape.lanes)
        tracks = len(series.tracks)
        # Bins are summed in place, so one thread must see all of a fit's tracks.
        segment_starts = data.segment_starts if bins is None else np.array([0, tracks], dtype=np.int64)
        segments = len(segment_starts) - 1
        bin_count = bins.size if bins else tracks
        inputs = np.concatenate([_numbers(piece).reshape(fits, -1) for piece in (*terms.common, controls.floor)], 1)
        shares_weights = controls.track_weights.stride(0) == 0
        arrays = data.arrays | {
            "segment_starts": segment_starts,
            "bin_of_row": _integers(bins.of_row if bins else controls.sample),
            "sample": _integers(controls.sample),
            "exposure_index": _integers(controls.exposure_index),
            "track_weights": _numbers(controls.track_weights[:1] if shares_weights else controls.track_weights),
            "weight_starts": np.arange(fits, dtype=np.int64) * (0 if shares_weights else tracks),
            "inputs": inputs,
            "log_density": _numbers(terms.log_density),
            "track_slopes": _numbers(terms.track_slopes),
            "track_gradient": np.zeros(terms.track_slopes.shape if job == "gradient" else 0),
            "outputs": np.empty((segments, fits, shape.terms + 2)),
            "posterior": np.zeros(terms.log_density.shape if job == "gradient" else 0),
            "gate_logit": _numbers(terms.gate_logit),
            "gate_gradient": np.zeros(terms.gate_logit.shape if job == "gradient" else 0),
            "binned": np.zeros((fits, bin_count, shape.per_bin)),
            "ticket": np.zeros(1, dtype=np.int64),
        }
        _check_indices(shape, series, data, arrays, bins)
        block = min(self.block_rows or _block_rows(shape, data.longest), data.longest)
        bin_stride = series.tracks.rows if bins and len(bins.of_row) > 1 else 0
        sizes = data.sizes | {"fits": fits, "segments": segments, "block": block}
        sizes |= {"bins": bin_count, "bin_stride": bin_stride}
        scratch = ((block + 1) * shape.row_record + (data.longest // block + 1) * shape.states) * shape.lanes
        threads = min(self.threads, bundles * segments, 1 + bundles * series.tracks.rows // _ROWS_WORTH_A_THREAD)
        run_on_threads(shape, sizes, arrays, scratch, threads)

        with np.errstate(invalid="ignore", over="ignore"):
            totals = arrays["outputs"].sum(0)
        usable = np.isfinite(inputs[:, : shape.terms]).all(1) & ~np.isnan(arrays["gate_logit"]).any(1)
        value = np.where(usable, totals[:, -2], np.nan)
        unsafe = np.flatnonzero(usable & (arrays["outputs"][..., -1] < SAFE_PROBABILITY).any(0))
        filled = (arrays[name] for name in ("track_gradient", "posterior", "gate_gradient", "binned"))
        return _Run(*map(torch.from_numpy, (value, totals[:, :-2], *filled, unsafe)))


def _block_rows(shape: ProgramShape, longest: int) -> int:
    """Keep a whole track's records if they are read again and there is room, and else few enough to stay in cache."""
    row_bytes = shape.row_record * shape.lanes * 8
    if shape.job != "values" and longest * row_bytes <= _TRACK_BYTES:
        return longest
    return max(_BLOCK_BYTES // row_bytes, _FEWEST_BLOCK_ROWS)


class _Prepared:
    """A series in the form that the program reads."""

    def __init__(self, series: Series) -> None:
        tracks = series.tracks
        self.last_group = int(series.group.max())
        self.arrays = {
            "features": _numbers(series.features),
            "covariates": _numbers(series.covariates),
            "exposure": _numbers(series.exposure.masked_fill(series.group < 0, NO_GROUP)),
            "group": _integers(series.group),
            "track_starts": np.ascontiguousarray(tracks.starts, dtype=np.int64),
            "covariate_reach": _numbers(series.covariates.abs().amax(0)),
        }
        feature_stride = series.features[0].numel() * (len(series.features) > 1)
        self.sizes = {"rows": tracks.rows, "tracks": len(tracks), "feature_stride": feature_stride}
        self.longest = int(tracks.lengths.max())
        cuts = np.linspace(0, tracks.rows, int(np.clip(tracks.rows // _SEGMENT_ROWS, 1, _MOST_SEGMENTS)) + 1)
        self.segment_starts = np.unique(np.searchsorted(tracks.starts, cuts)).astype(np.int64)
        self._shapes: dict[tuple, ProgramShape] = {}

    def checked_shape(self, job: Job, series: Series, terms: Terms, controls: Controls) -> ProgramShape:
        """Return the program's shape. The optimiser's steps mostly have sizes that were checked before."""
        sizes = job, lane_count(), *(tensor.shape for tensor in (*terms, *controls))
        if sizes not in self._shapes:
            check_sizes(series, terms, controls)
            self._shapes[sizes] = ProgramShape.of(terms, job=job, lanes=lane_count(), expression=series.expression)
        return self._shapes[sizes]


_prepared_series: WeakKeyDictionary[Series, _Prepared] = WeakKeyDictionary()


def _prepared(series: Series) -> _Prepared:
    if series not in _prepared_series:
        _prepared_series[series] = _Prepared(series)
    return _prepared_series[series]


def _numbers(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True), dtype=np.float64)


def _integers(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(), dtype=np.int64)


def _check_indices(shape: ProgramShape, series: Series, data: _Prepared, arrays: dict, bins: Bins | None) -> None:
    """Raise if an index is out of range, since machine code checks nothing."""

    def within(name: str, stop: int) -> bool:
        return arrays[name].view(np.uint64).max() < stop  # a negative one is then huge, so one pass finds either

    rows = series.tracks.rows
    exposures = len(series.exposure)
    matches = (
        (not shape.groups or data.last_group < shape.groups)
        and (len(series.features) == 1 or within("sample", len(series.features)))
        and within("exposure_index", exposures)
        and (bins is None or (bins.of_row.shape in ((1, rows), (exposures, rows)) and within("bin_of_row", bins.size)))
    )
    if not matches:
        raise mismatch()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's threads. A forked child inherits none, so it gets its own."""
    return ThreadPoolExecutor(os.cpu_count() or 1, thread_name_prefix="thmm")


def run_on_threads(shape: ProgramShape, sizes: dict[str, int], arrays: dict, scratch_size: int, threads: int) -> None:
    """Run the compiled program on several threads at once, each with scratch memory of its own."""
    program = compiled(shape)
    shared = [sizes[name] for name in SIZES] + [arrays[name].ctypes.data for name in ARRAYS[:-1]]

    def work(keep_alive: dict) -> None:
        scratch = np.empty(scratch_size + 8)
        cache_line = -(-scratch.ctypes.data // 64) * 64
        table = np.array([*shared, cache_line], dtype=np.int64)
        program(table.ctypes.data)

    others = [_pool(os.getpid()).submit(work, arrays) for _ in range(threads - 1)]
    work(arrays)
    for other in others:
        other.result()
