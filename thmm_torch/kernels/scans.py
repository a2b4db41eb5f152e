"""Recursions that give a result at every row, as parallel prefix scans in pure torch.

They run over all rows at once: a track's first step ignores the state before it, so tracks need no separating.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from thmm_torch.kernels.reference import log_matmul


def _prefixes(steps: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Combine steps [rows, ...] so that row t of the result stands for steps 0 to t."""
    if len(steps) == 1:
        return steps
    odd = _prefixes(combine(steps[0:-1:2], steps[1::2]), combine)
    result = torch.empty_like(steps)
    result[0] = steps[0]
    result[1::2] = odd
    result[2::2] = combine(odd[: (len(steps) - 1) // 2], steps[2::2])
    return result


def _levelled(matrices: Tensor) -> Tensor:
    return matrices - matrices.amax((-1, -2), keepdim=True)


def follow(successors: Tensor) -> Tensor:
    """Follow each row's state for each state before it [rows, ..., N] to a path [rows, ...]. Row 0 must be constant."""
    return _prefixes(successors, lambda earlier, later: later.gather(-1, earlier))[..., 0]


def sample_paths(transitions: Tensor, uniforms: Tensor) -> Tensor:
    """Draw states [paths, rows] from move probabilities [rows, N, N] and uniform numbers [paths, rows]."""
    bounds = transitions.cumsum(-1)[:, None]  # [rows, 1, N, N]
    successors = torch.zeros(
        len(transitions), len(uniforms), transitions.shape[-1], dtype=torch.int64, device=transitions.device
    )
    for bound in bounds.unbind(-1)[:-1]:
        successors += uniforms.T[..., None] >= bound
    return follow(successors).T


def filtered_log_probabilities(log_steps: Tensor) -> Tensor:
    """Return log P(state | this and all earlier rows) [rows, N], from log steps [rows, N, N]."""
    products = _prefixes(_levelled(log_steps), lambda earlier, later: _levelled(log_matmul(earlier, later)))
    return products[:, 0].log_softmax(-1)


def most_likely_path(log_steps: Tensor) -> Tensor:
    """Return the Viterbi path [rows], from log steps [rows, N, N]."""

    def best_route(earlier: Tensor, later: Tensor) -> Tensor:
        return _levelled((earlier[..., None] + later[:, None]).amax(-2))

    best = _prefixes(_levelled(log_steps), best_route)[:, 0]  # [rows, N]
    predecessors = (best[:-1, :, None] + log_steps[1:]).argmax(-2)
    last = best[-1].argmax().expand(1, best.shape[1])
    return follow(torch.cat([last, predecessors.flip(0)])).flip(0)
