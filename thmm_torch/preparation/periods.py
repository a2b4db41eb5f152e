"""Reading the starts, ends and durations of periods, as timetables and deployments have them."""

import re

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import EVER, SECOND
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.settings import SECONDS_IN, duration
from thmm_torch.reading import clocks, times
from thmm_torch.reading.cells import NUMBER
from thmm_torch.reading.names import letters
from thmm_torch.reading.table import Table

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_SAYS_DURATION = re.compile(r"duration|^dur|dauer|dur[eé]e|duraci|varighet|elapsed")
_ON_A_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_AMOUNT_OF_TIME = re.compile(r"(\d[\d.]*\s*(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|days?)\s*)+|\d+ days?,? .*")
_UNIX_SECONDS = (1e9, 2.2e9)  # the years 2001 to 2039, above any MMSI
_UNIT_WORDS = ("mins", "minutes", "hrs", "hours", "secs", "seconds", "days", "weeks")  # `min` may be a minimum


def no_limits(rows: int) -> np.ndarray:
    """Make periods [rows, 2] that have always begun and never end."""
    return np.tile([-EVER, EVER], (rows, 1))


def read_limits(
    table: Table, time: clocks.TimeColumns, role: str, periods: np.ndarray, required: bool = False
) -> np.ndarray:
    """Read the "start" or the "end" of each period into `periods`, and mark the rows that give one.

    An empty cell sets no limit, unless one is `required`.
    """
    stamps = time.read(table)
    empty = np.isnat(stamps)
    if required and empty.any():
        raise time.no_time(table, empty, "Fill it in or remove the row.")
    partial = empty & pd.notna(table.text(time.date))
    if partial.any():
        raise time.no_time(table, partial, "Fill it in, or leave the date empty too.")
    periods[~empty, int(role == "end")] = stamps[~empty].view(np.int64).clip(-EVER, EVER)
    return ~empty


def refuse_backwards(table: Table, end_header: str, periods: np.ndarray) -> None:
    backwards = periods[:, 1] < periods[:, 0]
    if backwards.any():
        raise table.error(end_header, backwards, "is before its start", "Correct it, or leave the cell empty.")


def whole_days(table: Table, time: clocks.TimeColumns, ledger: Ledger) -> np.ndarray:
    """Mark the rows that give a date with no time of day. Such an end includes its day."""
    if time.clock:
        return np.zeros(len(table), dtype=bool)
    codes, cells = pd.factorize(table.text(time.date))
    if table.is_written(time.date) and clocks.holds_dates(table, time.date):
        return np.array([*(not times.states_a_time(cell) for cell in cells), False])[codes]
    # A typed date cannot be told from its midnight, so the column decides.
    is_bare = clocks.is_bare_date(table, time.date, len(table))
    if table.is_workbook and not is_bare and any(cell.endswith(" 00:00:00") for cell in cells):
        ledger.warn(
            f"Some cells of {time.date!r} in {table.name} have no time of day, and were taken as the midnight at which "
            "that day begins. If the day is included, write 23:59."
        )
    return (codes >= 0) & is_bare


def holds_durations(table: Table, header: str) -> bool:
    """Whether a column says how long something lasted, by its header or by its cells."""
    cells = clocks.first_cells(table, header)
    if not cells or clocks.holds_dates(table, header):
        return False
    if _SAYS_DURATION.search(letters(header)) or all(map(_AMOUNT_OF_TIME.fullmatch, cells)):
        return True
    return any(word in _UNIT_WORDS for word in _words(header)) and all(map(NUMBER.fullmatch, cells))


def has_unit(table: Table, header: str) -> bool:
    return _seconds_in(header) is not None or not any(map(NUMBER.fullmatch, clocks.first_cells(table, header)))


def durations(table: Table, header: str) -> np.ndarray:
    """Return nanoseconds as floats, with NaN for an empty cell. A plain number has the unit that the header names."""
    codes, cells = pd.factorize(table.text(header))
    seconds = np.full(len(cells) + 1, np.nan)
    for index, cell in enumerate(cells):
        try:
            seconds[index] = _seconds(cell, header)
        except InputError as error:
            remedy = "Write it like 90min or 01:30:00, or end the header with its unit, as in duration_min."
            raise table.error(header, codes == index, "is no duration with a unit", remedy) from error
    return seconds[codes] * SECOND


def _seconds(cell: str, header: str) -> float:
    unit = _seconds_in(header)
    if clock := _ON_A_CLOCK.fullmatch(cell):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        if clock[4] is None and (unit == 60 or "mmss" in letters(header)):  # minutes and seconds
            return 60 * hours + minutes
        return 86400 * days + 3600 * hours + 60 * minutes + seconds
    if NUMBER.fullmatch(cell) and unit is not None:
        cell = f"{float(cell.replace(',', '.')) * unit:f}s"
    return duration(header, cell, shortest=0) / SECOND


def _seconds_in(header: str) -> float | None:
    """The seconds in the unit that a header names, as `duration_min` does."""
    words = [word for word in _words(header) if word not in ("t", "us")]
    units = (SECONDS_IN.get(word) or SECONDS_IN.get(word.removesuffix("s")) for word in reversed(words))
    return next(filter(None, units), None)


def _words(header: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(header)]


def _holds_unix_times(table: Table, header: str) -> bool:
    values = pd.to_numeric(pd.Series(clocks.first_cells(table, header), dtype=object), errors="coerce")
    return len(values) > 0 and any(values.between(*np.multiply(_UNIX_SECONDS, scale)).all() for scale in (1, 1000))


def unused_times(table: Table, used: set[str]) -> list[str]:
    """List the other columns that hold dates, times of day, durations or Unix times."""
    head = clocks.first_rows(table)
    tests = (clocks.holds_dates, clocks.holds_times_of_day, holds_durations, _holds_unix_times)
    others = [header for header in table.unrepeated_columns if header not in used]
    return [header for header in others if any(test(head, header) for test in tests)]
