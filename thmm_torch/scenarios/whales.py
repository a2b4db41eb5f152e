"""Whales with home ranges, simulated by the minute, that take fright within a source's radius."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thmm_torch.options import check_flag, check_number
from thmm_torch.scenarios.traffic import Presence

# These define the made-up whales, and are no estimates for any species. First, the mean lengths of undisturbed bouts.
_FORAGING_MINUTES = 400
_TRAVEL_MINUTES = 150
_FORAGING_KMH = 1.5
_TRAVEL_KMH = 6.0
_FLIGHT_KMH = 7.0
# The standard deviation of a minute's turn, in radians.
_FORAGING_TURN = 0.45
_TRAVEL_TURN = 0.15
_SPEED_SD = 0.3  # of the log of a minute's speed
_MINUTES_AT_ONCE = 720  # for which random numbers are drawn together


class Lives(NamedTuple):
    """Where the whales are and what they do at the start of each minute. Each is [minutes, whales]."""

    place: np.ndarray
    forages: np.ndarray
    in_range: np.ndarray


@dataclass(frozen=True)
class Whales:
    """A whale forages or travels, and its travel bends towards its home.

    Args:
        respond_minutes: The mean time within a radius before a whale takes fright.
        once_chance: In place of that, the chance of a fright, decided once as a source comes in range.
        flees: Whether a frightened whale goes straight away until it is out of range. If not, it travels as usual.
        recovery_minutes: For how long, on average, it cannot forage after that. With None, a fright only starts an
            ordinary bout of travel, whatever the source.
        range_km: About how far a whale strays from its home.
    """

    respond_minutes: float = 8.0
    once_chance: float | None = None
    flees: bool = True
    recovery_minutes: float | None = 45.0
    range_km: float = 4.0

    def __post_init__(self) -> None:
        check_number("scenario.whales.respond_minutes", self.respond_minutes, 1, ends=True)
        check_flag("scenario.whales.flees", self.flees)
        check_number("scenario.whales.range_km", self.range_km, 1, ends=True)
        if self.once_chance is not None:
            check_number("scenario.whales.once_chance", self.once_chance, 0, 1, ends=True)
        if self.recovery_minutes is not None:
            check_number("scenario.whales.recovery_minutes", self.recovery_minutes, 0, ends=True)

    def live(self, homes: np.ndarray, sources: Presence, rng: np.random.Generator) -> Lives:
        """Follow a whale from each home. The random numbers that are drawn do not depend on the sources."""
        shape = len(sources.place), len(homes)
        lives = Lives(np.empty(shape, complex), np.empty(shape, bool), np.empty(shape, bool))
        pod = _Pod(self, homes, sources, rng)
        for minute in range(shape[0]):
            lives.place[minute] = pod.place
            forages, in_range = pod.advance(minute)
            lives.forages[minute] = forages
            lives.in_range[minute] = in_range
        return lives


class _Pod:
    """The whales as they are now. Arrays are [whales], or [slots, whales]."""

    def __init__(self, whales: Whales, homes: np.ndarray, sources: Presence, rng: np.random.Generator) -> None:
        self.whales = whales
        self.homes = homes
        self.rng = rng
        self.source_place = sources.place[..., None]
        self.squared_radius = sources.radius_km[..., None] ** 2
        self.recovery_minutes = sources.recovery_minutes
        # At range_km from home, this pull bends a traveller's path into a circle.
        self.pull = _TRAVEL_KMH / 60 / whales.range_km**2
        self.place = homes + whales.range_km / 2 * (rng.normal(size=(len(homes), 2)) @ [1, 1j])
        self.heading = np.exp(2j * np.pi * rng.random(len(homes)))
        self.is_hungry = rng.random(len(homes)) < _FORAGING_MINUTES / (_FORAGING_MINUTES + _TRAVEL_MINUTES)
        self.is_frightened = np.zeros(len(homes), bool)
        self.calm_from = np.zeros(len(homes))
        self.was_inside = np.zeros((sources.place.shape[1], len(homes)), bool)

    def advance(self, minute: int) -> tuple[np.ndarray, np.ndarray]:
        """Live one minute. Return who foraged in it, and who was within a radius."""
        now = minute % _MINUTES_AT_ONCE
        if now == 0:
            self._draw()
        self.is_hungry = (self.is_hungry | self.settles[now]) & self.stays[now]
        away = self.place - self.source_place[minute]
        squared_km = away.real * away.real + away.imag * away.imag
        inside = squared_km < self.squared_radius[minute]
        in_range = np.logical_or.reduce(inside)
        meets = in_range if self.whales.once_chance is None else (inside & ~self.was_inside).any(0)
        self.was_inside = inside
        takes_fright = meets & self.is_jumpy[now]
        self.is_frightened = (self.is_frightened & in_range) | takes_fright
        frightened = self.is_frightened.nonzero()[0]
        if len(frightened):
            slot = (self.squared_radius[minute] / squared_km[:, frightened]).argmax(0)
            if self.whales.recovery_minutes is None:
                self.is_hungry &= ~takes_fright
            else:
                recovery = self.recovery_minutes[minute, slot] * self.slowness[now, frightened]
                self.calm_from[frightened] = minute + 1 + recovery
        forages = self.is_hungry & (self.calm_from <= minute)
        homing = self.heading * self.travel_turn[now] + self.pull * (self.homes - self.place)
        self.heading = np.where(forages, self.heading * self.foraging_turn[now], homing / np.abs(homing))
        km = np.where(forages, self.foraging_km[now], self.travel_km[now])
        if len(frightened) and self.whales.flees:
            self.heading[frightened] = away[slot, frightened] / np.sqrt(squared_km[slot, frightened])
            km[frightened] = _FLIGHT_KMH / 60
        self.place = self.place + km * self.heading
        return forages, in_range

    def _draw(self) -> None:
        """Draw the random numbers [minutes, whales] of the coming minutes."""
        shape = _MINUTES_AT_ONCE, len(self.homes)
        mood = self.rng.random(shape)
        self.settles = mood < 1 / _TRAVEL_MINUTES
        self.stays = mood < 1 - 1 / _FORAGING_MINUTES
        chance = 1 / self.whales.respond_minutes if self.whales.once_chance is None else self.whales.once_chance
        self.is_jumpy = self.rng.random(shape) < chance
        self.slowness = self.rng.exponential(size=shape)
        turn = self.rng.normal(size=shape)
        self.foraging_turn = np.exp(1j * _FORAGING_TURN * turn)
        self.travel_turn = np.exp(1j * _TRAVEL_TURN * turn)
        pace = self.rng.lognormal(-(_SPEED_SD**2) / 2, _SPEED_SD, shape) / 60
        self.foraging_km = _FORAGING_KMH * pace
        self.travel_km = _TRAVEL_KMH * pace
