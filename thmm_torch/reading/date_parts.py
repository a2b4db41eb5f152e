"""A time that is spread over columns such as Year, Month, Day, Hour and Minute."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from thmm_torch.reading import times, zones
from thmm_torch.reading.names import letters
from thmm_torch.reading.table import Table

DATE_UNITS = ("year", "month", "day")
CLOCK_UNITS = ("hour", "minute", "second")
_NAMES = {
    "year": "year|yr|yyyy|yy",
    "month": "month|mon|mo|mth|mm",
    "day": "day|dy|dd|dayofmonth|mday",
    "day of the year": "doy|dayofyear|yday|jday|julian|julianday|juliandate",
    "hour": "hours?|hr|hh",
    "minute": "minutes?|mins?|mn|mi",
    "second": "seconds?|secs?|ss",
}
_FILLERS = "(?:utc|gmt|lmt|local|gps|fix|acq|acquisition)*"
_LIMITS = {"year": 2200, "month": 12, "day": 31, "day of the year": 366, "hour": 24, "minute": 59, "second": 60}


def unit_of(header: str) -> str | None:
    """Say which part of a time a header plainly names."""
    name = letters(zones.without_zone(header))
    return next((unit for unit, names in _NAMES.items() if re.fullmatch(f"{_FILLERS}({names}){_FILLERS}", name)), None)


def by_unit(headers: list[str]) -> dict[str, str]:
    """Pick the headers that name parts of a time. `mm` is the minute if it comes after the hour and another month."""
    parts: dict[str, str] = {}
    for header in headers:
        unit = unit_of(header)
        if unit == "month" and {"month", "hour"} <= parts.keys() and letters(header) == "mm":
            unit = "minute"
        if unit:
            parts.setdefault(unit, header)
    return parts


def date_units(parts: Mapping[str, str]) -> dict[str, str]:
    """Keep the parts that make up a date, or none if they do not."""
    units = next((units for units in (DATE_UNITS, ("year", "day of the year")) if parts.keys() >= set(units)), ())
    return {unit: parts[unit] for unit in units}


def clock_units(parts: Mapping[str, str]) -> dict[str, str]:
    """Keep the parts that make up a time of day. With no hour, `min` and `sec` mean something else."""
    count = next((index for index, unit in enumerate(CLOCK_UNITS) if unit not in parts), len(CLOCK_UNITS))
    return {unit: parts[unit] for unit in CLOCK_UNITS[:count]}


def assembled(table: Table, parts: Mapping[str, str]) -> Table:
    """Put the whole date in the year's column, and the whole time of day in the hour's."""
    if "year" in parts:
        table = table.with_cells(parts["year"], _dates(table, parts))
    if "hour" in parts:
        table = table.with_cells(parts["hour"], _times_of_day(table, clock_units(parts)))
    return table


def _dates(table: Table, parts: Mapping[str, str]) -> np.ndarray:
    years = _values(table, parts, "year")
    years = np.where(years < 100, years + np.where(years >= 69, 1900, 2000), years)  # the POSIX rule
    periods = (years - 1970).astype("timedelta64[Y]") + np.datetime64("1970")
    unit = "day" if "day" in parts else "day of the year"
    if unit == "day":
        periods = periods + (_values(table, parts, "month") - 1).astype("timedelta64[M]")
    days = periods + (_values(table, parts, unit) - 1).astype("timedelta64[D]")
    beyond = days >= periods + 1
    if beyond.any():
        raise table.error(parts[unit], beyond, "is a day that its month or year does not have", "Correct it.")
    texts = np.datetime_as_string(days).astype(object)
    texts[np.isnat(days)] = None
    return texts


def _times_of_day(table: Table, parts: Mapping[str, str]) -> np.ndarray:
    finest = list(parts)[-1]
    seconds = sum(_values(table, parts, unit, unit != finest) * 60 ** (2 - place) for place, unit in enumerate(parts))
    beyond = np.asarray(seconds >= 86_400)
    if beyond.any():
        raise table.error(parts["hour"], beyond, "gives a time after 23:59:59", "Write midnight as 0 of the next day.")
    codes, distinct = pd.factorize(np.round(seconds, 3))
    texts = [f"{value // 3600:02.0f}:{value // 60 % 60:02.0f}:{value % 60:06.3f}" for value in distinct]
    return np.array([*texts, None], dtype=object)[codes]


def _values(table: Table, parts: Mapping[str, str], unit: str, whole: bool = True) -> np.ndarray:
    """Read one part of the time as numbers within its limits. A month may be given by name."""
    header = parts[unit]
    codes, labels = pd.factorize(table.text(header)) if unit == "month" else (None, [])
    named = np.array([*map(times.month_number, labels), np.nan])
    values = named[codes] if len(labels) and not np.isnan(named[:-1]).any() else table.numbers(header)
    lowest = 1 if unit in ("month", "day", "day of the year") else 0
    wrong = (values < lowest) | (values >= _LIMITS[unit] + 1) | (whole & (values % 1 > 0))
    if wrong.any():
        remedy = f"Write a whole number from {lowest} to {_LIMITS[unit]}, or name other columns as the time."
        raise table.error(header, wrong, f"is no {unit}", remedy)
    return values
