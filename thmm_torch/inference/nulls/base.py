"""What every null distribution says about itself."""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import Exposures
from thmm_torch.data.exposure import NO_SOURCE, UNKNOWN
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.simulation import child_seed

JOINT = -1  # the hypothesis of no threshold at all; hypothesis g is none in group g, given the others
NULLS: dict[str, type["Null"]] = {}


class Draws(NamedTuple):
    """Some of the draws of one case's test of one hypothesis. Each depends on the first two and its number alone."""

    seed: int
    hypothesis: int
    numbers: range
    later: range = range(0)  # those that the test will ask for next, before it looks whether to stop

    @property
    def stream(self) -> int:
        return child_seed(self.seed, "shifts", self.hypothesis + 1)

    @property
    def seeds(self) -> list[int]:
        return [child_seed(self.seed, "test", self.hypothesis + 1, number) for number in self.numbers]


@dataclass(eq=False)
class Null:
    """The distribution of the data under one hypothesis. If a subclass sets `name`, then `null=name` chooses it."""

    problem: Problem
    hypothesis: int
    alpha: float
    replicates: int = 199
    why_chosen: str = ""  # if the user did not choose it, and it is not the best kind

    name: ClassVar[str]
    draws_name: ClassVar[str]  # on a plot
    rules_out_place: ClassVar[bool] = False  # as a cause, because every draw keeps the sources in their places
    changes_the_exposure: ClassVar[bool] = False  # and not the behaviour
    needs_scaling: ClassVar[bool] = False  # whether slow changes would let wide thresholds set the bar for narrow ones

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            NULLS[cls.name] = cls

    def samples(self, fits: Fits, draws: Sequence[Draws]) -> Problem:
        """Make a sample for each draw of each case, given the cases' fits under the hypothesis."""
        raise NotImplementedError

    def describe(self) -> str:
        """Complete the sentence "The data were compared with"."""
        raise NotImplementedError

    def details(self) -> str:
        """Add any sentences on how the draws were made."""
        return ""

    @property
    def keeps_behaviour(self) -> bool:
        """Whether the draws have the real behaviour, and so share the data's plain fit."""
        return False

    def check(self) -> None:
        """Raise an InputError if the design does not allow it."""

    def cautions(self, detects_all: bool, is_overdispersed: bool) -> Iterator[str]:
        yield from ()

    @property
    def unsuitable(self) -> str:
        """Why "auto" should pass it over, if it should."""
        return ""

    @property
    def level(self) -> float:
        """The p-value that this test must reach: Holm's first step lowers it among three groups or more."""
        groups = 1 if self.hypothesis == JOINT else int(self.problem.cuts.possible.sum())
        return self.alpha / max(1, groups - 1)

    @property
    def distinct(self) -> float:
        """How many samples differ, with the data as one. Where they are few, the draws go round them all in turn."""
        return math.inf

    @property
    def can_reach_its_level(self) -> bool:
        return self.distinct * self.level > 1 - 1e-9

    def objections(self, plain_fits: Fits) -> list[str]:
        """Say for each case why its behaviour makes the p-value untrustworthy, if it does."""
        return [""] * len(plain_fits)

    @property
    def identity(self) -> str:
        """Text that tells whether the draws in a checkpoint are of this distribution."""
        return self.name

    @property
    def column(self) -> str:
        assert self.problem.model.gate is not None
        return self.problem.model.gate.threshold.column


class ExposureNull(Null):
    """A null that sets the real behaviour and covariates against other exposures."""

    changes_the_exposure = True

    @property
    def keeps_behaviour(self) -> bool:
        return True

    def exposures(self, draws: Sequence[Draws]) -> Exposures:
        """Make an exposure for each draw, in order."""
        raise NotImplementedError

    def exposed(self, fits: Fits, draws: Sequence[Draws]) -> Problem:
        """Make the problem with each draw's exposure. Override it for a quicker way, or one that needs the fits."""
        return self.problem.with_exposures(self.exposures(draws))

    def samples(self, fits: Fits, draws: Sequence[Draws]) -> Problem:
        case = [k for k, of_case in enumerate(draws) for _ in of_case.numbers]
        return self.with_observations_of(self.exposed(fits, draws), fits.sample[case])

    def with_observations_of(self, problem: Problem, sample: Tensor) -> Problem:
        """Give each draw [draws] the observations of its case."""
        data = self.problem.data
        if data.samples == 1:
            return problem
        return problem.with_observations({name: x[sample] for name, x in data.observations.items()})


class RowNull(ExposureNull):
    """A null in which each row takes the exposure of another row."""

    def rows(self, seed: int, numbers: Iterable[int]) -> Tensor:
        """The row whose exposure each takes, in some of a seed's draws, as [draws, rows]."""
        raise NotImplementedError

    def exposed(self, fits: Fits, draws: Sequence[Draws]) -> Problem:
        return self.problem.with_exposure_from(torch.cat([self.rows(own.stream, own.numbers) for own in draws]))

    @cached_property
    def strength(self) -> np.ndarray:
        """The exposure, on a scale that all groups share, as [rows]."""
        data = self.problem.data
        scale = self.problem.model.encoding.scale
        assert scale is not None
        open_group = data.exposures.open_group(data.floor)
        return scale.unscaled(data.exposures.value[0].cpu().numpy(), open_group[0].cpu().numpy())

    @cached_property
    def is_moved(self) -> np.ndarray:
        """Mark the rows [rows] whose exposure moves.

        To test one group, only its rows and those with no source move: the others keep any response.
        """
        group = self.problem.data.exposures.group[0].cpu().numpy()
        possible = self.problem.cuts.possible.nonzero()[:, 0].tolist()
        tested = possible[0] if self.hypothesis == JOINT and len(possible) == 1 else self.hypothesis
        return group != UNKNOWN if tested == JOINT else np.isin(group, (tested, NO_SOURCE))

    @cached_property
    def identity(self) -> str:
        return f"{self.name} {zlib.crc32(self.rows(0, [0]).cpu().numpy().tobytes())}"
