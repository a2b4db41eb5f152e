"""Numbers, units, lists and durations in words."""

from typing import NamedTuple

import numpy as np

HOURS_A_DAY = 24
Estimate = tuple[float, float, float]  # with its lower and upper limits
# A unit of time serves from two of it, and days from three: "90 minutes" and "60 hours" are easy to picture.
_TIMES = (("days", 86_400, 3), ("hours", 3600, 2), ("minutes", 60, 2))
_MOST_METRES = 10_000


def number(value: float, digits: int = 3) -> str:
    """Write so many significant digits, without an exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:#.{digits}g}".rstrip(".")


def distinct_numbers(*values: float, digits: int = 3) -> list[str]:
    """Write so many significant digits, or as many more as tell the values apart."""
    known = {value for value in values if not np.isnan(value)}
    enough = next((d for d in range(digits, 8) if len({number(value, d) for value in known}) == len(known)), 8)
    return [number(value, enough) for value in values]


def confidence_interval(lower: str, upper: str) -> str:
    return f"95% confidence interval {lower} to {upper}"


class Unit(NamedTuple):
    """The unit in which a quantity is shown. It has no name if the data's own is unknown."""

    name: str = ""
    factor: float = 1.0  # from the data's values

    @classmethod
    def suiting(cls, size: float, name: str | None, factor: float = 1.0) -> "Unit":
        """Choose between km and m, for a size that `factor` turns into the unit `name`. Other units stay."""
        if name == "km" and size * factor < 1:
            return cls("m", factor * 1000)
        if name == "m" and size * factor >= _MOST_METRES:
            return cls("km", factor / 1000)
        return cls(name or "", factor)

    @classmethod
    def of_time(cls, seconds: float) -> "Unit":
        """Choose the unit that suits a duration, for values in seconds."""
        name, size, _ = next((unit for unit in _TIMES if seconds >= unit[1] * unit[2]), ("seconds", 1, 0))
        return cls(name, 1 / size)

    def amount(self, value: float, digits: int = 3) -> str:
        return f"{number(value * self.factor, digits)} {self.name}".rstrip()

    def numbers(self, *values: float, digits: int = 3) -> list[str]:
        return distinct_numbers(*(value * self.factor for value in values), digits=digits)

    def with_interval(self, estimate: float, lower: float, upper: float, digits: int = 3) -> str:
        """Write an amount, with its confidence interval if it has one."""
        middle, *ends = self.numbers(estimate, lower, upper, digits=digits)
        amount = f"{middle} {self.name}".rstrip()
        return amount if np.isnan([lower, upper]).any() else f"{amount} ({confidence_interval(*ends)})"

    def heading(self, quantity: str) -> str:
        """Name an axis or a column."""
        return f"{quantity} ({self.name})" if self.name else quantity


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def percent(share: float) -> str:
    """Write a whole percentage, or one decimal near 0 and 100, where it matters."""
    return f"{share:.0%}" if 0.02 <= share <= 0.98 else f"{share:.1%}".replace(".0%", "%")


def duration(seconds: float) -> str:
    """Write a time step briefly."""
    if seconds < 60:
        return f"{seconds:.3g} s"
    return f"{seconds / 3600:.3g} h" if seconds >= 3600 else f"{seconds / 60:.3g} min"


def lasting(rows: float, step_seconds: float | None, like: float | None = None) -> tuple[str, str]:
    """Write a number of rows as a time and its unit. The unit suits `like` rows, or else these."""
    unit = Unit("time steps")
    if step_seconds:
        unit = Unit.of_time((rows if like is None else like) * step_seconds)
        rows *= step_seconds
    amount = f"{rows * unit.factor:.3g}"
    return amount, unit.name.removesuffix("s") if amount == "1" else unit.name
