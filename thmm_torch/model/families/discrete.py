"""Families for counts, yes-or-no records and categories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor, distributions
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from thmm_torch.model.families.base import BINARY, COUNT, Family, moments
from thmm_torch.model.links import IDENTITY, LOG, LOGIT, Link
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.reading.table import Table

Array = np.ndarray
_MOST_CATEGORIES = 30


class Poisson(Family):
    """The Poisson distribution of counts, by `mean`."""

    name = "poisson"
    support = COUNT
    links: ClassVar = {"mean": LOG}

    def distribution(self, mean: Tensor) -> Distribution:
        return distributions.Poisson(mean, validate_args=False)

    def cdf(self, x: Array, mean: Array) -> Array:
        return special.pdtr(x, mean)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        return {"mean": moments(x, weight)[0].clamp(min=0.01)}

    def features(self, x: Tensor) -> list[Tensor]:
        return [x, (x + 1).lgamma(), torch.ones_like(x)]

    def weights(self, mean: Tensor) -> list[Tensor]:
        return [mean.log(), -torch.ones_like(mean), -mean]


class NegativeBinomial(Family):
    """The negative binomial distribution of counts, by `mean` and `size`. Its variance is mean + mean**2 / size."""

    name = "negative_binomial"
    support = COUNT
    links: ClassVar = {"mean": LOG, "size": LOG}

    def distribution(self, mean: Tensor, size: Tensor) -> Distribution:
        return distributions.NegativeBinomial(size, logits=mean.log() - size.log(), validate_args=False)

    def log_density(self, x: Tensor, **parameters: Tensor) -> Tensor:
        size = parameters["size"]
        logit = parameters["mean"].log() - size.log()
        ways = (size + x).lgamma() - size.lgamma() - (x + 1).lgamma()
        return ways + size * logsigmoid(-logit) + x * logsigmoid(logit)

    def cdf(self, x: Array, mean: Array, size: Array) -> Array:
        return special.betainc(size, x + 1, size / (size + mean))

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        mean, variance = moments(x, weight)
        mean = mean.clamp(min=0.01)
        return {"mean": mean, "size": (mean**2 / (variance - mean).clamp(min=1e-9)).clamp(0.2, 10)}


class Bernoulli(Family):
    """The Bernoulli distribution of 0 and 1, by the probability `p` of a 1."""

    name = "bernoulli"
    support = BINARY
    links: ClassVar = {"p": LOGIT}

    def distribution(self, p: Tensor) -> Distribution:
        return distributions.Bernoulli(p, validate_args=False)

    def cdf(self, x: Array, p: Array) -> Array:
        return np.where(x >= 1, 1.0, 1 - p)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        return {"p": moments(x, weight)[0].clamp(0.02, 0.98)}

    def features(self, x: Tensor) -> list[Tensor]:
        return [x, 1 - x]

    def weights(self, p: Tensor) -> list[Tensor]:
        return log_chances(p)


def log_chances(p: Tensor) -> list[Tensor]:
    """Give log p and log(1 - p), finite even where p has rounded to 0 or 1."""
    return [p.clamp(min=1e-300).log(), (1 - p).clamp(min=1e-300).log()]


@dataclass(frozen=True, kw_only=True)
class Categorical(Family):
    """The distribution of labels.

    Results show each level's probability. Formulas apply to `logit[level]`, against the first level.

    Args:
        levels: The labels in order, if not those of the data in natural order.
    """

    levels: Sequence[str] = ()

    name = "categorical"
    support = COUNT

    def parameters(self) -> Mapping[str, Link]:
        return {f"logit[{level}]": IDENTITY for level in self.levels[1:]}

    def adapted(self, table: Table, column: str) -> Self:
        labels = table.text(column)
        levels = [str(level) for level in self.levels] or rank_labels(labels[pd.notna(labels)])[1]
        if not 2 <= len(levels) <= _MOST_CATEGORIES:
            remedy = f"A categorical stream needs 2 to {_MOST_CATEGORIES}."
            raise table.error(column, [], f"has {len(levels):,} different labels", remedy)
        return replace(self, levels=tuple(levels))

    def read(self, table: Table, column: str) -> Array:
        labels = table.text(column)
        codes = pd.Index(self.levels, dtype=object).get_indexer(labels)
        unknown = (codes < 0) & pd.notna(labels)
        if unknown.any():
            raise table.error(column, unknown, "is not one of the categories", f"Use {', '.join(self.levels)}.")
        return np.where(codes < 0, np.nan, codes)

    def write(self, values: Array) -> Array:
        return np.array([*self.levels, None], dtype=object)[np.nan_to_num(values, nan=-1).astype(int)]

    def _log_probabilities(self, parameters: Mapping[str, Tensor]) -> Tensor:
        logits = torch.broadcast_tensors(*(parameters[name] for name in self.parameters()))
        return torch.stack([torch.zeros_like(logits[0]), *logits], -1).log_softmax(-1)

    def log_density(self, x: Tensor, **parameters: Tensor) -> Tensor:
        logits = [parameters[name] for name in self.parameters()]
        log_total = -logsigmoid(-logits[0])
        for logit in logits[1:]:
            log_total = log_total - logsigmoid(log_total - logit)
        return (
            sum(logit * ((x > k + 0.5).to(x.dtype) - (x > k + 1.5).to(x.dtype)) for k, logit in enumerate(logits))
            - log_total
        )

    def distribution(self, **parameters: Tensor) -> Distribution:
        return distributions.Categorical(logits=self._log_probabilities(parameters), validate_args=False)

    def rank(self, **parameters: Tensor) -> Tensor:
        chances = self._log_probabilities(parameters).exp()
        return (chances * torch.arange(len(self.levels), device=chances.device)).sum(-1)

    def reported(self, **parameters: Tensor) -> dict[str, tuple[Tensor, Link]]:
        chances = self._log_probabilities(parameters).exp().unbind(-1)
        return {f"p[{level}]": (chance, LOGIT) for level, chance in zip(self.levels, chances, strict=True)}

    def cdf(self, x: Array, **parameters: Array) -> Array:
        chances = self._log_probabilities({name: torch.tensor(value) for name, value in parameters.items()}).exp()
        return (chances.numpy() * (np.arange(len(self.levels)) <= x[..., None])).sum(-1)

    def estimate(self, x: Tensor, weight: Tensor) -> dict[str, Tensor]:
        first, *others = ((weight * is_level).sum(-1) + 0.02 for is_level in self.features(x))
        return {name: (share / first).log() for name, share in zip(self.parameters(), others, strict=True)}

    def features(self, x: Tensor) -> list[Tensor]:
        return [(x == code).to(x.dtype) for code in range(len(self.levels))]

    def weights(self, **parameters: Tensor) -> list[Tensor]:
        return list(self._log_probabilities(parameters).unbind(-1))
