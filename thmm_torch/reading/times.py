"""How dates and times are spelled in a cell.

The functions that give UTC return [times, 2]: the earlier and the later moment that a time can mean. The two differ
only in the hour that is repeated when the clocks go back.
"""

import re
from collections.abc import Callable
from operator import itemgetter

import numpy as np
import pandas as pd

from thmm_torch.reading.options import ReadOptions

# Builds the error for a mask of offending values, a problem and a remedy.
Complaint = Callable[[np.ndarray, str, str], Exception]

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)(?![\d:])"
_YEAR_FIRST = re.compile(r"(?<![\d:.])(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)(?!\d)")
_YEAR_LAST = re.compile(rf"(?<![\d:.])(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2{_YEAR}")
_DATES = [
    _YEAR_FIRST,
    _YEAR_LAST,
    re.compile(rf"(?<![\d:])(?P<day>\d\d?)\.?[- /]?{_MONTH}[- /,]*{_YEAR}", re.IGNORECASE),
    re.compile(rf"{_MONTH} (?P<day>\d\d?),? {_YEAR}", re.IGNORECASE),
    re.compile(r"^(?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)(?=$|[T _]|\d{4}$|\d{6}$)"),
]
_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?\s*(?P<offset>[+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
# Spreadsheets, R and pandas put a time of day on the first day of their calendars, or count it as a duration.
_TIME_OF_DAY = re.compile(
    r"(?:(?P<origin>1899-12-3[01]|1900-01-01)[T ]|0 days )?"
    r"(?P<time>(?:[01]?\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?)"
    r"(?P<zone>\s*(?:Z|UTC|GMT)?\s*(?:[+-]\d\d(?::?\d\d)?)?)",
    re.IGNORECASE,
)
COMPACT_TIME_OF_DAY = re.compile(r"([01]\d|2[0-3])[0-5]\d([0-5]\d)?")  # 1330 or 133000
_EPOCHS = {"excel": ("1899-12-30", 86_400_000), "unix": ("1970-01-01", 1000), "unix_ms": ("1970-01-01", 1)}
_EARLIEST = np.datetime64("1700-01-01")
_LATEST = np.datetime64("2200-01-01")


def month_number(name: str) -> float:
    """Return 1 for January or Jan, and NaN for what is no month."""
    return _MONTHS.index(name[:3].lower()) + 1 if re.fullmatch(_MONTH, name, re.IGNORECASE) else np.nan


def has_date(text: str) -> bool:
    return any(pattern.search(text) for pattern in _DATES)


def date_part(text: str) -> str:
    """The date without any time that comes with it; the whole text if it shows no date."""
    date = _date_and_clock(text)[0]
    return date[0] if date else text


def has_time_of_day(text: str) -> bool:
    """Whether a date comes with a time other than midnight."""
    after_date = _as_iso(text, dayfirst=True)[0][len("2000-01-01T") :]
    without_offset = after_date.split("+")[0].split("-")[0]
    return without_offset.strip("0:.Z") != ""


def states_a_time(text: str) -> bool:
    """Whether a date comes with a time of day, though it be midnight."""
    clock = _date_and_clock(text)[1]
    return bool(clock and clock["hour"])


def is_local(text: str) -> bool:
    """Whether a date comes with an offset from UTC."""
    clock = _date_and_clock(text)[1]
    return bool(clock and (clock["offset"] or "").strip("+-0:"))


def has_offset(text: str) -> bool:
    return _as_iso(text if has_date(text) else f"2000-01-01 {text}", dayfirst=True)[1]


def time_of_day(text: str) -> str | None:
    """A time with no date, in a spelling that may follow one."""
    match = _TIME_OF_DAY.fullmatch(text)
    if not match:
        return None
    return match["time"] if match["origin"] else match["time"] + match["zone"]


def counts_from_epoch(options: ReadOptions) -> bool:
    return options.time_format in _EPOCHS


def from_numbers(values: np.ndarray, options: ReadOptions, complain: Complaint) -> np.ndarray:
    """Turn numbers into UTC times: spreadsheet serial days, which are local time, or Unix time, which is UTC."""
    origin, milliseconds = _EPOCHS[str(options.time_format)]
    # A serial day is a rounded fraction, so its milliseconds are noise.
    tick = 1000 if options.time_format == "excel" else 1
    counts = np.round(np.clip(values * milliseconds, -1e14, 1e14) / tick) * tick
    stamps = pd.DatetimeIndex(np.datetime64(origin, "ms") + counts.astype("timedelta64[ms]"))
    return to_utc(stamps if options.time_format == "excel" else stamps.tz_localize("UTC"), options, complain)


def from_text(texts: np.ndarray, options: ReadOptions, complain: Complaint) -> np.ndarray:
    """UTC times of distinct, non-empty spellings."""
    unreadable = (
        "is not a date and time",
        f"Write it like 2024-01-31 13:30:00, or set {options.prefix}.time_format to a pattern such as "
        "'%d/%m/%Y %H:%M', or to excel, unix or unix_ms for numbers.",
    )
    if options.time_format:
        zoned = "%z" in options.time_format or "%Z" in options.time_format
        try:
            stamps = pd.to_datetime(texts, format=options.time_format, errors="coerce", utc=zoned)
        except (ValueError, re.error) as error:
            raise complain(np.ones(len(texts), dtype=bool), f"cannot be read ({error})", unreadable[1]) from error
        if stamps.hasnans:
            raise complain(stamps.isna(), f"does not match {options.time_format!r}", unreadable[1])
        return to_utc(stamps, options, complain)
    if (stamps := plain_iso(texts)) is not None:
        return to_utc(stamps, options, complain)

    dayfirst = _day_comes_first(texts, options, complain)
    spelled = [_as_iso(text, dayfirst) for text in texts]
    iso = np.array([text for text, _ in spelled], dtype=object)
    zoned_rows = np.array([has_zone for _, has_zone in spelled], dtype=bool)
    local = pd.to_datetime(np.where(zoned_rows, "", iso), format="ISO8601", errors="coerce")
    absolute = pd.to_datetime(np.where(zoned_rows, iso, ""), format="ISO8601", errors="coerce", utc=True)
    if (failed := local.isna() & absolute.isna()).any():
        raise complain(failed, *unreadable)
    return np.where(zoned_rows[:, None], to_utc(absolute, options, complain), to_utc(local, options, complain))


def to_utc(stamps: pd.DatetimeIndex, options: ReadOptions, complain: Complaint) -> np.ndarray:
    """Turn times into UTC. Those with no zone are in `options.timezone`."""
    clock = stamps.tz_localize(None).to_numpy()
    if (absurd := (clock < _EARLIEST) | (clock > _LATEST)).any():
        raise complain(absurd, "is not between the years 1700 and 2200", "Correct it or remove the row.")
    readings = [stamps, stamps]
    if stamps.tz is None:
        readings = [
            stamps.tz_localize(options.timezone or "UTC", ambiguous=np.full(len(stamps), summer), nonexistent="NaT")
            for summer in (True, False)
        ]
        if (skipped := readings[0].isna() & ~stamps.isna()).any():
            problem = f"is skipped when the clocks change in {options.timezone}"
            raise complain(skipped, problem, clock_change_remedy(options))
    one, other = (reading.tz_convert(None).to_numpy().astype("datetime64[ns]") for reading in readings)
    return np.column_stack([np.minimum(one, other), np.maximum(one, other)])


def clock_change_remedy(options: ReadOptions) -> str:
    return (
        f"Add its offset, such as -04:00. If the clock never changed, set {options.prefix}.timezone "
        "to a fixed zone such as UTC-05:00."
    )


def plain_iso(cells: np.ndarray) -> pd.DatetimeIndex | None:
    """Parse clean ISO 8601, in which every time has an offset or none has, quickly. None for other text."""
    try:
        # pandas would also take "2024-01", "now" and "2024 1 2".
        if min(map(len, cells)) < 10 or set(map(itemgetter(4), cells)) != {"-"}:
            return None
        joined = "".join(cells)
        offsets = joined.count("Z") + joined.count("+") + joined.count("-") - 2 * len(cells)
        if offsets not in (0, len(cells)):
            return None
        return pd.to_datetime(cells, format="ISO8601", utc=offsets > 0, cache=False)
    except (TypeError, ValueError):
        return None


def _day_comes_first(texts: np.ndarray, options: ReadOptions, complain: Complaint) -> bool:
    """Work out from the dates whether the day or the month comes first, and refuse them if they leave a doubt."""
    if options.dayfirst is not None:
        return options.dayfirst
    matches = [None if _YEAR_FIRST.search(text) else _YEAR_LAST.search(text) for text in texts]
    parts = np.array([(int(m["first"]), int(m["second"]), len(m["year"])) if m else (0, 0, 4) for m in matches])
    first, second, year_digits = parts.reshape(-1, 3).T
    remedy = (
        f"Set {options.prefix}.dayfirst=true if the day comes first, or {options.prefix}.dayfirst=false "
        "if the month does."
    )
    if (first > 12).any() and (second > 12).any():
        raise complain(second > 12, "has the month first, while other rows have the day first", "Use one order.")
    if (second > 12).any():
        return False
    if (year_digits == 2).any():  # 17/08/10 may also begin with its year
        remedy += f" If the year does, set {options.prefix}.time_format."
        raise complain(year_digits == 2, "does not show which number is the day, the month and the year", remedy)
    if not (first > 12).any() and (first != second).any():
        raise complain(first != second, "could have the day or the month first", remedy)
    return True


def _date_and_clock(text: str) -> tuple[re.Match[str] | None, re.Match[str] | None]:
    """Match the date in a text, and the time of day in what is left of it."""
    matches = (pattern.search(text) for pattern in _DATES)
    date = next(filter(None, matches), None)
    if date is None:
        return None, None
    rest = text[: date.start()] + text[date.end() :]
    return date, _CLOCK.fullmatch(rest.strip(" ,_").removeprefix("T"))


def _as_iso(text: str, dayfirst: bool) -> tuple[str, bool]:
    """A spelling rewritten as ISO 8601 (empty if it is no time), and whether it names its offset."""
    date, clock = _date_and_clock(text)
    if not date or not clock:
        return "", False
    if date.re is _YEAR_LAST:
        day = date["first" if dayfirst else "second"]
        month = date["second" if dayfirst else "first"]
    else:
        day = date["day"]
        month = date["month"]
    month = int(month if month.isdigit() else month_number(month))
    year = int(date["year"])
    if len(date["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # the POSIX rule
    hour = int(clock["hour"] or 0)
    if clock["half"] and hour <= 12:
        hour = hour % 12 + (12 if clock["half"][0] in "pP" else 0)
    zone = clock["offset"] or ("Z" if clock["utc"] else "")
    second = (clock["second"] or "00").replace(",", ".")
    return f"{year:04}-{month:02}-{int(day):02}T{hour:02}:{clock['minute'] or '00'}:{second}{zone}", bool(zone)
