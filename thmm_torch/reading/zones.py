"""What a header says about the zone of its times."""

import re
import zoneinfo
from functools import cache

from thmm_torch.reading.names import letters

BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_NO_ZONE = re.compile(r"(yy|mm|dd|hh|ss|ymd|dmy|mdy|hms)*|iso(8601)?")  # a format in brackets, such as (dd/mm/yyyy)
# R turns the sign and the colon of GMT-04:00 into dots.
_OFFSET = re.compile(
    r"(?:utc|gmt)(?:\s*(?P<sign>[+\N{MINUS SIGN}-])\s*|[._](?=\d\d[._]\d\d))(\d\d?)[:._]?(\d\d)?", re.I
)
# Hours ahead of UTC, for abbreviations with one meaning.
_HOURS_AHEAD = {
    **{"HST": -10, "AKST": -9, "AKDT": -8, "PDT": -7, "MDT": -6, "EDT": -4, "ADT": -3, "NDT": -2.5, "BRT": -3},
    **{"WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
# These stand for several zones, or for one that changes its clocks.
_AMBIGUOUS = (
    *("EST", "CST", "CDT", "MST", "PST", "AST", "NST", "BST", "IST", "GST", "SST", "LST", "WET", "ART", "CLT", "WGT"),
    *("ET", "CT", "MT", "PT", "LT", "AKT", "AET", "NZT"),
)
_ALSO_WORDS = ("west", "cat", "eat", "wet", "art", "et", "ct", "mt", "pt", "lt")  # they count only in capitals
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_TIME_WORDS = re.compile("timestamp|date|time", re.IGNORECASE)
_NOT_PLACES = {"utc", "gmt", "uct", "zulu", "universal", "greenwich"}


def abbreviation(header: str) -> str | None:
    """Find the zone in a header such as `DateTime_AKST` or `Time (CET)`."""
    for word in reversed(_words(header)):
        if word.upper() in (*_HOURS_AHEAD, *_AMBIGUOUS) and (word.isupper() or word.lower() not in _ALSO_WORDS):
            return word
    return None


def names_a_place(header: str) -> bool:
    """Say whether a header has a word from the names of zones, as `DateTime_Alaska` does."""
    words = {word.lower() for word in _words(header) if len(word) > 3} - _NOT_PLACES
    return bool(words) and not words.isdisjoint(_places())


def is_zone(cell: str, header: str) -> bool:
    """Whether a cell names a time zone, as Europe/Oslo or UTC+2 does. For ART, the header must say so."""
    if "/" in cell:
        return all(part in _places() for part in cell.lower().split("/"))
    is_plain = cell in _HOURS_AHEAD and cell.lower() not in _ALSO_WORDS
    is_announced = bool(re.search("zone|tz|offset", letters(header))) and (
        cell in (*_HOURS_AHEAD, *_AMBIGUOUS) or re.fullmatch(r"[+-]\d\d:?\d\d", cell) is not None
    )
    return is_plain or is_announced or _OFFSET.fullmatch(cell) is not None


@cache
def _places() -> set[str]:
    return {part.lower() for zone in zoneinfo.available_timezones() for part in zone.split("/")}


def _words(header: str) -> list[str]:
    return _WORD.findall(_TIME_WORDS.sub(" ", header))


def without_zone(header: str) -> str:
    """Take off the brackets, an offset and an abbreviation."""
    if word := abbreviation(header):
        before, _, after = header.rpartition(word)
        header = before + after
    return _OFFSET.sub("", BRACKETS.sub("", header))


def zone_kind(header: str) -> str:
    """Return "utc", "local", or "" if the header does not say."""
    offset = _OFFSET.search(header)
    is_shifted = offset is not None and bool(int(offset[2]) or int(offset[3] or 0))
    if is_shifted or abbreviation(header) or re.search("local|lmt", letters(header)):
        return "local"
    if re.search(r"(?<![a-z])(utc|gmt|Utc|Gmt)|UTC|GMT|Utc|(utc|gmt)(?![a-z])", header):  # not `outcome`
        return "utc"
    # Anything else in brackets may well be a zone, as in `Time (Alaska)`.
    return "" if all(_NO_ZONE.fullmatch(letters(part)) for part in BRACKETS.findall(header)) else "local"


def fixed_zone(header: str) -> str | None:
    """Return a zone such as UTC-09:00, if the header's offset or abbreviation leaves no doubt of it."""
    if (offset := _OFFSET.search(header)) and offset["sign"]:
        minutes = (60 * int(offset[2]) + int(offset[3] or 0)) * (1 if offset["sign"] == "+" else -1)
    else:
        minutes = round(60 * _HOURS_AHEAD.get((abbreviation(header) or "").upper(), 0))
    if not 0 < abs(minutes) <= 14 * 60:
        return None
    return f"UTC{'+' if minutes > 0 else '-'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
