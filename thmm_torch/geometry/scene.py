"""Sources bound to the rows of a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from thmm_torch.errors import InputError
from thmm_torch.geometry import decoys
from thmm_torch.geometry.arrays import SECOND, Record, nanoseconds
from thmm_torch.geometry.backend import HOST, Array, Backend
from thmm_torch.geometry.changes import Change, on_the_ground
from thmm_torch.geometry.nearest import Nearest
from thmm_torch.geometry.pairs import FAR_KM
from thmm_torch.geometry.paths import Paths
from thmm_torch.geometry.retiming import Retimer
from thmm_torch.geometry.sight import Sight
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import headings_from
from thmm_torch.geometry.windows import Steps, Windows

DISTANCE = "distance_km"
CLOSEST = "closest_km"
HEADING = "source_heading"
_BATCHES_A_BLOCK = 10  # 600,000 paths on a CPU, which take about 150 MB
_REPORTS_A_PATH = 3
_SAME_KM = 0.02  # positions with four decimals of a degree still find their row
_KM_A_SECOND = _SAME_KM / 2  # and so do times that have lost their fractions of a second
# A table made elsewhere may have projected distances, other vertices or another interpolation of the ships.
_DIFFERENT_KM = 0.05
_DIFFERENT_SHARE = 0.02
# The sources do not match a table if these shares differ: of all rows, and of the nearest twentieth.
_MOST_DIFFERENT_ROWS = 0.05
_MOST_DIFFERENT_NEAR = 0.4
_DIFFERENT_RADIANS = 0.1


@dataclass(frozen=True, eq=False)
class Scene(Record):
    """Sources bound to the rows of a table. The rows may be in any order, and every result is in theirs."""

    sources: Sources
    points: np.ndarray  # [rows, 2] in the sources' space; NaN where a row has no position
    times: np.ndarray | None  # datetime64 in UTC or nanoseconds; None says that rows are regular and in order
    tracks: np.ndarray  # any labels

    def __post_init__(self) -> None:
        if self.times is None and (self.sources.has_timetable or self.sources.periods is not None):
            raise InputError("The sources have times, but the table has none. Name their column with time=...")

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def derived(self) -> list[str]:
        """The names of the columns that come from the sources."""
        others = ["noland"] if self.sources.land else []
        others += self.sources.label_names
        names = [DISTANCE, *others, HEADING, CLOSEST, *(f"closest_{name}" for name in others)]
        return [name for name in names if name not in self.sources.user_columns]

    def measure(self, columns: Sequence[str], change: Change | None = None) -> pd.DataFrame:
        """Work out some of the derived columns, for the sources as they are or after a change."""
        known = self._distances if change is None else {}
        found = self.measure_each([name for name in columns if name not in known], [change])
        values = {name: known[name].copy() if name in known else found[name][0] for name in columns}
        known.update({name: values[name].copy() for name in (DISTANCE, CLOSEST) if name in found})
        return pd.DataFrame(values, index=pd.RangeIndex(len(self)), copy=False)

    def measure_each(
        self, columns: Sequence[str], changes: Sequence[Change | None], xp: Backend = HOST
    ) -> dict[str, Array]:
        """Work out columns [changes, rows] for several changes at once, on a backend. Labels stay on the host."""
        if unknown := [name for name in columns if name not in self.derived]:
            raise InputError(f"The sources give no column {unknown[0]!r}. They give {', '.join(self.derived)}.")
        at_rows = {DISTANCE, HEADING, "noland", *self.sources.label_names}
        values: dict[str, Array] = {}
        for is_instant in {name in at_rows for name in columns}:
            names = [name for name in columns if (name in at_rows) == is_instant]
            with_places = any(name in (HEADING, "noland", "closest_noland") for name in names)
            for rows, paths in self.paths(changes, xp, is_instant):
                found = self.sources.nearest_to(paths, with_places)
                for name in names:
                    plain_name = name if is_instant else _without_closest(name)
                    block = self._column(plain_name, found, rows, changes, xp).reshape(len(changes), len(rows))
                    own = HOST if isinstance(block, np.ndarray) else xp
                    if name not in values:
                        is_text = own is HOST and block.dtype == object
                        size = len(changes), len(self)
                        values[name] = np.full(size, None) if is_text else own.full(size, np.nan)
                    values[name][:, own.from_host(self.known[rows])] = block
        return {name: values[name] for name in columns}

    def paths(
        self, changes: Sequence[Change | None], xp: Backend = HOST, instants: bool = False
    ) -> Iterator[tuple[np.ndarray, Paths]]:
        """Yield blocks of `known` rows, each with its windows or `instants` under every change. None is exact.

        A block holds rows that lie close together, and few enough that memory does not grow with the table.
        """
        windows = self.instants if instants else self.windows
        # Every block goes through all the sources once, so many reports call for larger blocks.
        most_paths = max(_BATCHES_A_BLOCK * xp.batch, len(self.sources.reports or ()) // _REPORTS_A_PATH)
        blocks = -(-len(windows) * len(changes) // most_paths)
        for rows in np.array_split(self._by_place, max(blocks, 1)):
            block = windows.take(rows)
            yield rows, Paths([block if change is None else change.seen_by_sources(block) for change in changes], xp)

    def mismatch(self, frame: pd.DataFrame, columns: Sequence[str]) -> str | None:
        """Say so if the sources do not give the values that `frame`, which has the scene's rows, holds."""
        measured = self.measure(columns)
        for name in columns:
            differs = _differs(name, frame[name].reset_index(drop=True), measured[name])
            counted = frame[name].notna().to_numpy() | measured[name].notna().to_numpy()
            is_stale = differs.sum() > _MOST_DIFFERENT_ROWS * counted.sum()
            if name in (DISTANCE, CLOSEST):  # the nearest rows are few, but the threshold rests on them
                least = np.fmin(measured[name].to_numpy(), frame[name].to_numpy(float))
                near = np.argsort(least)[: counted.sum() // 20]
                is_stale |= differs[near].sum() > _MOST_DIFFERENT_NEAR * len(near)
            if is_stale:
                row = int(differs.argmax())
                found, given = (_spelled(column.iloc[row]) for column in (measured[name], frame[name]))
                return (
                    f"The sources do not give the table's {name} on {differs.sum():,} of {len(self):,} rows. "
                    f"On the first of them the table has {given}, and the sources give {found}."
                )
        return None

    @cached_property
    def is_fixed(self) -> bool:
        """Whether the layout stands still, with or without a timetable, so that decoys apply."""
        reports = self.sources.reports
        if not reports or not reports.stand_still:
            return not reports
        # On a scale of metres, a source that follows the animals moves no more than a rig's reports scatter.
        distances = self.sources.nearest(self.instants).distance
        distances = distances[np.isfinite(distances)]
        return not len(distances) or bool(reports.extent <= np.median(distances))

    @property
    def seeks_the_animals(self) -> bool:
        """Whether the sources come far closer to the animals than they would at other times."""
        return self._can_be_retimed and self._retimer.pursuit is not None

    @property
    def _can_be_retimed(self) -> bool:
        return self.sources.has_timetable and len(self.known) > 0

    def why_not_retimed(self, alpha: float = 0.05) -> str | None:
        """Say what speaks against re-timing these sources for a test at `alpha`, judged from places and times alone."""
        if not self.sources.has_timetable:
            return "The sources are always there, so they have no timetable to move."
        return self._retimer.objection(alpha) if len(self.known) else "The sources cover none of the rows."

    def retimings(self, count: int, seed: Any, alpha: float = 0.05) -> list[Change]:
        """Draw different re-timings of the whole timetable, for a test at `alpha`. There may be fewer than `count`."""
        return self._retimer.draw(count, np.random.default_rng(seed), alpha) if self._can_be_retimed else []

    def count_retimings(self, alpha: float = 0.05) -> int:
        return self._retimer.count(alpha) if self._can_be_retimed else 0

    def decoys(self, count: int, seed: Any) -> list[Change]:
        """Draw other placings of the layout. There are none if no source is ever there."""
        return decoys.draw_decoys(self.sources, self.instants, count, np.random.default_rng(seed))

    def about_retimings(self, alpha: float = 0.05) -> str:
        return self._retimer.sentence(alpha)

    def about_decoys(self) -> str:
        return decoys.SENTENCE

    @cached_property
    def known(self) -> np.ndarray:
        """The indices of the rows that the sources cover."""
        return np.flatnonzero(self.sources.covers(self.points, self._clock))

    @cached_property
    def steps(self) -> Steps:
        """The steps of the known rows. A row of a prepared table keeps the neighbours that it had there."""
        steps = Steps.along(self.points, self._clock, pd.factorize(np.asarray(self.tracks))[0]).take(self.known)
        prepared = self.sources.steps
        if prepared is None or not len(self.known) or not prepared.times.size:
            return steps
        apart, matches = KDTree(self._keys(prepared)).query(self._keys(steps), k=2, distance_upper_bound=_SAME_KM)
        rows = np.flatnonzero(apart[:, 0] < apart[:, 1] / 2)
        same = prepared.take(matches[rows, 0])
        steps.points[::2, rows] = np.where(
            (same.times[::2] == same.times[1])[..., None], steps.points[1, rows], same.points[::2]
        )
        steps.times[:, rows] = steps.times[1, rows] + (same.times - same.times[1])
        return steps

    @cached_property
    def instants(self) -> Windows:
        return self.steps.instants(self.sources.space)

    @cached_property
    def windows(self) -> Windows:
        return self.steps.windows(self.sources.space)

    @cached_property
    def _distances(self) -> dict[str, np.ndarray]:
        """The distances from the real sources that have been measured, as several checks ask for them."""
        return {}

    @cached_property
    def _retimer(self) -> Retimer:
        return Retimer(self.sources, self.instants)

    @cached_property
    def _clock(self) -> np.ndarray:
        return SECOND * np.arange(len(self)) if self.times is None else nanoseconds(self.times)

    def _keys(self, steps: Steps) -> np.ndarray:
        embedded = self.sources.space.embed(steps.points[1])
        if self.times is None:
            return embedded
        return np.column_stack([embedded, steps.times[1] / SECOND * _KM_A_SECOND])

    @cached_property
    def _by_place(self) -> np.ndarray:
        return self.instants.along_a_curve()

    @cached_property
    def _sight(self) -> Sight:
        assert self.sources.land is not None
        return Sight(self.sources.land)

    def _column(
        self, name: str, found: Nearest, rows: np.ndarray, changes: Sequence[Change | None], xp: Backend
    ) -> Any:
        """Work out one column [changes * rows] of a block. It is missing where no source is in range."""
        is_in_range = found.distance <= (self.sources.max_distance_km or FAR_KM)
        if name in self.sources.label_names:
            return self.sources.label(name, xp.to_host((found.feature + 1) * is_in_range - 1))
        values = xp.full((len(found.distance),), np.nan)
        paths = xp.flatnonzero(is_in_range & (found.distance > 0) if name == HEADING else is_in_range)
        if name == DISTANCE:
            values[paths] = xp.take(found.distance, paths)
            return values
        draw = paths // max(len(rows), 1)
        place = on_the_ground(changes, xp.take(found.place, paths), draw, xp)
        if name == HEADING:
            space = self.sources.space
            points = self.steps.points[1:, rows[xp.to_host(paths) % max(len(rows), 1)]]
            values[paths] = xp.from_host(headings_from(space, space.surface(xp.to_host(place)), *points))
        elif (land := self.sources.land) is not None:
            animal = on_the_ground(changes, xp.take(found.animal, paths), draw, xp)
            is_blocked = land.crossed(animal, place) if xp is HOST else self._sight.is_blocked(animal, place, xp)
            values[paths] = xp.cast(~is_blocked, "float64")
        return values


def _without_closest(name: str) -> str:
    """Name the column at the row's own time that matches one at the closest approach."""
    return DISTANCE if name == CLOSEST else name.removeprefix("closest_")


def _differs(name: str, given: pd.Series, measured: pd.Series) -> np.ndarray:
    """Mark the rows that differ by more than rounding. Labels may have become numbers on their way through a file."""
    one, other = (pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float) for column in (given, measured))
    if name in (DISTANCE, CLOSEST):
        usual = measured.mean() if measured.notna().any() else 0  # a study on a scale of metres needs a finer check
        same = np.isclose(one, other, rtol=_DIFFERENT_SHARE, atol=np.clip(usual / 10, 0.001, _DIFFERENT_KM))
    elif name == HEADING:
        same = np.cos(one - other) > np.cos(_DIFFERENT_RADIANS)
    else:
        same = np.isclose(one, other, rtol=1e-9, atol=1e-6) | (given.astype(str) == measured.astype(str)).to_numpy(bool)
    return ~same & (given.notna() | measured.notna()).to_numpy()


def _spelled(value: Any) -> str:
    if pd.isna(value):
        return "none"
    return f"{value:.6g}" if isinstance(value, float) else repr(str(value))
