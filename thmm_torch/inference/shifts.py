"""Circular shifts of the exposure in time, which break its tie to behaviour and keep all else.

Rows are cut into blocks, each with one random lag: an animal's whole record, or a stretch of time through which
animals move together. A row takes the exposure of another row of its own animal; only many short tracks with no
animal named take each other's.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.data.timeline import Timeline
from thmm_torch.inference.exposure_structure import Cycle, centred, find_structure

# The fewest that can give a p-value of 0.05.
FEWEST_SHIFTS = 20
# A cycle's coherence or the animals' correlation under this is let go, if keeping it would leave too few shifts.
_WEAK = 0.3
_FEWEST_LAGS = 5  # of the usual block; with fewer, much of every draw is the data themselves
_MOST_ENUMERATED = 100_000  # sets of lags that are dealt without repeats; among more, random ones seldom repeat
_EXPOSED_QUANTILE = 0.75
_SHORTEST_BLOCK = 1 / 3  # of the usual animal's record
# Tracks under this many rows, with no animal named, are taken as pieces of a few records, and joined.
_SHORT_TRACK_ROWS = 50
_FEWEST_JOINED = 2 * FEWEST_SHIFTS  # tracks, since there is then one shift for each


@dataclass(frozen=True, eq=False)
class ShiftPlan:
    """How the exposure is to be shifted. Arrays are over the rows that move, animal by animal and in order of time."""

    size: int  # of the whole data
    rows: np.ndarray  # positions in the whole data
    unit: np.ndarray  # the animal
    block: np.ndarray
    position: np.ndarray  # within the block
    slot: np.ndarray  # the time of day, or 0 if that is not kept
    is_exposed: np.ndarray  # among the animal's most exposed quarter
    cycle: Cycle | None
    together: bool
    joined: np.ndarray | None  # where short tracks were joined into one record, each row's track
    within_share: float  # of the exposure's variance, the part that lies within animals, which is all that shifts use

    @classmethod
    def of(cls, strength: np.ndarray, is_shifted: np.ndarray, timeline: Timeline, alpha: float) -> "ShiftPlan":
        """Plan the shifts. `strength` [rows] rises with the exposure, and `is_shifted` [rows] marks the rows to
        shift.
        """
        rows = timeline.sequence[is_shifted[timeline.sequence]]
        unit = pd.factorize(timeline.animal[rows])[0]
        tick = timeline.tick[rows]
        ranks = pd.Series(strength[rows]).rank(pct=True).to_numpy()
        z = centred(ranks, unit)
        cycle, shared = find_structure(z, unit, tick, timeline.step_seconds)
        usual_rows = np.median(timeline.rows_of_animal[timeline.animal])
        are_pieces = timeline.column is None and usual_rows < _SHORT_TRACK_ROWS
        joined = unit if are_pieces and unit.max() + 1 >= _FEWEST_JOINED else None
        if joined is not None:
            unit = np.zeros_like(unit)
            shared = 0.0
            z = ranks - ranks.mean()
        by_unit = pd.Series(ranks).groupby(unit)
        is_exposed = (by_unit.rank(method="max", pct=True) > _EXPOSED_QUANTILE) & (ranks > by_unit.transform("min"))
        share = float(z.var() / ranks.var()) if ranks.var() else 0.0

        def plan(cycle: Cycle | None, together: bool) -> "ShiftPlan":
            block, position = _shared_blocks(unit, tick) if together else (unit, _rank_within(unit))
            slot = cycle.slot(tick) if cycle else np.zeros_like(tick)
            arrays = rows, unit, block, position, slot, is_exposed.to_numpy()
            return cls(len(strength), *arrays, cycle, together, joined, share)

        strictest = plan(cycle, shared > 0)
        if strictest.is_enough(alpha) and np.median(strictest._lags) >= _FEWEST_LAGS:
            return strictest
        return plan(cycle if cycle and cycle.coherence >= _WEAK else None, shared >= _WEAK)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each block, as [blocks]."""
        return pd.Series(self.position).groupby(self.block).max().to_numpy() + 1

    @cached_property
    def _lags(self) -> np.ndarray:
        """How many lags each block can take: its rows, its days, or its joined tracks, as [blocks]."""
        lags = self.lengths
        if self.cycle is not None:
            by_slot = pd.Series(self.position).groupby([self.block, self.slot]).nunique()
            lags = by_slot.groupby(level=0).median().to_numpy().astype(np.int64)
        return lags if self.joined is None else np.minimum(lags, self.joined.max() + 1)

    @cached_property
    def combinations(self) -> float:
        """Count the sets of lags, with that of no shift."""
        return _product(self._lags)

    @cached_property
    def piece(self) -> np.ndarray:
        """Each row's piece, which is one animal in one block."""
        return pd.factorize(self.unit * len(self.lengths) + self.block)[0]

    @cached_property
    def distinct(self) -> float:
        """Count roughly the shifts that clearly differ: a block's length over an exposure's, multiplied over blocks."""
        follows = np.append(False, self.is_exposed[:-1] & (np.diff(self.piece) == 0))
        exposed = np.bincount(self.block, self.is_exposed)
        episodes = np.bincount(self.block, self.is_exposed & ~follows)
        return _product(np.minimum(self.lengths * episodes / exposed.clip(min=1), self._lags).clip(min=1))

    def is_enough(self, alpha: float) -> bool:
        return self.distinct >= FEWEST_SHIFTS and self.combinations * alpha >= 1

    def _steps(self, seed: int, number: int) -> np.ndarray:
        """Draw each block's lag [blocks]. The data are the draw with no lag, so a few are dealt without repeats."""
        total = round(self.combinations)
        if total > _MOST_ENUMERATED:
            return np.random.default_rng([seed, number]).integers(self._lags)
        code = np.append(1 + np.random.default_rng(seed).permutation(total - 1), 0)[number % total]
        return code // (self._lags.cumprod() // self._lags) % self._lags

    def lags(self, seed: int, numbers: Iterable[int]) -> np.ndarray:
        """How many rows each block moves, in some of a seed's draws, as [draws, blocks]."""
        steps = np.stack([self._steps(seed, number) for number in numbers])
        return np.round(steps * self.lengths / self._lags).astype(np.int64)


def _product(counts: np.ndarray) -> float:
    return math.exp(min(np.log(counts).sum(), 100.0)) + 1e-6


def _rank_within(unit: np.ndarray) -> np.ndarray:
    return np.arange(len(unit)) - np.searchsorted(unit, unit)


def _shared_blocks(unit: np.ndarray, tick: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut time into stretches with about the same animals throughout, who then stay together when the lag wraps."""
    moment = np.unique(tick, return_inverse=True)[1]
    spans = pd.Series(moment).groupby(unit).agg(["min", "max"]).to_numpy() + np.array([0, 1])
    shortest = _SHORTEST_BLOCK * np.median(np.diff(spans))
    starts = [0]
    for boundary in np.unique(spans):
        if min(boundary - starts[-1], spans.max() - boundary) >= shortest:
            starts.append(boundary)
    block = np.searchsorted(starts, moment, side="right") - 1
    return block, moment - np.array(starts)[block]
