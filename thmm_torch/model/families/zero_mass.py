"""A probability of exactly zero, added to a family of positive values, and the choice of such masses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thmm_torch.model.families.base import Family
from thmm_torch.model.families.discrete import log_chances
from thmm_torch.model.families.one_mass import WithOneMass
from thmm_torch.model.links import LOGIT, Link
from thmm_torch.reading.table import Table


@dataclass(frozen=True, kw_only=True)
class WithZeroMass(Family):
    """A family of positive values, with a probability of exactly zero."""

    positive: Family

    def parameters(self) -> Mapping[str, Link]:
        return {**self.positive.parameters(), "zero_mass": LOGIT}

    def read(self, table: Table, column: str) -> np.ndarray:
        return self.positive.read(table, column)

    @property
    def is_linear(self) -> bool:
        return self.positive.is_linear

    def _without_zeros(self, x: Tensor) -> Tensor:
        return torch.where(x > 0, x, self.positive.harmless)

    def features(self, x: Tensor) -> list[Tensor]:
        is_positive = (x > 0).to(x.dtype)
        return [
            1 - is_positive,
            is_positive,
            *(f * is_positive for f in self.positive.features(self._without_zeros(x))),
        ]

    def weights(self, zero_mass: Tensor, **rest: Tensor) -> list[Tensor]:
        return [*log_chances(zero_mass), *self.positive.weights(**rest)]

    def log_density(self, x: Tensor, **parameters: Tensor) -> Tensor:
        at_zero, elsewhere = log_chances(parameters.pop("zero_mass"))
        return torch.where(x > 0, elsewhere + self.positive.log_density(self._without_zeros(x), **parameters), at_zero)

    def sample(self, **parameters: Tensor) -> Tensor:
        zero_mass = parameters.pop("zero_mass")
        return self.positive.sample(**parameters) * (torch.rand_like(zero_mass) >= zero_mass)

    def rank(self, **parameters: Tensor) -> Tensor:
        return (1 - parameters.pop("zero_mass")) * self.positive.rank(**parameters)

    def relative_spread(self, **parameters: Tensor) -> Tensor:
        # A state of zeros alone is a behaviour; what its unused positive part does is of no matter.
        only_zeros = parameters.pop("zero_mass") > 1 - 1e-6
        return torch.where(only_zeros, 1.0, self.positive.relative_spread(**parameters))

    def reported(self, **parameters: Tensor) -> dict[str, tuple[Tensor, Link]]:
        """Give the quantities that results show, with both masses as shares of all values."""
        if "one_mass" in parameters:
            parameters["one_mass"] = parameters["one_mass"] * (1 - parameters["zero_mass"])
        return super().reported(**parameters)

    def cdf(self, x: np.ndarray, zero_mass: np.ndarray, **rest: Any) -> np.ndarray:
        return zero_mass + (1 - zero_mass) * (x > 0) * self.positive.cdf(np.where(x > 0, x, self.harmless), **rest)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        kept = weight[..., x > 0]
        share = kept.sum(-1)
        return self.positive.estimate(x[x > 0], kept / share[..., None]) | {"zero_mass": (1 - share).clamp(1e-3, 0.9)}


def with_masses(family: Family, has_zeros: bool, has_ones: bool) -> Family:
    """Give exact zeros and ones a probability of their own, where the family allows it."""
    support = family.support
    if has_ones and support.one_mass:
        family = WithOneMass(interior=family, formulas=family.formulas)
    return WithZeroMass(positive=family, formulas=family.formulas) if has_zeros and support.zero_mass else family


def without_masses(family: Family) -> Family:
    family = family.positive if isinstance(family, WithZeroMass) else family
    return family.interior if isinstance(family, WithOneMass) else family


def has_one_mass(family: Family) -> bool:
    return isinstance(family.positive if isinstance(family, WithZeroMass) else family, WithOneMass)
