"""Finding every passage of a zone's sources within some reach of the animals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.arrays import HOUR, length
from thmm_torch.geometry.backend import HOST, Array, Backend, inner
from thmm_torch.geometry.chains import Chains, Knots
from thmm_torch.geometry.changes import Change, on_the_ground
from thmm_torch.geometry.edges import Edges
from thmm_torch.geometry.finder import find_pairs
from thmm_torch.geometry.fixed import Fixed, Outline
from thmm_torch.geometry.moving import Reports
from thmm_torch.geometry.pairs import Pairs
from thmm_torch.geometry.passages import Motions, Passages
from thmm_torch.geometry.paths import Paths
from thmm_torch.geometry.sight import Sight
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.voyages import MOST_LEGS, Voyages
from thmm_torch.geometry.windows import Windows

_KM_A_NAUTICAL_MILE = 1.852
LONGEST_HALF_WINDOW = 0.75  # usual steps; a longer one reaches into a gap in the track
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


class Closest(NamedTuple):
    """Closest approaches of legs to paths. Each field is [approaches], on the paths' backend."""

    path: Array
    leg: Array
    distance: Array
    approaching: Array  # 1 or 0


class _Paired(NamedTuple):
    """Sources that are paired with every path that they come near."""

    chains: Chains
    since: np.ndarray  # [knots] the time of each
    leg_of_knot: np.ndarray  # [knots * 2] the leg that a source is on from then, and the wait that leads up to it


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
        self.cuts = min(max(legs_a_step, 2), _MOST_CUTS)
        self.kinds: list[Fixed] = []
        self._paired: list[_Paired] = []
        self._sight = Sight(land) if land else None
        parts = []
        if fixed := sources.fixed:
            parts.append(_standing_legs(fixed))
            kind = _kinds_of_feature(sources, fixed, attributes)
            self.kinds = [_only(fixed, kind == k) for k in np.unique(kind[kind >= 0])]
            feature = fixed.outline.feature
            points = Edges(fixed.knots, kind[feature] < 0, fixed.periods[feature])
            self._paired.append(_Paired(points, fixed.periods[feature, 0], np.repeat(feature, 2)))
        if sources.reports:
            legs, paired = _moving_legs(sources.reports, self.step, legs_a_step, len(fixed or ()))
            parts.append(legs)
            self._paired.append(paired)
        self.legs = Legs(*map(np.concatenate, zip(*parts, strict=True)))

    def passages(self, windows: Windows, reach: float, change: Change | None = None) -> Passages:
        """Find the passages that come within `reach` km, for the sources as they are or after a change."""
        change = change or Change()
        paths = Paths([change.seen_by_sources(windows)])
        parts = []
        for pairs in self._met(paths, reach):
            motions = Motions.of(pairs, self.step)
            motions = motions.split(motions.abeam_share())
            motions = motions.split(motions.closest_share())
            parts.append(self._kept(Passages.of(motions), reach, change, *motions.middles()))
        for kind in self.kinds:
            for passages, animal, source in _passages_of_nearest(kind, paths.windows, self.step, self.cuts):
                parts.append(self._kept(passages, reach, change, animal, source))
        found = Passages.join(parts)
        return found.take(np.argsort(found.row * len(self.legs.feature) + found.leg, kind="stable"))

    def closest(self, paths: Paths, changes: Sequence[Change], reach: float, by_side: bool) -> Iterator[Closest]:
        """Yield the closest approaches within reach that no land blocks, for the paths of several changes at once.

        With `by_side`, a source has one while it heads towards the animal and another afterwards.
        """
        xp = paths.xp
        for whole in self._within(paths, reach):
            for pairs, approaching in _sides(xp, whole) if by_side else [(whole, xp.zeros_like(whole.leg))]:
                gap, moment, _ = pairs.approach()
                squares = inner(gap, gap)
                kept = xp.flatnonzero((squares <= reach**2) & (pairs.start < pairs.end))
                path = pairs.flat(xp, pairs.path, kept)
                if self._sight:
                    animal = pairs.animal_at(xp, moment, kept)
                    clear = self._in_sight(paths, changes, path, animal.T, (animal + pairs.flat(xp, gap, kept)).T)
                    kept = xp.take(kept, clear)
                    path = xp.take(path, clear)
                leg, squares, approaching = (pairs.flat(xp, x, kept) for x in (pairs.leg, squares, approaching))
                yield Closest(path, leg, squares**0.5, approaching)
        for kind in self.kinds:
            nearest = kind.nearest_to(paths)
            path = xp.flatnonzero(nearest.distance <= reach)
            if self._sight:
                places = xp.take(nearest.animal, path), xp.take(nearest.place, path)
                path = xp.take(path, self._in_sight(paths, changes, path, *places))
            yield Closest(path, xp.take(nearest.feature, path), xp.take(nearest.distance, path), xp.zeros_like(path))

    def pairs(self, windows: Windows, reach: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows and legs that come within reach of each other. The `kinds` have no part in them."""
        legs = len(self.legs.feature)
        for pairs in self._met(Paths([windows]), reach, lasting=False):
            yield np.divmod(np.unique(pairs.path * legs + pairs.leg), legs)

    def pairs_a_row(self, windows: Windows, reach: float) -> float:
        """Count the legs that pass within reach of a part of a row's window, on average."""
        return sum(len(pairs.path) for pairs in self._met(Paths([windows]), reach)) / max(len(windows), 1)

    def _met(self, paths: Paths, reach: float, lasting: bool = True) -> Iterator[Pairs]:
        """Yield the pairs that come within reach, flat and on the host. Those that are `lasting` take some time."""
        for pairs in self._within(paths, reach):
            is_there = pairs.start < pairs.end if lasting else pairs.start <= pairs.end
            yield pairs.select(HOST, np.flatnonzero((pairs.approach().distance <= reach) & is_there))

    def _within(self, paths: Paths, reach: float) -> Iterator[Pairs]:
        """Yield the finder's pairs, with the numbers of `legs`, less any time that lies in a gap of the track."""
        xp = paths.xp
        longest = int(LONGEST_HALF_WINDOW * self.step)
        for chains, *tables in self._paired:
            since, leg_of_knot = map(xp.from_host, tables)
            for pairs in find_pairs(chains, paths, reach):
                knot = pairs.leg[:, 0]
                leg = xp.take(leg_of_knot, 2 * knot + (pairs.since[:, 0] < xp.take(since, knot)))
                start = pairs.start.clip(min=-longest)
                yield pairs._replace(leg=leg[:, None], start=start, end=pairs.end.clip(max=longest))

    def _kept(self, found: Passages, reach: float, change: Change, animal: np.ndarray, source: np.ndarray) -> Passages:
        kept = np.flatnonzero((found.near <= reach) & (found.duration != 0))
        if self._sight:
            animal, source = (change.on_the_ground(places[kept]) for places in (animal, source))
            kept = kept[~self._sight.is_blocked(animal, source, HOST)]
        return found.take(kept)

    def _in_sight(self, paths: Paths, changes: Sequence[Change], path: Array, animal: Array, source: Array) -> Array:
        """Find which pairs of places [pairs, 3] have no land between them."""
        assert self._sight is not None
        xp = paths.xp
        draw = path // max(paths.rows, 1)
        animal, source = (on_the_ground(changes, places, draw, xp) for places in (animal, source))
        return xp.flatnonzero(~self._sight.is_blocked(animal, source, xp))


def _sides(xp: Backend, pairs: Pairs) -> Iterator[tuple[Pairs, Array]]:
    """Cut pairs where the source is abeam. Yield both halves, with 1 where it heads towards the animal."""
    heading = pairs.drift + pairs.velocity
    behind = inner(pairs.offset, heading)
    gaining = inner(pairs.drift, heading)
    abeam = (-behind / (gaining + (gaining == 0))).clip(pairs.start, pairs.end)
    for half in (pairs._replace(end=abeam), pairs._replace(start=abeam)):
        yield half, xp.cast(behind + gaining * (half.start + half.end) / 2 < 0, "int64")


def _standing_legs(fixed: Fixed) -> Legs:
    """Make a leg of each fixed feature, at its first vertex."""
    origin = np.zeros((len(fixed), 3))
    features, vertex = np.unique(fixed.outline.feature, return_index=True)
    origin[features] = fixed.space.embed(fixed.outline.points[vertex])
    start, last = fixed.periods.T
    return Legs(np.arange(len(fixed)), start, last + 1, origin, np.zeros_like(origin), np.zeros(len(fixed)))


def _moving_legs(reports: Reports, step: int, legs_a_step: int, first_feature: int) -> tuple[Legs, _Paired]:
    """Join the ends of each run of reports, and the first report in each of `legs_a_step` parts of a step."""
    shortest = max(step // legs_a_step, 1)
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
    legs = Legs(
        first_feature + kept[both],
        np.append(time[leaves], time[waits] - window * arrives[kept[waits]]),
        np.append(time[leaves + 1], time[waits] + window * ~reports.linked[kept[waits]]),
        place[both],
        np.vstack([move, np.zeros((len(waits), 3))]),
        knots[both],
    )
    leg_of_knot = np.empty((len(kept), 2), np.int64)
    leg_of_knot[waits] = first_feature + np.arange(len(leaves), len(both))[:, None]
    leg_of_knot[leaves, 0] = first_feature + np.arange(len(leaves))
    thinned = Knots(reports.space, reports.points[kept], place, reports.linked[kept])
    voyages = Voyages(thinned, time, reports.windows[kept], step, min(legs_a_step, MOST_LEGS))
    return legs, _Paired(voyages, time, leg_of_knot.ravel())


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
    times = []
    places = []
    for position in np.linspace(-1, 1, 2 * cuts_a_side + 1):
        end = 0 if position < 0 else -1
        elapsed = windows.times[end] - now
        share = abs(position) * np.minimum(LONGEST_HALF_WINDOW * step / np.abs(elapsed).clip(min=1), 1)
        times.append(now + (share * elapsed).astype(np.int64))
        places.append(here + share[:, None] * (windows.embedded[end] - here))
    return times, places
