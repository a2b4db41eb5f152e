"""Null distributions: ways to draw samples in which a hypothesis holds. A statistic does not know which it is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch

from thmm_torch.data.dataset import Exposures
from thmm_torch.data.exposure import NO_SOURCE, UNKNOWN
from thmm_torch.errors import InputError
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference import replicates
from thmm_torch.inference.shifts import FEWEST_SHIFTS, ShiftPlan
from thmm_torch.model.simulation import child_seed

JOINT = -1  # the hypothesis of no threshold at all; hypothesis g is none in group g, given the others


class Draws(NamedTuple):
    """Some of the draws of one case's test of one hypothesis. Each depends on these and its own number alone."""

    seed: int
    hypothesis: int
    numbers: range

    @property
    def stream(self) -> int:
        return child_seed(self.seed, "shifts", self.hypothesis + 1)

    @property
    def seeds(self) -> list[int]:
        return [child_seed(self.seed, "test", self.hypothesis + 1, number) for number in self.numbers]


@dataclass(frozen=True, eq=False)
class ModelNull:
    """New behaviour, simulated from the fit without the threshold, on the real exposure."""

    too_few_shifts: bool = False  # why it was chosen, if the user did not choose it
    name: ClassVar[str] = "model"
    keeps_behaviour: ClassVar[bool] = False

    def samples(self, problem: Problem, sources: Fits, draws: Sequence[Draws]) -> Problem:
        """A sample for each draw of each source, in that order."""
        return replicates.simulated(problem, sources, [own.seeds for own in draws])


@dataclass(frozen=True, eq=False)
class ShiftNull:
    """The real behaviour and covariates, against the exposure shifted in time."""

    plan: ShiftPlan
    name: ClassVar[str] = "shift"
    keeps_behaviour: ClassVar[bool] = True

    def samples(self, problem: Problem, sources: Fits, draws: Sequence[Draws]) -> Problem:
        data = problem.data
        rows = torch.from_numpy(np.stack([self.plan.draw(own.stream, k) for own in draws for k in own.numbers])).to(
            data.device
        )
        shifted = replace(data, exposures=Exposures(*(tensor[0][rows] for tensor in data.exposures)))
        if data.samples == 1:
            return problem.on(shifted)
        owner = sources.sample[[k for k, own in enumerate(draws) for _ in own.numbers]]
        return problem.on(shifted.with_observations({name: x[owner] for name, x in data.observations.items()}))


Null = ModelNull | ShiftNull


def shift_plan(problem: Problem, hypothesis: int, alpha: float) -> ShiftPlan:
    """To test one group, only its rows and those with no source move: the others keep any response that they have."""
    data, scale = problem.data, problem.model.encoding.scale
    assert scale is not None
    value, group, open_group = (t[0].cpu().numpy() for t in (*data.exposures, data.exposures.open_group(data.floor)))
    possible = problem.cuts.possible.nonzero()[:, 0].tolist()
    tested = possible[0] if hypothesis == JOINT and len(possible) == 1 else hypothesis
    moves = group != UNKNOWN if tested == JOINT else np.isin(group, (tested, NO_SOURCE))
    return ShiftPlan.of(scale.unscaled(value, open_group), moves, data.timeline, alpha)


def choose_null(problem: Problem, hypothesis: int, wanted: str, alpha: float) -> Null:
    """From the design alone: nothing here looks at behaviour."""
    if wanted == "model":
        return ModelNull()
    plan = shift_plan(problem, hypothesis, alpha)
    if wanted == "auto":
        return ShiftNull(plan) if plan.is_enough(alpha) else ModelNull(too_few_shifts=True)
    if plan.distinct < 2:
        where = "" if hypothesis == JOINT else f" in group {problem.model.group_names[hypothesis]}"
        raise InputError(
            f"null='shift' needs an exposure that can be moved in time within an animal, and here{where} no shift "
            f"differs from the data (a test needs about {FEWEST_SHIFTS}). Use null='model', which trusts the HMM."
        )
    return ShiftNull(plan)
