"""A probability of exactly one, added to a family of proportions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thmm_torch.model.families.base import UNIT, Family
from thmm_torch.model.families.discrete import log_chances
from thmm_torch.model.links import LOGIT, Link
from thmm_torch.reading.table import Table


@dataclass(frozen=True, kw_only=True)
class WithOneMass(Family):
    """A family of proportions, with a probability of exactly one.

    With zeros too it goes inside `WithZeroMass`, and `one_mass` is then the chance of a one given no zero.
    """

    interior: Family

    support = UNIT._replace(one_mass=False)  # it has its own already

    def parameters(self) -> Mapping[str, Link]:
        return {**self.interior.parameters(), "one_mass": LOGIT}

    def read(self, table: Table, column: str) -> np.ndarray:
        return self.interior.read(table, column)

    @property
    def is_linear(self) -> bool:
        return self.interior.is_linear

    def _without_ones(self, x: Tensor) -> Tensor:
        return torch.where(x < 1, x, self.interior.harmless)

    def features(self, x: Tensor) -> list[Tensor]:
        is_inside = (x < 1).to(x.dtype)
        return [1 - is_inside, is_inside, *(f * is_inside for f in self.interior.features(self._without_ones(x)))]

    def weights(self, one_mass: Tensor, **rest: Tensor) -> list[Tensor]:
        return [*log_chances(one_mass), *self.interior.weights(**rest)]

    def log_density(self, x: Tensor, **parameters: Tensor) -> Tensor:
        at_one, elsewhere = log_chances(parameters.pop("one_mass"))
        return torch.where(x < 1, elsewhere + self.interior.log_density(self._without_ones(x), **parameters), at_one)

    def sample(self, **parameters: Tensor) -> Tensor:
        one_mass = parameters.pop("one_mass")
        return torch.where(torch.rand_like(one_mass) < one_mass, 1.0, self.interior.sample(**parameters))

    def rank(self, **parameters: Tensor) -> Tensor:
        one_mass = parameters.pop("one_mass")
        return one_mass + (1 - one_mass) * self.interior.rank(**parameters)

    def relative_spread(self, **parameters: Tensor) -> Tensor:
        only_ones = parameters.pop("one_mass") > 1 - 1e-6  # which is a behaviour, and no collapse
        return torch.where(only_ones, 1.0, self.interior.relative_spread(**parameters))

    def cdf(self, x: np.ndarray, one_mass: np.ndarray, **rest: Any) -> np.ndarray:
        return (1 - one_mass) * self.interior.cdf(x, **rest) + one_mass * (x >= 1)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        kept = weight[..., x < 1]
        share = kept.sum(-1)
        return self.interior.estimate(x[x < 1], kept / share[..., None]) | {"one_mass": (1 - share).clamp(1e-3, 0.9)}
