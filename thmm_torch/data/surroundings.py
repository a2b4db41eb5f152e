"""The sources behind a fit's exposure, and the exposure that other timings or placings of them would have given."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from thmm_torch.data.dataset import Exposures
from thmm_torch.data.exposure import NO_SOURCE, ExposureScale
from thmm_torch.geometry.changes import Change
from thmm_torch.geometry.scene import HEADING, Scene
from thmm_torch.reading.table import read_table

# Round distances from 1 m to 700 km. They owe nothing to the data, so a test over them stays exact.
RADII_KM = np.outer(10.0 ** np.arange(-3, 3), [1, 1.5, 2, 3, 5, 7]).ravel().round(4)
_ROWS_WORTH_THREADS = 10_000
_MOST_ROWS_KEPT = 20_000_000  # about 200 MB


class Redrawn(NamedTuple):
    """Each is [rows], in fitting order."""

    value: np.ndarray  # scaled
    group: np.ndarray
    heading: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Names of columns are the scene's, whatever the table calls them."""

    scene: Scene  # its rows are in fitting order
    distance: str  # the column that the threshold is in
    units_a_km: float
    by: str | None  # the column that gives the groups, if the sources do
    group_of_row: np.ndarray | None  # [rows] the groups, if they do not
    heading_stream: str | None  # the stream that is the heading from the source
    objection: str  # why a changed source would not give all that the model takes from it
    lacks_rows: bool = False  # whether rows were removed by their distance from sources that have a timetable
    # The tests of several groups share their draws, and the exposures that those give while there is room.
    drawn: dict[tuple, list[Change]] = field(default_factory=dict)
    of_zones: dict[int, Any] = field(default_factory=dict)  # what each zone's tests share
    _kept: dict[Change, Redrawn] = field(default_factory=dict)
    _rows_within: dict[Change | None, np.ndarray] = field(default_factory=dict)

    @property
    def suits_threads(self) -> bool:
        """Only large arrays free the interpreter for long, and the index of fixed sources grows as it is used."""
        return len(self.scene) >= _ROWS_WORTH_THREADS and self.scene.sources.fixed is None

    def distances(self, change: Change | None) -> np.ndarray:
        """[rows] in the user's units, and NaN with no source in range."""
        return self.scene.measure([self.distance], change)[self.distance].to_numpy() * self.units_a_km

    def rows_within(self, change: Change | None) -> np.ndarray:
        """Count the rows within each of `RADII_KM`. A draw that the test has made is not measured again."""
        if change not in self._rows_within:
            self._count(change, self.distances(change))
        return self._rows_within[change]

    def _count(self, change: Change | None, distances: np.ndarray) -> None:
        self._rows_within[change] = np.searchsorted(np.sort(distances), RADII_KM * self.units_a_km, side="right")

    def borrowed(self, rows: Tensor) -> Exposures | None:
        """Give the exposures when each row takes the sources of `rows` [samples, rows], unless they are those rows'."""
        return None

    def redrawn(self, change: Change, scale: ExposureScale) -> Redrawn:
        found = self._kept.get(change) or self._work_out(change, scale)
        if len(scale.groups) > 1 and len(self._kept) * len(self.scene) < _MOST_ROWS_KEPT:
            self._kept[change] = found
        return found

    def _work_out(self, change: Change, scale: ExposureScale) -> Redrawn:
        wanted = [self.distance, *filter(None, [self.by, self.heading_stream and HEADING])]
        columns = self.scene.measure(wanted, change)
        distance = columns[self.distance].to_numpy() * self.units_a_km
        self._count(change, distance)
        group = self.group_of_row if self.by is None else _groups(columns[self.by], scale.groups)
        assert group is not None
        group = np.where(np.isnan(distance), NO_SOURCE, group).astype(np.int8)
        value = scale.to_exposure(distance[:, None])[np.arange(len(group)), group]
        heading = columns[HEADING].to_numpy() if self.heading_stream else None
        # A source may now be further than any was, which is as far as the scale goes.
        return Redrawn(np.where(group >= 0, value.clip(min=0), 0.0), group, heading)


def _groups(labels: pd.Series, groups: list[str]) -> np.ndarray:
    """A label that the data never met has no threshold, and so counts as no source."""
    codes, distinct = pd.factorize(labels)
    numbers = [groups.index(text) if (text := _spelt(label)) in groups else NO_SOURCE for label in distinct]
    return np.array([*numbers, NO_SOURCE])[codes]


@lru_cache(10_000)
def _spelt(label: object) -> str:
    """Spell a label as the reader does, to which 1.0 is "1"."""
    return read_table(pd.DataFrame({"label": [label]})).text("label")[0]
