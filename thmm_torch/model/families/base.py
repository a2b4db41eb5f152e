"""What an emission family must say about itself."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from thmm_torch.errors import InputError
from thmm_torch.model.links import Link
from thmm_torch.reading.table import Table

FAMILIES: dict[str, type["Family"]] = {}


class Support(NamedTuple):
    """The values that a family accepts, and what to tell a user about the others."""

    refuses: Callable[[np.ndarray], np.ndarray]
    problem: str
    remedy: str
    zero_mass: bool = False  # whether exact zeros get a probability of their own
    discrete: bool = False
    one_mass: bool = False  # whether exact ones do


REAL = Support(np.isinf, "is infinite", "Correct it.")
POSITIVE = Support(
    lambda x: x < 0, "is negative", "Correct it, leave it empty if it is missing, or use the 'normal' family.", True
)
UNIT = Support(
    lambda x: (x < 0) | (x > 1),
    "is not from 0 to 1",
    "Give proportions: divide percentages by 100.",
    True,
    one_mass=True,
)
# The margin admits an angle that was rounded when it was written.
ANGLE = Support(
    lambda x: np.abs(x) > 2 * math.pi + 0.02,
    "is not an angle in radians",
    "If these are degrees, multiply by pi / 180.",
)
COUNT = Support(lambda x: (x < 0) | (x % 1 > 0), "is not a count", "Give whole numbers from 0.", discrete=True)
BINARY = Support(lambda x: (x > 1) | (x < 0) | (x % 1 > 0), "is not 0 or 1", "Use 'categorical'.", discrete=True)


@dataclass(frozen=True, kw_only=True)
class Family:
    """The distribution of one stream in each state.

    A subclass sets `name`, `support` and `links`, and writes `distribution`, `cdf` and `estimate`. Parameters are
    passed by name, as tensors that broadcast against the observations.

    Args:
        formulas: Covariates for any of the parameters, such as `{"mean": "~ temperature"}`.
    """

    formulas: Mapping[str, str] = field(default_factory=dict)

    name: ClassVar[str]
    support: ClassVar[Support] = REAL
    links: ClassVar[Mapping[str, Link]]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def distribution(self, *parameters: Any, **named: Any) -> Distribution:
        raise NotImplementedError(f"{type(self).__name__} needs a distribution method.")

    def cdf(self, *x_and_parameters: Any, **named: Any) -> np.ndarray:
        """Give P(X <= x), in NumPy arrays. Only residuals use it."""
        raise NotImplementedError(f"{type(self).__name__} needs a cdf method to give residuals.")

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        """Rough starting values [...] from x [rows] and weights [..., rows] that sum to 1."""
        raise NotImplementedError(f"{type(self).__name__} needs an estimate method.")

    def parameters(self) -> Mapping[str, Link]:
        return self.links

    def log_density(self, x: Tensor, **parameters: Tensor) -> Tensor:
        if self.is_linear:
            return sum(f * w for f, w in zip(self.features(x), self.weights(**parameters), strict=True))  # type: ignore[return-value]
        return self.distribution(**parameters).log_prob(x)

    # Optional, and several times faster: the log density as a sum of features of x times weights.
    @property
    def is_linear(self) -> bool:
        return type(self).features is not Family.features

    def features(self, x: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def weights(self, *parameters: Any, **named: Any) -> list[Tensor]:
        raise NotImplementedError

    def sample(self, **parameters: Tensor) -> Tensor:
        return self.distribution(**parameters).sample()

    def rank(self, **parameters: Tensor) -> Tensor:
        """Give what states are ordered by, if this is the first stream: the mean, or failing that the median."""
        return _centre(self.distribution(**parameters))

    def relative_spread(self, **parameters: Tensor) -> Tensor:
        """Give each state's width [..., N] without units. It nears 0 only as the state collapses onto one value."""
        if self.support.discrete:
            return torch.ones_like(next(iter(parameters.values())))
        distribution = self.distribution(**parameters)
        centre = _centre(distribution)
        width = _first_finite(
            lambda: distribution.stddev,
            lambda: _quantile(distribution, 0.75) - _quantile(distribution, 0.25),
            lambda: distribution.entropy().exp(),
        )
        if self.support is not REAL:
            return width / centre.abs()
        # Where zero is no natural origin, the other states set the scale. The factor is the normal family's.
        extent = width.amax(-1, keepdim=True) + centre.amax(-1, keepdim=True) - centre.amin(-1, keepdim=True)
        return 10 * width / extent

    def reported(self, **parameters: Tensor) -> dict[str, tuple[Tensor, Link]]:
        """The quantities that results show, each with the scale on which its limits are symmetric."""
        return {name: (parameters[name], link) for name, link in self.parameters().items()}

    def read(self, table: Table, column: str) -> np.ndarray:
        """The column as numbers, NaN where missing."""
        values = table.numbers(column)
        refused = self.support.refuses(values)
        if refused.any():
            raise table.error(column, refused, f"{self.support.problem} (family {self.name!r})", self.support.remedy)
        return values

    def write(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `read`."""
        return values

    def adapted(self, table: Table, column: str) -> Self:
        """This family with whatever it learns from the fitted data, such as its categories."""
        return self

    def position(self, x: Tensor) -> Tensor:
        """A number that is alike for observations of one state; starting values cluster on it."""
        return x

    @property
    def harmless(self) -> float:
        """A value in the support. It stands in for missing ones, which would give NaN gradients even if masked."""
        return 0.0 if self.support.discrete else 0.5


def _quantile(distribution: Distribution, share: float) -> Tensor:
    return distribution.icdf(torch.tensor(share, dtype=torch.float64))


def _centre(distribution: Distribution) -> Tensor:
    return _first_finite(lambda: distribution.mean, lambda: _quantile(distribution, 0.5), lambda: distribution.mode)


def _first_finite(*summaries: Callable[[], Tensor]) -> Tensor:
    """Take each value from the first summary that has it. A heavy tail, such as the Cauchy's, has no moments."""
    found = []
    for summary in summaries:
        with suppress(NotImplementedError):
            found.append(summary())
    if not found:
        raise InputError(
            "This family's distribution has no moments or quantiles. Write rank and relative_spread for it."
        )
    return reduce(lambda first, later: first.where(first.isfinite(), later), found)


def moments(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and variance."""
    mean = (weight * x).sum(-1)
    variance = (weight * (x - mean[..., None]) ** 2).sum(-1)
    return mean, variance.clamp(min=1e-6 * float(x.var(correction=0)) + torch.finfo(x.dtype).tiny)
