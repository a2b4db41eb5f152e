"""Edits of one input of sources: keeping some, moving them, slowing them and repeating them."""

import re
from dataclasses import dataclass, replace

import numpy as np

from thmm_torch.extras import require
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.arrays import DAY, HOUR, ranges
from thmm_torch.geometry.attributes import as_labels
from thmm_torch.geometry.fixed import Fixed, Outline
from thmm_torch.geometry.moving import Reports
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import Space
from thmm_torch.reading.names import name_key

_KM_A_NAUTICAL_MILE = 1.852
_SPEED_NAME = re.compile(r"sog|speed|knots|velocity|^kts?$|^km[p]?h$")
_UNITS_A_KNOT = np.array([1.0, 1.852, 0.514444, 10.0])  # knots, km/h, m/s, and the tenths of raw AIS
# A repeat keeps its time of day to within this. Exactly on time, it would hide inside a ferry of the same timetable.
_JITTER = 3 * HOUR


def is_speed(column: str) -> bool:
    return bool(_SPEED_NAME.search(name_key(column)))


def voyage_of_report(reports: Reports) -> np.ndarray:
    """Number the runs of linked reports."""
    return np.cumsum(~np.roll(reports.linked, 1)) - 1


@dataclass(frozen=True, eq=False)
class Draft:
    """Sources that are being edited. Each feature and report remembers the one of today's whose attributes it has."""

    today: Sources  # of one input
    fixed: Fixed | None
    fixed_from: np.ndarray  # [features] as `today.label` numbers them
    reports: Reports | None
    reports_from: np.ndarray  # [reports]
    max_knots: float | None = None

    @classmethod
    def of(cls, today: Sources, is_kept: np.ndarray) -> "Draft":
        """Keep some of the features and whole voyages."""
        features = len(today.fixed or ())
        fixed_from = np.flatnonzero(is_kept[:features])
        reports_from = np.flatnonzero(is_kept[features:])
        fixed = _features(today.fixed, fixed_from) if today.fixed else None
        reports = _reports(today.reports, reports_from) if today.reports else None
        return cls(today, fixed, fixed_from, reports, features + reports_from)

    def finished(self, name: str) -> Sources:
        origin = np.append(self.fixed_from, self.reports_from)
        attributes = {}
        for column in set(self.today.attribute_names) - set(self.today.label_names):
            attributes[column] = as_labels(self._limited(column, self.today.label(column, origin)))
        reports = self.reports
        if reports and self.max_knots is not None:
            slowed = {key: self._limited(key, np.asarray(x)) for key, x in reports.labels.items() if is_speed(key)}
            reports = replace(reports, labels=dict(reports.labels) | {key: as_labels(x) for key, x in slowed.items()})
        sources = replace(self.today, fixed=self.fixed or None, reports=reports or None, inputs={})
        return sources.as_input(name, dict(sorted(attributes.items())))

    def shifted(self, east_km: float, north_km: float) -> "Draft":
        space = self.today.space
        fixed = self.fixed
        reports = self.reports

        def moved(points: np.ndarray) -> np.ndarray:
            bearing = np.full(len(points), np.arctan2(east_km, north_km))
            return space.travel(points, bearing, np.full(len(points), np.hypot(east_km, north_km)))

        if fixed:
            areas = fixed.areas
            if areas is not None:
                areas = Areas.of(space, require("shapely", "geo").transform(areas.polygons(), moved), areas.feature)
            fixed = replace(fixed, outline=replace(fixed.outline, points=moved(fixed.outline.points)), areas=areas)
        return replace(self, fixed=fixed, reports=replace(reports, points=moved(reports.points)) if reports else None)

    def slowed(self, max_knots: float) -> "Draft":
        """Stretch each leg that is too fast. A passage keeps the time of its middle."""
        if not self.reports:
            return self
        draft = self._in_passages()
        assert draft.reports is not None
        reports = draft.reports
        km, hours = _legs(reports.space, reports)
        delay = np.round((km / _KM_A_NAUTICAL_MILE / max_knots - hours).clip(min=0) * HOUR).astype(np.int64)
        so_far = np.cumsum(delay) - delay
        first, last = _ends(reports)
        halfway = so_far[first] + (so_far[last] - so_far[first]) // 2
        time = reports.time + so_far - halfway[voyage_of_report(reports)]
        return replace(draft, reports=replace(reports, time=time), max_knots=max_knots)

    def with_passages(self, factor: float, days: np.ndarray, rng: np.random.Generator) -> "Draft":
        """Drop a share of the passages on the tracked `days`, or repeat them on others of those days."""
        if not self.reports:
            return self
        draft = self._in_passages()
        assert draft.reports is not None
        first, last = _ends(draft.reports)
        time = draft.reports.time
        length = np.bincount(voyage_of_report(draft.reports), _legs(draft.reports.space, draft.reports)[0])
        passage, delay = _resampled(time[first] // 2 + time[last] // 2, length, factor, days, rng)
        owner, report = ranges(first[passage], (last - first + 1)[passage])
        reports = _reports(draft.reports, report)
        reports = replace(reports, time=reports.time + delay[owner])
        return replace(draft, reports=reports, reports_from=draft.reports_from[report])

    def with_bouts(self, factor: float, days: np.ndarray, rng: np.random.Generator) -> "Draft":
        """Do the same for the periods of fixed sources, which must all come and go."""
        if not self.fixed:
            return self
        start, end = self.fixed.periods.T
        feature, delay = _resampled(start // 2 + end // 2, end - start.astype(float), factor, days, rng)
        fixed = _features(self.fixed, feature)
        fixed = replace(fixed, periods=fixed.periods + delay[:, None])
        return replace(self, fixed=fixed, fixed_from=self.fixed_from[feature])

    def _in_passages(self) -> "Draft":
        """Cut voyages into days. Slowed as a whole, a ferry's weeks would outlast the study and lose crossings."""
        assert self.reports is not None
        reports = self.reports
        day = (reports.time - reports.time[_ends(reports)[0]][voyage_of_report(reports)]) // DAY
        is_cut = (np.diff(day, prepend=0) > 0) & reports.linked
        report = np.repeat(np.arange(len(reports)), 1 + is_cut)
        cut = _reports(reports, report)
        cut.linked[:-1] &= np.diff(report) > 0
        return replace(self, reports=cut, reports_from=self.reports_from[report])

    def _limited(self, column: str, values: np.ndarray) -> np.ndarray:
        """Bring a speed down to the limit. Its unit is the one that best suits the reports' own speeds."""
        if self.max_knots is None or not self.today.reports or not is_speed(column) or values.dtype.kind != "f":
            return values
        km, hours = _legs(self.today.space, self.today.reports)
        stated = self.today.label(column, len(self.today.fixed or ()) + np.arange(len(km)))
        moves = (hours > 0) & (stated > 0)
        ratio = (stated * hours)[moves].sum() / max(km[moves].sum() / _KM_A_NAUTICAL_MILE, 1e-9)
        unit = _UNITS_A_KNOT[np.abs(np.log(_UNITS_A_KNOT / (ratio or 1))).argmin()]
        return np.minimum(values, self.max_knots * unit)


def merged(name: str, parts: list[Sources]) -> Sources:
    """Make one input of several, with the coverage of the first."""
    filled = [part for part in parts if part.fixed or part.reports] or parts[:1]
    renamed = [replace(part, inputs={str(k): one for one in part.inputs.values()}) for k, part in enumerate(filled)]
    whole = replace(Sources.join(renamed), periods=parts[0].periods, box=parts[0].box)
    return Draft.of(whole, np.ones(len(whole.fixed or ()) + len(whole.reports or ()), bool)).finished(name)


def _ends(reports: Reports) -> tuple[np.ndarray, np.ndarray]:
    """Return each voyage's first and last report."""
    return np.flatnonzero(~np.roll(reports.linked, 1)), np.flatnonzero(~reports.linked)


def _legs(space: Space, reports: Reports) -> tuple[np.ndarray, np.ndarray]:
    """Return the km and the hours [reports] from each to the next, which are 0 at the end of a voyage."""
    km = space.measure(reports.points, np.roll(reports.points, -1, axis=0))[0]
    return km * reports.linked, (np.roll(reports.time, -1) - reports.time) / HOUR * reports.linked


def _resampled(
    middle: np.ndarray, size: np.ndarray, factor: float, days: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """List the events that take place and the delay of each, when there are `factor` times as many on the `days`.

    The sample is systematic in order of size, so that it holds a fair share of each route.
    """
    is_tracked = np.isin(middle // DAY, days)
    tracked = np.flatnonzero(is_tracked)
    tracked = tracked[np.lexsort((rng.random(len(tracked)), size[tracked].round()))]
    counts = np.ones(len(middle), np.int64)
    counts[tracked] = np.diff(np.floor(factor * np.arange(len(tracked) + 1) + 0.5))
    event, repeat = ranges(0, counts)
    today = np.searchsorted(days, middle[event] // DAY)
    other_day = days[(today + rng.integers(1, max(len(days), 2), len(event))) % len(days)]
    delay = (other_day - middle[event] // DAY) * DAY + rng.integers(-_JITTER, _JITTER, len(event), dtype=np.int64)
    return event, delay * (repeat > 0)


def _reports(reports: Reports, which: np.ndarray) -> Reports:
    window = reports.windows[which] if np.ndim(reports.window) else reports.window
    labels = {name: column[which] for name, column in reports.labels.items()}
    return Reports(reports.space, reports.time[which], reports.points[which], reports.linked[which], window, labels)


def _features(fixed: Fixed, which: np.ndarray) -> Fixed:
    """Keep or repeat some features, and number them anew."""
    feature, vertex = _members(fixed.outline.feature, which)
    outline = Outline(fixed.outline.points[vertex], fixed.outline.joined[vertex], feature)
    areas = None
    if fixed.areas is not None:
        feature, polygon = _members(fixed.areas.feature, which)
        areas = Areas.of(fixed.space, fixed.areas.polygons()[polygon], feature) if len(polygon) else None
    labels = {name: column[which] for name, column in fixed.labels.items()}
    return Fixed(fixed.space, outline, areas, fixed.periods[which], labels)


def _members(feature_of_member: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the members of some features. Return the place in `which` of each, and the member."""
    order = np.argsort(feature_of_member, kind="stable")
    first, stop = (np.searchsorted(feature_of_member[order], which, side) for side in ("left", "right"))
    place, member = ranges(first, stop - first)
    return place, order[member]
