"""The null distribution that shifts the exposure in time."""

from collections.abc import Iterable, Iterator
from functools import cached_property

from torch import Tensor

from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import CLOSEST
from thmm_torch.inference.nulls.base import JOINT, RowNull
from thmm_torch.inference.shift_draws import Shifter
from thmm_torch.inference.shifts import FEWEST_SHIFTS, ShiftPlan

_LEAST_WITHIN_SHARE = 0.25  # of the exposure's variance


class ShiftNull(RowNull):
    name = "shift"
    draws_name = "shifts"

    @cached_property
    def plan(self) -> ShiftPlan:
        return ShiftPlan.of(self.strength, self.is_moved, self.problem.data.timeline, self.level)

    @cached_property
    def _shifter(self) -> Shifter:
        return Shifter(self.plan, self.problem.data.device)

    def rows(self, seed: int, numbers: Iterable[int]) -> Tensor:
        return self._shifter.draws(self.plan.lags(seed, numbers))

    @property
    def distinct(self) -> float:
        return round(self.plan.combinations)

    @property
    def unsuitable(self) -> str:
        return "" if self.plan.is_enough(self.level) else f"{self.column} allows too few distinct shifts in time"

    def check(self) -> None:
        if self.plan.distinct < 2:
            where = "" if self.hypothesis == JOINT else f" in group {self.problem.model.group_names[self.hypothesis]}"
            raise InputError(
                f"null='shift' needs an exposure that can be moved in time within an animal, and here{where} no shift "
                f"differs from the data (a test needs about {FEWEST_SHIFTS}). Use null='model', which trusts the HMM."
            )

    def describe(self) -> str:
        unit = "track" if self.problem.data.timeline.column is None else "animal"
        manner = [f"within each {unit}" if self.plan.joined is None else "along the tracks, joined end to end"]
        if self.plan.cycle is not None:
            manner.append("keeping the time of day")
        if self.plan.together:
            manner.append(f"moving all {unit}s together")
        return f"copies in which {self.column} was shifted in time against the real behaviour, {', '.join(manner)}"

    def cautions(self, detects_all: bool, is_overdispersed: bool) -> Iterator[str]:
        known = self.problem.surroundings
        if known and known.distance == CLOSEST and known.scene.is_fixed:
            yield (
                f"A long step comes closer to a fixed source than a short one, so shifts can link {self.column} to "
                "behaviour with no response. For sources that stand still, use distance_km, or null='decoy'."
            )
        if detects_all or self.hypothesis != JOINT:
            return
        if self.unsuitable:
            yield f"Only about {self.plan.distinct:.0f} shifts differ, so the test is weak. Try null='model' too."
        elif self.plan.within_share < _LEAST_WITHIN_SHARE:
            yield (
                f"Only {self.plan.within_share:.0%} of the variation in exposure lies within animals or tracks. The "
                "test cannot use the rest, which differences between animals would mimic, so it may be weak."
            )
