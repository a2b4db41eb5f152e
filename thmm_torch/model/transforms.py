"""Reading tensors' values from inside `torch.func`, whose wrapped tensors have no storage."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from thmm_torch.errors import InputError

T = TypeVar("T")


def in_transform() -> bool:
    """Whether this code is running under `torch.func` or forward-mode autograd. Torch has no public way to ask."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_followed(tensor: Tensor) -> bool:
    """Whether any kind of differentiation may be following this tensor."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    if not (in_transform() and tensor.is_floating_point()):
        return False
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor) or forward_ad.unpack_dual(tensor).tangent is not None


def on_values(work: Callable[..., T], *tensors: Tensor) -> T:
    """Run `work` on the tensors' plain values, outside any transform. No derivative passes through it."""
    detached = [tensor.detach() for tensor in tensors]
    if not in_transform():
        return work(*detached)
    results: list[T] = []
    _Outside.apply(lambda *plain: results.append(work(*plain)), *detached)
    return results[0]


class _Outside(torch.autograd.Function):
    """Runs work outside every transform, which torch suspends for a custom function, whose inputs it unwraps."""

    @staticmethod
    def forward(work: Callable[..., None], *tensors: Tensor) -> Tensor:
        work(*tensors)
        return torch.zeros((), dtype=torch.bool)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> None:
        raise InputError("vmap cannot map over a Batch's columns. Map over parameters or weights, or use thmm.forward.")
