"""The times and the area for which an input tells the exposure."""

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import DAY, SECOND, union, within
from thmm_torch.geometry.moving import Reports
from thmm_torch.geometry.space import Earth, Space
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.reports import Gathered
from thmm_torch.preparation.settings import Settings, as_list
from thmm_torch.reading.ordering import describe_duration
from thmm_torch.reading.table import read_table

_USUAL_SILENCE = DAY  # so long a silence suggests a missing file, whatever the traffic
_AT_ONCE = 1.5  # sources stop or begin at once if they do so within so many of the longer intervals between reports
_CROWD = 3  # so many do not leave at once, with as many arriving at once, by chance


def covered_periods(moving: Gathered, rows: Positions, name: str, settings: Settings, ledger: Ledger) -> np.ndarray:
    """Return the stated periods, or else those from the first message to the last, without the feed's silences."""
    heard = moving.heard
    pauses = np.diff(heard)
    is_auto = settings.source_max_silence == "auto"
    stated = stated_periods(rows, settings)
    is_silent = pauses >= (_USUAL_SILENCE if is_auto else settings.source_max_silence or np.inf)
    is_silent &= pauses > moving.usual_gap
    outages = _outages(moving, lone_source=stated is None) if is_auto else np.empty(0, dtype=np.int64)
    _warn_of_outages(heard[np.column_stack([outages, outages + 1])], rows, name, stated, ledger)
    if stated is not None:
        return stated
    silent = np.union1d(np.flatnonzero(is_silent), outages)
    begins = heard[np.append(0, silent + 1)]
    ends = heard[np.append(silent, -1)]
    periods = union(np.column_stack([begins - settings.source_window, ends + settings.source_window]))
    if not within(periods, rows.time).all():
        breaks = f", with {len(silent)} silence(s) (source_max_silence)" if len(silent) else ""
        ledger.note(
            f"The sources report from {stamp(heard[0])} to {stamp(heard[-1])} UTC{breaks}; the rows run from "
            f"{stamp(rows.time.min())} to {stamp(rows.time.max())}. If no report means no source, state the period "
            "watched with coverage=[start,end]."
        )
    return periods


def _outages(moving: Gathered, lone_source: bool) -> np.ndarray:
    """Find the messages after which the feed failed, as opposed to the sea being empty.

    The signs are that the same sources are there on both sides of the silence, or that a crowd stops and begins at
    once. With `lone_source`, any gap of an input's only source is one too.
    """
    reports = moving.reports
    heard = moving.heard
    pauses = np.flatnonzero(np.diff(heard) > moving.usual_gap)
    if not len(pauses) or not reports.linked.any():
        return pauses[:0]
    intervals = np.diff(reports.time)
    long_legs = np.flatnonzero(reports.linked[:-1] & (intervals > moving.usual_gap))
    bridged = union(reports.time[np.column_stack([long_legs, long_legs + 1])])
    pauses = pauses[~within(bridged, heard[pauses] + np.diff(heard)[pauses] // 2)]
    source = reports.labels["source"].codes
    if source.min() == source.max():
        return pauses[(heard[pauses] >= reports.time.min()) & (heard[pauses] < reports.time.max()) & lone_source]
    sampled = intervals[reports.linked[:-1]][:: len(intervals) // 100_000 + 1]
    reach = int(_AT_ONCE * np.quantile(sampled, 0.9))
    stopping = _sources_between(reports, ~reports.linked, heard[pauses] - reach, heard[pauses])
    beginning = _sources_between(reports, ~np.roll(reports.linked, 1), heard[pauses + 1], heard[pauses + 1] + reach)
    is_outage = [
        len(before & after) >= 2 or min(len(before), len(after)) >= _CROWD
        for before, after in zip(stopping, beginning, strict=True)
    ]
    return pauses[np.array(is_outage, dtype=bool)]


def _sources_between(reports: Reports, marked: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> list[set[int]]:
    """List the sources that have a marked report in each period."""
    time = reports.time[marked]
    source = reports.labels["source"].codes[marked]
    order = np.argsort(time)
    first = np.searchsorted(time[order], starts)
    stop = np.searchsorted(time[order], ends, side="right")
    return [set(source[order[a:b]].tolist()) for a, b in zip(first, stop, strict=True)]


def _warn_of_outages(spans: np.ndarray, rows: Positions, name: str, stated: np.ndarray | None, ledger: Ledger) -> None:
    times = np.sort(rows.time if stated is None else rows.time[within(stated, rows.time)])
    counts = np.searchsorted(times, spans[:, 1]) - np.searchsorted(times, spans[:, 0], side="right")
    if not counts.any():
        return
    start, end = spans[counts.argmax()]
    said = (
        f"All reports of {name!r} fall silent {np.count_nonzero(counts):,} time(s), as for "
        f"{describe_duration((end - start) / SECOND)} from {stamp(start)} UTC, with sources there before and after."
    )
    if stated is None:
        ledger.warn(
            f"{said} So the exposure of {counts.sum():,} row(s) is unknown. If no source was there, state the period "
            "watched with coverage=[start,end]. To interpolate across the gap, set source_max_gap."
        )
    else:
        ledger.warn(
            f"{said} By coverage, those {counts.sum():,} row(s) have no source. If it was an outage, leave it out of "
            "coverage. If not, set source_max_silence to None (null on the command line)."
        )


def stamp(nanoseconds: int) -> str:
    return f"{pd.Timestamp(nanoseconds):%Y-%m-%d %H:%M}"


def stated_periods(rows: Positions, settings: Settings) -> np.ndarray | None:
    """Read the user's `coverage` as periods [periods, 2], in nanoseconds."""
    if settings.coverage is None:
        return None
    limits = [limit for period in as_list(settings.coverage) for limit in as_list(period)]
    expected = "coverage must be [start, end] or a list of such pairs, like ['2017-08-01', '2017-10-15 12:00']"
    if not rows.timed:
        raise InputError("coverage needs the fixes' times. Name their column with time=...")
    try:
        stamps = read_table(pd.DataFrame({"coverage": limits}), {"timezone": settings.source_read.timezone})
        periods = stamps.times("coverage").reshape(-1, 2)
    except ValueError as error:
        raise InputError(f"{expected}, not {settings.coverage!r}.") from error
    if not (periods[:, 0] < periods[:, 1]).all():
        raise InputError(f"{expected}, each start before its end, not {settings.coverage!r}.")
    return union(periods.view(np.int64))


def stated_box(box: object, space: Space) -> np.ndarray | None:
    """Return west, south, east and north. On the Earth a box that crosses the date line has its west above its east."""
    if box is None:
        return None
    expected = f"coverage_box must be [west, south, east, north], not {box!r}."
    try:
        west, south, east, north = map(float, as_list(box))
    except (TypeError, ValueError) as error:
        raise InputError(expected) from error
    if not south <= north or np.isnan([west, east]).any():
        raise InputError(expected)
    if isinstance(space, Earth):
        if max(abs(west), abs(east)) > 360 or max(abs(south), abs(north)) > 90:
            raise InputError(f"coverage_box must be in degrees of longitude and latitude, not {box!r}.")
        if east - west >= 360:
            return np.array([-180, south, 180, north])
        west, east = (lon if abs(lon) <= 180 else (lon + 180) % 360 - 180 for lon in (west, east))
    return np.array([west, south, east, north])
