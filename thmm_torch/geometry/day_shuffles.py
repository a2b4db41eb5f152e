"""Shuffling the days of a timetable that is too short to be moved round in enough ways.

A free shuffle would break up spells of traffic, and then blame it for spells of weather that merely fell on the same
days. So only shuffles whose traffic changes as much from day to day as the real traffic are kept. If spells are a
first-order autoregression, that one number says all about them, and orders that share it are equally likely.
"""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd

from thmm_torch.geometry.arrays import DAY, HOUR, Record, ranges, within
from thmm_torch.geometry.changes import Change
from thmm_torch.geometry.windows import Windows

_POOL = 50_000  # orders that are tried; all those of up to 8 days
_ONE_IN = 5  # at most one order in so many is kept, which lets five days give a p-value of 0.05


@dataclass(frozen=True, eq=False)
class Days(Record):
    """The days that some periods cover. Each begins at the quietest hour, so that few passages are cut in two."""

    periods: np.ndarray  # [periods, 2]
    unit: int  # a day, or the whole days of a longer step
    starts: np.ndarray  # [days] rising
    traffic: np.ndarray  # [days] above or below what is usual at the hours covered

    @classmethod
    def of(cls, periods: np.ndarray, unit: int, times: np.ndarray, closeness: np.ndarray) -> "Days":
        """Divide the periods, given how close the sources come [times] at regular times within them."""
        by_hour = pd.Series(closeness).groupby(times % DAY // HOUR)
        origin = int(by_hour.mean().idxmin()) * HOUR
        first, last = ((periods - origin) // unit).T
        starts = origin + unit * np.unique(ranges(first, last - first + 1)[1])
        day = np.searchsorted(starts, times, side="right") - 1
        traffic = np.bincount(day, closeness - by_hour.transform("mean").to_numpy(), len(starts))
        return cls(periods, unit, starts, traffic)

    def shuffles(self, count: int, rng: np.random.Generator) -> list[Change]:
        """Draw the `count` other orders that are most like the real one in their spells."""
        real = np.arange(len(self.starts))
        if math.factorial(len(real)) <= _POOL:
            orders = rng.permutation(np.array(list(permutations(real))))
        else:
            orders = rng.permuted(np.tile(real, (max(_POOL, _ONE_IN * count), 1)), axis=1)
        orders = orders[(orders != real).any(1)]
        unlike = np.abs(self._roughness(orders) - self._roughness(real))
        return [DayShuffle(self, order) for order in orders[np.sort(np.argsort(unlike, kind="stable")[:count])]]

    def _roughness(self, orders: np.ndarray) -> np.ndarray:
        return (np.diff(self.traffic[orders]) ** 2).sum(-1)


def count_shuffles(days: int) -> int:
    """Count the shuffles on offer for so many whole days, without the real order."""
    return max(min(math.factorial(days), _POOL) // _ONE_IN - 1, 0)


@dataclass(frozen=True, eq=False)
class DayShuffle(Change):
    """Gives each day the sources' traffic of another day, at the same hours."""

    days: Days
    order: np.ndarray  # [days] the day whose traffic each has

    def seen_by_sources(self, windows: Windows) -> Windows:
        return windows.retimed(self._moved)

    def _moved(self, now: np.ndarray) -> np.ndarray:
        starts = self.days.starts
        own = (np.searchsorted(starts, now, side="right") - 1).clip(min=0)
        other = self.order[own]
        # An hour that the other day does not cover goes on along the order, so the hours covered are still permuted.
        while (is_lost := (other != own) & ~within(self.days.periods, now + starts[other] - starts[own])).any():
            other[is_lost] = self.order[other[is_lost]]
        return now + starts[other] - starts[own]
