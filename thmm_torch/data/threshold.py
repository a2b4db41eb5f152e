"""The threshold that a user asks for."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from thmm_torch.combinations import in_use, refuse_conflicts
from thmm_torch.data.plain_names import group_phrase, plain_name, unit_of
from thmm_torch.errors import InputError
from thmm_torch.options import check_choice, check_flag, check_number, settle_integer
from thmm_torch.wording import Unit

TRANSITIONS = "transitions"
RESPONSE_OPTIONS = ("shape", "by_animal", "lingers", "affects")
SHAPES = ["step", "gradual"]  # a new kind of gate adds its name


@dataclass(frozen=True)
class Threshold:
    """Which covariate switches behaviour between the baseline and the disturbed regime, and how.

    Args:
        column: The covariate.
        disturbed: "above" for a level, such as of sound or temperature, and "below" for a distance.
        by: A column whose levels each get their own threshold.
        baseline_beyond: Rows at this value, or further from disturbance, are baseline whatever the threshold.
        baseline_quantile: The same cutoff, given as a quantile of the column.
        min_rows: The fewest rows that the global search leaves on each side of a threshold.
        shape: "step", or "gradual" for a logistic curve in log distance or in the level.
        by_animal: Give each animal its own threshold, from one lognormal distribution, or a normal one for a level.
        lingers: Estimate how long the response outlasts the exposure.
        affects: What the disturbed regime changes: "transitions", streams ("step") or parameters ("step.mean").
        missing: What an empty cell means: "no_source" in range, or "unknown". An empty level is taken as no source
            only if the response lingers, as in a controlled experiment.
        error: The position error of a distance, in its units: a column's name, or one number for all rows. It is the
            standard deviation on each axis. A row is then disturbed with its chance of lying within the threshold.

    Examples:
        >>> Threshold("distance_km", "below", shape="gradual", affects=["transitions", "step.mean"])
    """

    column: str
    disturbed: str = "above"
    by: str | None = None
    baseline_beyond: float | None = None
    baseline_quantile: float | None = None
    min_rows: int = 30
    shape: str = "step"
    by_animal: bool = False
    lingers: bool = False
    affects: Sequence[str] = (TRANSITIONS,)
    missing: str = "no_source"
    error: str | float | None = None

    def __post_init__(self) -> None:
        check_choice("threshold.disturbed", self.disturbed, ("above", "below"))
        settle_integer(self, "threshold.min_rows", 1)
        if self.baseline_beyond is not None and self.baseline_quantile is not None:
            raise InputError("Give threshold.baseline_beyond or threshold.baseline_quantile, not both.")
        if self.baseline_beyond is not None:
            check_number("threshold.baseline_beyond", self.baseline_beyond, 0 if self.is_distance else -np.inf)
        if self.baseline_quantile is not None:
            check_number("threshold.baseline_quantile", self.baseline_quantile, 0, 1)
        check_choice("threshold.shape", self.shape, SHAPES)
        check_choice("threshold.missing", self.missing, ("no_source", "unknown"))
        check_flag("threshold.by_animal", self.by_animal)
        check_flag("threshold.lingers", self.lingers)
        affects = [self.affects] if isinstance(self.affects, str) else self.affects
        if not isinstance(affects, Sequence) or not affects or not all(isinstance(name, str) for name in affects):
            raise InputError(
                f"threshold.affects is {self.affects!r}; give a list such as ['transitions', 'step.mean']."
            )
        object.__setattr__(self, "affects", tuple(dict.fromkeys(affects)))
        if self.error is not None:
            self._settle_error()
        refuse_conflicts(self.extensions())

    def _settle_error(self) -> None:
        if not self.is_distance:
            raise InputError("threshold.error is the position error of a distance, so it needs disturbed='below'.")
        if not isinstance(self.error, str):
            object.__setattr__(self, "error", float(check_number("threshold.error", self.error, 0, ends=True)))
        elif self.error == self.column:
            raise InputError(f"threshold.error is {self.error!r}, the distance itself. Name the column of its errors.")
        elif (unit := unit_of(self.column)) and unit_of(self.error) not in (None, unit):
            raise InputError(
                f"threshold.error must be in the units of {self.column}, and {self.error} is named as if in "
                f"{unit_of(self.error)}. Convert it to {unit}, in a column of its own."
            )

    @property
    def is_distance(self) -> bool:
        return self.disturbed == "below"

    @property
    def affects_transitions(self) -> bool:
        return TRANSITIONS in self.affects

    @property
    def affects_emissions(self) -> bool:
        return self.affects != (TRANSITIONS,)

    @property
    def needs_sources(self) -> bool:
        """Whether it is worked out from the sources and the positions, and not read from a column."""
        return False

    def to_plain(self) -> Any:
        """Describe it in JSON's types, as `fit` takes it."""
        return asdict(self)

    def whose(self, *groups: str) -> str:
        """Say which groups a sentence is about, with a leading space; or nothing, if there is only the one."""
        return f" {group_phrase(self.by, *groups)}" if self.by else ""

    def affecting(self, affects: Sequence[str]) -> "Threshold":
        """Return the same threshold, with a disturbed regime that changes other things."""
        return replace(self, affects=affects)

    def as_step(self) -> "Threshold":
        """Return this response with one sharp threshold for all animals, in the covariate as measured."""
        return replace(self, shape="step", by_animal=False, error=None)

    def extensions(self) -> dict[str, str]:
        """List the options that go beyond the paper's model, as `combinations` names them and as a user writes them."""
        return in_use(
            shape=self.shape != "step" and f"shape={self.shape!r}",
            by_animal=self.by_animal and "by_animal=True",
            lingers=self.lingers and "lingers=True",
            error=self.error is not None and f"error={self.error!r}",
            stream_affected=self.affects_emissions and f"affects={list(self.affects)}",
            streams_only=not self.affects_transitions and f"affects={list(self.affects)}",
        )

    @property
    def dose(self) -> str:
        """The scale on which a response is spread."""
        return f"log({self.column})" if self.is_distance else self.column

    def phrase(self, value: float, lower: float = np.nan, upper: float = np.nan) -> str:
        """Say "within 3.1 km" where the column's name ends in a unit, and else "when range is below 3.1"."""
        unit = Unit.suiting(value, unit_of(self.column))
        return f"{self.preposition(unit, plain_name(self.column))} {unit.with_interval(value, lower, upper)}"

    def preposition(self, unit: Unit, name: str) -> str:
        """Give the words that lead up to a threshold's value, for a covariate called `name`."""
        if unit.name:
            return "within" if self.is_distance else "above"
        return f"when {name} is {self.disturbed}"
