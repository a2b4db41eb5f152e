"""Exchanges of the exposure between trials, each of which has its own source.

A trial is a set of tracks that overlap in time. Its animals take the exposures of one other trial together, at the
same time since its start. So neither a flock that moves as one nor the course of a trial can pass for a response.

A lively flock may keep its pursuer further off throughout. So where the exposure varies within trials, only its course
is exchanged: each animal keeps its own values, and has them in the order of the other trial's.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.data.timeline import Timeline

FEWEST_TRIALS = 4  # they have 24 orders, and three have too few for a p-value of 0.05
_TRIALS_A_STRATUM = 5  # the fewest in a set of like length: smaller sets match better, and have fewer orders
_MOST_ENUMERATED = 100_000  # orders that are dealt without repeats; among more, random ones seldom repeat
_LEAST_WITHIN_SHARE = 0.25  # of the exposure's variance; with less, each trial has in effect one dose


@dataclass(frozen=True, eq=False)
class TrialPlan:
    """How the exposure is to be exchanged. Arrays are over the rows that move, in order of trial, animal and time."""

    size: int  # of the whole data
    rows: np.ndarray  # positions in the whole data
    trial: np.ndarray  # from 0, in order of time
    animal: np.ndarray
    tick: np.ndarray
    strength: np.ndarray  # it rises with the exposure
    keeps_values: bool  # whether only the course is exchanged

    @classmethod
    def of(cls, strength: np.ndarray, is_moved: np.ndarray, timeline: Timeline, track: np.ndarray) -> "TrialPlan":
        """Find the trials of the rows that `is_moved` marks. Each array is [rows], in fitting order."""
        spans = pd.Series(timeline.tick).groupby(track).agg(["min", "max"]).sort_values("min")
        begins_a_trial = spans["min"] > spans["max"].cummax().shift()
        trial = begins_a_trial.cumsum().sort_index().to_numpy()[track]
        rows = np.lexsort((timeline.tick, timeline.animal, trial))
        rows = rows[is_moved[rows]]
        ranks = pd.Series(strength[rows]).rank()
        by_piece = ranks.groupby([trial[rows], timeline.animal[rows]])
        keeps_values = bool((ranks - by_piece.transform("mean")).var() > _LEAST_WITHIN_SHARE * ranks.var())
        if keeps_values:  # an exposure that never changes has no course to give
            rows = rows[(by_piece.transform("max") > by_piece.transform("min")).to_numpy()]
        arrays = rows, pd.factorize(trial[rows])[0], timeline.animal[rows], timeline.tick[rows], strength[rows]
        return cls(len(is_moved), *arrays, keeps_values)

    @cached_property
    def _trials(self) -> pd.DataFrame:
        """A row a trial: its first and last tick, its length, and its first animal."""
        by_trial = pd.DataFrame({"tick": self.tick, "animal": self.animal}).groupby(self.trial)
        table = by_trial.agg(first=("tick", "min"), last=("tick", "max"), animal=("animal", "min"))
        return table.assign(length=table["last"] - table["first"] + 1)

    @property
    def count(self) -> int:
        return len(self._trials)

    @property
    def are_pieces(self) -> bool:
        """Whether most trials only go on from the one before: with its animal, after a pause shorter than they are."""
        now = self._trials
        before = now.shift()
        pause = now["first"] - before["last"]
        goes_on = (now["animal"] == before["animal"]) & (pause < np.minimum(now["length"], before["length"]))
        return bool(goes_on.mean() > 0.5)

    @cached_property
    def _strata(self) -> list[np.ndarray]:
        """Sets of trials that exchange: of like length, and of the same animals if those have enough trials."""
        trials = self._trials.sort_values("length", kind="stable")
        has_enough = trials.groupby("animal")["length"].transform("size") >= FEWEST_TRIALS
        alike = [own.index.to_numpy() for _, own in trials.groupby(trials["animal"].where(has_enough, -1))]
        return [part for own in alike for part in np.array_split(own, max(1, len(own) // _TRIALS_A_STRATUM))]

    @cached_property
    def combinations(self) -> int:
        """Count the orders of the trials, with the real one."""
        return min(math.prod(math.factorial(len(stratum)) for stratum in self._strata), 10**18)

    def _donors(self, seed: int, number: int) -> np.ndarray:
        """Draw whose exposure each trial takes [trials]. The data are the real order, so few are dealt without
        repeats.
        """
        donors = np.arange(self.count)
        if self.combinations > _MOST_ENUMERATED:
            rng = np.random.default_rng([seed, number])
            for stratum in self._strata:
                donors[stratum] = rng.permutation(stratum)
            return donors
        codes = np.append(1 + np.random.default_rng(seed).permutation(self.combinations - 1), 0)
        code = codes[number % self.combinations]
        for stratum in self._strata:
            left = stratum.tolist()
            for trial in stratum:
                code, choice = divmod(code, len(left))
                donors[trial] = left.pop(choice)
        return donors

    @cached_property
    def _piece(self) -> np.ndarray:
        """Each row's piece, which is one animal in one trial."""
        return np.append(0, (np.diff(self.trial) != 0) | (np.diff(self.animal) != 0)).cumsum()

    @cached_property
    def _first_of_piece(self) -> np.ndarray:
        """Where each piece begins among the rows, as [pieces + 1]."""
        return np.searchsorted(self._piece, np.arange(self._piece[-1] + 2))

    @cached_property
    def _weakest_first(self) -> np.ndarray:
        """The order of the rows by piece, and then by exposure."""
        return np.lexsort((self.strength, self._piece))

    def _donor_pieces(self, donors: np.ndarray) -> np.ndarray:
        """Find the piece whose exposure each piece takes, as [pieces].

        It is the same animal's in the other trial, or else that of the animal in the same place in its order.
        """
        trial = self.trial[self._first_of_piece[:-1]]
        animal = self.animal[self._first_of_piece[:-1]]
        animals = animal.max() + 1
        same = pd.Index(trial * animals + animal).get_indexer(donors[trial] * animals + animal)
        first = np.searchsorted(trial, np.arange(self.count))
        place = (np.arange(len(trial)) - first[trial]) % np.bincount(trial)[donors[trial]]
        return np.where(same >= 0, same, first[donors[trial]] + place)

    def draws(self, seed: int, numbers: Iterable[int]) -> np.ndarray:
        """The row whose exposure each row takes, in some of a seed's draws, as [draws, all rows]."""
        lengths = self._trials["length"].to_numpy()
        since_start = self.tick - self._trials["first"].to_numpy()[self.trial]
        keys = self._piece * lengths.max() + since_start  # rising
        draws = []
        for number in numbers:
            donors = self._donors(seed, number)
            piece = self._donor_pieces(donors)[self._piece]
            # A shorter trial is read forwards and then backwards.
            there_and_back = 2 * lengths[donors[self.trial]]
            along = since_start % there_and_back
            wanted = piece * lengths.max() + np.minimum(along, there_and_back - 1 - along)
            found = np.searchsorted(keys, wanted).clip(self._first_of_piece[piece], self._first_of_piece[piece + 1] - 1)
            if self.keeps_values:
                found[np.lexsort((self.strength[found], self._piece))] = self._weakest_first
            source = np.arange(self.size)
            source[self.rows] = np.where(donors[self.trial] == self.trial, self.rows, self.rows[found])
            draws.append(source)
        return np.stack(draws)
