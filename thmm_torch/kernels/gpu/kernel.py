"""Hand tensors to the Triton programs. Nothing here reads a number back from the device."""

from contextlib import nullcontext
from dataclasses import astuple
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thmm_torch.kernels.contract import Controls, Series, Shape, Terms
from thmm_torch.kernels.gpu.chunks import Chunks, chunks_of
from thmm_torch.kernels.reference import TorchKernel

WARP = 32
_LINES_A_SUM = 64


class _Plan(NamedTuple):
    """A `Shape` as a tuple, which Triton needs, and where its terms lie in a fit's column, before the controls."""

    states: int
    features: int
    covariates: int
    slope_sets: int
    groups: int
    precomputed: bool
    regimes: int
    initial_at: int
    intercepts_at: int
    slopes_at: int
    beta_at: int
    terms: int


class _Data(NamedTuple):
    features: Tensor
    covariates: Tensor
    exposure: Tensor
    group: Tensor
    track_weights: Tensor


class _Batch(NamedTuple):
    columns: Tensor  # [terms + 1 + G, fits]
    sample_starts: Tensor  # [2, fits] where each fit's features and track weights start
    log_density: Tensor  # [rows or 0, N, fits]
    by_row: Tensor  # [rows, N, fits] the log filter, which the backward pass replaces by the posterior


class TritonKernel(TorchKernel):
    """Fused value and gradient, in float64 or float32. Counts and gains are left to the definition."""

    def __init__(self, chunk_rows: int | None = None, block: int = WARP) -> None:
        self.chunk_rows, self.block = chunk_rows, block
        self.options = {"num_warps": block // WARP, "enable_fp_fusion": True}

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        shape, dtype, device = Shape.of(terms), terms.weights.dtype, terms.weights.device
        _check_bounds(shape, series, terms, controls)
        sizes, fits = [prod(term) for term in shape.term_shapes], len(terms.weights)
        plan = _Plan._make((*astuple(shape), shape.regimes, *accumulate(sizes)))
        data = _Data._make(getattr(series, name).contiguous() for name in _Data._fields)
        sample_starts, sample_exists = _sample_starts(data, controls.sample)
        pieces = [*terms[:-1], controls.sharpness[:, None], controls.floor]
        batch = _Batch(
            torch.cat([piece.detach().flatten(1).T.to(dtype) for piece in pieces]).contiguous(),
            sample_starts,
            terms.log_density.detach().to(dtype).permute(1, 2, 0).contiguous(),
            torch.empty(series.tracks.rows, shape.states, fits, dtype=dtype, device=device),
        )
        # Triton launches on the current device, whichever the tensors are on.
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            totals = self._totals(plan, data, batch, chunks_of(series.tracks, self.chunk_rows))
        parts = totals[:-1].T.to(dtype).split(sizes, 1)
        gradient = [part.reshape(term.shape) for part, term in zip(parts, terms[:-1], strict=True)]
        posterior = batch.by_row.permute(2, 0, 1) if shape.precomputed else torch.zeros_like(terms.log_density)
        return totals[-1].where(sample_exists, torch.nan), Terms._make([*gradient, posterior])

    def _totals(self, plan: _Plan, data: _Data, batch: _Batch, chunks: Chunks) -> Tensor:
        """[terms + 1, fits] float64: the gradient, then the value."""
        from thmm_torch.kernels.gpu import programs

        _, states, fits = batch.by_row.shape
        links, cut, count = len(chunks.linked), len(chunks.cut_tracks), len(chunks.every)
        lines = torch.zeros(count, plan.terms + 1, fits, dtype=torch.float64, device=batch.by_row.device)
        products = lines.new_empty(links, states, states, fits)
        entries, exits = (lines.new_empty(links, states, fits) for _ in range(2))
        if links:
            arguments = (data, batch, chunks.linked, products, fits, links, plan)
            self.launch(programs.multiply_chunks, links * states * fits, *arguments)
            self.launch(
                programs.link_chunks, cut * fits, chunks.cut_tracks, products, entries, exits, fits, cut, states
            )
        self.launch(
            programs.differentiate_chunks,
            count * fits,
            *(data, batch, chunks.every, entries, exits, lines, fits, count, plan),
        )
        while len(lines) > 1:
            sums = lines.new_empty(-(-len(lines) // _LINES_A_SUM), *lines.shape[1:])
            self.launch(programs.add_lines, sums.numel(), lines, sums, lines[0].numel(), len(lines), _LINES_A_SUM)
            lines = sums
        return lines[0]

    def launch(self, program: Any, lanes: int, *arguments: object) -> None:
        """One lane to a thread."""
        program[(-(-lanes // self.block),)](*arguments, self.block, **self.options)


def _sample_starts(data: _Data, sample: Tensor) -> tuple[Tensor, Tensor]:
    """[2, fits] offsets that are always in range, and [fits] whether the sample exists, found on the device."""
    starts, exists = [], torch.ones_like(sample, dtype=torch.bool)
    for table in (data.features, data.track_weights):
        nearest = sample.clamp(0, len(table) - 1)
        starts.append(nearest * table[0].numel())
        if len(table) > 1:
            exists &= nearest == sample
    return torch.stack(starts), exists


def _check_bounds(shape: Shape, series: Series, terms: Terms, controls: Controls) -> None:
    """The programs check nothing, so a mismatch must stop here."""
    rows, fits, dtype = series.tracks.rows, len(terms.weights), terms.weights.dtype
    numbers = (series.features, series.covariates, series.exposure, series.track_weights)
    matches = (
        series.features.shape[1:] == (rows, shape.features)
        and series.covariates.shape == (rows, shape.covariates)
        and series.exposure.shape == series.group.shape == (rows,)
        and series.track_weights.shape[1:] == (len(series.tracks),)
        and [term.shape for term in terms[:-1]] == [(fits, *term) for term in shape.term_shapes]
        and shape.slope_sets in (1, shape.regimes)
        and terms.log_density.shape == (fits, rows * shape.precomputed, shape.states)
        and [control.shape for control in controls] == [(fits,), (fits,), (fits, shape.groups)]
        and all(tensor.dtype == dtype for tensor in numbers)
    )
    if not matches:
        raise ValueError("The series, terms and controls given to the kernel do not belong together.")
