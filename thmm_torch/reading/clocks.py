"""Which columns give a row's time: one of dates and times, a date with its time of day, or parts such as the year."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thmm_torch.errors import InputError
from thmm_torch.reading import date_parts, times, zones
from thmm_torch.reading.cells import NUMBER
from thmm_torch.reading.delimited import SAMPLE_ROWS
from thmm_torch.reading.makers import maker_of
from thmm_torch.reading.names import USUAL_NAMES, letters, name_key
from thmm_torch.reading.table import Table

# With more of a track's rows on the date of another, the date is not their time. A lower share would refuse daily fixes
# with a few repeats, and a higher one would take fixes of every 18 hours for daily ones.
SHARED_DATES = 0.2
_SERIAL = 25_569  # a spreadsheet's day for 1970: a time above it counts days or seconds from some epoch
_TIME_WORDS = ("timestamp", "datetime", "timeofday", "time", "date", "day", "clock", "hour")  # best first
_WORDS = re.compile("|".join([*_TIME_WORDS, "utc", "gmt", "lmt", "local"]))
# What may be left of a header without those words, if it is to be plainly the row's time. Best first.
_PLAIN_STEMS = ("", "and", "base", "gps", "fix", "gpsfix", "acq", "acquisition", "loc", "location", "position")
_FORMS = "one column, or two as [date, time of day], or its parts as [year, month, day, hour, minute, second]"
_ZONES = ("utc", "", "local")  # best first


@dataclass(frozen=True)
class TimeColumns:
    """The columns that together give a row's time, and what their headers and first rows say about it."""

    date: str  # the header of the date, which holds the time of day too if there is no `clock`
    clock: str | None = None
    zone: str = ""  # what the headers say: "utc", "local" or nothing
    dated: bool = True  # as opposed to numbers, times of day alone, or other text
    bare: bool = False  # the first rows have dates and no time of day
    serial_days: bool = False
    dayfirst: bool | None = None
    fixed_zone: str | None = None  # the offset that the headers give
    parts: tuple[tuple[str, str], ...] = ()  # units and headers, if `date` is only the year or `clock` only the hour

    @property
    def headers(self) -> list[str]:
        parts = [header for _, header in self.parts]
        return parts or [header for header in (self.date, self.clock) if header]

    def read(self, table: Table, tracks: np.ndarray | None = None) -> np.ndarray:
        """UTC datetime64[ns], with NaT where a row has no time. `tracks` is as for `Table.times`."""
        options = table.options
        parts = dict(self.parts)
        options = replace(options, timezone=None if self.zone == "utc" else options.timezone or self.fixed_zone)
        if "year" in parts:
            options = replace(options, time_format=None)
        elif self.serial_days and not options.time_format:
            options = replace(options, time_format="excel")
        if options.dayfirst is None:
            options = replace(options, dayfirst=self.dayfirst)
        return date_parts.assembled(table, parts).with_options(options).times(self.date, self.clock, tracks)

    def no_time(self, table: Table, rows: np.ndarray, remedy: str) -> InputError:
        """The error for rows with no time, which names the first empty one of the cells."""
        empty = (header for header in self.headers if table.text(header)[np.argmax(rows)] is None)
        return table.error(next(empty, self.date), rows, "gives no time", remedy)

    def lacks_zone(self, table: Table) -> bool:
        """Whether neither the times nor the options state a zone."""
        unstated = self.dated and not table.options.timezone
        return unstated and _share(table, self.clock or self.date, times.has_offset) < 1


def named_time(table: Table, name: Any) -> TimeColumns:
    """Describe the time that a user named: a date and a time of day, their parts, or one column.

    One column is joined with its other half, if the table has that.
    """
    table = first_rows(table)
    headers = _headers(table, name)
    if len(headers) > 2 or (len(headers) == 2 and _are_parts(table, headers)):
        return _describe_parts(table, _units_in_order(table, headers))
    if len(headers) == 2:
        date, clock = headers
        if holds_times_of_day(table, date) and holds_dates(table, clock):
            date, clock = clock, date
        return _describe(table, date, clock)
    (header,) = headers
    related = [other for other in table.columns if _related(header, other)]
    dates = [other for other in related if is_bare_date(table, other)]
    clocks = [other for other in related if holds_times_of_day(table, other)]
    pairs = [(date, clock) for date in dates for clock in clocks]
    matched = [pair for pair in pairs if _same_stem_and_zone(*pair)]
    # `Date` goes with `Time (UTC)` only if neither could go with another, as the day may differ between zones.
    if len(pairs) == 1 and set(map(zones.zone_kind, pairs[0])) != {"utc", "local"}:
        matched = pairs
    # A time of day is more exact than an hour, so it comes first.
    best = sorted((pair for pair in matched if header in pair), key=lambda pair: [*map(_word, pair)])
    return _describe(table, *best[0]) if best else _describe(table, header, None)


def _same_stem_and_zone(date: str, clock: str) -> bool:
    return _stem(date) == _stem(clock) and zones.zone_kind(date) == zones.zone_kind(clock)


def time_in_parts(table: Table, known: TimeColumns | None) -> TimeColumns | None:
    """Find a time in columns such as Year and Hour. If `known` is a bare date, only its hour is looked for."""
    table = first_rows(table)
    headers = [header for header in table.unrepeated_columns if date_parts.unit_of(header)]
    headers = [header for header in headers if is_filled(table, header) and not holds_dates(table, header)]
    headers = [header for header in headers if table.is_numeric(header) or date_parts.unit_of(header) == "month"]
    of_day = _named_as_time(table)
    of_day = [header for header in of_day if _holds_clocks(table, header)]
    for zone in _ZONES:
        # A part that names no zone goes with those that do, unless they have that part themselves.
        fitting = [
            header for kind in dict.fromkeys((zone, "")) for header in headers if zones.zone_kind(header) == kind
        ]
        units = date_parts.by_unit(fitting)
        date = date_parts.date_units(units)
        clock = date_parts.clock_units(units)
        if known and known.bare:
            date = {"date": known.date} if clock and known.zone in (zone, "") else {}
        elif len(of_day) == 1:
            clock = {"clock": of_day[0]}
        is_other_zone = any(zones.zone_kind(header) not in (zone, "") for header in headers)
        if date and (clock or not is_other_zone or zone == _ZONES[-1]):
            return _describe_parts(table, date | clock)
    return None


def plain_times(table: Table) -> list[TimeColumns]:
    """List the columns named plainly as the row's time, best first.

    Those with a time of day come before those without, and UTC before local time.
    """
    table = first_rows(table)
    found = dict.fromkeys(named_time(table, header) for header in _named_as_time(table))

    def rank(time: TimeColumns) -> tuple[Any, ...]:
        return (
            not time.dated,
            time.bare,
            _ZONES.index(time.zone),
            _PLAIN_STEMS.index(_stem(time.date)),
            _word(time.date),
        )

    return sorted((time for time in found if time.dated or _is_meant_as_time(table, time.date)), key=rank)


def _named_as_time(table: Table) -> list[str]:
    return [header for header in table.columns if _word(header) is not None and _stem(header) in _PLAIN_STEMS]


def _is_meant_as_time(table: Table, column: str) -> bool:
    """Whether a column that holds no dates is still meant as the row's time.

    A `day`, a `time_of_day` or the seconds that a fix took are covariates.
    """
    if name_key(column) in USUAL_NAMES["time"]:
        return True
    return counts_from_an_epoch(table, column)


def counts_from_an_epoch(table: Table, column: str) -> bool:
    return _share(table, column, lambda text: NUMBER.fullmatch(text) and float(text.replace(",", ".")) > _SERIAL) > 0.5


def holds_dates(table: Table, column: str) -> bool:
    return _share(table, column, lambda text: times.has_date(text) and not times.time_of_day(text)) > 0.5


def holds_times_of_day(table: Table, column: str) -> bool:
    return _share(table, column, times.time_of_day) > 0.5


def is_filled(table: Table, column: str) -> bool:
    return _share(table, column, bool) > 0


def is_bare_date(table: Table, column: str, rows: int = SAMPLE_ROWS) -> bool:
    """Whether the first rows hold dates and none of them a time other than midnight."""
    head = first_rows(table, rows)
    pattern = table.options.time_format
    if _counts_days(head, column):
        return not np.any(head.numbers(column) % 1 > 0)
    if holds_dates(head, column):
        return not any(map(times.has_time_of_day, set(head.text(column)) - {None}))
    # A pattern may describe dates that nothing else would recognise.
    described = "%" in str(pattern) and bool(re.search("date|day", letters(column))) and is_filled(head, column)
    return described and not any(":" in text for text in set(head.text(column)) - {None})


def pairing_advice(table: Table, time: TimeColumns, option: str) -> str:
    """How to give a bare date its time of day, with the likeliest column if the table has one."""
    clocks = (header for header in table.unrepeated_columns if holds_times_of_day(table, header))
    clock = next(map(repr, clocks), "<time of day>")
    return f"Name the time of day too, as in {option}=[{', '.join(map(repr, time.headers))}, {clock}]."


def _describe(table: Table, date: str, clock: str | None) -> TimeColumns:
    maker = maker_of(table.columns)
    options = table.options
    head = first_rows(table)
    serial_days = maker.serial_days and is_filled(head, date) and head.is_numeric(date)
    if times.counts_from_epoch(options):
        dated = is_filled(head, date) and head.is_numeric(date)
    elif options.time_format:
        dated = is_filled(head, date) and not holds_times_of_day(head, date)
    else:
        dated = serial_days or holds_dates(head, date)
    bare = not clock and is_bare_date(head, date)
    time = _with_zone(TimeColumns(date, clock, "", dated, bare, serial_days, maker.dayfirst))
    return replace(time, zone="utc") if letters(date) in map(letters, maker.in_utc) else time


def _describe_parts(table: Table, parts: dict[str, str]) -> TimeColumns:
    date = parts.get("date") or parts["year"]
    clock = parts.get("clock") or parts.get("hour")
    dayfirst = maker_of(table.columns).dayfirst
    return _with_zone(TimeColumns(date, clock, bare=not clock, dayfirst=dayfirst, parts=tuple(parts.items())))


def _with_zone(time: TimeColumns) -> TimeColumns:
    zone = next(filter(None, map(zones.zone_kind, time.headers)), "")
    if not zone and any(map(zones.names_a_place, time.headers)):
        zone = "local"
    return replace(time, zone=zone, fixed_zone=next(filter(None, map(zones.fixed_zone, time.headers)), None))


def _are_parts(table: Table, pair: list[str]) -> bool:
    """Whether two columns are a date and an hour, or a year and its day."""
    if date_parts.unit_of(pair[1]) not in ("hour", "day of the year") or not table.is_numeric(pair[1]):
        return False
    return not _holds_clocks(table, pair[1])


def _holds_clocks(table: Table, column: str) -> bool:
    """Whether a column holds times of day. Beside a date, 1330 is one too."""
    return holds_times_of_day(table, column) or _share(table, column, times.COMPACT_TIME_OF_DAY.fullmatch) == 1


def _units_in_order(table: Table, headers: list[str]) -> dict[str, str]:
    """Take a list as a date or its parts, and then a time of day or its parts. Plain names may come in any order."""
    named = date_parts.by_unit(headers)
    date = date_parts.date_units(named)
    parts = date | date_parts.clock_units(named)
    if date and len(parts) == len(headers):
        headers = list(parts.values())
    units: tuple[str, ...] = date_parts.DATE_UNITS
    if holds_dates(table, headers[0]):
        units = ("date",)
    elif date_parts.unit_of(headers[1]) == "day of the year":
        units = ("year", "day of the year")
    clock = headers[len(units) :]
    clock_units = ("clock",) if clock and _holds_clocks(table, clock[0]) else date_parts.CLOCK_UNITS
    if not len(units) <= len(headers) <= len(units + clock_units):
        raise InputError(f"The time must be {_FORMS}, not {headers!r}.")
    return dict(zip(units + clock_units, headers, strict=False))


def _counts_days(head: Table, column: str) -> bool:
    return head.options.time_format == "excel" and is_filled(head, column) and head.is_numeric(column)


def _headers(table: Table, name: Any) -> list[str]:
    """Find the headers that a name or a list of names stands for.

    A pair may come as the text `[date, clock]`, as it does from the command line and from a saved fit.
    """
    if isinstance(name, str) and name[:1] + name[-1:] == "[]" and table.find(name) is None:
        parts = name[1:-1].split(",")
        cuts = [(parts[:at], parts[at:]) for at in range(1, len(parts))]  # a header may itself hold a comma
        pairs = ([",".join(side).strip(" '\"") for side in cut] for cut in cuts)
        at_every_comma = [part.strip(" '\"") for part in parts]
        name = next((pair for pair in pairs if all(map(table.find, pair))), at_every_comma)
    names = list(name) if isinstance(name, Sequence) and not isinstance(name, str) else [name]
    if not names:
        raise InputError(f"The time must be {_FORMS}, not {name!r}.")
    return list(dict.fromkeys(map(table.column, names)))


def _related(one: str, other: str) -> bool:
    stems = {_stem(one), _stem(other)}
    return _word(one) is not None and _word(other) is not None and (len(stems) == 1 or stems <= set(_PLAIN_STEMS))


def _word(header: str) -> int | None:
    """The rank of the best word for a time in a header."""
    name = letters(zones.without_zone(header))
    return next((rank for rank, word in enumerate(_TIME_WORDS) if word in name), None)


def _stem(header: str) -> str:
    """What is left of a header without its zone and its words for a time: `gps` of `GPS Date (UTC)`."""
    return _WORDS.sub("", letters(zones.without_zone(header)))


def first_rows(table: Table, rows: int = SAMPLE_ROWS) -> Table:
    return table.take(np.arange(rows)) if len(table) > rows else table


def first_cells(table: Table, column: str) -> list[str]:
    """List the filled cells of a column's first rows."""
    return [text for text in first_rows(table).text(column) if text is not None]


def _share(table: Table, column: str, test: Callable[[str], object]) -> float:
    """The share of a column's filled cells that pass a test, judged on its first rows."""
    filled = first_cells(table, column)
    return sum(bool(test(text)) for text in filled) / max(len(filled), 1)
