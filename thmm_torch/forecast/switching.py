"""How animals that flee switch between states, in the hours after a fright.

The fit gives flight no state of its own, so it has every flight last as long as an ordinary bout of travel. Its cost
errs by as much as the two differ. So the moves between states are regressed once more, with their posterior
probabilities as weights:

    log Gamma[t, i, j] = the fit's + shifts[i, j] . (1, the fright now, a short and a long memory of past frights)
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from thmm_torch.forecast.movement import even_scores

FEATURES = 4
_MEMORIES = np.array([0.3, 1.0])  # how long each lasts, in relaxation times of the fitted chain
_SHIFT_SD = 2.0  # of a weak prior
_ROUNDS = 12
_ROUNDS_OF_A_DRAW = 3
_LONGEST_CHANGE = 1.0


class Mood(NamedTuple):
    nu: Tensor  # [...] the chance of the disturbed regime, with any lingering
    fright: Tensor  # [...] the same from this row's exposure alone
    features: Tensor  # [FEATURES, ...]


class Memory:
    """What animals [..., lives] carry from one row to the next."""

    def __init__(self, durations: Sequence[Tensor], relaxation_rows: float, like: Tensor) -> None:
        """Start with no memory. Each sense lingers for a duration [lives]."""
        self.durations = durations
        self.hazards = [like.new_zeros(int(duration.max()) + 1, *like.shape) for duration in durations]
        self.fading = np.exp(-1 / (_MEMORIES * relaxation_rows)).tolist()
        self.memories = [torch.zeros_like(like)] * len(_MEMORIES)
        self.one = torch.ones_like(like)
        self.row = 0

    def next_row(self, hazards: Sequence[Tensor]) -> Mood:
        """Take in each sense's hazard."""
        fresh = torch.zeros_like(self.one)
        felt = torch.zeros_like(self.one)
        for hazard, kept, duration in zip(hazards, self.hazards, self.durations, strict=True):
            fresh = fresh + hazard
            felt = felt + self._strongest(hazard, kept, duration)
        fright = -(-fresh).expm1()
        features = torch.stack([self.one, fright, *self.memories])
        self.memories = [
            torch.lerp(old * fade, self.one, fright) for old, fade in zip(self.memories, self.fading, strict=True)
        ]
        self.row += 1
        return Mood(-(-felt).expm1(), fright, features)

    def _strongest(self, hazard: Tensor, kept: Tensor, duration: Tensor) -> Tensor:
        if len(kept) == 1:
            return hazard
        kept[self.row % len(kept)] = hazard
        age = (self.row - torch.arange(len(kept), device=kept.device)) % len(kept)
        return (kept * (age.view(-1, *[1] * hazard.ndim) <= duration)).amax(0)


def relaxation_rows(baseline: np.ndarray) -> float:
    """Give the rows over which a chain [N, N] forgets its state, and at least 1."""
    second = np.sort(np.abs(np.linalg.eigvals(baseline)))[-2]
    return float(max(-1 / np.log(np.clip(second, 1e-9, 1 - 1e-3)), 1))


def fit_shifts(moves: np.ndarray, gamma: np.ndarray, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Fit the shifts [draws, N, N, FEATURES] to the posterior probabilities of the moves [rows, N, N].

    Each draw of the fit has its own matrices [draws, rows, N, N] and features [draws, rows, FEATURES]. The first is the
    estimate. The others are refitted, and then scattered by the regression's own doubt.
    """
    draws, _, states, _ = gamma.shape
    shifts = np.zeros((draws, states, states, FEATURES))
    scores = np.split(even_scores(draws - 1, states * (states - 1) * FEATURES, rng), states, axis=1)
    for state in range(states):
        regression = _Regression(moves[:, state], np.arange(states) != state)
        estimate = regression.maximise(gamma[0, :, state], features[0], np.zeros((states, FEATURES)), _ROUNDS)
        root = np.linalg.cholesky(regression.covariance(gamma[0, :, state], features[0], estimate))
        shifts[0, state] = estimate
        for draw, scatter in enumerate(scores[state] @ root.T, 1):
            shifts[draw, state] = regression.maximise(
                gamma[draw, :, state], features[draw], estimate, _ROUNDS_OF_A_DRAW
            )
            shifts[draw, state, regression.is_other] += scatter.reshape(-1, FEATURES)
    return shifts


class _Regression:
    """A multinomial logit for the moves out of one state, with staying as the reference, by Newton's method."""

    def __init__(self, moves: np.ndarray, is_other: np.ndarray) -> None:
        self.moves = moves  # [rows, N]
        self.weight = moves.sum(1, keepdims=True)
        self.is_other = is_other
        self.prior = np.eye(is_other.sum() * FEATURES) / _SHIFT_SD**2

    def maximise(self, gamma: np.ndarray, features: np.ndarray, start: np.ndarray, rounds: int) -> np.ndarray:
        shifts = start.copy()
        for _ in range(rounds):
            scores, information = self._scores_and_information(gamma, features, shifts)
            change = np.linalg.solve(information, scores.sum(0) - self.prior @ shifts[self.is_other].ravel())
            shifts[self.is_other] += change.reshape(-1, FEATURES) / max(np.abs(change).max() / _LONGEST_CHANGE, 1)
        return shifts

    def covariance(self, gamma: np.ndarray, features: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Invert the scores' own spread, which tells less than known states would."""
        scores = self._scores_and_information(gamma, features, shifts)[0]
        return np.linalg.inv(scores.T @ scores + self.prior)

    def _scores_and_information(
        self, gamma: np.ndarray, features: np.ndarray, shifts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def by_feature(values: np.ndarray) -> np.ndarray:
            return (values[:, :, None] * features[:, None]).reshape(len(features), -1)

        chances = softmax(np.log(gamma + 1e-30) + features @ shifts.T, axis=1)[:, self.is_other]
        scores = by_feature(self.moves[:, self.is_other] - self.weight * chances)
        spread = by_feature(chances)
        own = by_feature(self.weight * chances).T @ np.tile(features, chances.shape[1])
        is_one_move = np.kron(np.eye(chances.shape[1]), np.ones((FEATURES, FEATURES)))
        return scores, own * is_one_move - (self.weight * spread).T @ spread + self.prior
