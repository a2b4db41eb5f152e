"""Fixes that are not an animal's: those outside its deployment, and those of a tag that has stopped moving."""

from dataclasses import replace

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import DAY, length, runs, union, within
from thmm_torch.preparation import accuracy
from thmm_torch.preparation.columns import Columns, spelled_like
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.local_time import check_zone
from thmm_torch.preparation.periods import no_limits, read_limits, refuse_backwards, unused_times, whole_days
from thmm_torch.preparation.settings import Settings
from thmm_torch.reading import clocks
from thmm_torch.reading.makers import Maker
from thmm_torch.reading.table import Table, read_table

_REFERENCE_DATA = Maker(columns={"track": ("animal-local-identifier", "local-identifier", "animal-nickname")})
_MOVEBANK = {
    "start": ("deploy-on-date", "deploy-on-timestamp", "deploy-on-time"),
    "end": ("deploy-off-date", "deploy-off-timestamp", "deploy-off-time"),
}
_USUAL = {
    "start": (
        "start",
        "start-date",
        "start-time",
        "start-datetime",
        "deploy-on",
        "deployed",
        "deployment-start",
        "from",
    ),
    "end": ("end", "end-date", "end-time", "end-datetime", "deploy-off", "retrieved", "deployment-end", "to"),
}
# These decide only whether a tag is warned of. Looser ones find more dropped tags, and name more animals that rest.
_STILL_TIME = 2 * DAY  # the least for which a tag must lie still
_STILL_FIXES = 10  # and the fewest fixes in that time
_SCATTER_KM = 0.05  # the most that a still tag's fixes lie from their centre, at the median
_ARGOS_SCATTER_KM = 3.0  # the same for the worst Argos fixes
_SCATTERS = 4  # a fix within so many such medians has not left the spot
_LEAST_RADIUS_KM = 0.03  # nor has one within this distance
_STAYING = 0.85  # the share of a stay's fixes that lie on the spot; the others are wild
_LEAVING = 3  # so many fixes in a row off the spot are a trip


def trim_to_deployments(fixes: Positions, settings: Settings, ledger: Ledger) -> Positions:
    """Keep each animal's fixes within its deployments. Each deployment is a segment, which no step leaves."""
    if not fixes.timed:
        raise InputError("deployments needs the fixes' times. Name their column with time=...")
    table = read_table(settings.deployments, settings.deployments_read)
    ledger.note(*table.notes)
    columns = Columns({}, ledger, maker=_REFERENCE_DATA)
    header = columns.find_animal(table, fixes.names)
    if header is None or not np.isin(fixes.names, table.text(header).astype(str)).any():
        raise InputError(
            f"No column of {table.name} names the animals of the fixes ({', '.join(fixes.names[:5])}). "
            f"Call it animal, and spell them alike. Its columns are {', '.join(table.columns[:60])}."
        )
    labels = table.text(header)
    periods = _read_deployments(table, columns)
    ledger.note(columns.describe(table))

    deployed = np.ones(len(fixes), dtype=bool)
    deployment = np.zeros(len(fixes), dtype=np.int64)
    unlisted = []
    for rows in runs(fixes.animal):
        name = fixes.names[fixes.animal[rows.start]]
        of_animal = union(periods[labels == name])
        if len(of_animal):
            deployed[rows] = within(of_animal, fixes.time[rows])
            deployment[rows] = np.searchsorted(of_animal[:, 1], fixes.time[rows])
        else:
            unlisted.append(name)
    if unlisted:
        ledger.warn(f"{table.name} has no row for {', '.join(unlisted[:20])}, so all their fixes were kept.")
    animal = next(columns.candidates(table, "track"), header)
    if animal != header:
        wearers = pd.Series(table.text(animal)).groupby(labels).nunique()
        reused = [label for label in wearers.index[wearers > 1] if label in fixes.names]
        if reused:
            ledger.warn(
                f"The fixes are labelled by tag, and several animals of {table.name} wore {', '.join(reused[:20])}. "
                "Each such tag still counts as one animal. Label the fixes by animal to tell them apart."
            )
    kept = ledger.sift("fixes", len(fixes), {"outside the animal's deployment": ~deployed})
    ledger.expect("fixes", "outside the animal's deployment")
    if not kept.any():
        raise InputError(f"No fix lies within a deployment of {table.name}. Check its dates.\n{ledger}")
    segment = deployment if fixes.segment is None else deployment * len(fixes) + fixes.segment
    return replace(fixes, segment=segment).take(kept)


def _read_deployments(table: Table, columns: Columns) -> np.ndarray:
    """Return the first and last times [rows, 2]. An empty cell sets no limit, and a bare date counts whole."""
    periods = no_limits(len(table))
    used: set[str] = set()
    for role in _USUAL:
        time = _find_limit(table, role)
        if time is None:
            continue
        check_zone(table, time, False, columns.ledger)
        is_given = read_limits(table, time, role, periods)
        if role == "end":
            periods[is_given & whole_days(table, time, columns.ledger), 1] += DAY - 1
        columns.found[role] = time.date
        used.update(time.headers)
    if not columns.found.keys() & _USUAL.keys():
        raise InputError(
            f"{table.name} has no column for a deployment's start or end. Call them start and end, or deploy-on-date "
            f"and deploy-off-date. Its columns are {', '.join(table.columns[:60])}."
        )
    _warn_of_passed_over(table, columns, unused_times(table, used))
    if "end" in columns.found:
        refuse_backwards(table, columns.found["end"], periods)
    return periods


def _find_limit(table: Table, role: str) -> clocks.TimeColumns | None:
    """Find the columns of the deployments' start or end. Movebank's are in UTC."""
    headers = (spelled_like(table, name) for name in _MOVEBANK[role] + _USUAL[role])
    header = next(filter(None, headers), None)
    if header is None:
        return None
    time = clocks.named_time(table, header)
    is_movebank = any(spelled_like(table, name) for name in _MOVEBANK[role])
    return replace(time, zone="utc") if is_movebank else time


def _warn_of_passed_over(table: Table, columns: Columns, unused: list[str]) -> None:
    """Name the unused columns of times, which may hold a missing start or end, or a bare date's time of day."""
    listed = ", ".join(map(repr, unused))
    lacking = next((role for role in _USUAL if role not in columns.found), None)
    if lacking and unused:
        columns.ledger.warn(
            f"The deployments of {table.name} have no {lacking}, so no fix is dropped on that side. It has {listed}, "
            f"which was not used. Give it a column of dates called {lacking}, which may be empty."
        )
    elif any(clocks.holds_times_of_day(table, header) for header in unused):
        columns.ledger.warn(
            f"The deployments of {table.name} do not use {listed}. Call a time of day start_time or end_time, beside "
            "start_date and end_date."
        )
    elif unused:
        columns.ledger.note(f"The deployments of {table.name} do not use {listed}.")


def warn_of_still_tags(fixes: Positions, ledger: Ledger) -> None:
    """Name each tag whose fixes end on one spot, where it stays longer than its animal ever stayed before."""
    if not fixes.timed:
        return
    animals = runs(fixes.animal)
    still = []
    for rows in animals:
        scatter = _SCATTER_KM
        if fixes.location_class is not None:
            errors = [accuracy.usual_error_km(label) for label in fixes.location_class[rows][-100:]]
            scatter = np.clip(1.5 * np.median(np.nan_to_num(errors)), _SCATTER_KM, _ARGOS_SCATTER_KM)
        first = _still_from(fixes.space.embed(fixes.points[rows]), fixes.time[rows], scatter)
        if first is not None:
            still.append((rows.start + first, rows.stop - 1, first == 0))
    if len(still) == len(animals):  # if no tag ever moves, nothing shows that these animals do
        still = [(first, last, from_start) for first, last, from_start in still if not from_start]
    for first, last, _ in still:
        ledger.warn(
            f"The tag of {fixes.names[fixes.animal[first]]} lies still from "
            f"{pd.Timestamp(fixes.time[first]):%Y-%m-%d %H:%M} UTC to its last fix, "
            f"{(fixes.time[last] - fixes.time[first]) / DAY:.0f} days later. If it fell off or the animal died, those "
            "rows can make a false threshold. End the animal's track there with deployments=..."
        )


def _still_from(places: np.ndarray, times: np.ndarray, most_scatter: float) -> int | None:
    """Return the first fix of an unusually long final stay, if there is one."""
    last_fixes = min(int(np.searchsorted(times, times[-1] - _STILL_TIME)), len(times) - _STILL_FIXES)
    if last_fixes < 0:
        return None
    offsets = length(places - np.median(places[last_fixes:], axis=0))
    scatter = np.median(offsets[last_fixes:])
    if scatter > most_scatter:
        return None
    radius = max(_SCATTERS * scatter, _LEAST_RADIUS_KM)
    away = offsets > radius
    trips = np.flatnonzero(np.convolve(away, np.ones(_LEAVING), "valid") == _LEAVING)
    first = trips[-1] + _LEAVING if len(trips) else int(away.argmin())
    if (
        first > len(times) - _STILL_FIXES
        or times[-1] - times[first] < _STILL_TIME
        or away[first:].mean() > 1 - _STAYING
    ):
        return None
    # Errors jump as far from one fix to the next as over days, while an animal creeps. Those of GPS creep a little too.
    stay = places[first:]
    jump, drift = (np.median(length(stay[lag:] - stay[:-lag])) for lag in (1, len(stay) // 2))
    if jump < drift * (0.2 if scatter <= _SCATTER_KM else 0.8):
        return None
    span = (times[-1] - times[first]) * 2 // 3
    for start in range(times[0], times[first] - span, span // 8):
        low, high = np.searchsorted(times, [start, start + span])
        if high - low > _LEAVING and times[high - 1] - times[low] > span // 2:
            stay = places[low:high]
            if np.mean(length(stay - np.median(stay, axis=0)) <= radius) >= _STAYING:
                return None
    return int(first)
