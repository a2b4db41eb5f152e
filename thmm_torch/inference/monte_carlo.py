"""The Monte Carlo test: a statistic of the data is ranked among its values in draws from a null distribution.

A test is given three things. A null makes numbered draws, a `Statistic` scores a batch of them, and a `StoppingRule`
says how many are needed. Nothing here knows what a draw is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np

Batch = TypeVar("Batch", contravariant=True)


class Statistic(Protocol[Batch]):
    """Scores samples in two steps, so that a statistic can be standardised by its own draws. Larger is more extreme."""

    def measure(self, samples: Batch) -> np.ndarray:
        """Measure each sample on its own, [samples, K]."""

    def pool(self, measures: np.ndarray) -> np.ndarray:
        """Turn measures [1 + draws, K], with the data first, into statistics [1 + draws].

        The test is exact only if the data are treated as one more draw.
        """


@dataclass(frozen=True)
class StoppingRule:
    """Makes a fixed number of draws. Subclasses stop sooner once a small p-value is out of reach."""

    most: int  # draws

    def looks(self, measures: np.ndarray) -> list[int]:
        """List the numbers of draws at which the test may stop. They must not depend on the size of a batch."""
        return [self.most]

    def is_settled(self, observed: float, draws: np.ndarray) -> bool:
        """Say whether to stop before the last look."""
        return False

    def p_value(self, observed: float, draws: np.ndarray) -> float:
        """Rank the data among the draws. Ties count against detection."""
        return (int((draws >= observed).sum()) + 1) / (len(draws) + 1)

    def draws_used(self, observed: float, draws: np.ndarray) -> int:
        """Count the draws on which the p-value rests, or will."""
        return self.most


@dataclass(frozen=True)
class Sequential(StoppingRule):
    """Besag and Clifford's rule: stop once `enough` draws have reached the observed statistic. It is exact."""

    enough: int
    early_looks: tuple[int, ...] = (24, 64, 128)  # most tests of a true null hypothesis stop by one of these

    @classmethod
    def at_level(cls, alpha: float, most: int) -> "Sequential":
        """Stop only when the p-value is sure to pass `alpha`, and known to about a third of itself."""
        return cls(most, enough=max(10, math.floor(alpha * (most + 1) + 1e-9)))

    def looks(self, measures: np.ndarray) -> list[int]:
        first = measures[: 1 + self.early_looks[0], 0]
        # Data that beat all the first draws will seldom stop early, and one large batch is quicker than several.
        looks = self.early_looks if (first[1:] >= first[0]).any() else self.early_looks[:1]
        return [*(look for look in looks if look < self.most), self.most]

    def is_settled(self, observed: float, draws: np.ndarray) -> bool:
        return int((draws >= observed).sum()) >= self.enough

    def p_value(self, observed: float, draws: np.ndarray) -> float:
        if self.is_settled(observed, draws):
            return self.enough / self.draws_used(observed, draws)
        return super().p_value(observed, draws)

    def draws_used(self, observed: float, draws: np.ndarray) -> int:
        exceeding = np.flatnonzero(draws >= observed)
        return int(exceeding[self.enough - 1]) + 1 if len(exceeding) >= self.enough else self.most


@dataclass(frozen=True)
class OneLook(StoppingRule):
    """Stop after the `first` draws if the p-value is then `hopeless`, which cannot make a small one more likely."""

    first: int
    hopeless: float

    def looks(self, measures: np.ndarray) -> list[int]:
        return [min(self.first, self.most), self.most]

    def is_settled(self, observed: float, draws: np.ndarray) -> bool:
        return len(draws) > 0 and self.p_value(observed, draws) > self.hopeless


@dataclass(frozen=True, eq=False)
class MonteCarloTest(Generic[Batch]):
    """One test of one data set, as far as it has got. `run` takes it to its end, and `with_draws` one batch further."""

    statistic: Statistic[Batch]
    rule: StoppingRule
    measures: np.ndarray  # [1 + draws, K] with the data first

    @classmethod
    def run(
        cls, data: Batch, null: Callable[[range], Batch], statistic: Statistic[Batch], rule: StoppingRule
    ) -> "MonteCarloTest[Batch]":
        """Test the `data`, a batch of one. `null` makes the draws that have the given numbers."""
        test = cls(statistic, rule, statistic.measure(data))
        while not test.done:
            test = test.with_draws(statistic.measure(null(test.wanted)))
        return test

    def with_draws(self, measures: np.ndarray) -> "MonteCarloTest[Batch]":
        """Add the measures of the next draws."""
        return replace(self, measures=np.concatenate([self.measures, measures]))

    def with_data(self, measures: np.ndarray) -> "MonteCarloTest[Batch]":
        """Set other data, with measures [K], against the same draws."""
        return replace(self, measures=np.vstack([measures, self.measures[1:]]))

    @property
    def measured(self) -> int:
        return len(self.measures) - 1

    @property
    def wanted(self) -> range:
        """The numbers of the draws that lead to the next look."""
        return range(self.measured, min(look for look in self.rule.looks(self.measures) if look > self.measured))

    @cached_property
    def _statistics(self) -> np.ndarray:
        count = max((look for look in self.rule.looks(self.measures) if look <= self.measured), default=0)
        return self.statistic.pool(self.measures[: 1 + count])

    @property
    def observed(self) -> float:
        return float(self._statistics[0])

    @property
    def draws(self) -> np.ndarray:
        """The statistics of the draws up to the last look."""
        return self._statistics[1:]

    @property
    def done(self) -> bool:
        return len(self.draws) >= self.rule.most or self.rule.is_settled(self.observed, self.draws)

    @property
    def p_value(self) -> float:
        return self.rule.p_value(self.observed, self.draws)

    @property
    def draws_used(self) -> int:
        return self.rule.draws_used(self.observed, self.draws)
