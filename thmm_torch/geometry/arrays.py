"""Small helpers for arrays, and for the records that hold them."""

from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from thmm_torch.errors import InputError

SECOND = 10**9  # times and durations are int64 nanoseconds
HOUR = 3600 * SECOND
DAY = 24 * HOUR
EVER = 2**62  # the years 1823 and 2116, which leaves room in int64 to add a duration


class Record:
    """A frozen dataclass that is pickled without the search trees that it has cached."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled record, with defaults for the fields that were added after its release."""
        for field in fields(self):  # type: ignore[arg-type]
            if field.default_factory is not MISSING:
                vars(self)[field.name] = field.default_factory()
        vars(self).update(state)


def nanoseconds(times: Any) -> np.ndarray:
    """Return datetime64 of any unit, or whole nanoseconds, as int64."""
    values = np.asarray(times)
    if values.dtype.kind not in "Miu":
        raise InputError(f"Times must be datetime64 in UTC or whole nanoseconds, not {values.dtype}.")
    return values.astype("datetime64[ns]").view(np.int64)


def ranges(first: np.ndarray | int, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the members of ranges of integers. Return the range of each member, and the member."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) + (first - np.cumsum(sizes) + sizes)[owner]


def runs(labels: np.ndarray) -> list[slice]:
    """List the stretches of equal, neighbouring labels."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return list(map(slice, edges[:-1], edges[1:])) if len(labels) else []


def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", one, other)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def foot(offset: np.ndarray, chord: np.ndarray) -> np.ndarray:
    """Return how far along each chord lies its nearest point to an offset from its origin."""
    return np.clip(dot(offset, chord) / np.maximum(dot(chord, chord), 1e-30), 0, 1)


def least_of_each(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """Return the index of the first least value of each group that has any."""
    least = np.full(groups, np.inf)
    index = np.full(groups, len(group))
    np.minimum.at(least, group, values)
    ties = np.flatnonzero(values == least[group])
    np.minimum.at(index, group[ties], ties)
    return index[index < len(group)]


def union(periods: np.ndarray) -> np.ndarray:
    """Sort periods [periods, 2] of first and last times, and join those that overlap."""
    if not len(periods):
        return periods
    starts, ends = periods[np.argsort(periods[:, 0])].T
    ends = np.maximum.accumulate(ends)
    apart = starts[1:] > ends[:-1]
    return np.column_stack([starts[np.append(True, apart)], ends[np.append(apart, True)]])


def intersection(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the times that two results of `union` share."""
    first = np.searchsorted(other[:, 1], one[:, 0])
    of_one, of_other = ranges(first, np.searchsorted(other[:, 0], one[:, 1], side="right") - first)
    return np.column_stack(
        [np.maximum(one[of_one, 0], other[of_other, 0]), np.minimum(one[of_one, 1], other[of_other, 1])]
    )


def outside(periods: np.ndarray) -> np.ndarray:
    """Return the times that a result of `union` leaves out."""
    gaps = np.column_stack([np.append(-EVER, periods[:, 1] + 1), np.append(periods[:, 0] - 1, EVER)])
    return gaps[gaps[:, 0] <= gaps[:, 1]]


def around(times: np.ndarray, margin: int) -> np.ndarray:
    """Return the periods that lie within a margin of some time."""
    return union(np.unique(times)[:, None] + np.array([-margin, margin]))


def within(periods: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Mark the times that lie in a result of `union`."""
    return np.searchsorted(periods[:, 0], times, side="right") > np.searchsorted(periods[:, 1], times)
