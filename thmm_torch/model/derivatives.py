"""A quick computation that knows its first derivatives, backed by a slow definition that has them all."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from thmm_torch.model.transforms import in_transform


def quickly(quick: Callable[[], Tensor], definition: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Return `definition(*inputs)`, by way of `quick()` wherever a plain backward pass is all that is asked."""
    if in_transform():
        return definition(*inputs)
    value = quick()
    return _Either.apply(value, definition, *inputs) if value.requires_grad else value


class _Either(torch.autograd.Function):
    """Passes a gradient back through the quick value, unless that gradient is to be differentiated again."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, definition: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.definition = definition
        ctx.save_for_backward(*inputs)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():  # which is how autograd says create_graph=False
            return upstream, None, *[None] * len(ctx.needs_input_grad[2:])
        # One input may be computed from another. Views keep each one's derivative partial.
        inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
        value = ctx.definition(*inputs)
        wanted = [tensor for tensor in inputs if tensor.requires_grad]
        found = iter(torch.autograd.grad(value, wanted, upstream.to(value.dtype), create_graph=True, allow_unused=True))
        return None, None, *(next(found) if tensor.requires_grad else None for tensor in inputs)
