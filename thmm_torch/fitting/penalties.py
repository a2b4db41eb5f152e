"""What is subtracted from the log-likelihood while it is maximised."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from thmm_torch.model.thmm import THMM

_WALL_STIFFNESS = 1e6
_SEPARATION_STIFFNESS_A_ROW = 10.0


class Restraint(NamedTuple):
    """The part of the penalties that differs between fits."""

    on: Tensor  # [fits, G]
    strength: Tensor  # [fits]
    multiplier: Tensor  # [fits]


@dataclass(frozen=True, eq=False)
class Penalties:
    """The lasso on beta, and optionally: a normal prior, the separation constraint, and walls around log beta."""

    prior_precision: float = 0.0
    separation: float = 0.0
    walls: tuple[Tensor, Tensor] | None = None  # the lowest and the highest log beta, each [G]

    def value_and_gradient(self, model: THMM, theta: Tensor, restraint: Restraint, rows: int) -> tuple[Tensor, Tensor]:
        """[fits] and [fits, P]"""
        first_beta = model.layout.size - model.groups
        value, gradient = torch.zeros_like(theta[:, 0]), torch.zeros_like(theta)
        if self.prior_precision:
            others = theta[:, :first_beta] * model.held[:first_beta].isnan()
            value += self.prior_precision / 2 * others.square().sum(1)
            gradient[:, :first_beta] = self.prior_precision * others
        if not model.groups:
            return value, gradient
        log_beta = theta[:, first_beta:]
        lasso = restraint.strength[:, None] * log_beta.exp() * restraint.on
        value += lasso.sum(1)
        gradient[:, first_beta:] = lasso
        if self.walls:
            beyond = (log_beta - log_beta.clamp(*self.walls)) * restraint.on
            value += _WALL_STIFFNESS / 2 * beyond.square().sum(1)
            gradient[:, first_beta:] += _WALL_STIFFNESS * beyond
        if self.separation:
            # An augmented Lagrangian: its multiplier is brought up to date between rounds, so the bound holds exactly.
            with torch.enable_grad():
                leaf = theta.detach().requires_grad_()
                force = self.next_multiplier(model, leaf, restraint.multiplier, rows)
                barrier = force.square() / (2 * _SEPARATION_STIFFNESS_A_ROW * rows)
                gradient += torch.autograd.grad(barrier.sum(), leaf)[0]
            value += barrier.detach()
        return value, gradient

    def next_multiplier(self, model: THMM, theta: Tensor, multiplier: Tensor, rows: int) -> Tensor:
        return (multiplier + _SEPARATION_STIFFNESS_A_ROW * rows * self.shortfall(model, theta)).clamp(min=0)

    def shortfall(self, model: THMM, theta: Tensor) -> Tensor:
        """[fits] by how much the largest change in a state's persistence, at mean covariates, misses the separation."""
        persistence = model.intercepts(theta).softmax(-1).diagonal(0, -1, -2)  # [fits, 2, N]
        return self.separation - (persistence[:, 1] - persistence[:, 0]).abs().amax(1)
