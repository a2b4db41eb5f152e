"""The null distribution that exchanges the exposure between trials."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from thmm_torch.errors import InputError
from thmm_torch.inference.nulls.base import RowNull
from thmm_torch.inference.trials import FEWEST_TRIALS, TrialPlan

_EXPOSED_QUANTILE = 0.75
_MOST_ALIKE = 0.5  # half-way from unrelated trials to copies of one
_PROBES = 10  # exchanges, from which the likeness of the trials is judged


class TrialNull(RowNull):
    name = "trial"
    draws_name = "exchanges"

    @cached_property
    def plan(self) -> TrialPlan:
        data = self.problem.data
        return TrialPlan.of(self.strength, self.is_moved, data.timeline, data.tracks.track_of_row.cpu().numpy())

    def rows(self, seed: int, numbers: Iterable[int]) -> Tensor:
        return torch.from_numpy(self.plan.draws(seed, numbers)).to(self.problem.data.device)

    @property
    def distinct(self) -> float:
        return self.plan.combinations

    @property
    def has_trials(self) -> bool:
        return self.plan.count > 1 and not self.plan.are_pieces

    @property
    def unsuitable(self) -> str:
        if not self.can_reach_its_level:
            return f"{self.plan.count} trials are too few to exchange"
        if self._likeness > _MOST_ALIKE:
            return f"{self.column} follows much the same course in every trial"
        return ""

    @cached_property
    def _likeness(self) -> float:
        """Cohen's kappa, for whether a row is among the most exposed quarter before and after an exchange."""
        strength = self.strength[self.is_moved]
        cut = np.quantile(strength, _EXPOSED_QUANTILE)
        is_exposed = self.is_moved & (self.strength > cut if cut < strength.max() else self.strength == cut)
        kept = is_exposed[self.plan.draws(0, range(_PROBES))][:, is_exposed].mean()
        chance = is_exposed.sum() / len(strength)
        return float((kept - chance) / (1 - chance)) if chance < 1 else 1.0

    def check(self) -> None:
        if self.distinct < 2:
            raise InputError(
                f"null='trial' needs trials at different times, and here all tracks overlap (a test needs "
                f"{FEWEST_TRIALS} trials). Give each trial its own tracks and its real times, or use null='auto'."
            )

    def describe(self) -> str:
        return f"copies in which {self.column} was exchanged between the {self.plan.count} trials"

    def details(self) -> str:
        kept = " Each kept its own values, and took only their order." if self.plan.keeps_values else ""
        return (
            "A trial is a set of tracks that overlap in time. Its animals took the exposures of another trial of like "
            f"length together, at the same time since the start.{kept}"
        )

    def cautions(self, detects_all: bool, is_overdispersed: bool) -> Iterator[str]:
        if not detects_all and self._likeness > _MOST_ALIKE:
            yield f"{self.column} follows much the same course in every trial, so exchanging it makes a weak test."
