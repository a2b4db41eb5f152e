"""Finding every passage of a zone's sources within some reach of the animals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from thmm_torch.errors import InputError
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.arrays import HOUR, length, ranges
from thmm_torch.geometry.changes import Change
from thmm_torch.geometry.fixed import Fixed, Outline
from thmm_torch.geometry.moving import Reports
from thmm_torch.geometry.passages import Motions, Passages
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.windows import Windows

_KM_A_NAUTICAL_MILE = 1.852
LONGEST_HALF_WINDOW = 0.75  # usual steps; a longer one reaches into a gap in the track
_APART_KM = 1e7  # a fourth coordinate puts different steps of time further apart than any two places
_MOST_STEPS_A_LEG = 100  # a longer leg is looked for at all times
_ROWS_AT_ONCE = 4000  # which bounds the memory for pairs
_MOST_KINDS = 24  # each costs a search for the nearest
_MOST_CUTS = 8  # of a window, for sources that are searched by kind


class Legs(NamedTuple):
    """Stretches of time over which a source stands still, or moves straight at one speed."""

    feature: np.ndarray  # [legs] as `Sources.label` numbers them
    start: np.ndarray  # [legs]
    end: np.ndarray  # [legs]
    origin: np.ndarray  # [legs, 3] embedded
    move: np.ndarray  # [legs, 3]
    speed_knots: np.ndarray  # [legs] NaN for a lone report


class Traffic:
    """A zone's sources. Leg k is fixed feature k, and the legs of moving sources follow those.

    Moving sources, and points that come and go, are paired with every row that they come near. Of the lines, areas and
    lasting points that have the same attributes, only the nearest can matter.
    """

    def __init__(
        self, sources: Sources, step: int, legs_a_step: int, attributes: Sequence[str], land: Areas | None
    ) -> None:
        """Keep about `legs_a_step` reports of a source in each `step` at most. `attributes` set the radius."""
        self.sources = sources
        self.step = max(step, 1)
        self.land = land
        self.cuts = min(legs_a_step, _MOST_CUTS)
        parts = [_standing_legs(sources.fixed)] if sources.fixed else []
        if sources.reports:
            parts.append(_moving_legs(sources.reports, max(self.step // legs_a_step, 1), len(sources.fixed or ())))
        self.legs = Legs(*map(np.concatenate, zip(*parts, strict=True)))
        self.kinds: list[Fixed] = []
        is_paired = self.legs.end > self.legs.start
        if sources.fixed:
            kind = _kinds_of_feature(sources, sources.fixed, attributes)
            self.kinds = [_only(sources.fixed, kind == k) for k in np.unique(kind[kind >= 0])]
            is_paired[: len(kind)] &= kind < 0
        is_lasting = self.legs.end / self.step - self.legs.start / self.step > _MOST_STEPS_A_LEG
        chosen = {True: np.flatnonzero(is_paired & ~is_lasting), False: np.flatnonzero(is_paired & is_lasting)}
        self._indexes = [_LegIndex(self.legs, legs, self.step, timed) for timed, legs in chosen.items() if len(legs)]

    def passages(self, windows: Windows, reach: float, change: Change | None = None) -> Passages:
        """Find the passages that come within `reach` km, for the sources as they are or after a change."""
        change = change or Change()
        windows = change.seen_by_sources(windows)
        parts = []
        for motions in self._motions(windows, reach):
            motions = motions.split(motions.abeam_share())
            motions = motions.split(motions.closest_share())
            parts.append(self._kept(Passages.of(motions), reach, change, *motions.middles()))
        for kind in self.kinds:
            for passages, animal, source in _passages_of_nearest(kind, windows, self.step, self.cuts):
                parts.append(self._kept(passages, reach, change, animal, source))
        return Passages.join(parts)

    def pairs(self, windows: Windows, reach: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield rows and legs, among which are all that come within reach. The `kinds` have no part in them."""
        return (index.near(windows, slice(0, len(windows)), reach) for index in self._indexes if len(windows))

    def pairs_a_row(self, windows: Windows, reach: float) -> float:
        """Count the legs that pass within reach of a part of a row's window, on average."""
        return sum(len(motions.row) for motions in self._motions(windows, reach)) / max(len(windows), 1)

    def _kept(self, found: Passages, reach: float, change: Change, animal: np.ndarray, source: np.ndarray) -> Passages:
        kept = np.flatnonzero((found.near <= reach) & (found.duration != 0))
        if self.land is not None:
            kept = kept[~self.land.crossed(change.on_the_ground(animal[kept]), change.on_the_ground(source[kept]))]
        return found.take(kept)

    def _motions(self, windows: Windows, reach: float) -> Iterator[Motions]:
        for index in self._indexes:
            for first in range(0, len(windows), _ROWS_AT_ONCE):
                row, leg = index.near(windows, slice(first, first + _ROWS_AT_ONCE), reach)
                motions = self._while_both_are_there(windows, row, leg)
                drift = motions.closest_share()[:, None] * (motions.source_move - motions.animal_move)
                yield motions.take(np.flatnonzero(length(motions.source - motions.animal + drift) <= reach))

    def _while_both_are_there(self, windows: Windows, row: np.ndarray, leg: np.ndarray) -> Motions:
        legs = self.legs
        part = (row + len(windows) * np.arange(windows.parts)[:, None]).ravel()
        row = np.tile(row, windows.parts)
        leg = np.tile(leg, windows.parts)
        now = windows.times[windows.middle][row]
        longest = int(LONGEST_HALF_WINDOW * self.step)
        start = np.maximum(np.maximum(legs.start[leg], windows.start[part]), now - longest)
        end = np.minimum(np.minimum(legs.end[leg], windows.end[part]), now + longest)
        overlap = np.flatnonzero(start < end)
        part, row, leg, now, start, end = (values[overlap] for values in (part, row, leg, now, start, end))
        animal = windows.on_chord(part, windows.share(part, start))
        animal_move = windows.on_chord(part, windows.share(part, end)) - animal
        velocity = legs.move.take(leg, axis=0) / (legs.end[leg].astype(float) - legs.start[leg])[:, None]
        source = legs.origin.take(leg, axis=0) + velocity * (start - legs.start[leg])[:, None]
        source_move = velocity * (end - start)[:, None]
        times = (start - now) / self.step, (end - start) / self.step
        return Motions(row, leg, *times, animal, animal_move, source, source_move)


class _LegIndex:
    """A k-d tree of some legs. If it is `timed`, each is entered once for every step in which a row could meet it."""

    def __init__(self, legs: Legs, chosen: np.ndarray, step: int, timed: bool) -> None:
        self.step = step
        self.timed = timed
        self.leg = chosen
        moment = np.zeros(len(chosen), dtype=np.int64)
        self.first_moment = 0
        if timed:
            margin = int(LONGEST_HALF_WINDOW * step)
            first = (legs.start[chosen] - margin) // step
            entry, moment = ranges(first, (legs.end[chosen] + margin) // step - first + 1)
            self.leg = chosen[entry]
            self.first_moment = int(first.min())
        self.widest = float(length(legs.move[chosen]).max()) / 2
        self.tree = self._tree(legs.origin[self.leg] + legs.move[self.leg] / 2, moment)

    def _tree(self, places: np.ndarray, moment: np.ndarray) -> KDTree:
        points = np.column_stack([places, (moment - self.first_moment) * _APART_KM])
        return KDTree(points, leafsize=16, balanced_tree=False, compact_nodes=False)

    def near(self, windows: Windows, rows: slice, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of a row and a leg, among which are all that come within reach."""
        moment = windows.times[windows.middle, rows] // self.step * self.timed
        tree = self._tree(windows.embedded[windows.middle, rows], moment)
        furthest = reach + self.widest + windows.reach[rows].max()
        pairs = tree.sparse_distance_matrix(self.tree, furthest, output_type="ndarray")
        return pairs["i"] + rows.start, self.leg[pairs["j"]]


def _standing_legs(fixed: Fixed) -> Legs:
    """Make a leg of each fixed feature, at its first vertex."""
    origin = np.zeros((len(fixed), 3))
    features, vertex = np.unique(fixed.outline.feature, return_index=True)
    origin[features] = fixed.space.embed(fixed.outline.points[vertex])
    start, last = fixed.periods.T
    return Legs(np.arange(len(fixed)), start, last + 1, origin, np.zeros_like(origin), np.zeros(len(fixed)))


def _moving_legs(reports: Reports, shortest: int, first_feature: int) -> Legs:
    """Join the ends of each run of reports, and the first report in every period of `shortest`."""
    arrives = ~np.roll(reports.linked, 1)
    kept = np.flatnonzero(arrives | ~reports.linked | (np.diff(reports.time // shortest, prepend=0) != 0))
    time = reports.time[kept]
    place = reports.space.embed(reports.points[kept])
    leaves = np.flatnonzero(reports.linked[kept])
    move = place[leaves + 1] - place[leaves]
    knots = np.full(len(kept), np.nan)
    speed = length(move) / _KM_A_NAUTICAL_MILE * HOUR / (time[leaves + 1] - time[leaves])
    knots[leaves + 1] = speed
    knots[leaves] = speed
    # A source waits at each end of a run for as long as the window, and keeps the speed that it has there.
    waits = np.flatnonzero((arrives | ~reports.linked)[kept])
    window = reports.windows[kept[waits]]
    both = np.append(leaves, waits)
    return Legs(
        first_feature + kept[both],
        np.append(time[leaves], time[waits] - window * arrives[kept[waits]]),
        np.append(time[leaves + 1], time[waits] + window * ~reports.linked[kept[waits]]),
        place[both],
        np.vstack([move, np.zeros((len(waits), 3))]),
        knots[both],
    )


def _kinds_of_feature(sources: Sources, fixed: Fixed, attributes: Sequence[str]) -> np.ndarray:
    """Number the fixed features by their attributes, with -1 for the points that are paired one by one."""
    features = np.arange(len(fixed))
    values = pd.DataFrame({name: sources.label(name, features) for name in attributes}, index=features)
    kind = values.groupby(list(attributes), dropna=False).ngroup().to_numpy() if attributes else np.zeros_like(features)
    is_point = np.bincount(fixed.outline.feature, minlength=len(fixed)) == 1
    is_paired = is_point & (fixed.comes_and_goes | (len(np.unique(kind)) > _MOST_KINDS))
    if (count := len(np.unique(kind[~is_paired]))) > _MOST_KINDS:
        raise InputError(
            f"The lines and areas among the sources have {count:,} different values of {' and '.join(attributes)}, "
            f"and a zone takes {_MOST_KINDS}. Round them, or put them in classes."
        )
    return np.where(is_paired, -1, kind)


def _only(fixed: Fixed, is_kept: np.ndarray) -> Fixed:
    """Keep some of the features, under the numbers that they had."""
    if is_kept.all():
        return fixed
    whole = fixed.outline
    vertices = is_kept[whole.feature]
    outline = Outline(whole.points[vertices], whole.joined[vertices], whole.feature[vertices])
    areas = None
    if fixed.areas is not None and (own := is_kept[fixed.areas.feature]).any():
        areas = Areas.of(fixed.space, fixed.areas.polygons()[own], fixed.areas.feature[own])
    return replace(fixed, outline=outline, areas=areas)


def _passages_of_nearest(
    fixed: Fixed, windows: Windows, step: int, cuts: int
) -> Iterator[tuple[Passages, np.ndarray, np.ndarray]]:
    """Cut each window, and yield passages from each piece's closest approach to its two ends, with that approach."""
    now = windows.times[windows.middle]
    if cuts == 1:  # which only the test asks for, and it needs no more than the closest approach
        found = fixed.nearest(windows)
        rest = np.ones(len(now)), np.full(len(now), -0.5), np.ones(len(now)), np.zeros(len(now), bool)
        passages = Passages(np.arange(len(now)), found.feature, found.distance, found.distance, *rest)
        yield passages, found.animal, found.place
        return
    times, places = _knots(windows, step, cuts // 2)
    at_knots = [
        fixed.nearest(replace(windows, embedded=place[None], times=time[None])).distance
        for time, place in zip(times, places, strict=True)
    ]
    for k in range(len(times) - 1):
        three = np.stack([places[k], (places[k] + places[k + 1]) / 2, places[k + 1]])
        middle = times[k] + (times[k + 1] - times[k]) // 2
        found = fixed.nearest(replace(windows, embedded=three, times=np.stack([times[k], middle, times[k + 1]])))
        moved = length(places[k + 1] - places[k])
        share = np.nan_to_num(length(found.animal - places[k]) / moved.clip(min=1e-12)).clip(0, 1)
        closest = (times[k] - now + share * (times[k + 1] - times[k])) / step
        is_inside = (share > 1e-3) & (share < 1 - 1e-3)
        for end in (k, k + 1):
            far = np.fmax(np.where(np.isinf(at_knots[end]), np.nan, at_knots[end]), found.distance)
            # Past a closest approach the distance follows a hyperbola. Otherwise it is taken to change evenly.
            along_ratio = np.where(is_inside | np.isinf(far), 0.0, found.distance) / far.clip(min=1e-300)
            rest = along_ratio, closest, (times[end] - now) / step - closest, np.zeros(len(now), bool)
            yield Passages(np.arange(len(now)), found.feature, found.distance, far, *rest), found.animal, found.place


def _knots(windows: Windows, step: int, cuts_a_side: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """List times [rows] and places [rows, 3] along the windows, from one end to the other."""
    now = windows.times[windows.middle]
    here = windows.embedded[windows.middle]
    times, places = [], []
    for position in np.linspace(-1, 1, 2 * cuts_a_side + 1):
        end = 0 if position < 0 else -1
        elapsed = windows.times[end] - now
        share = abs(position) * np.minimum(LONGEST_HALF_WINDOW * step / np.abs(elapsed).clip(min=1), 1)
        times.append(now + (share * elapsed).astype(np.int64))
        places.append(here + share[:, None] * (windows.embedded[end] - here))
    return times, places
