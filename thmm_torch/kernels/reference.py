"""The definition: the forward recursion in log space and pure torch. Any device, twice differentiable."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from thmm_torch.data.tracks import Tracks
from thmm_torch.kernels.contract import NEVER, Bins, Controls, Series, Terms, of_sample

# Longer tracks are first shortened by multiplying neighbouring steps, all pairs at once.
_LONGEST_LOOP = 64
_BYTES_A_CHUNK = 2**29


def log_densities(series: Series, terms: Terms, controls: Controls) -> Tensor:
    """[fits, rows, N]"""
    linear = of_sample(series.features, controls.sample) @ terms.weights.transpose(1, 2)
    return linear + terms.log_density if terms.log_density.shape[1] else linear


def gate_logits(series: Series, terms: Terms, controls: Controls) -> Tensor:
    """[fits, rows] the logit of nu, NEVER where the gate is shut."""
    if not terms.beta.shape[1]:
        return series.exposure.new_full((len(terms.beta), series.tracks.rows), NEVER)
    group = series.group.clamp(min=0)
    is_open = (series.group >= 0) & (series.exposure > controls.floor[:, group])
    logit = controls.sharpness[:, None] * (terms.beta[:, group] * series.exposure - 1)
    return torch.where(is_open, logit, NEVER)


def log_transitions(covariates: Tensor, terms: Terms) -> Tensor:
    """Covariates [rows, C] to log Gamma [fits, R, rows or 1, N, N]."""
    logits = terms.intercepts[:, :, None]
    if covariates.shape[1]:
        logits = logits + torch.einsum("tc,frcij->frtij", covariates, terms.slopes)
    diagonal = torch.eye(logits.shape[-1], dtype=torch.bool, device=logits.device)
    return logits.masked_fill(diagonal, 0).log_softmax(-1)


def _log_moves_by_regime(series: Series, terms: Terms) -> Tensor:
    """[fits, R, rows, N, N]. On a track's first row, every line of the matrix is the initial distribution."""
    first = series.tracks.is_first[:, None, None]
    return torch.where(first, terms.log_initial[:, :, None, None, :], log_transitions(series.covariates, terms))


def log_moves(series: Series, terms: Terms, controls: Controls) -> Tensor:
    """[fits, rows, N, N] log P(state j at this row | state i at the row before), with the regimes mixed."""
    by_regime = _log_moves_by_regime(series, terms)
    if by_regime.shape[1] == 1:
        return by_regime[:, 0]
    logit = gate_logits(series, terms, controls)[..., None, None]
    # Not logaddexp: its second derivative is NaN when the two sides are far apart.
    return torch.stack([by_regime[:, 0] + logsigmoid(-logit), by_regime[:, 1] + logsigmoid(logit)]).logsumexp(0)


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    """[..., I, J] and [..., J, K] to [..., I, K]."""
    return (left[..., :, :, None] + right[..., None, :, :]).logsumexp(-2)


def track_log_likelihoods(steps: Tensor, tracks: Tracks, longest_loop: int = _LONGEST_LOOP) -> Tensor:
    """Log moves plus log densities [fits, rows, N, N] to [fits, tracks]."""
    states = steps.shape[-1]
    stay = (1 - torch.eye(states, dtype=steps.dtype, device=steps.device)) * NEVER
    values = []
    for bucket in tracks.buckets:
        chain = torch.where(bucket.mask[..., None, None], steps[:, bucket.rows], stay)  # [fits, tracks, length, N, N]
        # Each product's level is moved into a wide sum, so that float32 keeps its digits on a long track.
        level = torch.zeros(chain.shape[:2], dtype=_widest(steps), device=steps.device)
        while chain.shape[2] > longest_loop:
            paired = chain.shape[2] // 2 * 2
            products = log_matmul(chain[:, :, 0:paired:2], chain[:, :, 1:paired:2])
            peak = products.detach().amax((-1, -2), keepdim=True)
            level = level + peak.sum((2, 3, 4), dtype=level.dtype)
            chain = torch.cat([products - peak, chain[:, :, paired:]], 2)
        first, *later = chain.unbind(2)
        forward = first[..., :1, :]  # [fits, tracks, 1, N]
        for step in later:
            forward = log_matmul(forward, step)
        values.append(level + forward.logsumexp((-1, -2)))
    order = torch.cat([bucket.tracks for bucket in tracks.buckets]).argsort()
    return torch.cat(values, 1)[:, order]


def log_likelihood(series: Series, terms: Terms, controls: Controls) -> Tensor:
    """[fits]"""
    return _total(log_moves(series, terms, controls), series, terms, controls)


def _total(moves: Tensor, series: Series, terms: Terms, controls: Controls) -> Tensor:
    by_track = track_log_likelihoods(moves + log_densities(series, terms, controls)[:, :, None, :], series.tracks)
    return (by_track * of_sample(series.track_weights, controls.sample)).sum(1)


def _widest(like: Tensor) -> torch.dtype:
    return torch.float32 if like.device.type == "mps" else torch.float64


def _chunks(series: Series, terms: Terms, controls: Controls) -> Iterator[tuple[Terms, Controls]]:
    states = terms.weights.shape[1]
    size = max(1, _BYTES_A_CHUNK // (8 * series.tracks.rows * states**2 * (16 + 2 * states)))
    for first in range(0, len(terms.weights), size):
        part = slice(first, first + size)
        yield Terms(*(tensor.detach() for tensor in terms.select(part))), controls.select(part)


def _inferred_moves(series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Tensor]:
    """Log moves, and the posterior probability of each move times its track's weight: both [fits, rows, N, N]."""
    moves = log_moves(series, terms, controls).requires_grad_()
    with torch.enable_grad():
        (inferred,) = torch.autograd.grad(_total(moves, series, terms, controls).sum(), moves)
    return moves.detach(), inferred


def _pooled(by_row: Tensor, bins: Bins) -> Tensor:
    return by_row.new_zeros(len(by_row), bins.size, *by_row.shape[2:]).index_add_(1, bins.of_row, by_row)


class TorchKernel:
    """The definition behind the kernel contract, a few fits at a time to bound its memory."""

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        values, gradients = [], []
        for part, part_controls in _chunks(series, terms, controls):
            with torch.enable_grad():
                leaves = Terms(*(tensor.requires_grad_() for tensor in part))
                value = log_likelihood(series, leaves, part_controls)
                gradients.append(torch.autograd.grad(value.sum(), leaves, materialize_grads=True))
            values.append(value.detach())
        return torch.cat(values), Terms(*(torch.cat(parts) for parts in zip(*gradients, strict=True)))

    def transition_counts(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        counts = []
        for part in _chunks(series, terms, controls):
            moves, inferred = _inferred_moves(series, *part)
            inferred = inferred * ~series.tracks.is_first[:, None, None]
            counts.append(_pooled(torch.stack([inferred, inferred.sum(-1, keepdim=True) * moves.exp()], 2), bins))
        return torch.cat(counts)

    def regime_gains(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        gains = []
        for part, part_controls in _chunks(series, terms, controls):
            moves, inferred = _inferred_moves(series, part, part_controls)
            by_regime = _log_moves_by_regime(series, part) - moves[:, None] + inferred.log().clamp(min=NEVER)[:, None]
            baseline, disturbed = by_regime.logsumexp((-1, -2)).unbind(1)  # [fits, rows]
            weight = of_sample(series.track_weights, part_controls.sample)[:, series.tracks.track_of_row]
            gains.append(_pooled((disturbed - baseline) * weight * (series.group >= 0), bins))
        return torch.cat(gains)
