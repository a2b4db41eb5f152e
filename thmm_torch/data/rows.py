"""A table, the order in which its rows are fitted, and whose they are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.data.exposure import unknown_rows
from thmm_torch.data.threshold import Threshold
from thmm_torch.data.timeline import Timeline, strays, track_units
from thmm_torch.geometry.scene import Scene
from thmm_torch.reading.ordering import RowOrder, order_rows, rank_labels
from thmm_torch.reading.table import Source, Table, read_table


@dataclass(frozen=True)
class RowOptions:
    """How a table's tracks are found. See `thmm_torch.fit` for the fields."""

    track: str | None = None
    time: str | Sequence[str] | None = "auto"
    animal: str | None = "auto"
    read: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Rows:
    table: Table
    order: RowOrder
    timeline: Timeline
    index: pd.Index  # a DataFrame's own, so that results line up with it
    scene: Scene | None = None  # in fitting order, if the model works its exposure out from the sources

    @classmethod
    def read(cls, source: Source, options: RowOptions, threshold: Threshold | None = None) -> "Rows":
        """Read a table and order its rows. A row whose exposure to `threshold` is unknown starts a new track."""
        table = read_table(source, options.read)
        index = source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(len(table))
        is_named = options.animal not in ("auto", None)
        animal = options.animal and (table.column(options.animal) if is_named else table.find("animal"))
        order = order_rows(table, animal if is_named and options.track is None else options.track, options.time)
        if animal and not is_named and len(strays(table, order, animal)):
            note = f"Column {animal!r} is empty or changes within a track, so it was not taken to name the animals."
            order = replace(order, notes=[*order.notes, note])
            animal = None
        timeline = Timeline.read(table, order, animal)
        rows = cls(table, order, timeline, index)
        if threshold is None or threshold.needs_sources:
            return rows
        return rows.split_at(unknown_rows(threshold, table)[order.rows])

    def split_at(self, begins: np.ndarray) -> "Rows":
        """Start a new track at each marked row, in fitting order."""
        starts = np.union1d(self.order.starts, np.flatnonzero(begins))
        pieces = np.searchsorted(self.order.starts, starts[:-1], side="right") - 1
        labels = [self.order.labels[piece] for piece in pieces]
        return replace(self, order=replace(self.order, starts=starts, labels=labels))

    def in_input_order(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        back = np.argsort(self.order.rows)
        return pd.DataFrame({name: values[back] for name, values in columns.items()}, index=self.index)

    def unit_of_track(self, column: str | None) -> np.ndarray:
        """Number the tracks [tracks] from 0: by label, or by their value in a column such as the animal."""
        return rank_labels(track_units(self.table, self.order, column))[0]
