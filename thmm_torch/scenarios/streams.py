"""The streams of a scenario, as a user writes them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from thmm_torch.errors import InputError
from thmm_torch.model.families import Family, as_family
from thmm_torch.model.families.zero_mass import with_masses
from thmm_torch.model.links import Link
from thmm_torch.options import check_choice, check_number


class Stream(NamedTuple):
    family: Family
    parameters: dict[str, torch.Tensor]  # each is [2, N], by regime and state

    @classmethod
    def read(cls, name: str, given: Any, states: int) -> "Stream":
        label = f"scenario.streams.{name}"
        values = given.get("parameters") if isinstance(given, Mapping) else None
        if not isinstance(values, Mapping):
            raise InputError(f"{label} needs a family and its parameters, with a value a state.")
        changed = given.get("disturbed") or {}
        if not isinstance(changed, Mapping):
            raise InputError(f"{label}.disturbed must map parameters to a value for each state.")
        family = as_family(name, {key: value for key, value in given.items() if key not in ("parameters", "disturbed")})
        family = with_masses(family, "zero_mass" in values, "one_mass" in values)
        for key in (*values, *changed):
            check_choice(f"A parameter of {label}", key, list(family.parameters()))
        regimes = {"parameters": values, "disturbed": {**values, **changed}}
        by_regime = {}
        for key, link in family.parameters().items():
            both = [_by_state(f"{label}.{part}.{key}", entry.get(key), link, states) for part, entry in regimes.items()]
            by_regime[key] = torch.stack(both)
        return cls(family, by_regime)

    @property
    def changed(self) -> list[str]:
        """Name the parameters that differ in the disturbed regime."""
        return [key for key, both in self.parameters.items() if not both[0].equal(both[1])]

    def sample(self, regime: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Draw a value for each regime and state, with torch's generator."""
        values = {key: torch.from_numpy(both.numpy()[regime, state]) for key, both in self.parameters.items()}
        return self.family.sample(**values).numpy()


def _by_state(label: str, numbers: Any, link: Link, states: int) -> torch.Tensor:
    if not isinstance(numbers, Sequence) or len(numbers) != states:
        raise InputError(f"{label} needs {states} values, one for each state.")
    values = torch.tensor([check_number(label, n) for n in numbers], dtype=torch.float64)
    if not link.to_working(values).isfinite().all():
        raise InputError(f"{label} is {list(numbers)}, which is outside that parameter's range.")
    return values
