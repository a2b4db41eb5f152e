"""The backend of a fit: torch, on the fit's device. No other module of the package imports torch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thmm_torch.geometry.backend import Backend

# Batches, as multiples of NumPy's. An operation costs more to start in torch. A GPU has no small cache to stay in,
# and each batch makes the host wait for it several times.
_CPU_BATCHES = 2
_GPU_BATCHES = 16


@dataclass(frozen=True)
class TorchBackend(Backend):
    """The array operations in torch, on one device."""

    device: torch.device

    @property
    def library(self) -> Any:
        return torch

    @property
    def batch(self) -> int:
        return super().batch * (_GPU_BATCHES if self.device.type == "cuda" else _CPU_BATCHES)

    def from_host(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.require(values, requirements=["C", "W"])).to(self.device)

    def to_host(self, values: Tensor) -> np.ndarray:
        return values.cpu().numpy()

    def arange(self, size: int) -> Tensor:
        return torch.arange(size, device=self.device)

    def full(self, shape: tuple[int, ...], value: float, dtype: str = "float64") -> Tensor:
        return torch.full(shape, value, dtype=getattr(torch, dtype), device=self.device)

    def cast(self, values: Tensor, dtype: str) -> Tensor:
        return values.to(getattr(torch, dtype)).contiguous()

    def take(self, values: Tensor, rows: Tensor, axis: int = 0) -> Tensor:
        return values.index_select(axis, rows)

    def put(self, table: Tensor, rows: Tensor, values: Tensor) -> None:
        table.scatter_(0, _for_each(rows, values), values)  # three times as quick as assigning

    def order(self, keys: Tensor) -> Tensor:
        return keys.int().argsort(stable=True)  # twice as quick as with 64 bits

    def columns(self, table: Tensor, rows: Tensor) -> Tensor:
        return self.select(table.T, rows)

    def select(self, values: Tensor, which: Tensor) -> Tensor:
        if values.ndim == 1:
            return values.index_select(0, which)
        return values.gather(-1, which.expand(*values.shape[:-1], -1))  # five times as quick as `index_select`

    def flatnonzero(self, marks: Tensor) -> Tensor:
        return marks.flatten().nonzero()[:, 0]

    def repeat(self, counts: Tensor) -> Tensor:
        return torch.repeat_interleave(counts)

    def lower(self, least: Tensor, rows: Tensor, values: Tensor) -> Tensor:
        return least.scatter_reduce_(0, _for_each(rows, values), values, "amin")


def _for_each(rows: Tensor, values: Tensor) -> Tensor:
    return rows if values.ndim == 1 else rows[:, None].expand_as(values)
