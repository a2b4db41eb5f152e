"""What is subtracted from the log-likelihood while it is maximised. Penalties add, so any set of them can be used."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from thmm_torch.model.layout import Layout

LOG_BETA = "log_beta"
# A gradient of 1,000 then pushes a parameter only 0.001 past its bound.
_BOUND_STIFFNESS = 1e6
# In step with the likelihood's own curvature, which grows with the rows.
_SEPARATION_STIFFNESS_A_ROW = 10.0


class Penalised(Protocol):
    """What penalties need to know of a model."""

    layout: Layout
    is_free: Tensor

    def intercepts(self, theta: Tensor) -> Tensor: ...


class PenaltyState(NamedTuple):
    """What penalties need to know of each fit, beside its parameters."""

    on: Tensor  # [fits, G]
    lasso_weight: Tensor  # [fits]
    multiplier: Tensor  # [fits]
    exposure_index: Tensor  # [fits]


class Penalty:
    def value_and_gradient(self, model: Penalised, theta: Tensor, state: PenaltyState) -> tuple[Tensor, Tensor]:
        """Give each fit's penalty [fits], and its gradient [fits, P]."""
        raise NotImplementedError


class Prior(Penalty):
    """A penalty that is part of the model.

    It stays on in tests, ranks starts and adds to the Hessian. Other penalties only steer a search.
    """

    def of_parameters(self, model: Penalised, theta: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def value_and_gradient(self, model: Penalised, theta: Tensor, state: PenaltyState) -> tuple[Tensor, Tensor]:
        return self.of_parameters(model, theta)


@dataclass(frozen=True)
class NormalPrior(Prior):
    """A normal prior on every estimated parameter outside the gate."""

    precision: float

    def of_parameters(self, model: Penalised, theta: Tensor) -> tuple[Tensor, Tensor]:
        shrunk = theta * (model.is_free & ~model.layout.is_of_the_gate)
        return self.precision / 2 * shrunk.square().sum(1), self.precision * shrunk


class Lasso(Penalty):
    """The paper's penalty, lambda * sum(beta)."""

    def value_and_gradient(self, model: Penalised, theta: Tensor, state: PenaltyState) -> tuple[Tensor, Tensor]:
        by_group = state.lasso_weight[:, None] * model.layout.get(theta, LOG_BETA).exp() * state.on
        return by_group.sum(1), model.layout.alone(LOG_BETA, by_group)


def _stiff_bound(model: Penalised, block: str, excess: Tensor) -> tuple[Tensor, Tensor]:
    return _BOUND_STIFFNESS / 2 * excess.square().sum(1), model.layout.alone(block, _BOUND_STIFFNESS * excess)


@dataclass(frozen=True)
class Bounds(Penalty):
    """Keeps a block of parameters between two limits."""

    block: str
    lowest: float
    highest: float
    column: int | None = None  # of the block, if the others are not bounded so

    def value_and_gradient(self, model: Penalised, theta: Tensor, state: PenaltyState) -> tuple[Tensor, Tensor]:
        values = model.layout.get(theta, self.block)
        excess = values - values.clamp(self.lowest, self.highest)
        if self.column is not None:
            excess = excess * (torch.arange(values.shape[1], device=values.device) == self.column)
        return _stiff_bound(model, self.block, excess)


@dataclass(frozen=True, eq=False)
class ThresholdBounds(Penalty):
    """Keeps enough rows on each side of every threshold that is on."""

    lowest: Tensor  # [exposures, G] log beta
    highest: Tensor

    def clamp(self, log_beta: Tensor, exposure_index: Tensor) -> Tensor:
        return log_beta.clamp(self.lowest.index_select(0, exposure_index), self.highest.index_select(0, exposure_index))

    def value_and_gradient(self, model: Penalised, theta: Tensor, state: PenaltyState) -> tuple[Tensor, Tensor]:
        log_beta = model.layout.get(theta, LOG_BETA)
        return _stiff_bound(model, LOG_BETA, (log_beta - self.clamp(log_beta, state.exposure_index)) * state.on)


@dataclass(frozen=True)
class Separation(Penalty):
    """Keeps some state's persistence, at mean covariates, `least` or more apart in the two regimes.

    An augmented Lagrangian: its multiplier is brought up to date between rounds, so the bound holds exactly.
    """

    least: float
    rows: int

    def shortfall(self, model: Penalised, theta: Tensor) -> Tensor:
        """By how much [fits] the largest change in persistence falls short."""
        persistence = model.intercepts(theta).softmax(-1).diagonal(0, -1, -2)  # [fits, 2, N]
        return self.least - (persistence[:, 1] - persistence[:, 0]).abs().amax(1)

    def next_multiplier(self, model: Penalised, theta: Tensor, multiplier: Tensor) -> Tensor:
        return (multiplier + _SEPARATION_STIFFNESS_A_ROW * self.rows * self.shortfall(model, theta)).clamp(min=0)

    def value_and_gradient(self, model: Penalised, theta: Tensor, state: PenaltyState) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = theta.detach().requires_grad_()
            force = self.next_multiplier(model, leaf, state.multiplier)
            barrier = force.square() / (2 * _SEPARATION_STIFFNESS_A_ROW * self.rows)
            return barrier.detach(), torch.autograd.grad(barrier.sum(), leaf)[0]
