"""Families for turning angles, in radians."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, distributions

from thmm_torch.model.families.base import ANGLE, Family
from thmm_torch.model.links import IDENTITY, LOG, LOGIT, Link
from thmm_torch.options import check_flag, check_number

Array = np.ndarray
_LOG_TWO_PI = math.log(2 * math.pi)


def wrapped(angle: Any) -> Any:
    """Wrap angles into (-pi, pi]."""
    return math.pi - (math.pi - angle) % (2 * math.pi)


@dataclass(frozen=True, kw_only=True)
class _Circular(Family):
    """A family for angles.

    Args:
        estimate_mean: Estimate each state's mean angle.
        mean: Otherwise, the mean that all states share.
    """

    estimate_mean: bool = False
    mean: float = 0.0

    support = ANGLE

    def __post_init__(self) -> None:
        check_number("An angle's mean", self.mean, -2 * math.pi, 2 * math.pi)
        check_flag("estimate_mean", self.estimate_mean)

    def parameters(self) -> Mapping[str, Link]:
        return {"mean": IDENTITY, **self.links} if self.estimate_mean else self.links

    def reported(self, **parameters: Tensor) -> dict[str, tuple[Tensor, Link]]:
        return super().reported(**(parameters | ({"mean": wrapped(parameters["mean"])} if self.estimate_mean else {})))

    def rank(self, **parameters: Tensor) -> Tensor:
        return parameters[next(iter(self.links))]

    def position(self, x: Tensor) -> Tensor:
        return (x - self.mean).cos()

    def _mean(self, mean: Any) -> Any:
        return self.mean if mean is None else mean

    def _resultant(self, x: Tensor, weight: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The mean, if it is estimated, and the mean resultant length about it."""
        if not self.estimate_mean:
            return {}, (weight * (x - self.mean).cos()).sum(-1).clamp(0.05, 0.98)
        cos = (weight * x.cos()).sum(-1)
        sin = (weight * x.sin()).sum(-1)
        return {"mean": torch.atan2(sin, cos)}, torch.hypot(sin, cos).clamp(0.05, 0.98)


class VonMises(_Circular):
    """The von Mises distribution of angles, by its concentration `kappa`.

    Its mean is 0, unless `mean` or `estimate_mean=True` says otherwise.
    """

    name = "vonmises"
    links: ClassVar = {"kappa": LOG}

    def sample(self, **parameters: Tensor) -> Tensor:
        kappa = parameters["kappa"].clamp(min=1e-8)
        if kappa.is_cpu:  # torch's sampler redraws every row until the last is accepted, ten times the work
            centred = torch.from_numpy(np.random.default_rng(int(torch.randint(2**62, ()))).vonmises(0, kappa.numpy()))
        else:
            centred = distributions.VonMises(torch.zeros_like(kappa), kappa, validate_args=False).sample()
        return wrapped(centred + self._mean(parameters.get("mean")))

    def relative_spread(self, **parameters: Tensor) -> Tensor:
        return parameters["kappa"].rsqrt()

    def cdf(self, x: Array, kappa: Array, mean: Array | None = None) -> Array:
        from scipy.stats import vonmises

        return vonmises.cdf(wrapped(x), kappa, self._mean(mean)) - vonmises.cdf(-math.pi, kappa, self._mean(mean))

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        mean, length = self._resultant(x, weight)
        return mean | {"kappa": length * (2 - length**2) / (1 - length**2)}

    def features(self, x: Tensor) -> list[Tensor]:
        direction = [x.cos(), x.sin()] if self.estimate_mean else [(x - self.mean).cos()]
        return [*direction, torch.ones_like(x)]

    def weights(self, kappa: Tensor, mean: Tensor | None = None) -> list[Tensor]:
        direction = [kappa] if mean is None else [kappa * mean.cos(), kappa * mean.sin()]
        return [*direction, -torch.special.i0e(kappa).log() - kappa - _LOG_TWO_PI]


class WrappedCauchy(_Circular):
    """The wrapped Cauchy distribution of angles, by its concentration `rho`.

    Its mean is 0, unless `mean` or `estimate_mean=True` says otherwise.
    """

    name = "wrapped_cauchy"
    links: ClassVar = {"rho": LOGIT}

    def log_density(self, x: Tensor, **parameters: Tensor) -> Tensor:
        rho = parameters["rho"]
        mean = parameters.get("mean")
        cos = (x - self.mean).cos() if mean is None else x.cos() * mean.cos() + x.sin() * mean.sin()
        return ((-(rho**2)).log1p() - _LOG_TWO_PI) - (1 + rho**2 - 2 * rho * cos).log()

    def sample(self, **parameters: Tensor) -> Tensor:
        rho = parameters["rho"]
        centred = 2 * torch.atan((1 - rho) / (1 + rho) * torch.tan(math.pi * (torch.rand_like(rho) - 0.5)))
        return wrapped(centred + self._mean(parameters.get("mean")))

    def relative_spread(self, **parameters: Tensor) -> Tensor:
        return 1 - parameters["rho"]

    def cdf(self, x: Array, rho: Array, mean: Array | None = None) -> Array:
        def integral(angle: Any) -> Array:
            turn = angle - self._mean(mean)
            return (turn + 2 * np.arctan2(rho * np.sin(turn), 1 - rho * np.cos(turn))) / (2 * math.pi)

        return integral(wrapped(x)) - integral(-math.pi)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        mean, length = self._resultant(x, weight)
        return mean | {"rho": length}
