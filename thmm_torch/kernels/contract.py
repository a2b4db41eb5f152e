"""What every kernel takes and returns.

For one fit, with N states and R regimes (1 for a plain HMM, else baseline and disturbed):

    log density[t, j] = features[t] . weights[j] + log_density[t, j]
    Gamma[r, t]       = row-wise softmax of intercepts[r] + covariates[t] . slopes[r], with the diagonal at 0
    nu[t]             = logistic(sharpness * (beta[g] * exposure[t] - 1)) with g = group[t],
                        and 0 where g < 0 or exposure[t] <= floor[g]

Row t is entered by `(1 - nu[t]) * Gamma[0, t] + nu[t] * Gamma[1, t]`; a track's first row mixes the initial
distributions likewise. The value is the sum of the tracks' log-likelihoods, each times its weight.
"""

from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from thmm_torch.data.tracks import Tracks

# The log of an impossible event. It is finite because infinities turn gradients into NaN.
NEVER = -1e12


@dataclass(frozen=True, eq=False)
class Series:
    """The data, which stay the same while fits move. A sample is a data set or a resample of tracks."""

    tracks: Tracks
    features: Tensor  # [samples or 1, rows, F], 0 where an observation is missing
    covariates: Tensor  # [rows, C]
    exposure: Tensor  # [rows]
    group: Tensor  # [rows] int64: which threshold applies, or -1 for a row forced to baseline
    track_weights: Tensor  # [samples or 1, tracks]

    def to(self, device: torch.device, dtype: torch.dtype = torch.float64) -> "Series":
        features, covariates, exposure, weights = (
            tensor.to(device, dtype) for tensor in (self.features, self.covariates, self.exposure, self.track_weights)
        )
        return Series(self.tracks.to(device), features, covariates, exposure, self.group.to(device), weights)


class Terms(NamedTuple):
    """What the likelihood is differentiated by. A gradient has the same form."""

    weights: Tensor  # [fits, N, F]
    log_initial: Tensor  # [fits, R, N]
    intercepts: Tensor  # [fits, R, N, N]; the diagonal is ignored
    slopes: Tensor  # [fits, 1 or R, C, N, N]; the diagonal is ignored
    beta: Tensor  # [fits, G], G = 0 in a plain HMM
    log_density: Tensor  # [fits, rows, N], or [fits, 0, N] if the features say it all

    def select(self, fits: Tensor | slice) -> "Terms":
        return Terms(*(tensor[fits] for tensor in self))


@dataclass(frozen=True)
class Shape:
    """The sizes of `Terms`, for which a fused kernel is compiled."""

    states: int
    features: int
    covariates: int
    slope_sets: int
    groups: int
    precomputed: bool

    @classmethod
    def of(cls, terms: Terms, **more: Any) -> Self:
        """`more` holds a subclass's own fields."""
        _, states, features = terms.weights.shape
        _, slope_sets, covariates, *_ = terms.slopes.shape
        groups, precomputed = terms.beta.shape[1], bool(terms.log_density.shape[1])
        return cls(states, features, covariates, slope_sets, groups, precomputed, **more)

    @property
    def regimes(self) -> int:
        return 2 if self.groups else 1

    @property
    def term_shapes(self) -> list[tuple[int, ...]]:
        """One fit's `Terms`, without the log densities."""
        n, regimes = self.states, self.regimes
        slopes = (self.slope_sets, self.covariates, n, n)
        return [(n, self.features), (regimes, n), (regimes, n, n), slopes, (self.groups,)]

    @property
    def terms(self) -> int:
        """How many numbers those hold."""
        return sum(map(prod, self.term_shapes))


class Controls(NamedTuple):
    """What differs between fits without being estimated."""

    sample: Tensor  # [fits] int64
    sharpness: Tensor  # [fits]
    floor: Tensor  # [fits, G]; +inf switches a group off

    def select(self, fits: Tensor | slice) -> "Controls":
        return Controls(*(tensor[fits] for tensor in self))


class Bins(NamedTuple):
    """A pooling of rows, for scans over thresholds."""

    of_row: Tensor  # [rows] int64 in [0, size)
    size: int


class Kernel(Protocol):
    """A fit with unusable terms gets a value that is not finite, and affects no other fit."""

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        """The log-likelihood [fits], always in float64 where the device has it, and its gradient."""

    def transition_counts(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        """[fits, bins, 2, N, N]: moves i to j inferred from the data, then those the model expects from the same i."""

    def regime_gains(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        """[fits, bins]: the sum over rows with a group of log L(that row disturbed) - log L(that row baseline)."""


def of_sample(tensor: Tensor, sample: Tensor) -> Tensor:
    """[samples or 1, ...] to [fits or 1, ...]."""
    return tensor if len(tensor) == 1 else tensor[sample]
