"""Hand tensors to the compiled program, on as many threads as torch is allowed."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from thmm_torch.kernels.contract import Bins, Controls, Series, Terms
from thmm_torch.kernels.cpu.compiler import compiled, lane_count
from thmm_torch.kernels.cpu.program import ARRAYS, SAFE_PROBABILITY, SIZES, ProgramShape
from thmm_torch.kernels.reference import TorchKernel

_BLOCK_ROWS = 1024  # their records stay in cache, which repays going over a longer track twice
# Segments depend on the data alone, so sums come out the same whatever the batch or the number of threads.
_SEGMENT_ROWS, _MOST_SEGMENTS = 2_000, 32
_ROWS_WORTH_A_THREAD = 2_000


class _Run(NamedTuple):
    value: Tensor  # [fits]
    gradient: Tensor  # [fits, terms]
    posterior: Tensor  # [fits, rows or 0, N]
    binned: Tensor  # [fits, bins, per bin]
    unsafe: Tensor  # positions of the fits to redo in log space


class CpuKernel:
    """Float64 on the CPU. The few fits that leave the program's safe range are redone by the definition."""

    def __init__(self, threads: int | None = None, block_rows: int = _BLOCK_ROWS) -> None:
        self.threads, self.block_rows = threads or torch.get_num_threads(), block_rows

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        run = self._run("gradient", series, terms, controls, None)
        shapes = [tensor.shape for tensor in terms[:-1]]
        parts = run.gradient.split([shape[1:].numel() for shape in shapes], 1)
        gradient = Terms._make([*map(Tensor.view, parts, shapes), run.posterior])
        if len(redo := run.unsafe):
            run.value[redo], exact = TorchKernel().value_and_gradient(series, terms.select(redo), controls.select(redo))
            for whole, part in zip(gradient, exact, strict=True):
                whole[redo] = part
        return run.value, gradient

    def transition_counts(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        run, states = self._run("counts", series, terms, controls, bins), terms.weights.shape[1]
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

    def _run(
        self,
        job: Literal["gradient", "counts", "gains"],
        series: Series,
        terms: Terms,
        controls: Controls,
        bins: Bins | None,
    ) -> _Run:
        fits, shape = len(terms.weights), ProgramShape.of(terms, job=job, lanes=lane_count())
        data, bundles = _prepared(series), -(-fits // shape.lanes)
        # Bins are summed in place, so one thread must see all of a fit's tracks.
        segment_starts = data.segment_starts if bins is None else np.array([0, len(series.tracks)], dtype=np.int64)
        segments, bin_count = len(segment_starts) - 1, bins.size if bins else 0
        pieces = [*terms[:-1], controls.sharpness, controls.floor]
        inputs = np.concatenate([_numbers(piece).reshape(fits, -1) for piece in pieces], 1)
        arrays = data.arrays | {
            "segment_starts": segment_starts,
            "bin_of_row": _integers(bins.of_row if bins else series.group),
            "sample": _integers(controls.sample),
            "inputs": inputs,
            "log_density": _numbers(terms.log_density),
            "outputs": np.empty((segments, fits, shape.terms + 2)),
            "posterior": np.zeros(terms.log_density.shape),
            "binned": np.zeros((bundles, bin_count, shape.per_bin, shape.lanes)),
            "ticket": np.zeros(1, dtype=np.int64),
        }
        _check_bounds(shape, series, data, arrays, bins)
        block = min(self.block_rows, data.longest)
        sizes = data.sizes | {"fits": fits, "segments": segments, "block": block, "bins": bin_count}
        scratch = ((block + 1) * shape.row_record + (data.longest // block + 1) * shape.states) * shape.lanes
        threads = min(self.threads, bundles * segments, 1 + bundles * series.tracks.rows // _ROWS_WORTH_A_THREAD)
        _run_on_threads(shape, sizes, arrays, scratch, threads)

        with np.errstate(invalid="ignore", over="ignore"):
            totals = arrays["outputs"].sum(0)
        usable = np.isfinite(inputs[:, : shape.terms + 1]).all(1)
        value = np.where(usable, totals[:, -2], np.nan)
        unsafe = np.flatnonzero(usable & (arrays["outputs"][..., -1] < SAFE_PROBABILITY).any(0))
        binned = arrays["binned"].transpose(0, 3, 1, 2).reshape(bundles * shape.lanes, bin_count, shape.per_bin)
        return _Run(*map(torch.from_numpy, (value, totals[:, :-2], arrays["posterior"], binned[:fits], unsafe)))


class _Prepared:
    """A series in the form that the program reads."""

    def __init__(self, series: Series) -> None:
        tracks = series.tracks
        names = ("features", "covariates", "exposure", "track_weights")
        self.arrays = {name: _numbers(getattr(series, name)) for name in names} | {
            "group": _integers(series.group),
            "track_starts": np.ascontiguousarray(tracks.starts, dtype=np.int64),
            "covariate_reach": _numbers(series.covariates.abs().amax(0)),
        }
        self.sizes = {
            "rows": tracks.rows,
            "feature_stride": series.features[0].numel() * (len(series.features) > 1),
            "weight_stride": len(tracks) * (len(series.track_weights) > 1),
        }
        counts = [len(tensor) for tensor in (series.features, series.track_weights) if len(tensor) > 1]
        self.samples = min(counts, default=None)
        self.longest, self.last_group = int(tracks.lengths.max()), int(series.group.max())
        cuts = np.linspace(0, tracks.rows, int(np.clip(tracks.rows // _SEGMENT_ROWS, 1, _MOST_SEGMENTS)) + 1)
        self.segment_starts = np.unique(np.searchsorted(tracks.starts, cuts)).astype(np.int64)


_prepared_series: WeakKeyDictionary[Series, _Prepared] = WeakKeyDictionary()


def _prepared(series: Series) -> _Prepared:
    if series not in _prepared_series:
        _prepared_series[series] = _Prepared(series)
    return _prepared_series[series]


def _numbers(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)


def _integers(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(), dtype=np.int64)


def _check_bounds(shape: ProgramShape, series: Series, data: _Prepared, arrays: dict, bins: Bins | None) -> None:
    """Machine code checks nothing, so a mismatch must stop here."""
    rows, sample = series.tracks.rows, arrays["sample"]
    matches = (
        series.features.shape[1:] == (rows, shape.features)
        and series.covariates.shape == (rows, shape.covariates)
        and series.track_weights.shape[1] == len(series.tracks)
        and arrays["inputs"].shape == (len(sample), shape.terms + 1 + shape.groups)
        and arrays["log_density"].shape[1] in (0, rows)
        and (not shape.groups or data.last_group < shape.groups)
        and (data.samples is None or 0 <= sample.min() <= sample.max() < data.samples)
        and (bins is None or 0 <= arrays["bin_of_row"].min() <= arrays["bin_of_row"].max() < bins.size)
    )
    if not matches:
        raise ValueError("The series, terms and controls given to the kernel do not belong together.")


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="thmm")


def _run_on_threads(shape: ProgramShape, sizes: dict[str, int], arrays: dict, scratch_size: int, threads: int) -> None:
    program = compiled(shape)
    shared = [sizes[name] for name in SIZES] + [arrays[name].ctypes.data for name in ARRAYS[:-1]]

    def work(keep_alive: dict) -> None:
        scratch = np.empty(scratch_size + 8)
        cache_line = -(-scratch.ctypes.data // 64) * 64
        table = np.array([*shared, cache_line], dtype=np.int64)
        program(table.ctypes.data)

    pool = _pool(os.getpid(), os.cpu_count() or 1)
    others = [pool.submit(work, arrays) for _ in range(threads - 1)]
    work(arrays)
    for other in others:
        other.result()
