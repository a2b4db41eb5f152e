"""Families for lengths, depths, speeds and proportions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor, distributions
from torch.distributions import Distribution

from thmm_torch.model.families.base import POSITIVE, UNIT, Family, moments
from thmm_torch.model.links import IDENTITY, LOG, Link, identity
from thmm_torch.reading.table import Table

Array = np.ndarray


def _gaussian_weights(mean: Tensor, sd: Tensor) -> list[Tensor]:
    """Give the weights of a normal log density, for the features z**2, z and 1."""
    precision = 1 / sd.square()  # not a power, whose rounding depends on the place in the batch
    return [-precision / 2, mean * precision, -(mean**2) * precision / 2 - sd.log() - math.log(2 * math.pi) / 2]


class Gamma(Family):
    """The gamma distribution, by `mean` and `shape`. Its standard deviation is mean / sqrt(shape)."""

    name = "gamma"
    support = POSITIVE
    links: ClassVar = {"mean": LOG, "shape": LOG}

    def distribution(self, mean: Tensor, shape: Tensor) -> Distribution:
        return distributions.Gamma(shape, shape / mean, validate_args=False)

    def cdf(self, x: Array, mean: Array, shape: Array) -> Array:
        return special.gammainc(shape, x * shape / mean)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        mean, variance = moments(x, weight)
        return {"mean": mean, "shape": (mean**2 / variance).clamp(0.2, 200)}

    def features(self, x: Tensor) -> list[Tensor]:
        return [x.log(), x, torch.ones_like(x)]

    def weights(self, mean: Tensor, shape: Tensor) -> list[Tensor]:
        rate = shape / mean
        return [shape - 1, -rate, shape * rate.log() - shape.lgamma()]


class Weibull(Family):
    """The Weibull distribution, by `shape` and `scale`."""

    name = "weibull"
    support = POSITIVE
    links: ClassVar = {"shape": LOG, "scale": LOG}

    def distribution(self, shape: Tensor, scale: Tensor) -> Distribution:
        return distributions.Weibull(scale, shape, validate_args=False)

    def log_density(self, x: Tensor, **parameters: Tensor) -> Tensor:
        shape = parameters["shape"]
        log_x = x.log()
        # The cap keeps a state that is far from x merely impossible, with a finite gradient.
        log_power = (shape * (log_x - parameters["scale"].log())).clamp(max=300)
        return shape.log() - log_x + log_power - log_power.exp()

    def cdf(self, x: Array, shape: Array, scale: Array) -> Array:
        with np.errstate(over="ignore"):
            return -np.expm1(-((x / scale) ** shape))

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        mean, variance = moments(x.log(), weight)
        shape = (math.pi / (6 * variance).sqrt()).clamp(0.2, 10)
        return {"shape": shape, "scale": (mean + np.euler_gamma / shape).exp()}


class LogNormal(Family):
    """The lognormal distribution, by `meanlog` and `sdlog`: the mean and standard deviation of log x."""

    name = "lognormal"
    support = POSITIVE
    links: ClassVar = {"meanlog": IDENTITY, "sdlog": LOG}

    def distribution(self, meanlog: Tensor, sdlog: Tensor) -> Distribution:
        return distributions.LogNormal(meanlog, sdlog, validate_args=False)

    def cdf(self, x: Array, meanlog: Array, sdlog: Array) -> Array:
        return special.ndtr((np.log(x) - meanlog) / sdlog)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        mean, variance = moments(x.log(), weight)
        return {"meanlog": mean, "sdlog": variance.sqrt()}

    def features(self, x: Tensor) -> list[Tensor]:
        return [x.log() ** 2, x.log(), torch.ones_like(x)]

    def weights(self, meanlog: Tensor, sdlog: Tensor) -> list[Tensor]:
        square, linear, constant = _gaussian_weights(meanlog, sdlog)
        return [square, linear - 1, constant]


class Exponential(Family):
    """The exponential distribution, by `mean`."""

    name = "exponential"
    support = POSITIVE
    links: ClassVar = {"mean": LOG}

    def distribution(self, mean: Tensor) -> Distribution:
        return distributions.Exponential(1 / mean, validate_args=False)

    def cdf(self, x: Array, mean: Array) -> Array:
        return -np.expm1(-x / mean)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        return {"mean": moments(x, weight)[0]}

    def features(self, x: Tensor) -> list[Tensor]:
        return [x, torch.ones_like(x)]

    def weights(self, mean: Tensor) -> list[Tensor]:
        return [-1 / mean, -mean.log()]


@dataclass(frozen=True, kw_only=True)
class Normal(Family):
    """The normal distribution, by `mean` and `sd`.

    `centre` and `spread` are learned from the data. They only keep the arithmetic accurate.
    """

    centre: float = 0.0
    spread: float = 1.0

    name = "normal"

    def parameters(self) -> Mapping[str, Link]:
        return {"mean": identity(self.centre, self.spread), "sd": LOG}

    def adapted(self, table: Table, column: str) -> Self:
        values = self.read(table, column)
        values = np.sort(values[~np.isnan(values)])
        return replace(self, centre=float(values.mean()), spread=float(values.std()) or 1.0) if len(values) else self

    def distribution(self, mean: Tensor, sd: Tensor) -> Distribution:
        return distributions.Normal(mean, sd, validate_args=False)

    def cdf(self, x: Array, mean: Array, sd: Array) -> Array:
        return special.ndtr((x - mean) / sd)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        mean, variance = moments(x, weight)
        return {"mean": mean, "sd": variance.sqrt()}

    def relative_spread(self, **parameters: Tensor) -> Tensor:
        return 10 * parameters["sd"] / self.spread

    def features(self, x: Tensor) -> list[Tensor]:
        standard = (x - self.centre) / self.spread
        return [standard**2, standard, torch.ones_like(x)]

    def weights(self, mean: Tensor, sd: Tensor) -> list[Tensor]:
        square, linear, constant = _gaussian_weights((mean - self.centre) / self.spread, sd / self.spread)
        return [square, linear, constant - math.log(self.spread)]


class Beta(Family):
    """The beta distribution of proportions, by `shape1` and `shape2`."""

    name = "beta"
    support = UNIT
    links: ClassVar = {"shape1": LOG, "shape2": LOG}

    def distribution(self, shape1: Tensor, shape2: Tensor) -> Distribution:
        return distributions.Beta(shape1, shape2, validate_args=False)

    def cdf(self, x: Array, shape1: Array, shape2: Array) -> Array:
        return special.betainc(shape1, shape2, x)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        mean, variance = moments(x, weight)
        total = (mean * (1 - mean) / variance - 1).clamp(0.2, 1e4)
        return {"shape1": mean * total, "shape2": (1 - mean) * total}

    def features(self, x: Tensor) -> list[Tensor]:
        return [x.log(), (-x).log1p(), torch.ones_like(x)]

    def weights(self, shape1: Tensor, shape2: Tensor) -> list[Tensor]:
        return [shape1 - 1, shape2 - 1, (shape1 + shape2).lgamma() - shape1.lgamma() - shape2.lgamma()]
