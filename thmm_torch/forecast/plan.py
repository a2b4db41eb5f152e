"""The plans that a user compares."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import yaml

from thmm_torch.errors import InputError
from thmm_torch.options import build, check_number, check_path, listed
from thmm_torch.preparation.quality import Rule

TODAY = "today"
_MOST_TRAFFIC = 20


@dataclass(frozen=True)
class Plan:
    """A change to the sources, for `Result.compare`. Several changes in one plan are made together.

    Args:
        max_knots: A speed limit. A faster vessel makes the same passage and takes longer over it, and any speed among
            its columns falls to the limit.
        shift_km: How far to move the sources, east and north.
        traffic: The number of passages, as a multiple of today's. With 0 the sources are removed, fixed ones too.
            If the plan covers no vessel, it multiplies the bouts of sources that come and go.
        sources: Planned sources, in any form that `prepare` takes, for the times at which the animals were tracked.
            They take the place of today's. With several inputs, `Source(path, name=...)` says which.
        where: Change only the sources that meet this rule, or any of a list of rules, such as `"kind = cargo"` or
            `"length > 100"`. A rule may use the sources' columns, `source` for a source's own name, and `input` for
            the name of its `Source`. A voyage meets a rule if half or more of its reports do.

    Examples:
        >>> plans = {"slow": Plan(max_knots=10), "lane": Plan(shift_km=(0, -5), where="kind = cargo")}
    """

    max_knots: float | None = None
    shift_km: Sequence[float] | None = None
    traffic: float | None = None
    sources: Any = None
    where: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if all(change is None for change in (self.max_knots, self.shift_km, self.traffic, self.sources)):
            raise InputError("A Plan needs a change: give max_knots, shift_km, traffic or sources.")
        if self.max_knots is not None:
            check_number("A plan's max_knots", self.max_knots, 0)
        if self.traffic is not None:
            check_number("A plan's traffic", self.traffic, 0, _MOST_TRAFFIC, ends=True)
        if self.shift_km is not None:
            if not isinstance(self.shift_km, Sequence | np.ndarray) or len(self.shift_km) != 2:
                raise InputError(f"A plan's shift_km is {self.shift_km!r}; give km east and north, such as (0, -5).")
            object.__setattr__(self, "shift_km", tuple(check_number("A plan's shift_km", km) for km in self.shift_km))
        _ = self.rules

    @property
    def rules(self) -> list[Rule]:
        texts = [] if self.where is None else listed(self.where)
        if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
            raise InputError(f"A plan's where is {self.where!r}; give a rule as text, such as 'kind = cargo'.")
        try:
            return [Rule.of(text) for text in texts]
        except InputError as error:
            raise InputError(str(error).replace("of drop_where", "of a plan's where", 1)) from None


def read_plans(given: Any) -> dict[str, Plan]:
    """Take plans by name, each a `Plan` or a mapping of its options, or a YAML file of those. One may come alone."""
    if isinstance(given, Plan):
        return {"plan": given}
    if isinstance(given, str | os.PathLike):
        given = _read_yaml(given)
    if not isinstance(given, Mapping) or not given:
        raise InputError("plans must give each plan a name, as in {'slow': Plan(max_knots=10)}, or be a YAML file.")
    if TODAY in [str(name).lower() for name in given]:
        raise InputError(f"{TODAY!r} stands for the sources as they are. Give that plan another name.")
    return {str(name): build(Plan, f"The plan {str(name)!r}", plan) for name, plan in given.items()}


def _read_yaml(given: str | os.PathLike) -> Any:
    path = check_path("plans", given, (".yaml", ".yml"))
    try:
        return yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Give the path of a file of plans.") from None
    except yaml.YAMLError as error:
        raise InputError(
            f"{path} is not valid YAML. Write a plan a line, as 'slow: {{max_knots: 10}}'.\n{error}"
        ) from None
