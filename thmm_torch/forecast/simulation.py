"""The fitted animals, set moving. Plans, stretches of tracking and lives are one batch [plans, stretches, lives].

Lives differ in their random numbers, and some in their parameters. All plans share both.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.forecast.chain import Chain
from thmm_torch.forecast.ground import Land, as_places, as_tensor, dot, unit
from thmm_torch.forecast.movement import QUANTILES, TERMS, Headings
from thmm_torch.forecast.nearby import Nearby
from thmm_torch.forecast.senses import Sense
from thmm_torch.forecast.switching import Memory
from thmm_torch.forecast.tagged import Tagged

_TURN_CLASSES = 256  # of concentration, and of chance, in the table of turns
_DETOURS = (1, -1, 2, -2, 3)  # sixths of a circle by which a step that meets land is turned, in the order tried
_LOOKS_FOR_LAND = 4


class Schedule(NamedTuple):
    """One sense's sources under all plans, sorted by step. A slot is a plan and a stretch."""

    sense: Sense
    nearby: Nearby
    first: np.ndarray  # [steps + 1] each step's first pair
    maps: Tensor | None  # [2, maps, cells]


class Outcome(NamedTuple):
    """What a simulation found. All fields but the first two are of the lives that were followed."""

    baseline: np.ndarray  # [N] the shares of time with no exposure
    change: np.ndarray  # [plans, lives, N] in each state's share of time, against no exposure
    place: np.ndarray  # [steps, plans, stretches, followed] complex
    fright: np.ndarray  # [steps, plans, stretches, followed]
    state: np.ndarray  # [steps, plans, stretches, followed]
    row_change: np.ndarray  # [steps, plans, stretches, followed, N] in rows

    def of_first_plan(self) -> "Outcome":
        """Keep only the lives that were followed under it."""
        paths = (values[:, :1].copy() for values in self[2:])
        return Outcome(self.baseline, self.change[:1, : self.place.shape[-1]], *paths)


@dataclass(frozen=True, eq=False)
class Herd:
    """The simulated animals of a fit: their chain, their movement and their ground."""

    tagged: Tagged
    chain: Chain
    relaxation_rows: float
    headings: Headings  # by draw
    step_km: np.ndarray  # [2, N, QUANTILES]
    draw: np.ndarray  # [lives] the parameters of each
    land: Land | None
    keeps_off_land: bool

    def live(self, schedules: list[Schedule], plans: int, followed: int, seed: int) -> Outcome:
        """Step through the rows, and keep the paths of the first `followed` lives, which the others do not alter."""
        device = self.chain.gamma.device
        shape = plans, self.tagged.row.shape[1], len(self.draw)
        draw = torch.from_numpy(self.draw).to(device)
        walk = _Walk(self, device)
        senses = [schedule.sense.for_lives(draw) for schedule in schedules]
        place = as_tensor(self.tagged.start, device)[:, None, :, None].expand(2, *shape).contiguous()
        memory = Memory([sense.duration for sense in senses], self.relaxation_rows, place[0])
        move = torch.zeros_like(place)
        state = torch.zeros(shape, dtype=torch.int64, device=device)
        total = place.new_zeros(*shape, self.step_km.shape[1])
        streams = [(np.random.default_rng([seed, k]), lives) for k, lives in enumerate((followed, shape[2] - followed))]
        kept = []
        for step in range(len(self.tagged.row)):
            uniforms = [rng.random((4, shape[1], lives), np.float32) for rng, lives in streams]
            chance = torch.from_numpy(np.concatenate(uniforms, -1)).to(device)
            hazards = []
            away = torch.zeros_like(place)
            for schedule, sense in zip(schedules, senses, strict=True):
                nearby = schedule.nearby.select(slice(*schedule.first[step : step + 2]))
                maps = None if schedule.maps is None else (self.tagged.grid, schedule.maps)
                hazard, push = sense.feel(nearby, place.flatten(1, 2), move.flatten(1, 2), maps, self.land)
                hazards.append(hazard.view(shape))
                away += push.view_as(place)
            mood = memory.next_row(hazards)
            chances, change = self.chain.step(step, draw, state, mood)
            total += change
            state = (chances.cumsum(-1)[..., :-1] < chance[0, ..., None]).sum(-1)
            kept.append([x[..., :followed].clone() for x in (place, mood.fright, state, change.movedim(-1, 0))])
            move = walk.step(place, unit(move), unit(away), mood.fright, state, chance[1:])
            place = place + move
        places, frights, paths, changes = (torch.stack(values) for values in zip(*kept, strict=True))
        return Outcome(
            self.chain.future_and_shares[1][0].cpu().numpy(),
            total.sum(1).cpu().numpy() / self.tagged.is_real.sum(),
            as_places(places.transpose(0, 1)),
            frights.cpu().numpy(),
            paths.cpu().numpy(),
            changes.movedim(1, -1).cpu().numpy(),
        )


class _Walk:
    """The model of `movement.py`, as tensors for each life."""

    def __init__(self, herd: Herd, device: torch.device) -> None:
        def on_device(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values.astype(np.float32)).to(device)

        animal = herd.tagged.animal[herd.tagged.row[0]]
        self.states = herd.step_km.shape[1]
        self.coefficients = on_device(herd.headings.coefficients.reshape(-1, TERMS).T)  # [TERMS, draws * N]
        self.first_line = torch.from_numpy(herd.draw * self.states).to(device)
        self.centre = as_tensor(herd.headings.centre[herd.draw][:, animal].T, device)[:, None]
        self.pull = on_device(herd.headings.pull[herd.draw][:, animal].T)
        self.step_km = on_device(herd.step_km.ravel())
        self.turns = as_tensor(np.exp(1j * _turn_table()).ravel(), device)
        self.detours = as_tensor(np.exp(1j * math.pi / 3 * np.array(_DETOURS)), device)
        self.land = herd.land if herd.keeps_off_land else None

    def step(self, place: Tensor, last: Tensor, away: Tensor, fright: Tensor, state: Tensor, chance: Tensor) -> Tensor:
        """Draw the moves [2, plans, stretches, lives], given three uniform numbers for each stretch and life."""
        coefficients = _look_up(self.coefficients, self.first_line + state)
        persistence, homing = torch.lerp(coefficients[:2], coefficients[2:4], fright)
        vector = persistence * last + (homing * self.pull) * (self.centre - place) + (fright * coefficients[4]) * away
        vector[0] += 1e-6  # with nothing to go by, any direction will do
        kappa = dot(vector, vector).sqrt()
        spread = (kappa / (1 + kappa) * _TURN_CLASSES).long().clamp(max=_TURN_CLASSES - 1)
        turn = _look_up(self.turns, spread * _TURN_CLASSES + (chance[0] * _TURN_CLASSES).long())
        kind = (chance[1] < fright) * self.states + state
        km = self.step_km.take(kind * QUANTILES + (chance[2] * QUANTILES).long())
        move = _turned(vector, turn) * (km / (kappa + 1e-20))
        return self._off_the_land(place, move, self.land) if self.land else move

    def _off_the_land(self, place: Tensor, move: Tensor, land: Land) -> Tensor:
        """Turn each move that meets land as little as clears it. An animal with no way out stays."""
        moves = move.flatten(1)
        stuck = land.crossed(place, move, _LOOKS_FOR_LAND).flatten().nonzero()[:, 0]
        others = _turned(moves[:, stuck, None], self.detours[:, None])  # [2, stuck, detours]
        is_clear = ~land.crossed(place.flatten(1)[:, stuck, None], others, _LOOKS_FOR_LAND)
        is_first = is_clear & (is_clear.cumsum(1) == 1)
        return moves.index_copy(1, stuck, (others * is_first).sum(2)).view_as(move)


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    """Take columns [...] of a table [K, columns], to [K, ...]."""
    return torch.stack([line.take(index) for line in table])


def _turned(vector: Tensor, turn: Tensor) -> Tensor:
    return torch.stack([vector[0] * turn[0] - vector[1] * turn[1], vector[0] * turn[1] + vector[1] * turn[0]])


@cache
def _turn_table() -> np.ndarray:
    """Tabulate von Mises quantiles, by kappa / (1 + kappa) and by chance.

    Drawing by quantile lets plans share their random numbers, which rejection sampling would not.
    """
    middles = (np.arange(_TURN_CLASSES) + 0.5) / _TURN_CLASSES
    edges = np.linspace(-np.pi, np.pi, 2049)
    densities = np.exp(np.outer(middles / (1 - middles), np.cos((edges[1:] + edges[:-1]) / 2) - 1))
    return np.stack([np.interp(middles, np.append(0, own.cumsum()) / own.sum(), edges) for own in densities])
