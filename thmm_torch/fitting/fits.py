"""A batch of fits. Starts, replicates, data sets and profile points are all just rows of it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from thmm_torch.kernels.contract import Controls
from thmm_torch.model.thmm import FINAL_SHARPNESS


@dataclass(frozen=True, eq=False)
class Fits:
    theta: Tensor  # [fits, P]
    inverse_hessian: Tensor  # [fits, P, P] what the optimiser has learned of the curvature
    sample: Tensor  # [fits] int64
    sharpness: Tensor  # [fits] b
    floor: Tensor  # [fits, G] exposures at or under it are baseline
    on: Tensor  # [fits, G] bool: whether the group has a threshold
    strength: Tensor  # [fits] lambda, the weight of the lasso penalty
    multiplier: Tensor  # [fits] the Lagrange multiplier of the separation constraint
    log_likelihood: Tensor  # [fits] without penalties; -inf if the fit failed or has not been evaluated
    status: Tensor  # [fits] int64, a Status
    evaluations: Tensor  # [fits] int64

    @classmethod
    def at(cls, theta: Tensor, sample: Tensor, floor: Tensor) -> "Fits":
        """Unevaluated fits with every group on and no penalty. `floor` is [G] or [fits, G]."""
        zeros, floor = torch.zeros_like(theta[:, 0]), floor.expand(len(theta), -1)
        unknown = torch.diag_embed(torch.zeros_like(theta))
        on, counts = torch.ones_like(floor, dtype=torch.bool), torch.zeros_like(sample)
        return cls(
            theta, unknown, sample, zeros + FINAL_SHARPNESS, floor, on, zeros, zeros, zeros - torch.inf, counts, counts
        )

    @classmethod
    def cat(cls, parts: Sequence["Fits"]) -> "Fits":
        return cls(*(torch.cat(tensors) for tensors in zip(*(part.tensors().values() for part in parts), strict=True)))

    def tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Tensor | slice | list[int]) -> "Fits":
        return Fits(*(tensor[rows] for tensor in self.tensors().values()))

    def but(self, **changes: Any) -> "Fits":
        return replace(self, **changes)

    def to(self, device: torch.device) -> "Fits":
        return Fits(*(tensor.to(device) for tensor in self.tensors().values()))

    def repeat(self, times: int) -> "Fits":
        """Each fit several times over, with its copies next to each other."""
        return Fits(*(tensor.repeat_interleave(times, 0) for tensor in self.tensors().values()))

    def put(self, rows: Tensor, others: "Fits") -> "Fits":
        """With `others` in place of some rows, given as positions."""
        pairs = zip(self.tensors().values(), others.tensors().values(), strict=True)
        return Fits(*(mine.index_copy(0, rows, theirs) for mine, theirs in pairs))

    def best_of(self, each: int, score: Tensor | None = None) -> "Fits":
        """From every run of `each` neighbours, the one with the highest score: by default, log-likelihood."""
        winner = (self.log_likelihood if score is None else score).view(-1, each).argmax(1)
        return self[winner + each * torch.arange(len(winner), device=winner.device)]

    def or_better(self, others: "Fits", by: float = 0.0) -> "Fits":
        """Row by row, `others` where its log-likelihood is higher by more than `by`."""
        better = (others.log_likelihood > self.log_likelihood + by).nonzero()[:, 0]
        return self.put(better, others[better])

    @property
    def log_beta(self) -> Tensor:
        """[fits, G]"""
        return self.theta[:, self.theta.shape[1] - self.on.shape[1] :]

    @property
    def beta(self) -> Tensor:
        """[fits, G], 0 where a group is off."""
        return torch.where(self.on, self.log_beta.exp(), 0.0)

    def with_log_beta(self, log_beta: Tensor) -> "Fits":
        return self.but(theta=torch.cat([self.theta[:, : -self.on.shape[1]], log_beta], 1))

    @property
    def controls(self) -> Controls:
        return Controls(self.sample, self.sharpness, torch.where(self.on, self.floor, torch.inf))
