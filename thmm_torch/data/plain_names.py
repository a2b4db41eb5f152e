"""Columns and their values, as a reader who has never seen the table would call them."""

import re

from thmm_torch.reading.names import name_key

_UNITS = {"km": "km", "m": "m", "nm": "NM", "db": "dB", "knots": "knots"}
_ENDING = re.compile(r"[\W_]+([a-z]+)\W*$", re.IGNORECASE)
_USUAL = {
    "step": "step length",
    "angle": "turning angle",
    "maxdep": "maximum depth",
    "dtoshore": "distance to shore",
    "closest": "closest approach",
    "sog": "speed",
    "speedoverground": "speed",
    "sourceheading": "heading from the source",
}
_NO_LAND = dict.fromkeys(("1", "true"), "with no land in between")
_NO_LAND |= dict.fromkeys(("0", "false"), "with land in between")

_VESSEL_TYPE_COLUMNS = ("vesseltype", "shiptype", "typeofship", "shipandcargotype", "aisshiptype", "aistype")
# The ship types of AIS, from Recommendation ITU-R M.1371. A code's second digit mostly tells of the cargo's hazard.
_VESSEL_TYPES = {
    "vessels of unknown type": [0],
    "ground-effect craft": range(20, 30),
    "fishing vessels": [30],
    "towing vessels": [31, 32],
    "dredgers": [33],
    "diving vessels": [34],
    "military vessels": [35],
    "sailing vessels": [36],
    "pleasure craft": [37],
    "high-speed craft": range(40, 50),
    "pilot vessels": [50],
    "search and rescue vessels": [51],
    "tugs": [52],
    "port tenders": [53],
    "anti-pollution vessels": [54],
    "law enforcement vessels": [55],
    "medical transports": [58],
    "passenger ships": range(60, 70),
    "cargo ships": range(70, 80),
    "tankers": range(80, 90),
    "other vessels": range(90, 100),
}
_TYPE_OF_CODE = {str(code): name for name, codes in _VESSEL_TYPES.items() for code in codes}


def unit_of(column: str) -> str | None:
    """Return the unit that a column's name ends in, if it does."""
    ending = _ENDING.search(column)
    return _UNITS.get(ending[1].lower()) if ending else None


def plain_name(column: str) -> str:
    """Write a column's name as words, without its unit: `VesselType` is "vessel type", and `noise_db` is "noise"."""
    stem = _ENDING.sub("", column) if unit_of(column) else column
    if name_key(stem) in _USUAL:
        return _USUAL[name_key(stem)]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[^\W_])[_.]+(?=[^\W_])", " ", stem)
    return " ".join(word.lower() if word.istitle() else word for word in spaced.split()) or column


def holds_vessel_types(column: str) -> bool:
    return name_key(column).removeprefix("closest") in _VESSEL_TYPE_COLUMNS


def vessel_type(code: str) -> str:
    """Name the class of vessels that an AIS code belongs to. A type that is already in words stays as it is."""
    if not code.isdecimal():
        return code
    return _TYPE_OF_CODE.get(code, f"vessels of type {code}")


def level_name(column: str, level: str) -> str:
    """Name one value of a column. An AIS code keeps its number unless it is the first of its class."""
    if not holds_vessel_types(column):
        return level
    name = vessel_type(level)
    return f"{name} of type {level}" if level in _TYPE_OF_CODE and int(level) != _VESSEL_TYPES[name][0] else name


def group_phrase(by: str, *groups: str) -> str:
    """Say where these values of the column `by` hold, as in "for tugs" or "where side is east"."""
    if name_key(by).removeprefix("closest") == "noland" and all(group.lower() in _NO_LAND for group in groups):
        return " or ".join(_NO_LAND[group.lower()] for group in groups)
    if holds_vessel_types(by):
        return f"for {' or '.join(level_name(by, group) for group in groups)}"
    if by in ("source", "closest_source"):
        return f"for {' or '.join(groups)}"
    subject = plain_name(by)
    if by.startswith("closest_"):
        subject = f"the nearest source's {plain_name(by.removeprefix('closest_'))}"
    return f"where {subject} is {' or '.join(groups)}"
