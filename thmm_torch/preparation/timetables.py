"""When each fixed source is there: from a start to an end, for a duration, or at an instant."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import DAY, EVER
from thmm_torch.preparation import periods as reading
from thmm_torch.preparation.columns import Columns
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.settings import Settings, as_list
from thmm_torch.reading import clocks
from thmm_torch.reading.names import letters
from thmm_torch.reading.table import Table

# What is left of a usual header without its words for a time, as of `start_date` or `Valid to (UTC)`.
_TIME_WORDS = re.compile("timestamp|time|date|day|year|utc|gmt|local|valid|active|(at|on)$")
_STEMS = {
    "start": ("start", "started", "begin", "from", "built", "installed", "commissioned", "commissioning"),
    "end": ("end", "ended", "stop", "finish", "to", "until", "removed", "decommissioned", "decommissioning"),
}


class Timetable:
    """The columns of one table that say when each fixed source is there."""

    def __init__(self, table: Table, names: Mapping[str, Any], ledger: Ledger, window: int | None = None) -> None:
        """Find the named columns. `window` makes each start an event, which counts for so long on either side."""
        self._ledger = ledger
        self._window = window
        self._limits = {
            role: Columns({"time": names[role]}, ledger, "source_columns.") for role in _STEMS if role in names
        }
        self.found: dict[str, str] = {}
        for role, columns in self._limits.items():
            columns.find_time(table)
            self.found |= {role + part.removeprefix("time"): header for part, header in columns.found.items()}
        if "duration" in names:
            self.found["duration"] = table.column(names["duration"])

    def periods(self, table: Table) -> np.ndarray:
        """Return the first and last times [rows, 2]. An empty cell sets no limit."""
        periods = reading.no_limits(len(table))
        for role, columns in self._limits.items():
            assert columns.time is not None
            required = role == "start" and (self._window is not None or "duration" in self.found)
            is_given = reading.read_limits(table, columns.time, role, periods, required)
            self._ledger.count("sources", f"with no {role}, so with no limit on that side", ~is_given)
        start, end = periods.T
        if self._window is not None:
            return start[:, None] + np.array([-self._window, self._window])
        if "end" in self._limits:
            self._complete_ends(table, periods)
        if "duration" in self.found:
            lengths = reading.durations(table, self.found["duration"])
            unknown = np.isnan(lengths) & (end == EVER)
            if unknown.any():
                raise table.error(self.found["duration"], unknown, "gives no duration", "Fill it in or remove the row.")
            end[end == EVER] = (start + np.nan_to_num(lengths).round().astype(np.int64))[end == EVER]
        ends = end < EVER
        end[ends] = np.maximum(start, end - 1)[ends]  # a source is gone at its end, unless that is its only moment
        return periods

    def _complete_ends(self, table: Table, periods: np.ndarray) -> None:
        """Move on by a day each end that is a bare date, or a time of day past midnight."""
        start, end = periods.T
        time = self._limits["end"].time
        assert time is not None
        bare = reading.whole_days(table, time, self._ledger)
        if bare.any():
            self._ledger.note(f"Where {time.date!r} of {table.name} has no time of day, a source stays all that day.")
            end[bare & (end < EVER)] += DAY
        elif time.date == self.found.get("start"):  # one date for both times of day
            self._ledger.count("sources", "that run past midnight", end < start)
            end[end < start] += DAY
        reading.refuse_backwards(table, time.date, periods)


class TimetableFinder:
    """Finds the timetable of each table of one input."""

    def __init__(self, settings: Settings, timed: bool, ledger: Ledger) -> None:
        self.settings = settings
        self.timed = timed
        self.ledger = ledger

    def find(self, table: Table, named: Mapping[str, Any]) -> Timetable:
        """Find a table's timetable. `named` has the columns that the user names as start, end or duration."""
        names = dict(named)
        if (names or self.settings.source_events) and not self.timed:
            raise InputError(f"{table.name} has a timetable, but the fixes have no times. Name them with time=...")
        if self.settings.source_events:
            if names:
                raise InputError(f"Events have a time and no {next(iter(names))}. Leave out source_events, or that.")
            return Timetable(table, {"start": self._event_time(table)}, self.ledger, self.settings.source_window)
        plain = [time for time in clocks.plain_times(table) if clocks.is_filled(table, time.date)]
        day = next((time.date for time in plain if time.bare), None)
        precise = next((time for time in plain if not time.bare), None)
        is_moving = not names and precise is not None
        for role in _STEMS:
            if self._is_auto(role):
                names |= self._usual(table, role, day, is_moving)
        lacks_end = "end" not in names and self._is_auto("duration") and self._is_auto("end") and self.timed
        if lacks_end and ("start" in names or (plain and self._lists_bouts(table))):
            names |= self._duration(table, is_plain="start" not in names)
        if "duration" in names and "start" not in names:
            if not plain:
                raise InputError(f"{table.name} has a duration but no start. Name it with source_columns.start=...")
            names["start"] = (precise or plain[0]).headers
        for role in _STEMS:
            name = names.get(role)
            if day and isinstance(name, str) and clocks.holds_times_of_day(table, name):
                names[role] = name if clocks.named_time(table, name).clock else [day, name]
        return Timetable(table, names, self.ledger)

    def warn_of_passed_over(self, table: Table, found: Mapping[str, str]) -> None:
        """Name the columns of times that were not used, and the end that a timetable lacks."""
        if self.settings.source_events or not self.timed:
            return
        unused = reading.unused_times(table, set(found.values()))
        listed = ", ".join(map(repr, unused))
        has = {"start": "start" in found, "end": "end" in found or "duration" in found}
        # An empty column sets no limit, and so says as much.
        empty = {role for role in _STEMS for h in _usual_headers(table, role) if pd.isna(table.text(h)).all()}
        lacking = [role for role in _STEMS if not has[role] and self._is_auto(role) and (unused or role not in empty)]
        if "time" in found:
            self._warn_of_times_beside_reports(table, found, unused)
        elif any(has.values()) and lacking:
            role = lacking[0]
            fate = "stay for ever" if role == "end" else "are there from the beginning of time"
            passed_over = f" It has {listed}, which was not used." if unused else ""
            self.ledger.warn(
                f"The timetable of {table.name} has no {role}, so its sources {fate}.{passed_over} Name the column "
                f"with source_columns.{role}{' or source_columns.duration' * (role == 'end')}, or set "
                f"source_columns.{role} to None (null on the command line) if that is right."
            )
        elif any(has.values()):
            has_clocks = any(role.endswith("clock") for role in found)
            if not has_clocks and any(clocks.holds_times_of_day(table, header) for header in unused):
                self.ledger.warn(
                    f"The timetable of {table.name} does not use {listed}. If a start or an end has its time of day "
                    "there, name both columns, as in source_columns.start=[date, time of day]."
                )
            elif unused:
                self.ledger.note(f"The timetable of {table.name} does not use {listed}.")
        elif unused and len(lacking) == len(_STEMS) and self._is_auto("time"):
            self.ledger.warn(
                f"The sources of {table.name} are there at all times, though it has {listed}. If they come and go, "
                "name source_columns.start and source_columns.end, or set source_events for those of an instant. If "
                "not, set source_columns.time to None (null on the command line)."
            )

    def _warn_of_times_beside_reports(self, table: Table, found: Mapping[str, str], unused: list[str]) -> None:
        """Warn of reports that may be a log of bouts whose start is called `time`. AIS, with its ETA, is none."""
        head = clocks.first_rows(table)
        labels = head.text(found["id"]) if "id" in found else np.zeros(len(head))
        places = pd.DataFrame({role: head.text(found[role]) for role in ("lon", "lat", "x", "y") if role in found})
        stays = len(places.assign(label=labels).drop_duplicates()) <= max(len(set(labels)), len(head) / 2)
        if unused and stays and "mmsi" not in found and self._is_auto("end"):
            self.ledger.warn(
                f"Each row of {table.name} was taken as a report at {found['time']!r}, and "
                f"{', '.join(map(repr, unused))} was not used. If a row is a bout, name source_columns.start, and "
                "source_columns.end or source_columns.duration. If not, set source_columns.end to None (null)."
            )
        elif unused:
            self.ledger.note(f"The reports of {table.name} do not use {', '.join(map(repr, unused))}.")

    def _is_auto(self, role: str) -> bool:
        return self.settings.source_columns.get(role, "auto") == "auto"

    def _event_time(self, table: Table) -> Any:
        named = self.settings.source_columns.get("time", "auto")
        dates = [h for h in reading.unused_times(table, set()) if clocks.holds_dates(table, h)]
        if named == "auto" and len(dates) == 1 and not clocks.plain_times(table):
            named = dates[0]
        columns = Columns({"time": named}, self.ledger, "source_columns.")
        if columns.find_time(table) is None or columns.time is None:
            raise columns.absent(table, "the time of each event", "time")
        if columns.time.bare and clocks.is_bare_date(table, columns.time.date, len(table)):
            raise InputError(
                f"The events of {table.name} have dates but no times of day. "
                + clocks.pairing_advice(table, columns.time, "source_columns.time")
            )
        return as_list(columns.time.headers)

    def _lists_bouts(self, table: Table) -> bool:
        """Whether no label follows a source from row to row, so that a row's time may be the start of a bout."""
        columns = Columns(self.settings.source_columns, self.ledger)
        if not self._is_auto("id") or not self._is_auto("time") or not self._is_auto("start"):
            return False
        header = columns.find_source(table)
        return header is None or not pd.Series(clocks.first_cells(table, header)).duplicated().any()

    def _duration(self, table: Table, is_plain: bool) -> dict[str, str]:
        """Find the one column of durations. With `is_plain`, its header must say no more than that."""
        headers = [h for h in reading.unused_times(table, set()) if reading.holds_durations(table, h)]
        said = [header for header in headers if letters(header).startswith("dur")]
        headers = said if said or is_plain else headers
        return {"duration": headers[0]} if len(headers) == 1 and reading.has_unit(table, headers[0]) else {}

    def _usual(self, table: Table, role: str, day: str | None, is_moving: bool) -> dict[str, str]:
        headers = _usual_headers(table, role)
        # In a layer of roads, `from` and `to` are as often the numbers of junctions.
        plain = [h for h in headers if letters(h) not in ("from", "to") and clocks.is_filled(table, h)]
        usable = [h for h in headers if clocks.holds_dates(table, h) or (h in plain and _may_be_times(table, h))]
        usable += [h for h in headers if day and clocks.holds_times_of_day(table, h)]
        if usable and self.timed and not is_moving:
            return {role: usable[0]}
        if headers and not is_moving:
            reason = "the fixes have no times" if usable else "its first rows hold no dates"
            say = self.ledger.warn if plain and self.timed else self.ledger.note
            say(f"{(plain or headers)[0]!r} of {table.name} was not taken as the sources' {role}, since {reason}.")
        return {}


def _usual_headers(table: Table, role: str) -> list[str]:
    return [header for header in table.unrepeated_columns if _TIME_WORDS.sub("", letters(header)) in _STEMS[role]]


def _may_be_times(table: Table, column: str) -> bool:
    """Whether a column holds a spreadsheet's days or Unix times, or anything that `time_format` may describe."""
    if table.options.time_format:
        return not clocks.holds_times_of_day(table, column)
    return clocks.counts_from_an_epoch(table, column)
