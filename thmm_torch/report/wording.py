"""Numbers and exposures in words."""

import re

import numpy as np

from thmm_torch.data.threshold import Threshold

_UNITS = {"km": "km", "m": "m", "nm": "NM", "db": "dB"}
_HOURS_A_DAY = 24


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits, without an exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{value:#.{digits}g}".rstrip(".")


def distinct_numbers(*values: float) -> list[str]:
    """With three significant digits, or as many more as tell the values apart."""
    known = {value for value in values if not np.isnan(value)}
    digits = next((d for d in range(3, 8) if len({number(value, d) for value in known}) == len(known)), 8)
    return [number(value, digits) for value in values]


def at_exposure(threshold: Threshold, value: str) -> str:
    """ "within 3.1 km" where the column's name ends in a unit, and else "when range is below 3.1"."""
    ending = re.search(r"[\W_]([a-z]+)\W*$", threshold.column.lower())
    if unit := _UNITS.get(ending[1] if ending else ""):
        return f"{'within' if threshold.is_distance else 'above'} {value} {unit}"
    return f"when {threshold.column} is {threshold.disturbed} {value}"


def lasting(rows: tuple[float, float, float], step_seconds: float | None) -> str:
    """A duration and its limits, in the unit that suits it."""
    unit, factor = "rows", 1.0
    if step_seconds:
        hours = step_seconds / 3600
        unit, factor = ("minutes", hours * 60) if rows[0] * hours < 2 and hours < 1 else ("hours", hours)
        unit, factor = ("days", hours / _HOURS_A_DAY) if rows[0] * hours > 3 * _HOURS_A_DAY else (unit, factor)
    estimate, lower, upper = (f"{value * factor:.3g}" for value in rows)
    return f"about {estimate} {unit.removesuffix('s') if estimate == '1' else unit} ({lower} to {upper})"
