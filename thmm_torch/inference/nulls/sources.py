"""Null distributions that keep the animals, change the sources, and work out again all that comes from those."""

import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar

import torch

from thmm_torch.data.dataset import Exposures
from thmm_torch.data.exposure import NO_SOURCE, UNKNOWN
from thmm_torch.data.surroundings import Redrawn, Surroundings
from thmm_torch.errors import InputError
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.geometry.changes import Change
from thmm_torch.inference.nulls.base import JOINT, Draws, ExposureNull
from thmm_torch.model.simulation import child_seed

_NO_SOURCES = "the fit has only distances. Fit the table as `prepare` returns it, or give sources=..."
_GATE_IS_SHUT = 0.95  # of a threshold's exposure; the gate is under 1e-10 there


class SourceNull(ExposureNull):
    needs_scaling = True
    verb: ClassVar[str]  # for what is done to the sources

    def changes(self, surroundings: Surroundings, seed: int) -> list[Change]:
        raise NotImplementedError

    def objection(self, surroundings: Surroundings) -> str | None:
        raise NotImplementedError

    @property
    def surroundings(self) -> Surroundings:
        assert self.problem.surroundings is not None
        return self.problem.surroundings

    @property
    def keeps_behaviour(self) -> bool:
        """Whether the draws have the real behaviour. They do not if a stream is the heading from the source."""
        return self.surroundings.heading_stream is None

    @cached_property
    def unsuitable(self) -> str:
        surroundings = self.problem.surroundings
        reason = _NO_SOURCES if surroundings is None else surroundings.objection or self.objection(surroundings)
        return f"the sources cannot be {self.verb}: {reason[0].lower()}{reason[1:].removesuffix('.')}" if reason else ""

    def check(self) -> None:
        if self.unsuitable:
            raise InputError(f"null={self.name!r} was asked for, but {self.unsuitable}. Or use null='auto'.")

    @property
    def identity(self) -> str:
        return f"{self.name} {zlib.crc32(self.surroundings.scene.sources.fingerprint.encode())}"

    def samples(self, fits: Fits, draws: Sequence[Draws]) -> Problem:
        changes = [self.change(of_case.seed, number) for of_case in draws for number in of_case.numbers]
        later = [self.change(of_case.seed, number) for of_case in draws for number in of_case.later]
        redrawn = self._redrawn(changes, list(filter(None, later)))
        case = [k for k, of_case in enumerate(draws) for _ in of_case.numbers]
        value = torch.stack([x.value for x in redrawn])
        group = torch.stack([x.group for x in redrawn])
        problem = self.problem.with_exposures(self._merged(Exposures(value, group.long()), fits[case]))
        problem = self.with_observations_of(problem, fits.sample[case])
        if stream := self.surroundings.heading_stream:
            headings = torch.stack([x.heading for x in redrawn if x.heading is not None])
            return problem.with_observations(problem.data.observations | {stream: headings})
        return problem

    def change(self, seed: int, number: int) -> Change | None:
        """Give a draw's change. The data are the draw with none, so where the changes run out they come round again."""
        key = (self.name, self.replicates, self.level, seed)
        drawn = self.surroundings.drawn
        if key not in drawn:
            drawn[key] = self.changes(self.surroundings, child_seed(seed, self.name))
        return [*drawn[key], None][number % (len(drawn[key]) + 1)]

    def _redrawn(self, changes: Sequence[Change | None], later: Sequence[Change]) -> list[Redrawn]:
        data = self.problem.data
        gate = self.problem.model.gate
        stream = self.surroundings.heading_stream
        assert gate is not None
        heading = data.observations[stream][0] if stream else None
        unchanged = Redrawn(data.exposures.value[0], data.exposures.group[0].to(torch.int8), heading)
        found = iter(self.surroundings.redrawn(list(filter(None, changes)), gate.scale, data.device, later))
        return [next(found) if change else unchanged for change in changes]

    def _merged(self, changed: Exposures, fits: Fits) -> Exposures:
        """Merge changed exposures with the data's. In a group's test, rows that others disturb stay as they were."""
        value, group = self.problem.data.exposures
        is_changed = group != UNKNOWN
        if self.hypothesis != JOINT:
            is_other = (group >= 0) & (group != self.hypothesis)
            is_disturbed = is_other & (value * fits.beta[:, group[0].clamp(min=0)] > _GATE_IS_SHUT)
            is_changed = is_changed & (changed.group == self.hypothesis) & ~is_disturbed
            value = value * is_other
            group = group.masked_fill(group == self.hypothesis, NO_SOURCE)
        return Exposures(changed.value.where(is_changed, value), changed.group.where(is_changed, group))


class RetimedNull(SourceNull):
    """A null that re-times the sources. They keep their places, so no difference of place can pass for a response."""

    name = "source"
    draws_name = "re-timings"
    verb = "re-timed"
    rules_out_place = True

    def changes(self, surroundings: Surroundings, seed: int) -> list[Change]:
        return surroundings.scene.retimings(self.replicates, seed, self.level)

    def objection(self, surroundings: Surroundings) -> str | None:
        return surroundings.scene.why_not_retimed(self.level)

    @property
    def distinct(self) -> float:
        return self.surroundings.scene.count_retimings(self.level) + 1

    def describe(self) -> str:
        return f"copies in which the sources came at other times, and {self.column} was worked out again"

    def details(self) -> str:
        return self.surroundings.scene.about_retimings(self.level)

    def cautions(self, detects_all: bool, is_overdispersed: bool) -> Iterator[str]:
        if not detects_all and self.distinct * self.level < 2 and self.distinct <= self.replicates:
            yield (
                f"The sources can be re-timed in only {self.distinct - 1} ways, so no p-value can be under "
                f"{self.alpha / self.level / self.distinct:.2g}."
            )


class DecoyNull(SourceNull):
    """A null that moves fixed sources to decoy sites."""

    name = "decoy"
    draws_name = "decoys"
    verb = "moved"

    def changes(self, surroundings: Surroundings, seed: int) -> list[Change]:
        return surroundings.scene.decoys(self.replicates, seed)

    def objection(self, surroundings: Surroundings) -> str | None:
        return None if surroundings.scene.is_fixed else "decoys are for sources that stand still, and these move"

    def describe(self) -> str:
        return f"copies in which the sources stood at decoy sites, and {self.column} was worked out again"

    def details(self) -> str:
        return self.surroundings.scene.about_decoys()

    def cautions(self, detects_all: bool, is_overdispersed: bool) -> Iterator[str]:
        if not detects_all:
            yield "Decoys have little power, so a real response may well be missed. null='auto' gives both tests."
