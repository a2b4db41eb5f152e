"""Sources that move, known from their reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.geometry.arrays import Record, length
from thmm_torch.geometry.attributes import join_labels
from thmm_torch.geometry.backend import BATCH
from thmm_torch.geometry.chains import Knots
from thmm_torch.geometry.nearest import Nearest, nearest
from thmm_torch.geometry.paths import Paths
from thmm_torch.geometry.space import Space
from thmm_torch.geometry.voyages import Voyages
from thmm_torch.geometry.windows import Windows

_STILL_KM = 0.1  # a source whose reports scatter less than this is taken to stand still


@dataclass(frozen=True, eq=False)
class Reports(Record):
    """Where moving sources were, sorted by source and time."""

    space: Space
    time: np.ndarray
    points: np.ndarray
    linked: np.ndarray  # whether the source follows the geodesic from each report to the next
    # For how long a report counts at either end of a run of linked ones. It is [reports] if inputs differ in it.
    window: int | np.ndarray
    labels: Mapping[str, pd.Categorical]  # `source` and the kept attributes, for each report

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def join(cls, parts: Sequence["Reports"]) -> "Reports":
        """Put the reports of several parts end to end."""
        if len(parts) == 1:
            return parts[0]
        window = parts[0].window
        if any(np.ndim(part.window) or part.window != window for part in parts):
            window = np.concatenate([part.windows for part in parts])
        return cls(
            parts[0].space,
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.linked for part in parts]),
            window,
            join_labels([dict(part.labels) for part in parts]),
        )

    def part(self, first: int, stop: int) -> "Reports":
        """Return the range of reports that came from one input."""
        own = slice(first, stop)
        labels = {name: column[own] for name, column in self.labels.items()}
        return Reports(self.space, self.time[own], self.points[own], self.linked[own], int(self.windows[first]), labels)

    @property
    def windows(self) -> np.ndarray:
        """The window of each report."""
        return np.broadcast_to(np.asarray(self.window, dtype=np.int64), len(self))

    @cached_property
    def embedded(self) -> np.ndarray:
        embedded = np.empty((len(self), 3))
        for first in range(0, len(self), BATCH):
            embedded[first : first + BATCH] = self.space.embed(self.points[first : first + BATCH])
        return embedded

    @property
    def stand_still(self) -> bool:
        """Whether each source reports from one place, as a rig does."""
        return self.extent < _STILL_KM

    @cached_property
    def extent(self) -> float:
        """The furthest that any one source moves, in km."""
        first = np.flatnonzero(np.diff(self.labels["source"].codes, prepend=-2))
        extent = np.maximum.reduceat(self.embedded, first) - np.minimum.reduceat(self.embedded, first)
        return float(length(extent).max())

    @cached_property
    def _voyages(self) -> dict[int, Voyages]:
        return {}

    def chains(self, step: int) -> Voyages:
        """Return the reports in pieces that suit rows so many nanoseconds apart. A leg is the report that it leaves."""
        step = step or next(iter(self._voyages), 0)  # any pieces suit rows that have no neighbours
        if step not in self._voyages:
            self._voyages.clear()
            knots = Knots(self.space, self.points, self.embedded, self.linked)
            self._voyages[step] = Voyages(knots, self.time, self.windows, step)
        return self._voyages[step]

    def nearest(self, windows: Windows) -> Nearest:
        """Find the nearest report of each row, on the host."""
        return nearest(self.chains(windows.step), Paths([windows]))
