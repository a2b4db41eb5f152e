"""A batch of fits. Starts, replicates, data sets and profile points are all just rows of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from thmm_torch.model.assembly import FitControls
from thmm_torch.model.components.gate import FINAL_SHARPNESS
from thmm_torch.model.layout import Layout
from thmm_torch.model.penalties import LOG_BETA


@dataclass(frozen=True, eq=False)
class Fits:
    """A batch of parameter vectors of one model, each with its settings and what the optimiser found. It never
    changes.
    """

    layout: Layout
    theta: Tensor  # [fits, P]
    inverse_hessian: Tensor  # [fits, P, P] what the optimiser has learned of the curvature
    effects: Tensor  # [fits, animals, Q] the random effects
    sample: Tensor  # [fits] int64
    sharpness: Tensor  # [fits] b
    floor: Tensor  # [fits, G] exposures at or under it are baseline
    on: Tensor  # [fits, G] bool: whether the group has a threshold
    lasso_weight: Tensor  # [fits] lambda
    multiplier: Tensor  # [fits] the Lagrange multiplier of the separation constraint
    log_likelihood: Tensor  # [fits] less any roughness, but no other penalty; -inf if failed or not evaluated
    status: Tensor  # [fits] int64, a Status
    evaluations: Tensor  # [fits] int64

    @classmethod
    def at(cls, layout: Layout, theta: Tensor, effects: Tensor, sample: Tensor, floor: Tensor) -> "Fits":
        """Make unevaluated fits with every group on and no penalty. `floor` is [G] or [fits, G]."""
        zeros = torch.zeros_like(theta[:, 0])
        floor = floor.expand(len(theta), -1)
        unknown = torch.diag_embed(torch.zeros_like(theta))
        sharpness = zeros + FINAL_SHARPNESS
        on = torch.ones_like(floor, dtype=torch.bool)
        counts = torch.zeros_like(sample)
        return cls(
            layout=layout,
            theta=theta,
            inverse_hessian=unknown,
            effects=effects,
            sample=sample,
            sharpness=sharpness,
            floor=floor,
            on=on,
            lasso_weight=zeros,
            multiplier=zeros,
            log_likelihood=zeros - torch.inf,
            status=counts,
            evaluations=counts,
        )

    @classmethod
    def cat(cls, parts: Sequence["Fits"]) -> "Fits":
        return cls(parts[0].layout, *map(torch.cat, zip(*(part.tensors().values() for part in parts), strict=True)))

    def tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)[1:]}

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Tensor | slice | list[int]) -> "Fits":
        return Fits(self.layout, *(tensor[rows] for tensor in self.tensors().values()))

    def but(self, **changes: Any) -> "Fits":
        """Return a copy with some fields changed."""
        return replace(self, **changes)

    def to(self, device: torch.device) -> "Fits":
        return Fits(self.layout, *(tensor.to(device) for tensor in self.tensors().values()))

    def repeat(self, times: int) -> "Fits":
        """Repeat each fit, with its copies next to each other."""
        return Fits(self.layout, *(tensor.repeat_interleave(times, 0) for tensor in self.tensors().values()))

    def put(self, rows: Tensor, others: "Fits") -> "Fits":
        """Put `others` in place of some rows, given as positions."""
        pairs = zip(self.tensors().values(), others.tensors().values(), strict=True)
        return Fits(self.layout, *(mine.index_copy(0, rows, theirs) for mine, theirs in pairs))

    def best_of(self, each: int, score: Tensor | None = None, sound: Tensor | None = None) -> "Fits":
        """Keep, from every run of `each` neighbours, the one with the highest score: by default, log-likelihood.

        A fit that is not `sound` wins only where no sound one has a finite score.
        """
        score = (self.log_likelihood if score is None else score).view(-1, each)
        if sound is not None:
            preferred = score.masked_fill(~sound.view(-1, each), -torch.inf)
            score = torch.where(preferred.isfinite().any(1, keepdim=True), preferred, score)
        return self[score.argmax(1) + each * torch.arange(len(score), device=score.device)]

    def top(self, each: int, count: int) -> "Fits":
        """Keep, from every run of `each` neighbours, the `count` with the highest log-likelihood."""
        ranking = self.log_likelihood.view(-1, each).argsort(dim=1, descending=True, stable=True)[:, :count]
        return self[(ranking + each * torch.arange(len(ranking), device=ranking.device)[:, None]).flatten()]

    def or_better(self, others: "Fits", by: float = 0.0) -> "Fits":
        """Take `others`, row by row, where its log-likelihood is higher by more than `by`."""
        better = (others.log_likelihood > self.log_likelihood + by).nonzero()[:, 0]
        return self.put(better, others[better])

    def block(self, name: str) -> Tensor:
        return self.layout.get(self.theta, name)

    def with_blocks(self, values: Mapping[str, Tensor | float]) -> "Fits":
        return self.but(theta=self.layout.put(self.theta, values))

    @property
    def log_beta(self) -> Tensor:
        """The log of each group's beta, which is one over its scaled threshold, as [fits, G]."""
        return self.block(LOG_BETA) if LOG_BETA in self.layout else torch.zeros_like(self.floor)

    @property
    def beta(self) -> Tensor:
        """Each group's beta, as [fits, G], and 0 where a group is off."""
        return torch.where(self.on, self.log_beta.exp(), 0.0)

    def with_log_beta(self, log_beta: Tensor) -> "Fits":
        return self.with_blocks({LOG_BETA: log_beta})

    @property
    def controls(self) -> FitControls:
        return FitControls(self.sample, self.sharpness, torch.where(self.on, self.floor, torch.inf), self.effects)
