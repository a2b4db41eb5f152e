"""Animals that move by their steps and turns, and whose next state depends on where those have taken them.

A place is a complex number, x + iy in km from the middle of the range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Given the regimes and states of some steps, it draws their lengths and turns.
Moves = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_STEPS_AT_ONCE = 96  # drawn in a round: more saves rounds, and wastes the steps after a change of state
_WAVES = 12  # in the ground: more makes it nearer to Gaussian, and slower


class Paths(NamedTuple):
    """Where the animals are and what they do at the start of each step. Each is [animals, steps]."""

    place: np.ndarray
    regime: np.ndarray
    state: np.ndarray


@dataclass(frozen=True, eq=False)
class Ground:
    """A smooth random surface, which is a sum of plane waves. It shifts the log odds of changing state."""

    waves: np.ndarray  # [waves] complex, in radians a km
    phases: np.ndarray  # [waves]
    sd: float

    @classmethod
    def draw(cls, sd: float, patch_km: float, rng: np.random.Generator) -> "Ground":
        count = _WAVES if sd else 0
        return cls(rng.normal(0, 1 / patch_km, (count, 2)) @ [1, 1j], rng.uniform(0, 2 * np.pi, count), sd)

    def at(self, places: np.ndarray) -> np.ndarray:
        phases = (places[..., None] * self.waves.conj()).real + self.phases
        return self.sd * np.sqrt(2 / _WAVES) * np.cos(phases).sum(-1)


@dataclass(frozen=True, eq=False)
class Walk:
    """Animals that walk in a circular range. One that has stepped out turns back, as light does at a mirror."""

    matrices: np.ndarray  # [2, N, N] by regime
    moves: Moves
    sources: np.ndarray  # [steps, most at once] their places, which are infinite where there are fewer
    threshold_km: float
    range_km: float
    ground: Ground

    def paths(self, animals: int, rng: np.random.Generator) -> Paths:
        """Simulate the animals' paths.

        Each round takes every animal many steps on, and keeps those up to its first change of state or course.
        """
        steps = len(self.sources)
        shape = animals, steps + _STEPS_AT_ONCE
        place = np.zeros(shape, complex)
        heading = np.zeros(shape)
        regime = np.zeros(shape, np.int64)
        state = np.zeros(shape, np.int64)
        place[:, 0] = scattered(animals, self.range_km, rng)
        heading[:, 0] = rng.uniform(-np.pi, np.pi, animals)
        reached = np.zeros(animals, np.int64)
        regime[:, 0] = self._is_disturbed(place[:, 0], reached)
        state[:, 0] = rng.integers(self.matrices.shape[1], size=animals)
        while len(moving := np.flatnonzero(reached < steps - 1)):
            now = moving[:, None], reached[moving, None]
            ahead = now[0], now[1] + np.arange(1, _STEPS_AT_ONCE + 1)
            lengths, turns = self.moves(*(x[now].repeat(_STEPS_AT_ONCE, axis=1) for x in (regime, state)))
            headings = heading[now] + turns.cumsum(1)
            directions = np.exp(1j * headings)
            places = place[now] + (lengths * directions).cumsum(1)
            turns_back = (np.abs(places) > self.range_km) & ((places * directions.conj()).real > 0)
            headings[turns_back] = np.pi + 2 * np.angle(places[turns_back]) - headings[turns_back]
            regimes = self._is_disturbed(places, ahead[1].clip(max=steps - 1)).astype(np.int64)
            states = self._next_states(state[now], regimes, places, rng)
            place[ahead] = places
            heading[ahead] = headings
            regime[ahead] = regimes
            state[ahead] = states
            is_last = turns_back | (regimes != regime[now]) | (states != state[now])
            is_last[:, -1] = True
            reached[moving] += is_last.argmax(1) + 1
        return Paths(place[:, :steps], regime[:, :steps], state[:, :steps])

    def _is_disturbed(self, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return (np.abs(self.sources[steps] - places[..., None]) < self.threshold_km).any(-1)

    def _next_states(
        self, before: np.ndarray, regimes: np.ndarray, places: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the next states. High ground favours moves to later states, and low ground moves to earlier ones."""
        odds = self.matrices[regimes, before]  # [animals, steps, N]
        if self.ground.sd:
            upwards = np.sign(np.arange(odds.shape[-1]) - before[..., None])
            odds = odds * np.exp(upwards * self.ground.at(places)[..., None])
        cumulative = odds.cumsum(-1)
        return (cumulative[..., :-1] <= rng.random((*places.shape, 1)) * cumulative[..., -1:]).sum(-1)


def scattered(count: int, radius_km: float, rng: np.random.Generator) -> np.ndarray:
    """Draw places evenly over a circle."""
    return radius_km * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
