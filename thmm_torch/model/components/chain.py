"""The hidden Markov chain: its transitions and its first state.

In regime r the move from state i into state j at row t has a multinomial logit, with staying as the reference:

    Gamma[r, t, i, j]  is proportional to  exp(intercept[r, i>j] + covariates[t] . slopes[r, i>j])

A smooth is more covariates, and a random effect is a covariate whose slope is the animal's own.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from thmm_torch.data.predictor import Predictor
from thmm_torch.kernels.contract import NEVER
from thmm_torch.model.blocks import DISTURBED, Block, Parameters, Regression, Role, in_regime
from thmm_torch.model.components.base import Component, along_last_axis
from thmm_torch.model.components.linear import LinearPredictor
from thmm_torch.model.spec import ModelSpec

INTERCEPTS = "transitions.intercepts"
SLOPES = "transitions.slopes"
INITIAL = "initial"
# The variance of a move that is made about one time in ten, and of a first state.
_INFORMATION_A_ROW = 0.1
_INFORMATION_A_TRACK = 0.2
# States that no allowed move connects still get a stationary distribution: the one that an even start tends to.
_LEAK = 1e-12


class Transitions(Component):
    """The logits of the moves between states, in each regime."""

    source: Tensor  # [moves] the state that each allowed move leaves
    target: Tensor  # [moves]
    move_of_cell: Tensor  # [N * N], and one past the last move on the diagonal and for a forbidden one
    forbidden_logits: Tensor  # [N, N] NEVER for a forbidden move, else 0

    def __init__(self, spec: ModelSpec, design: Predictor, regimes: int) -> None:
        super().__init__()
        self.states = spec.states
        self.design = design
        self.regimes = regimes
        n = spec.states
        self.moves = spec.moves
        self.linear = LinearPredictor(
            "transitions", design, [f"{i + 1}>{j + 1}" for i, j in self.moves], Role.TRANSITION
        )
        self.is_affected = regimes == 2 and (spec.threshold is None or spec.threshold.affects_transitions)
        self.slope_sets = regimes if spec.slopes == "regime" else 1
        source, target = np.array(self.moves, dtype=np.int64).reshape(-1, 2).T
        move_of_cell = np.full((n, n), len(self.moves))
        move_of_cell[source, target] = np.arange(len(self.moves))
        forbidden = (move_of_cell == len(self.moves)) & ~np.eye(n, dtype=bool)
        self.forbids = bool(forbidden.any())
        self.keep(source=source, target=target, move_of_cell=move_of_cell.ravel(), forbidden_logits=forbidden * NEVER)

    def blocks(self) -> list[Block]:
        intercepts = Block.of(INTERCEPTS, Role.TRANSITION, [f"{move}.intercept" for move in self.linear.outputs])
        slopes = self.linear.slope_block()
        replaced = [intercepts] * self.is_affected + [slopes] * (self.slope_sets > 1)
        return [intercepts, slopes, *self.linear.smoothing_blocks(), *(block.disturbed() for block in replaced)]

    def regressions(self) -> list[Regression]:
        disturbed = Regression(DISTURBED + INTERCEPTS, DISTURBED * (self.slope_sets > 1) + SLOPES, self.design)
        return [Regression(INTERCEPTS, SLOPES, self.design), *[disturbed] * self.is_affected]

    def linear_predictors(self) -> list[LinearPredictor]:
        return [self.linear]

    def information(self, rows: int, tracks: int) -> dict[str, float]:
        return dict.fromkeys((INTERCEPTS, SLOPES), _INFORMATION_A_ROW * (rows / self.states))

    def starting_values(self, persistence: Tensor) -> Parameters:
        """Start from a chance [fits, 1] of staying in each state."""
        return {INTERCEPTS: ((1 - persistence) / max(self.states - 1, 1) / persistence).log()}

    def as_matrix(self, by_move: Tensor) -> Tensor:
        """Spread values [..., moves] over a matrix [..., N, N], with 0 elsewhere."""
        cells = pad(by_move, (0, 1)).gather(-1, self.move_of_cell.expand(*by_move.shape[:-1], -1))
        return cells.view(*by_move.shape[:-1], self.states, self.states)

    def by_move(self, matrix: Tensor) -> Tensor:
        """Pick the allowed moves [..., moves] out of a matrix [..., N, N]."""
        return matrix[..., self.source, self.target]

    def intercepts(self, parameters: Parameters) -> Tensor:
        """The logits with covariates at their means, as [fits, R, N, N]."""
        logits = self._matrices([in_regime(parameters, INTERCEPTS, regime) for regime in range(self.regimes)])
        return logits + self.forbidden_logits if self.forbids else logits

    def slopes(self, parameters: Parameters) -> Tensor:
        """The slopes of the covariates in the logits, as [fits, 1 or R, C, N, N]."""
        by_regime = [in_regime(parameters, SLOPES, regime) for regime in range(self.slope_sets)]
        if not self.design.names:  # an empty term is kept out of autograd's graph, as each step there takes time
            return by_regime[0].new_zeros(len(by_regime[0]), self.slope_sets, 0, self.states, self.states)
        return self._matrices(by_regime)

    def _matrices(self, by_regime: list[Tensor]) -> Tensor:
        """Stack each regime's [fits, ..., moves] as matrices [fits, regimes, ..., N, N]."""
        return self.as_matrix(torch.stack(by_regime, 1) if len(by_regime) > 1 else by_regime[0].unsqueeze(1))

    def track_slopes(self, parameters: Parameters, fitted_animal: Tensor) -> Tensor:
        """The random effects of each track's animal, as [fits, tracks, E, N, N]."""
        if not self.design.effects:
            like = parameters[INTERCEPTS]
            return like.new_zeros(len(like), len(fitted_animal), 0, self.states, self.states)
        return self.as_matrix(self.linear.effects_of(parameters, fitted_animal))

    def reordered(self, parameters: Parameters, order: Tensor) -> Parameters:
        names = [block.name for block in (*self.blocks(), *self.linear.effect_blocks())]
        return self.with_moves_reordered({name: parameters[name] for name in names if name in parameters}, order)

    def with_moves_reordered(self, blocks: Parameters, order: Tensor) -> Parameters:
        if self.forbids:  # forbidden moves give the state numbers a meaning
            return {}
        return along_last_axis(blocks, self.move_of_cell[order[:, self.source] * self.states + order[:, self.target]])


class InitialState(Component):
    """The first state's distribution: logits against state 1, or the chain's stationary distribution."""

    def __init__(self, spec: ModelSpec, regimes: int) -> None:
        super().__init__()
        self.states = spec.states
        self.regimes = regimes
        self.kind = spec.initial

    def blocks(self) -> list[Block]:
        if self.kind == "stationary":
            return []
        block = Block.of(INITIAL, Role.INITIAL, [f"initial.{state}" for state in range(2, self.states + 1)])
        return [block, block.disturbed()] if self.kind == "regime" and self.regimes == 2 else [block]

    def information(self, rows: int, tracks: int) -> dict[str, float]:
        return {block.name: _INFORMATION_A_TRACK * tracks for block in self.blocks()[:1]}

    def log_probabilities(self, parameters: Parameters, intercepts: Tensor) -> Tensor:
        """The log chances [fits, R, N] of the first state, given the transitions' logits [fits, R, N, N]."""
        if self.kind == "stationary":
            return stationary(intercepts.softmax(-1)).clamp(min=1e-100).log()
        logits = torch.stack([in_regime(parameters, INITIAL, regime) for regime in range(self.regimes)], 1)
        return pad(logits, (1, 0)).log_softmax(-1)

    def reordered(self, parameters: Parameters, order: Tensor) -> Parameters:
        logits = {block.name: pad(parameters[block.name], (1, 0)).gather(1, order) for block in self.blocks()}
        return {name: (values - values[:, :1])[:, 1:] for name, values in logits.items()}


def stationary(gamma: Tensor) -> Tensor:
    """Solve for the stationary distributions [..., N] of transition matrices [..., N, N]."""
    n = gamma.shape[-1]
    system = torch.eye(n, dtype=gamma.dtype, device=gamma.device) * (1 + _LEAK) - gamma + 1
    solution = torch.linalg.solve_ex(system.transpose(-1, -2), torch.ones_like(gamma[..., :1]))[0][..., 0]
    return solution / solution.sum(-1, keepdim=True)
