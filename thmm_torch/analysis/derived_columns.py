"""Recognising a column that a user has worked out from the distance, or from another column of the sources.

Such a column stays as it is when the sources are re-timed or moved, and so would carry the real exposure into every
draw of the test. It is known by its values, whatever its name.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.geometry.scene import CLOSEST, DISTANCE

_LAGS = (0, 1, -1, 2, 3)  # rows
# Sorted by what it is a function of, a column hardly changes from row to row. This is the share of its change in a
# random order that may remain, as from rounding or from the ends of tracks. It is 1 less the coefficient of
# Chatterjee (2021), J. Am. Stat. Assoc. 116, 2009-2022.
_MOST_ROUGHNESS = 0.05
# It must also be this many times rougher in order of time. Else it may be the sex of animals that live apart.
_ROUGHER_IN_TIME = 3
_CLOSE_CORRELATION = 0.7  # half the variance of the ranks
_CORRELATION_OF_CHANGES = 0.3  # from row to row; a covariate of place or season has the first without this
_FEWEST_ROWS = 30


class Origins:
    """The columns of the sources, in fitting order, against which others are checked."""

    def __init__(self, columns: Mapping[str, pd.Series]) -> None:
        self.columns = columns

    def of(self, values: np.ndarray) -> str | None:
        """Name the column of which these values, or their increments, are a function."""
        increments = [np.diff(values, prepend=np.nan).round(9)] if values.dtype.kind == "f" else []
        for ranks in map(_ranks, (values, *increments)):
            if np.isfinite(ranks).sum() < _FEWEST_ROWS:
                continue
            at_random = _roughness(ranks[self._shuffled])
            most = min(_MOST_ROUGHNESS * at_random, _roughness(ranks) / _ROUGHER_IN_TIME)
            for name, order in self._orders:
                if 0 < _roughness(ranks[order]) <= most:
                    return name
        return None

    def followed_by(self, values: np.ndarray) -> tuple[str, float] | None:
        """Name a distance with which these numbers rise or fall closely, and give the rank correlation."""
        if values.dtype.kind != "f":
            return None
        for name in (DISTANCE, CLOSEST):
            if name not in self.columns:
                continue
            ranks = pd.DataFrame({"values": values, "distance": self.columns[name].fillna(np.inf)}).dropna().rank()
            of_levels, of_changes = (x.corr(min_periods=_FEWEST_ROWS).to_numpy()[0, 1] for x in (ranks, ranks.diff()))
            if abs(of_levels) >= _CLOSE_CORRELATION and of_changes * np.sign(of_levels) >= _CORRELATION_OF_CHANGES:
                return name, float(of_levels)
        return None

    @cached_property
    def _shuffled(self) -> np.ndarray:
        return np.random.default_rng(0).permutation(len(next(iter(self.columns.values()), ())))

    @cached_property
    def _orders(self) -> list[tuple[str, np.ndarray]]:
        """The rows as each column sorts them. Ties are in random order, so that nothing gains from time's."""
        return [
            (name, self._shuffled[np.argsort(_ranks(version.to_numpy())[self._shuffled], kind="stable")])
            for name, column in self.columns.items()
            for version in _versions(name, column)
        ]


def _versions(name: str, column: pd.Series) -> Iterator[pd.Series]:
    if name not in (DISTANCE, CLOSEST):
        yield column
        return
    yield from (column.shift(lag) for lag in _LAGS)
    yield column.diff()
    yield column.diff(-1)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Rank numbers or labels. A missing one stays NaN, which sorts last."""
    if values.dtype.kind != "f":
        codes = pd.factorize(values)[0]
        values = np.where(codes < 0, np.nan, codes)
    return pd.Series(values).rank().to_numpy()


def _roughness(ranks: np.ndarray) -> float:
    return float(np.abs(np.diff(ranks[~np.isnan(ranks)])).sum())
