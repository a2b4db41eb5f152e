"""What R's classes of column mean. Files and reticulate both give an `RValue`, so they cannot disagree."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import tz

# The attributes that bear on a meaning. The last five are the slots of a lubridate Period.
ATTRIBUTES = (
    *("class", "names", "dim", "levels", "tzone", "units"),
    *("sf_column", "crs", "crs_", "projargs", "time_column", "track_id_column", "track_data"),
    *("id", "burst", "infolocs", "proj4string"),
    *("minute", "hour", "day", "month", "year"),
)
_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_CALENDAR = {"year": 1900, "mon": 1, "mday": 0, "hour": 0, "min": 0}  # what POSIXlt takes from each part
_ZONE_NAME = r"[A-Za-z]{3,}|<[^>]+>"
_OFFSET = r"[+-]?(?:[01]?\d|2[0-3])(?::\d\d){0,2}"
_POSIX_RULE = re.compile(
    rf"(?:{_ZONE_NAME})(?P<offset>{_OFFSET})(?:(?P<summer>{_ZONE_NAME})(?P<summer_offset>{_OFFSET})?(?:,.*)?)?"
)
_RULES_WITH_A_HISTORY = ("EST5EDT", "CST6CDT", "MST7MDT", "PST8PDT")  # they are also zones of the time zone database


class RValue(NamedTuple):
    """An R object. Missing values are masked among integers and logicals, NaN among doubles and None among text."""

    values: Any  # an array, a list of RValue, or None for anything else, such as a function
    attributes: Mapping[str, "RValue"]

    def texts(self, attribute: str) -> list[Any]:
        values = self.attributes[attribute].values if attribute in self.attributes else None
        return values.tolist() if isinstance(values, np.ndarray) else []

    def text(self, attribute: str) -> Any:
        return next(iter(self.texts(attribute)), None)

    def inherits(self, *classes: str) -> bool:
        return any(name in classes for name in self.texts("class"))

    def members(self) -> list[tuple[str, "RValue"]]:
        """Return the elements of a list with their names. One without a name gets its number."""
        if not isinstance(self.values, list):
            return []
        names = self.texts("names") or [None] * len(self.values)
        return [(name or str(k + 1), self.values[k]) for k, name in enumerate(names)]


def as_column(column: RValue, stated_zone: str | None = None) -> Any:
    """Return an array for pandas, or None for a list or a matrix. `stated_zone` is the user's `read.timezone`."""
    if column.inherits("POSIXlt"):
        return _from_calendar(column, stated_zone)
    if not isinstance(column.values, np.ndarray) or any(size != 1 for size in column.texts("dim")[1:]):
        return None
    if column.inherits("factor"):
        return _factor(column)
    if column.inherits("integer64"):  # which keeps an integer's bits in a double; as a rule they are labels
        whole = np.ascontiguousarray(column.values, dtype=float).view(np.int64)
        return np.where(whole == np.iinfo(np.int64).min, np.array(None), whole.astype(str))
    if column.inherits("POSIXct"):
        return _moments(column, stated_zone)
    if column.inherits("Date"):
        return pd.Timestamp(0, unit="s") + _elapsed(np.floor(floats(column.values)) * _SECONDS_IN["days"])
    if column.inherits("difftime", "ITime", "Duration"):  # hms is a difftime
        return _elapsed(floats(column.values) * _SECONDS_IN[column.text("units") or "secs"])
    if column.inherits("Period"):
        return _period(column)
    return _plain(column.values)


def unit_of(column: RValue) -> str | None:
    """Return the unit of a column of the units package, such as "m/s"."""
    if not column.inherits("units") or "units" not in column.attributes:
        return None
    parts = {name: part.values.tolist() for name, part in column.attributes["units"].members()}
    return "/".join(["*".join(parts.get("numerator", [])) or "1", *parts.get("denominator", [])])


def floats(values: Any) -> np.ndarray:
    """Return numbers with an ordinary NaN for R's NA, which is a masked integer or a signalling NaN."""
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _plain(values: np.ndarray) -> Any:
    if values.dtype.kind == "f":
        return floats(values)
    if values.dtype.kind == "O":
        return values
    known = np.ma.getdata(values)
    missing = np.ma.getmaskarray(values)
    if values.dtype.kind == "b":
        return pd.arrays.BooleanArray(known, missing) if missing.any() else known
    return pd.arrays.IntegerArray(known.astype(np.int64), missing) if missing.any() else known.astype(np.int64)


def _factor(column: RValue) -> pd.Categorical:
    """Read a factor, which may have no levels, or NA as one. Only an ordered one keeps the order of its levels."""
    levels = column.texts("levels")
    labels = np.array([None, *levels], dtype=object)[np.ma.filled(column.values, 0).astype(int)]
    if column.inherits("ordered"):
        return pd.Categorical(labels, [level for level in levels if level is not None], ordered=True)
    return pd.Categorical(labels)


def _elapsed(seconds: np.ndarray) -> pd.TimedeltaIndex:
    """Turn seconds into durations, to the microsecond, beyond which a double that counts from 1970 holds noise."""
    finite = np.where(np.isfinite(seconds), seconds, np.nan)
    return pd.TimedeltaIndex(np.round(finite * 1e6).astype("timedelta64[us]"))


def _period(column: RValue) -> pd.TimedeltaIndex | None:
    """Read a lubridate Period as durations. None if it has months or years, which have no one length."""
    slots = {name: floats(column.attributes[name].values) for name in ("minute", "hour", "day", "month", "year")}
    if np.nan_to_num([slots["month"], slots["year"]]).any():
        return None
    return _elapsed(floats(column.values) + 60 * slots["minute"] + 3600 * slots["hour"] + 86_400 * slots["day"])


def _moments(column: RValue, stated_zone: str | None) -> pd.DatetimeIndex:
    """Return the instants in their own zone, since a date with no time of day is at midnight only there."""
    moments = pd.Timestamp(0, unit="s", tz="UTC") + _elapsed(floats(column.values))
    if zone := _own_zone(column):
        return moments.tz_convert(zone)
    for zone in (tz.tzlocal(), *_zones([stated_zone])):  # R does not record the computer's own zone
        if all(_are_midnights(part.tz_convert(zone)) for part in (moments.dropna()[:3], moments.dropna())):
            return moments.tz_convert(zone)
    return moments


def _are_midnights(moments: pd.DatetimeIndex) -> bool:
    clock = moments.tz_localize(None)
    return bool((clock == clock.normalize()).all())


def _from_calendar(column: RValue, stated_zone: str | None) -> pd.DatetimeIndex:
    """Read a POSIXlt, which is a list of years, months and so on."""
    parts = {name: part.values for name, part in column.members()}
    numbers = np.broadcast_arrays(*(floats(parts[name]) + origin for name, origin in _CALENDAR.items()))
    starts = pd.to_datetime(
        dict(zip(("year", "month", "day", "hour", "minute"), numbers, strict=True)), errors="coerce"
    )
    clock = pd.DatetimeIndex(starts) + _elapsed(floats(parts["sec"]))
    if (rule := _posix_rule(column)) and rule["summer"]:  # R has worked out which rows are in summer time
        standard = _east_of_utc(rule["offset"])
        summer = _east_of_utc(rule["summer_offset"]) if rule["summer_offset"] else standard + _SECONDS_IN["hours"]
        is_summer = np.broadcast_to(floats(parts["isdst"]) > 0, len(clock))
        return (clock - _elapsed(np.where(is_summer, summer, standard))).tz_localize("UTC")
    zone = _own_zone(column) or next(_zones([stated_zone]), tz.tzlocal())
    return clock.tz_localize(zone, ambiguous=floats(parts["isdst"]) > 0, nonexistent="NaT")


def _own_zone(column: RValue) -> tzinfo | None:
    """Return the zone that R recorded. Of a POSIX rule with summer time, it is the standard time."""
    if rule := _posix_rule(column):
        return timezone(timedelta(seconds=_east_of_utc(rule["offset"])))
    return next(_zones([column.text("tzone")]), None)


def _posix_rule(column: RValue) -> re.Match | None:
    name = column.text("tzone") or ""
    return None if name in _RULES_WITH_A_HISTORY else _POSIX_RULE.fullmatch(name)


def _east_of_utc(offset: str) -> float:
    """Turn R's offset into seconds east. R counts westwards, as POSIX does: its GMT+2 is behind Greenwich."""
    west = sum(int(part) * size for part, size in zip(offset.lstrip("+-").split(":"), (3600, 60, 1), strict=False))
    return float(west if offset.startswith("-") else -west)


def _zones(names: Sequence[str | None]) -> Iterator[tzinfo]:
    """Yield those that name a zone, such as Europe/Oslo or UTC-09:00."""
    for name in filter(None, names):
        with suppress(LookupError, ValueError, TypeError, OSError):
            yield pd.DatetimeTZDtype(tz=name).tz
