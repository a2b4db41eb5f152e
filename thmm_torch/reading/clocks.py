"""Which columns give a row's time: one of dates and times, or a date with its time of day, in UTC or local time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thmm_torch.errors import InputError
from thmm_torch.reading import times
from thmm_torch.reading.cells import NUMBER
from thmm_torch.reading.delimited import SAMPLE_ROWS
from thmm_torch.reading.makers import maker_of
from thmm_torch.reading.names import USUAL_NAMES, letters, name_key
from thmm_torch.reading.table import Table

SHARED_DATES = 0.2  # with more of a track's rows on the date of another, the date is not their time
_SERIAL = 25_569  # a spreadsheet's day for 1970: a time above it counts days or seconds from some epoch
_TIME_WORDS = ("timestamp", "datetime", "timeofday", "time", "date", "day", "clock", "hour")  # best first
_WORDS = re.compile("|".join([*_TIME_WORDS, "utc", "gmt", "lmt", "local"]))
# What may be left of a header without those words, if it is to be plainly the row's time. Best first.
_PLAIN_STEMS = ("", "and", "base", "gps", "fix", "gpsfix", "acq", "acquisition", "loc", "location", "position")
_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_OFFSET = re.compile(r"(utc|gmt)\s*[+-]\s*0*[1-9]", re.IGNORECASE)
_NO_ZONE = re.compile(r"(yy|mm|dd|hh|ss|ymd|dmy|mdy|hms)*|iso(8601)?")  # a format in brackets, such as (dd/mm/yyyy)
_ZONES = ("utc", "", "local")  # best first


@dataclass(frozen=True)
class TimeColumns:
    date: str  # the header of the date, which holds the time of day too if there is no `clock`
    clock: str | None = None
    zone: str = ""  # what the headers say: "utc", "local" or nothing
    dated: bool = True  # as opposed to numbers, times of day alone, or other text
    bare: bool = False  # the first rows have dates and no time of day
    serial_days: bool = False
    dayfirst: bool | None = None

    def read(self, table: Table) -> np.ndarray:
        """UTC datetime64[ns], with NaT where a row has no time."""
        options = table.options
        if self.zone == "utc":
            options = replace(options, timezone=None)
        if self.serial_days and not options.time_format:
            options = replace(options, time_format="excel")
        if options.dayfirst is None:
            options = replace(options, dayfirst=self.dayfirst)
        return table.with_options(options).times(self.date, self.clock)

    def no_time(self, table: Table, rows: np.ndarray, remedy: str) -> InputError:
        """The error for rows with no time, which names the empty one of the two cells."""
        has_date = table.text(self.date)[np.argmax(rows)] is not None
        return table.error(self.clock if self.clock and has_date else self.date, rows, "gives no time", remedy)

    def lacks_zone(self, table: Table) -> bool:
        """Whether the times are local, and neither they nor the options say where."""
        unstated = self.zone == "local" and self.dated and not table.options.timezone
        return unstated and _share(table, self.clock or self.date, times.has_offset) < 1


def named_time(table: Table, name: Any) -> TimeColumns:
    """From a date and a time of day, or from one column, which is joined with its other half if it has one."""
    table = _head(table)
    if len(headers := _headers(table, name)) == 2:
        date, clock = headers
        if holds_times_of_day(table, date) and holds_dates(table, clock):
            date, clock = clock, date
        return _describe(table, date, clock)
    (header,) = headers
    related = [other for other in table.columns if _related(header, other)]
    dates = [other for other in related if is_bare_date(table, other)]
    clocks = [other for other in related if holds_times_of_day(table, other)]
    pairs = [(date, clock) for date in dates for clock in clocks]
    matched = [pair for pair in pairs if len({(_stem(one), _zone(one)) for one in pair}) == 1]
    # `Date` goes with `Time (UTC)` only if neither could go with another, as the day may differ between zones.
    if len(pairs) == 1 and set(map(_zone, pairs[0])) != {"utc", "local"}:
        matched = pairs
    # A time of day is more exact than an hour, so it comes first.
    own = sorted((pair for pair in matched if header in pair), key=lambda pair: [*map(_word, pair)])
    return _describe(table, *own[0]) if own else _describe(table, header, None)


def plain_times(table: Table) -> list[TimeColumns]:
    """Those named plainly as the row's time, best first: with a time of day before without, and UTC before local."""
    table = _head(table)
    headers = [header for header in table.columns if _word(header) is not None and _stem(header) in _PLAIN_STEMS]
    found = dict.fromkeys(named_time(table, header) for header in headers)

    def rank(time: TimeColumns) -> tuple[Any, ...]:
        return (
            not time.dated,
            time.bare,
            _ZONES.index(time.zone),
            _PLAIN_STEMS.index(_stem(time.date)),
            _word(time.date),
        )

    return sorted((time for time in found if time.dated or _is_meant_as_time(table, time.date)), key=rank)


def _is_meant_as_time(table: Table, column: str) -> bool:
    """Though it holds no dates. A `day`, a `time_of_day` or the seconds that a fix took are covariates."""
    if name_key(column) in USUAL_NAMES["time"]:
        return True
    return _share(table, column, lambda text: NUMBER.fullmatch(text) and float(text.replace(",", ".")) > _SERIAL) > 0.5


def holds_dates(table: Table, column: str) -> bool:
    return _share(table, column, lambda text: times.has_date(text) and not times.time_of_day(text)) > 0.5


def holds_times_of_day(table: Table, column: str) -> bool:
    return _share(table, column, times.time_of_day) > 0.5


def is_filled(table: Table, column: str) -> bool:
    return _share(table, column, bool) > 0


def is_bare_date(table: Table, column: str, rows: int = SAMPLE_ROWS) -> bool:
    """Whether the first rows hold dates and none of them a time other than midnight."""
    head, pattern = _head(table, rows), table.options.time_format
    if _counts_days(head, column):
        return not np.any(head.numbers(column) % 1 > 0)
    if holds_dates(head, column):
        return not any(map(times.has_time_of_day, set(head.text(column)) - {None}))
    # A pattern may describe dates that nothing else would recognise.
    described = "%" in str(pattern) and bool(re.search("date|day", letters(column))) and is_filled(head, column)
    return described and not any(":" in text for text in set(head.text(column)) - {None})


def pairing_advice(table: Table, time: TimeColumns, option: str) -> str:
    """How to give a bare date its time of day, with the likeliest column if the table has one."""
    once = [header for header in table.columns if table.columns.count(header) == 1]
    clock = next((repr(header) for header in once if holds_times_of_day(table, header)), "<time of day>")
    return f"Name the time of day too, as in {option}=[{time.date!r}, {clock}]."


def _describe(table: Table, date: str, clock: str | None) -> TimeColumns:
    maker, options = maker_of(table.columns), table.options
    head = _head(table)
    serial_days = maker.serial_days and is_filled(head, date) and head.is_numeric(date)
    if times.counts_from_epoch(options):
        dated = is_filled(head, date) and head.is_numeric(date)
    elif options.time_format:
        dated = is_filled(head, date) and not holds_times_of_day(head, date)
    else:
        dated = serial_days or holds_dates(head, date)
    zone = _zone(date) or _zone(clock or "")
    return TimeColumns(date, clock, zone, dated, not clock and is_bare_date(head, date), serial_days, maker.dayfirst)


def _counts_days(head: Table, column: str) -> bool:
    return head.options.time_format == "excel" and is_filled(head, column) and head.is_numeric(column)


def _headers(table: Table, name: Any) -> list[str]:
    """A pair may come as the text `[date, clock]`, as it does from the command line and from a saved fit."""
    if isinstance(name, str) and name[:1] + name[-1:] == "[]" and table.find(name) is None:
        parts = name[1:-1].split(",")
        cuts = [[",".join(side).strip(" '\"") for side in (parts[:at], parts[at:])] for at in range(1, len(parts))]
        name = next((pair for pair in cuts if all(map(table.find, pair))), [part.strip(" '\"") for part in parts])
    names = list(name) if isinstance(name, Sequence) and not isinstance(name, str) else [name]
    if len(names) not in (1, 2):
        raise InputError(f"The time must be one column, or two as [date, time of day], not {name!r}.")
    return list(dict.fromkeys(map(table.column, names)))


def _related(one: str, other: str) -> bool:
    stems = {_stem(one), _stem(other)}
    return _word(one) is not None and _word(other) is not None and (len(stems) == 1 or stems <= set(_PLAIN_STEMS))


def _word(header: str) -> int | None:
    """The rank of the best word for a time in a header."""
    name = letters(_BRACKETS.sub("", header))
    return next((rank for rank, word in enumerate(_TIME_WORDS) if word in name), None)


def _stem(header: str) -> str:
    return _WORDS.sub("", letters(_BRACKETS.sub("", header)))


def _zone(header: str) -> str:
    name = letters(header)
    if _OFFSET.search(header) or re.search("local|lmt", name):
        return "local"
    if re.search(r"(?<![a-z])(utc|gmt|Utc|Gmt)|UTC|GMT|Utc|(utc|gmt)(?![a-z])", header):  # not `outcome`
        return "utc"
    # Anything else in brackets may well be a zone, as in `Time (EST)`.
    return "" if all(_NO_ZONE.fullmatch(letters(part)) for part in _BRACKETS.findall(header)) else "local"


def _head(table: Table, rows: int = SAMPLE_ROWS) -> Table:
    return table.take(np.arange(rows)) if len(table) > rows else table


def _share(table: Table, column: str, test: Callable[[str], object]) -> float:
    """The share of a column's filled cells that pass a test, judged on its first rows."""
    filled = [text for text in _head(table).text(column) if text is not None]
    return sum(bool(test(text)) for text in filled) / max(len(filled), 1)
