"""Whose each row is, and when it was: what shifts and a lingering response need to know beyond the tracks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.reading.ordering import RowOrder, rank_labels, row_times
from thmm_torch.reading.table import Table

_NANOSECONDS = 1e9
SECONDS_A_DAY = 86_400
_SHORTEST_USUAL_STEP = 300  # seconds; with no dates, a day of these is whole days at every other usual step


@dataclass(frozen=True, eq=False)
class Timeline:
    """Whose each row is, and when it was. Rows are in fitting order."""

    animal: np.ndarray  # [rows] from 0
    names: list[str]  # of the animals
    column: str | None  # that names them; with None, each track label is taken as an animal
    tick: np.ndarray  # [rows] the time in usual steps, or with no times the row's number within its animal
    sequence: np.ndarray  # [rows] positions, animal by animal, with each one's tracks in order of time
    step_seconds: float | None  # the usual step, if the times are dates

    @classmethod
    def read(cls, table: Table, order: RowOrder, column: str | None = None) -> "Timeline":
        lengths = np.diff(order.starts)
        animal_of_track, names = rank_labels(track_units(table, order, column))
        animal = np.repeat(animal_of_track, lengths)
        track = np.repeat(np.arange(len(lengths)), lengths)
        times = row_times(table, order)
        within = np.diff(track) == 0
        if times is None or not within.any():
            return cls.untimed(animal, names, column)
        values, dated = times
        step = float(np.quantile(np.diff(values)[within], 0.5, method="lower"))
        # Rounded from each animal's first row, so that a fix a little late or early keeps its step.
        first = pd.Series(values).groupby(animal).transform("min").to_numpy()
        tick = (np.round(first / step) + np.round((values - first) / step)).astype(np.int64)
        sequence = np.lexsort((track, np.repeat(tick[order.starts[:-1]], lengths), animal))
        goes_back = (np.diff(tick[sequence]) < 0) & (np.diff(animal[sequence]) == 0)
        if not dated and goes_back.any():  # a counter that each track starts afresh
            return cls.untimed(animal, names, column)
        return cls(animal, names, column, tick, sequence, step / _NANOSECONDS if dated else None)

    @classmethod
    def untimed(cls, animal: np.ndarray, names: list[str], column: str | None = None) -> "Timeline":
        tick = pd.Series(animal).groupby(animal).cumcount().to_numpy()
        return cls(animal, names, column, tick, np.argsort(animal, kind="stable"), None)

    @cached_property
    def rows_of_animal(self) -> np.ndarray:
        """How many rows each animal has, as [animals]."""
        return np.bincount(self.animal)

    def moments(self, longest: int) -> np.ndarray:
        """Put all rows [rows] on one axis of time, with gaps cut down to just over `longest` steps."""
        elapsed = np.diff(self.tick[self.sequence])
        follows = (np.diff(self.animal[self.sequence]) == 0) & (elapsed >= 0)
        moment = np.empty_like(self.sequence)
        moment[self.sequence] = np.append(0, np.where(follows, elapsed.clip(1, longest + 1), longest + 1).cumsum())
        return moment

    def take(self, rows: np.ndarray, animal: np.ndarray) -> "Timeline":
        """Give some rows to new animals [rows]. A repeat comes whole days later, and so shares no event."""
        rank = np.argsort(self.sequence)[rows]
        day = SECONDS_A_DAY / (self.step_seconds or _SHORTEST_USUAL_STEP)
        repeat = pd.Series(rows).groupby(rows).cumcount().to_numpy()
        tick = self.tick[rows] + np.round(repeat * day * (np.ptp(self.tick) // day + 1)).astype(np.int64)
        names = [str(k + 1) for k in range(animal.max() + 1)]
        return Timeline(animal, names, self.column, tick, np.lexsort((rank, animal)), self.step_seconds)


def strays(table: Table, order: RowOrder, column: str) -> np.ndarray:
    """The table's rows on which a column is missing, or differs from the first row of their track."""
    labels = table.text(column)[order.rows]
    return order.rows[pd.isna(labels) | (labels != np.repeat(labels[order.starts[:-1]], np.diff(order.starts)))]


def track_units(table: Table, order: RowOrder, column: str | None) -> np.ndarray:
    """Each track's label, or its value in a column such as the animal, as [tracks]."""
    if column is None:
        return np.array(order.labels, dtype=object)
    odd = strays(table, order, column)
    if len(odd):
        remedy = "Each track must belong to one: correct it, or name as track a column that separates them."
        raise table.error(column, odd, "is missing or changes within a track", remedy)
    return table.text(column)[order.rows[order.starts[:-1]]]
