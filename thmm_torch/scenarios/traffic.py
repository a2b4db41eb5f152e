"""A port's vessels and piling, with the true radius of each. A place is x + iy in km, and a time is in minutes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry import Sources
from thmm_torch.options import check_number
from thmm_torch.scenarios.designs import KM_A_NAUTICAL_MILE, MINUTES_A_DAY, clock_times

SHIPS = "ships"
PILING = "piling"
_HALF_PASSAGE_KM = 30.0
_REPORT_MINUTES = 10


@dataclass(frozen=True)
class Vessels:
    """One kind of vessel. Each makes one straight passage, either way, at a random time.

    Args:
        a_day: How many pass in a day.
        knots: The lowest and highest speed. Each vessel keeps one, drawn evenly between them.
        length: The same for their length, in metres.
        through: The middle of their route, in km east and north.
        course: The route's bearing, in degrees from north. None gives each vessel its own.
        spread_km: The standard deviation of a vessel's distance from the route.
    """

    a_day: float
    knots: Sequence[float] = (13.0, 13.0)
    length: Sequence[float] = (100.0, 100.0)
    through: Sequence[float] = (0.0, 0.0)
    course: float | None = 90.0
    spread_km: float = 0.0

    def __post_init__(self) -> None:
        check_number("A kind of vessel's a_day", self.a_day, 0, 1000, ends=True)
        check_number("A kind of vessel's spread_km", self.spread_km, 0, ends=True)
        if self.course is not None:
            check_number("A kind of vessel's course", self.course)
        _check_pair("A kind of vessel's knots", self.knots, 0)
        _check_pair("A kind of vessel's length", self.length, 0)
        _check_pair("A kind of vessel's through", self.through)

    def draw(self, days: float, rng: np.random.Generator, share: float = 1.0) -> pd.DataFrame:
        """Draw a row for each passage, with the time and place of its middle."""
        count = round(share * self.a_day * days)
        bearing = rng.uniform(0, 360, count) if self.course is None else self.course + 180 * rng.integers(2, size=count)
        direction = np.exp(1j * np.radians(90 - bearing))
        return pd.DataFrame({
            "minute": rng.uniform(0, days * MINUTES_A_DAY, count),
            "place": complex(*self.through) + 1j * direction * rng.normal(0, self.spread_km, count),
            "direction": direction,
            "sog": rng.uniform(min(self.knots), max(self.knots), count).round(1),
            "length": rng.uniform(min(self.length), max(self.length), count).round(1),
        })  # fmt: skip


@dataclass(frozen=True)
class Piling:
    """One site, which is worked once on some days, at a random hour.

    Args:
        place: In km east and north.
        radius_km: Its true radius.
        hours: The length of a bout.
        share_of_days: The share of days with a bout.
        recovery_minutes: As for the whales' response to ships.
    """

    place: Sequence[float] = (-5.0, 6.0)
    radius_km: float = 8.0
    hours: float = 4.0
    share_of_days: float = 0.7
    recovery_minutes: float = 120.0

    def __post_init__(self) -> None:
        _check_pair("scenario.piling.place", self.place)
        check_number("scenario.piling.radius_km", self.radius_km, 0, ends=True)
        check_number("scenario.piling.hours", self.hours, 0, 24)
        check_number("scenario.piling.share_of_days", self.share_of_days, 0, 1, ends=True)
        check_number("scenario.piling.recovery_minutes", self.recovery_minutes, 0, ends=True)

    def draw(self, days: float, rng: np.random.Generator) -> np.ndarray:
        """Draw the start and end [bouts, 2] of at least one bout."""
        day = np.sort(rng.permutation(math.ceil(days))[: max(round(self.share_of_days * days), 1)])
        start = day * MINUTES_A_DAY + np.floor(rng.uniform(0, MINUTES_A_DAY - 60 * self.hours, len(day)))
        return start[:, None] + [0, 60 * self.hours]


class Presence(NamedTuple):
    """The sources in each minute. Each is [minutes, most at once], and an empty slot has a radius of 0."""

    place: np.ndarray
    radius_km: np.ndarray
    recovery_minutes: np.ndarray


def draw_passages(
    fleet: Mapping[str, Vessels], days: float, rng: np.random.Generator, share: float = 1.0
) -> pd.DataFrame:
    parts = [vessels.draw(days, rng, share).assign(kind=kind) for kind, vessels in fleet.items()]
    return pd.concat(parts).sort_values("minute", ignore_index=True)


def ship_presence(passages: pd.DataFrame, radius_km: np.ndarray, recovery_minutes: float, minutes: int) -> Presence:
    """Put each passage in the first slot that is free for it."""
    half = _half_minutes(passages)
    first = np.ceil(passages["minute"].to_numpy() - half).clip(0, minutes).astype(int)
    stop = np.ceil(passages["minute"].to_numpy() + half).clip(0, minutes).astype(int)
    slots = np.zeros(len(passages), int)
    free_from = np.zeros(len(passages), int)
    for passage in np.argsort(first):
        slots[passage] = np.argmax(free_from <= first[passage])
        free_from[slots[passage]] = stop[passage]
    place = np.zeros((minutes, slots.max(initial=0) + 1), complex)
    radius = np.zeros(place.shape)
    for number, passage in enumerate(passages.itertuples()):
        there = np.arange(first[number], stop[number])
        place[there, slots[number]] = _along(passage, there)
        radius[there, slots[number]] = radius_km[number]
    return Presence(place, radius, np.full(place.shape, recovery_minutes))


def piling_presence(piling: Piling, bouts: np.ndarray, minutes: int) -> Presence:
    is_on = np.searchsorted(bouts.ravel(), np.arange(minutes), side="right")[:, None] % 2
    place = np.full(is_on.shape, complex(*piling.place))
    return Presence(place, piling.radius_km * is_on, np.full(is_on.shape, piling.recovery_minutes))


def ship_sources(passages: pd.DataFrame, minutes: int) -> Sources:
    """Make the reports that AIS would give."""
    voyages = []
    for passage, half in zip(passages.itertuples(), _half_minutes(passages), strict=True):
        reported = passage.minute + np.linspace(-half, half, math.ceil(2 * half / _REPORT_MINUTES) + 1)
        places = _along(passage, reported)
        voyages.append((clock_times(reported), np.column_stack([places.real, places.imag])))
    attributes = {name: passages[name].tolist() for name in ("kind", "sog", "length")}
    return Sources.on_plane(voyages=voyages, coverage=_coverage(minutes), name=SHIPS, attributes=attributes)


def piling_sources(piling: Piling, bouts: np.ndarray, minutes: int) -> Sources:
    return Sources.on_plane(points=[piling.place], on=clock_times(bouts), coverage=_coverage(minutes), name=PILING)


def _coverage(minutes: int) -> np.ndarray:
    return clock_times(np.array([0, minutes]))


def _half_minutes(passages: pd.DataFrame) -> np.ndarray:
    return _HALF_PASSAGE_KM / (passages["sog"].to_numpy() * KM_A_NAUTICAL_MILE / 60)


def _along(passage: Any, minutes: np.ndarray) -> np.ndarray:
    return passage.place + passage.direction * (minutes - passage.minute) * passage.sog * KM_A_NAUTICAL_MILE / 60


def _check_pair(name: str, pair: object, lowest: float = -math.inf) -> None:
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise InputError(f"{name} is {pair!r}; give two numbers.")
    for value in pair:
        check_number(name, value, lowest)
