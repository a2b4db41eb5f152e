"""The forward algorithm on padded tensors, for any HMM whose densities are worked out elsewhere."""

import torch
from torch import Tensor

from thmm_torch.errors import InputError
from thmm_torch.kernels.contract import NEVER
from thmm_torch.kernels.reference import chain_log_likelihoods, log_identity


def forward(log_initial: Tensor, log_transitions: Tensor, log_densities: Tensor, mask: Tensor | None = None) -> Tensor:
    """Give the log-likelihood [...] of each sequence. Leading axes broadcast, and every derivative is right.

    Args:
        log_initial: [..., N] the log distribution of the state on the first real row.
        log_transitions: [..., T, N, N], from the state before into row t's. The first row's is unused. For one matrix
            throughout, give [..., 1, N, N] or [N, N].
        log_densities: [..., T, N] of each row's observation in each state, and 0 where it is missing.
        mask: [..., T] True on real rows. The others are skipped, whatever they hold.

    Examples:
        >>> thmm.forward(initial.log(), gamma.log(), emission.log_prob(x[..., None]), mask)
    """
    _check_shapes(log_initial, log_transitions, log_densities, mask)
    if mask is None:
        mask = torch.ones_like(log_densities[..., 0], dtype=torch.bool)
    is_real = mask.bool()[..., None, None]  # [..., T, 1, 1]
    is_first = is_real & (is_real.cumsum(-3) == 1)
    moves = torch.where(is_first, log_initial[..., None, None, :], log_transitions)
    steps = (moves + log_densities[..., None, :]).clamp(min=NEVER)  # minus infinity would make gradients NaN
    value = chain_log_likelihoods(steps.where(is_real, log_identity(steps)))
    return value.masked_fill(value < NEVER / 2, -torch.inf).to(steps.dtype)


def _check_shapes(initial: Tensor, transitions: Tensor, densities: Tensor, mask: Tensor | None) -> None:
    given = [list(tensor.shape) for tensor in (initial, transitions, densities, mask) if tensor is not None]
    refusal = InputError(f"forward takes [..., N], [..., T, N, N], [..., T, N] and a mask [..., T], not {given}.")
    if densities.ndim < 2 or not densities.shape[-2]:
        raise refusal
    length, states = densities.shape[-2:]
    if initial.shape[-1:] != (states,) or transitions.shape[-2:] != (states, states):
        raise refusal
    if transitions.shape[-3:-2] not in ((), (1,), (length,)) or (mask is not None and mask.shape[-1:] != (length,)):
        raise refusal
    leading = initial.shape[:-1], transitions.shape[:-3], densities.shape[:-2], () if mask is None else mask.shape[:-1]
    try:
        torch.broadcast_shapes(*leading)
    except RuntimeError:
        raise refusal from None
