"""The definition: the forward recursion in log space and pure torch. Any device, twice differentiable."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from thmm_torch.data.tracks import Tracks
from thmm_torch.kernels.contract import NEVER, SHUT_LOGIT, Bins, Controls, Series, Terms, of_sample
from thmm_torch.kernels.expression import IN_TORCH

# Longer tracks are first shortened by multiplying neighbouring steps, all pairs at once.
_LONGEST_LOOP = 64
_BYTES_A_CHUNK = 2**29  # what autograd may keep for the fits that are worked on together


def log_densities(series: Series, terms: Terms, controls: Controls) -> Tensor:
    """Return the log density of each row in each state, as [fits, 1 or R, rows, N]."""
    features = of_sample(series.features, controls.sample)[:, None]
    expression = series.expression
    linear = terms.weights.shape[3] - expression.weights
    total = features[..., :linear] @ terms.weights[..., :linear].transpose(2, 3)
    if expression:
        inputs = features[..., None, linear:].unbind(-1), terms.weights[:, :, None, :, linear:].unbind(-1)
        total = total + expression.values(*inputs, IN_TORCH)[-1]
    return total + terms.log_density if terms.log_density.shape[2] else total


def gate_logits(series: Series, terms: Terms, controls: Controls) -> Tensor:
    """Return the logit of nu, and NEVER where the gate is shut, as [fits, rows]."""
    if not terms.beta.shape[1]:
        return series.exposure.new_full((len(terms.beta), series.tracks.rows), NEVER)
    exposure = series.exposure[controls.exposure_index]
    group = series.group[controls.exposure_index]
    beta, sharpness, floor = (t.gather(1, group.clamp(min=0)) for t in (terms.beta, terms.sharpness, controls.floor))
    logit = terms.gate_logit if terms.gate_logit.shape[1] else sharpness * (beta * exposure - 1)
    return torch.where((group < 0) | (exposure <= floor) | (logit < SHUT_LOGIT), NEVER, logit)


def log_transitions(covariates: Tensor, terms: Terms, track_of_row: Tensor | None = None) -> Tensor:
    """Turn covariates [rows, C + E] into log Gamma [fits, R, rows or 1, N, N]. With no tracks, their slopes are 0."""
    has_rows = terms.intercepts.ndim == 5  # a network's logits do, and only the definition takes them
    logits = terms.intercepts if has_rows else terms.intercepts[:, :, None]
    common = terms.slopes.shape[2]
    if common:
        logits = logits + torch.einsum("tc,frcij->frtij", covariates[:, :common], terms.slopes)
    if track_of_row is not None and covariates.shape[1] > common:
        logits = logits + (terms.track_slopes[:, track_of_row] * covariates[:, common:, None, None]).sum(2)[:, None]
    diagonal = torch.eye(logits.shape[-1], dtype=torch.bool, device=logits.device)
    return logits.masked_fill(diagonal, 0).log_softmax(-1)


def _log_transitions_by_regime(series: Series, terms: Terms) -> Tensor:
    """Return log Gamma [fits, R, rows, N, N], with the initial distribution on every line of a track's first row."""
    first = series.tracks.is_first[:, None, None]
    return torch.where(
        first,
        terms.log_initial[:, :, None, None, :],
        log_transitions(series.covariates, terms, series.tracks.track_of_row),
    )


def log_regime_transitions(series: Series, terms: Terms, logit: Tensor) -> Tensor:
    """Return log P(regime and state j at this row | state i at the row before), as [fits, R, rows, N, N]."""
    by_regime = _log_transitions_by_regime(series, terms)
    if by_regime.shape[1] == 1:
        return by_regime
    return by_regime + logsigmoid(torch.stack([-logit, logit], 1))[..., None, None]


def mixed(by_regime: Tensor) -> Tensor:
    """Sum over the regimes, in log space: [fits, R, ...] to [fits, ...]."""
    # Not logaddexp: its second derivative is NaN when the two sides are far apart.
    return by_regime[:, 0] if by_regime.shape[1] == 1 else by_regime.logsumexp(1)


def log_steps(series: Series, terms: Terms, controls: Controls) -> Tensor:
    """Return log P(state j and the observation at this row | state i at the row before), as [fits, rows, N, N]."""
    transitions = log_regime_transitions(series, terms, gate_logits(series, terms, controls))
    return with_densities(transitions, log_densities(series, terms, controls))


def with_densities(transitions: Tensor, densities: Tensor) -> Tensor:
    """Join log regime transitions [fits, R, rows, N, N] and log densities [fits, 1 or R, rows, N] into log steps."""
    if densities.shape[1] == 1:
        return mixed(transitions) + densities[:, 0, :, None, :]
    return mixed(transitions + densities[:, :, :, None, :])


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices in log space: [..., I, J] and [..., J, K] to [..., I, K]."""
    return (left[..., :, :, None] + right[..., None, :, :]).logsumexp(-2)


def log_identity(steps: Tensor) -> Tensor:
    """Make the log step [N, N] that changes nothing, which stands in for padding."""
    return (1 - torch.eye(steps.shape[-1], dtype=steps.dtype, device=steps.device)) * NEVER


def chain_log_likelihoods(chain: Tensor, longest_loop: int = _LONGEST_LOOP) -> Tensor:
    """Multiply log steps [..., length, N, N], and sum the first line of the product [...]."""
    # Each product's level is moved into a wide sum, so that float32 keeps its digits on a long track.
    level = torch.zeros(chain.shape[:-3], dtype=_widest(chain), device=chain.device)
    while chain.shape[-3] > longest_loop:
        paired = chain.shape[-3] // 2 * 2
        products = log_matmul(chain[..., 0:paired:2, :, :], chain[..., 1:paired:2, :, :])
        peak = products.detach().amax((-1, -2), keepdim=True)
        level = level + peak.sum((-3, -2, -1), dtype=level.dtype)
        chain = torch.cat([products - peak, chain[..., paired:, :, :]], -3)
    first, *later = chain.unbind(-3)
    forward = first[..., :1, :]  # [..., 1, N]
    for step in later:
        forward = log_matmul(forward, step)
    return level + forward.logsumexp((-1, -2))


def track_log_likelihoods(steps: Tensor, tracks: Tracks, longest_loop: int = _LONGEST_LOOP) -> Tensor:
    """Return each track's log-likelihood [fits, tracks], from log steps [fits, rows, N, N]."""
    values = []
    for bucket in tracks.buckets:
        chain = steps[:, bucket.rows].where(bucket.mask[..., None, None], log_identity(steps))
        values.append(chain_log_likelihoods(chain, longest_loop))
    order = torch.cat([bucket.tracks for bucket in tracks.buckets]).argsort()
    return torch.cat(values, 1)[:, order]


def log_likelihood(series: Series, terms: Terms, controls: Controls) -> Tensor:
    """Return the weighted sum of the tracks' log-likelihoods, as [fits]."""
    return _weighted(log_steps(series, terms, controls), series, controls).sum(1)


def _weighted(steps: Tensor, series: Series, controls: Controls) -> Tensor:
    return track_log_likelihoods(steps, series.tracks) * controls.track_weights


def _widest(like: Tensor) -> torch.dtype:
    return torch.float32 if like.device.type == "mps" else torch.float64


def _chunks(series: Series, terms: Terms, controls: Controls) -> Iterator[tuple[Terms, Controls]]:
    """Yield the fits a few at a time, detached, so that each part's working memory is bounded."""
    states = terms.weights.shape[2]
    numbers_a_state = states * (16 + 2 * states) + 2 * len(series.expression.steps)
    bytes_a_fit = 8 * series.tracks.rows * states * numbers_a_state
    size = max(1, _BYTES_A_CHUNK // bytes_a_fit)
    for first in range(0, len(terms.weights), size):
        part = slice(first, first + size)
        yield Terms(*(tensor.detach() for tensor in terms.select(part))), controls.select(part)


def _inferred_counts(series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Tensor]:
    """Return the log steps, and each move's posterior probability times its track's weight: both [fits, rows, N, N]."""
    steps = log_steps(series, terms, controls).requires_grad_()
    with torch.enable_grad():
        (inferred,) = torch.autograd.grad(_weighted(steps, series, controls).sum(), steps)
    return steps.detach(), inferred


def pooled(by_row: Tensor, bins: Bins, controls: Controls) -> Tensor:
    """Sum values [fits, rows, ...] into each fit's bins, as [fits, bins, ...]."""
    fits = len(by_row)
    device = by_row.device
    first_bin = bins.size * torch.arange(fits, device=device)[:, None]
    bin_of_row = of_sample(bins.of_row, controls.exposure_index) + first_bin
    sums = by_row.new_zeros(fits * bins.size, *by_row.shape[2:])
    return sums.index_add_(0, bin_of_row.flatten(), by_row.flatten(0, 1)).unflatten(0, (fits, bins.size))


class TorchKernel:
    """The definition behind the kernel contract, a few fits at a time to bound its memory."""

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        values = []
        gradients = []
        for part, part_controls in _chunks(series, terms, controls):
            with torch.enable_grad():
                leaves = Terms(*(tensor.requires_grad_() for tensor in part))
                value = log_likelihood(series, leaves, part_controls)
                gradients.append(torch.autograd.grad(value.sum(), leaves, materialize_grads=True))
            values.append(value.detach())
        return torch.cat(values), Terms(*(torch.cat(parts).detach() for parts in zip(*gradients, strict=True)))

    def track_values(self, series: Series, terms: Terms, controls: Controls) -> Tensor:
        parts = _chunks(series, terms, controls)
        return torch.cat([_weighted(log_steps(series, part, chosen), series, chosen) for part, chosen in parts])

    def transition_counts(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        counts = []
        for part, chosen in _chunks(series, terms, controls):
            inferred = _inferred_counts(series, part, chosen)[1] * ~series.tracks.is_first[:, None, None]
            transitions = mixed(log_regime_transitions(series, part, gate_logits(series, part, chosen))).exp()
            expected = inferred.sum(-1, keepdim=True) * transitions
            counts.append(pooled(torch.stack([inferred, expected], 2), bins, chosen))
        return torch.cat(counts)

    def regime_gains(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        gains = []
        for part, chosen in _chunks(series, terms, controls):
            steps, inferred = _inferred_counts(series, part, chosen)
            alone = _log_transitions_by_regime(series, part) + log_densities(series, part, chosen)[:, :, :, None, :]
            relative = alone + (inferred.log().clamp(min=NEVER) - steps)[:, None]
            baseline, disturbed = relative.logsumexp((-1, -2)).unbind(1)  # [fits, rows]
            weight = chosen.track_weights[:, series.tracks.track_of_row] * (series.group[chosen.exposure_index] >= 0)
            gains.append(pooled((disturbed - baseline) * weight, bins, chosen))
        return torch.cat(gains)
