"""Hand tensors to the Triton programs. Nothing here reads a number back from the device."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import astuple
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thmm_torch.kernels.contract import Bins, Controls, Series, Shape, Terms, check_sizes, mismatch
from thmm_torch.kernels.gpu.chunks import Chunks, chunks_of
from thmm_torch.kernels.gpu.listing import Listing, listings
from thmm_torch.kernels.reference import pooled

WARP = 32
_LINES_A_SUM = 64


class _Plan(NamedTuple):
    """A `Shape` as a tuple, which Triton needs, and where its terms lie in a fit's column, before the floors."""

    states: int
    features: int
    covariates: int
    slope_sets: int
    groups: int
    precomputed: bool
    emission_sets: int
    track_covariates: int
    precomputed_gate: bool
    track_terms: int
    regimes: int
    initial_at: int
    intercepts_at: int
    slopes_at: int
    beta_at: int
    sharpness_at: int
    terms: int
    linear: int  # of the weights, which the expression's follow
    traced: int
    data_columns: int
    density: Listing
    density_slopes: Listing


class _Data(NamedTuple):
    features: Tensor
    covariates: Tensor
    exposure: Tensor
    group: Tensor


class _Batch(NamedTuple):
    columns: Tensor  # [terms + G, fits]
    starts: Tensor  # [2, fits] where each fit's features and exposure start
    track_weights: Tensor  # [tracks, fits]
    track_slopes: Tensor  # [tracks, E * N * N, fits]
    log_density: Tensor  # [rows or 0, 1 or R, N, fits]
    gate_logit: Tensor  # [rows or 0, fits]
    gate_gradient: Tensor  # [rows or 0, fits]
    by_row: Tensor  # [rows or 1, 1 or R, N, fits] the log filter, which the backward pass replaces by the posterior


class _Call(NamedTuple):
    plan: _Plan
    data: _Data
    batch: _Batch
    chunks: Chunks
    exists: Tensor  # [fits] whether the series has the features and the exposure that the fit names


class TritonKernel:
    """The fused GPU kernel, in float64 or float32."""

    def __init__(self, chunk_rows: int | None = None, block: int = WARP) -> None:
        self.chunk_rows = chunk_rows
        self.block = block
        self.options = {"num_warps": block // WARP, "enable_fp_fusion": True}

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        call = self._prepare(series, terms, controls, series.tracks.rows)
        with _on_device(terms.weights.device):
            totals, by_track = self._totals(call)
        parts = totals[:-1].T.to(terms.weights.dtype).split([prod(term.shape[1:]) for term in terms.common], 1)
        gradient = [part.reshape(term.shape) for part, term in zip(parts, terms.common, strict=True)]
        by_row = call.batch.by_row.permute(3, 1, 0, 2)
        posterior = by_row if call.plan.precomputed else torch.zeros_like(terms.log_density)
        by_track = by_track.permute(2, 0, 1).to(posterior.dtype).reshape(terms.track_slopes.shape)
        gradient += [by_track, posterior, call.batch.gate_gradient.T]
        return totals[-1].where(call.exists, torch.nan), Terms._make(gradient)

    def track_values(self, series: Series, terms: Terms, controls: Controls) -> Tensor:
        from thmm_torch.kernels.gpu import programs

        call = self._prepare(series, terms, controls, 1)
        plan, data, batch, chunks, exists = call
        fits = len(exists)
        count = len(chunks.every)
        values = torch.empty(count, fits, dtype=torch.float64, device=exists.device)
        with _on_device(exists.device):
            arguments = (data, batch, chunks.every, self._link(call)[0], values, fits, count, plan)
            self.launch(programs.evaluate_chunks, count * fits, *arguments)
        return (_by_track(values, chunks) * batch.track_weights).T.where(exists[:, None], torch.nan)

    def transition_counts(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        states = terms.weights.shape[2]
        return pooled(self._scan(series, terms, controls, (2, states, states)), bins, controls)

    def regime_gains(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        return pooled(self._scan(series, terms, controls, ()), bins, controls)

    def _scan(self, series: Series, terms: Terms, controls: Controls, each_row: tuple[int, ...]) -> Tensor:
        """Return each row's counts of moves, or its gain, as [fits, rows, *each_row]."""
        from thmm_torch.kernels.gpu import programs

        call = self._prepare(series, terms, controls, series.tracks.rows)
        plan, data, batch, chunks, exists = call
        fits = len(exists)
        count = len(chunks.every)
        results = batch.by_row.new_empty(series.tracks.rows, *each_row, fits)
        with _on_device(exists.device):
            arguments = (data, batch, chunks.every, *self._link(call), results, fits, count, plan, bool(each_row))
            self.launch(programs.scan_chunks, count * fits, *arguments)
        return results.movedim(-1, 0)

    def _prepare(self, series: Series, terms: Terms, controls: Controls, rows_kept: int) -> _Call:
        check_sizes(series, terms, controls)
        shape = Shape.of(terms)
        dtype = terms.weights.dtype
        device = terms.weights.device
        if any(tensor.dtype != dtype for tensor in (series.features, series.covariates, series.exposure)):
            raise mismatch()
        plan = _Plan._make(
            (
                *astuple(shape),
                shape.track_covariates * shape.states**2,
                shape.regimes,
                *accumulate(map(prod, shape.term_shapes)),
                shape.features - series.expression.weights,
                series.expression.weights,
                series.features.shape[2],
                *listings(series.expression),
            )
        )
        data = _Data._make(getattr(series, name).contiguous() for name in _Data._fields)
        starts, exists = _starts(data, controls)
        gate_logit = terms.gate_logit.detach().to(dtype).T.contiguous()
        columns = [piece.detach().flatten(1).T.to(dtype) for piece in (*terms.common, controls.floor)]
        batch = _Batch(
            torch.cat(columns).contiguous(),
            starts,
            controls.track_weights.T.to(dtype).contiguous(),
            terms.track_slopes.detach().to(dtype).flatten(2).permute(1, 2, 0).contiguous(),
            terms.log_density.detach().to(dtype).permute(2, 1, 3, 0).contiguous(),
            gate_logit,
            torch.empty_like(gate_logit),
            torch.empty(rows_kept, shape.emission_sets, shape.states, len(exists), dtype=dtype, device=device),
        )
        return _Call(plan, data, batch, chunks_of(series.tracks, self.chunk_rows), exists)

    def _link(self, call: _Call) -> tuple[Tensor, Tensor]:
        """Find the log filter before each chunk of a cut track, and the posterior at its end: [links, N, fits]."""
        from thmm_torch.kernels.gpu import programs

        plan, data, batch, chunks, exists = call
        states = plan.states
        fits = len(exists)
        links = len(chunks.linked)
        cut = len(chunks.cut_tracks)
        products = torch.empty(links, states, states, fits, dtype=torch.float64, device=exists.device)
        entries, exits = (products.new_empty(links, states, fits) for _ in range(2))
        if links:
            arguments = (data, batch, chunks.linked, products, fits, links, plan)
            self.launch(programs.multiply_chunks, links * states * fits, *arguments)
            self.launch(
                programs.link_chunks, cut * fits, chunks.cut_tracks, products, entries, exits, fits, cut, states
            )
        return entries, exits

    def _totals(self, call: _Call) -> tuple[Tensor, Tensor]:
        """Sum in float64 the gradient and value [terms + 1, fits], and each track's [tracks, E * N * N, fits]."""
        from thmm_torch.kernels.gpu import programs

        plan, data, batch, chunks, exists = call
        fits = len(exists)
        count = len(chunks.every)
        lines = torch.zeros(count, plan.terms + 1 + plan.track_terms, fits, dtype=torch.float64, device=exists.device)
        arguments = (data, batch, chunks.every, *self._link(call), lines, fits, count, plan)
        self.launch(programs.differentiate_chunks, count * fits, *arguments)
        by_track = (
            _by_track(lines[:, plan.terms + 1 :], chunks)
            if plan.track_terms
            else lines.new_zeros(len(chunks.of_track), 0, fits)
        )
        while len(lines) > 1:
            sums = lines.new_empty(-(-len(lines) // _LINES_A_SUM), *lines.shape[1:])
            self.launch(programs.add_lines, sums.numel(), lines, sums, lines[0].numel(), len(lines), _LINES_A_SUM)
            lines = sums
        return lines[0, : plan.terms + 1], by_track

    def launch(self, program: Any, lanes: int, *arguments: object) -> None:
        """Launch a program, with one lane to a thread."""
        program[(-(-lanes // self.block),)](*arguments, self.block, **self.options)


def _by_track(by_chunk: Tensor, chunks: Chunks) -> Tensor:
    """Sum the chunks of each track. Unlike index_add, this sums in a fixed order on a GPU."""
    return torch.segment_reduce(by_chunk[chunks.in_row_order], "sum", lengths=chunks.of_track, unsafe=True)


def _on_device(device: torch.device) -> AbstractContextManager:
    """Make the tensors' device the current one, which is where Triton launches."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def _starts(data: _Data, controls: Controls) -> tuple[Tensor, Tensor]:
    """Return offsets [2, fits] that are always in range, and whether what they name exists [fits], on the device."""
    starts = []
    exists = torch.ones_like(controls.sample, dtype=torch.bool)
    for table, index in ((data.features, controls.sample), (data.exposure, controls.exposure_index)):
        nearest = index.clamp(0, len(table) - 1)
        starts.append(nearest * table[0].numel())
        if len(table) > 1:
            exists &= nearest == index
    return torch.stack(starts), exists
