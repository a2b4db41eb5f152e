"""The threshold that a user asks for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from thmm_torch.errors import InputError
from thmm_torch.options import check_choice, check_flag, check_number, settle_integer

TRANSITIONS = "transitions"
RESPONSE_OPTIONS = ("shape", "by_animal", "lingers", "affects")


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

    def __post_init__(self) -> None:
        check_choice("threshold.disturbed", self.disturbed, ("above", "below"))
        settle_integer(self, "threshold.min_rows", 1)
        if self.baseline_beyond is not None and self.baseline_quantile is not None:
            raise InputError("Give threshold.baseline_beyond or threshold.baseline_quantile, not both.")
        if self.baseline_beyond is not None:
            check_number("threshold.baseline_beyond", self.baseline_beyond, 0 if self.is_distance else -np.inf)
        if self.baseline_quantile is not None:
            check_number("threshold.baseline_quantile", self.baseline_quantile, 0, 1)
        check_choice("threshold.shape", self.shape, ("step", "gradual"))
        check_choice("threshold.missing", self.missing, ("no_source", "unknown"))
        check_flag("threshold.by_animal", self.by_animal)
        check_flag("threshold.lingers", self.lingers)
        if self.shape == "gradual" and self.by_animal:
            raise InputError(
                "threshold.shape='gradual' and threshold.by_animal both spread the response over a range of exposure, "
                "and cannot be fitted together. Fit each, and compare their AIC."
            )
        affects = [self.affects] if isinstance(self.affects, str) else self.affects
        if not isinstance(affects, Sequence) or not affects or not all(isinstance(name, str) for name in affects):
            raise InputError(
                f"threshold.affects is {self.affects!r}; give a list such as ['transitions', 'step.mean']."
            )
        object.__setattr__(self, "affects", tuple(dict.fromkeys(affects)))

    @property
    def is_distance(self) -> bool:
        return self.disturbed == "below"

    @property
    def affects_transitions(self) -> bool:
        return TRANSITIONS in self.affects

    @property
    def affects_emissions(self) -> bool:
        return self.affects != (TRANSITIONS,)

    def as_step(self) -> "Threshold":
        """With one sharp threshold for all animals."""
        return replace(self, shape="step", by_animal=False)

    def extensions(self) -> list[str]:
        """The options that go beyond the paper's model, as a user writes them."""
        chosen = {
            "shape='gradual'": self.shape == "gradual",
            "by_animal=True": self.by_animal,
            "lingers=True": self.lingers,
            f"affects={list(self.affects)}": self.affects_emissions,
        }
        return [name for name, is_chosen in chosen.items() if is_chosen]
