"""The array operations that the search for pairs is written in, so that one search runs on NumPy and on torch.

`prepare` searches once and uses NumPy, since importing torch would take longer than the search. A fit searches for
every draw of its test, on its own device: see `tensors.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

Array = Any  # of NumPy or of torch, as the backend has it
BATCH = 30_000  # items that are worked on at once; more would only spill out of the processor's cache


@dataclass(frozen=True)
class Backend:
    """The array operations, in NumPy. Functions that torch spells alike, such as `minimum`, are the library's own."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self.library, name)

    @property
    def library(self) -> Any:
        return np

    @property
    def batch(self) -> int:
        return BATCH

    def from_host(self, values: np.ndarray) -> Array:
        return values

    def to_host(self, values: Array) -> np.ndarray:
        return values

    def arange(self, size: int) -> Array:
        return np.arange(size)

    def full(self, shape: tuple[int, ...], value: float, dtype: str = "float64") -> Array:
        return np.full(shape, value, dtype)

    def cast(self, values: Array, dtype: str) -> Array:
        return values.astype(dtype, order="C")

    def take(self, values: Array, rows: Array, axis: int = 0) -> Array:
        return values.take(rows, axis=axis)

    def put(self, table: Array, rows: Array, values: Array) -> None:
        table[rows] = values

    def order(self, keys: Array) -> Array:
        """Return the stable order of integers that fit in 32 bits."""
        return np.argsort(keys, kind="stable")

    def columns(self, table: Array, rows: Array) -> Array:
        """Take rows of a table [rows, K], and return them as contiguous columns [K, rows]."""
        return np.ascontiguousarray(table.take(rows, axis=0).T)

    def select(self, values: Array, which: Array) -> Array:
        """Take along the last axis."""
        return values.take(which, axis=-1)

    def flatnonzero(self, marks: Array) -> Array:
        return np.flatnonzero(marks)

    def repeat(self, counts: Array) -> Array:
        """List each index of `counts` as often as it says."""
        return np.repeat(np.arange(len(counts)), counts)

    def lower(self, least: Array, rows: Array, values: Array) -> Array:
        """Lower some rows of `least` to `values` where those are less, in place. Rows of a table must rise."""
        if values.ndim == 1:
            np.minimum.at(least, rows, values)
        else:
            first = np.flatnonzero(np.diff(rows, prepend=-1))
            least[rows[first]] = np.minimum(least[rows[first]], np.minimum.reduceat(values, first))
        return least

    def ranges(self, first: Array, sizes: Array) -> tuple[Array, Array]:
        """List the members of ranges of integers. Return the range of each member, and the member."""
        owner = self.repeat(sizes)
        return owner, self.arange(len(owner)) + self.take(first - sizes.cumsum(0) + sizes, owner)

    def batches(self, owner: Array, most: int, sizes: Array | None = None) -> Iterator[slice]:
        """Cut items into slices of about `most`, or of that total size. No `owner`, which rises, is split."""
        if not len(owner):
            return
        if sizes is None:
            owners_at_cuts = owner[most::most]
        else:
            total = sizes.cumsum(0)
            limits = most * (1 + self.arange((int(total[-1]) - 1) // most))
            owners_at_cuts = self.take(owner, self.searchsorted(total, limits, side="right"))
        cuts = self.searchsorted(owner, self.cast(owners_at_cuts, "int64")).tolist() if len(owners_at_cuts) else []
        for first, stop in pairwise(sorted({0, *cuts, len(owner)})):
            yield slice(first, stop)


HOST = Backend()


def inner(one: Array, other: Array) -> Array:
    """Return the dot products of vectors [3, ...], summed in one order whatever the size of the batch."""
    total = one[0] * other[0]
    total += one[1] * other[1]
    total += one[2] * other[2]
    return total
