"""What every kernel takes and returns.

For one fit, with N states and R regimes (1 for a plain HMM, else baseline and disturbed):

    log f[r, t, j] = features[t] . weights[r, j] + expression(features[t], weights[r, j]) + log_density[r, t, j]
    Gamma[r, t]    = row-wise softmax of intercepts[r] + covariates[t] . (slopes[r], then track_slopes[t's track]),
                     with the diagonal at 0
    nu[t]          = logistic(sharpness[g] * (beta[g] * exposure[t] - 1)) with g = group[t], or logistic(gate_logit[t]),
                     and 0 where g < 0, where exposure[t] <= floor[g], or where its logit is under SHUT_LOGIT

Row t is disturbed with probability nu[t]. So the move from state i into state j there, with its observation, has

    (1 - nu[t]) * Gamma[0, t, i, j] * f[0, t, j]  +  nu[t] * Gamma[1, t, i, j] * f[1, t, j]

and on a track's first row the initial distributions take the place of Gamma. The value is the sum of the tracks'
log-likelihoods, each times its weight.
"""

from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from thmm_torch.data.tracks import Tracks
from thmm_torch.kernels.expression import Expression

# The log of an impossible event. It is finite because infinities turn gradients into NaN.
NEVER = -1e12
# A chance of 1e-26 counts as none, which lets a kernel skip the disturbed regime on most rows.
SHUT_LOGIT = -60.0


@dataclass(frozen=True, eq=False)
class Series:
    """The data, which stay the same while fits move. Each fit names the features and the exposure that it uses."""

    tracks: Tracks
    features: Tensor  # [samples or 1, rows, F], 0 where an observation is missing
    covariates: Tensor  # [rows, C + E]
    exposure: Tensor  # [exposures, rows]
    group: Tensor  # [exposures, rows] int64: which threshold applies, or -1 for a row forced to baseline
    expression: Expression = field(default_factory=Expression)  # it has the last features and weights to itself

    def to(self, device: torch.device, dtype: torch.dtype = torch.float64) -> "Series":
        numbers = (tensor.to(device, dtype) for tensor in (self.features, self.covariates, self.exposure))
        features, covariates, exposure = numbers
        return Series(self.tracks.to(device), features, covariates, exposure, self.group.to(device), self.expression)


class Terms(NamedTuple):
    """What the likelihood is differentiated by. A gradient has the same form. Regimes share an axis of length 1."""

    weights: Tensor  # [fits, 1 or R, N, F]
    log_initial: Tensor  # [fits, R, N]
    intercepts: Tensor  # [fits, R, N, N]; the diagonal is ignored
    slopes: Tensor  # [fits, 1 or R, C, N, N]; the diagonal is ignored
    beta: Tensor  # [fits, G], G = 0 in a plain HMM
    sharpness: Tensor  # [fits, G]
    track_slopes: Tensor  # [fits, tracks, E, N, N] of the last E covariates: random effects
    log_density: Tensor  # [fits, as the weights, rows, N], with no rows if the features say it all
    gate_logit: Tensor  # [fits, rows], with no rows if beta and the sharpness give it

    @property
    def common(self) -> tuple[Tensor, ...]:
        """The terms that are the same for every track."""
        return self[:-3]

    def select(self, fits: Tensor | slice) -> "Terms":
        return Terms(*(tensor[fits] for tensor in self))

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "Terms":
        return Terms(*(tensor.to(device, dtype) for tensor in self))


@dataclass(frozen=True)
class Shape:
    """The sizes of `Terms`, for which a fused kernel is compiled."""

    states: int
    features: int  # the columns of the weights
    covariates: int
    slope_sets: int
    groups: int
    precomputed: bool
    emission_sets: int = 1
    track_covariates: int = 0
    precomputed_gate: bool = False

    @classmethod
    def of(cls, terms: Terms, **more: Any) -> Self:
        """Read the sizes from some terms. `more` holds a subclass's own fields."""
        _, emission_sets, states, features = terms.weights.shape
        _, slope_sets, covariates, *_ = terms.slopes.shape
        return cls(
            states=states,
            features=features,
            covariates=covariates,
            slope_sets=slope_sets,
            groups=terms.beta.shape[1],
            precomputed=bool(terms.log_density.shape[2]),
            emission_sets=emission_sets,
            track_covariates=terms.track_slopes.shape[2],
            precomputed_gate=bool(terms.gate_logit.shape[1]),
            **more,
        )

    @property
    def regimes(self) -> int:
        return 2 if self.groups else 1

    @property
    def term_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of one fit's `Terms.common`."""
        n = self.states
        regimes = self.regimes
        weights = (self.emission_sets, n, self.features)
        slopes = (self.slope_sets, self.covariates, n, n)
        return [weights, (regimes, n), (regimes, n, n), slopes, (self.groups,), (self.groups,)]

    @cached_property
    def terms(self) -> int:
        """How many numbers one fit's `Terms.common` hold."""
        return sum(map(prod, self.term_shapes))


class Controls(NamedTuple):
    """What differs between fits without being estimated."""

    sample: Tensor  # [fits] int64: which features
    exposure_index: Tensor  # [fits] int64: which exposure and groups
    floor: Tensor  # [fits, G]; +inf switches a group off
    track_weights: Tensor  # [fits, tracks]

    def select(self, fits: Tensor | slice) -> "Controls":
        return Controls(*(tensor[fits] for tensor in self))

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "Controls":
        return Controls(*(t.to(device, dtype if t.is_floating_point() else t.dtype) for t in self))


class Bins(NamedTuple):
    """Poolings of rows, for scans over thresholds. A fit uses that of its exposure."""

    of_row: Tensor  # [exposures or 1, rows] int64 in [0, size)
    size: int


class Kernel(Protocol):
    """Works out the likelihood of a batch of fits, and the sums that scans over thresholds need.

    A fit with unusable terms gets a value that is not finite, and affects no other fit.
    """

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        """Return the log-likelihood [fits], always in float64 where the device has it, and its gradient."""

    def track_values(self, series: Series, terms: Terms, controls: Controls) -> Tensor:
        """Return each track's log-likelihood times its weight, as [fits, tracks]."""

    def transition_counts(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        """Count the moves i to j in each bin, as [fits, bins, 2, N, N].

        First come those inferred from the data, then those that the model expects from the same i.
        """

    def regime_gains(self, series: Series, terms: Terms, controls: Controls, bins: Bins) -> Tensor:
        """Sum log L(that row disturbed) - log L(that row baseline) over the rows with a group, as [fits, bins]."""


def of_sample(tensor: Tensor, index: Tensor) -> Tensor:
    """Pick each fit's sample from [samples or 1, ...], as [fits or 1, ...]."""
    return tensor if len(tensor) == 1 else tensor[index]


def check_sizes(series: Series, terms: Terms, controls: Controls) -> None:
    """Raise if the inputs' sizes do not match, since fused programs check nothing. It reads no number from a device."""
    shape = Shape.of(terms)
    rows = series.tracks.rows
    fits = len(terms.weights)
    matches = (
        series.features.shape[1:] == (rows, shape.features - series.expression.weights + series.expression.features)
        and series.covariates.shape == (rows, shape.covariates + shape.track_covariates)
        and series.exposure.shape == series.group.shape == (len(series.exposure), rows)
        and [term.shape for term in terms.common] == [(fits, *term) for term in shape.term_shapes]
        and {shape.slope_sets, shape.emission_sets} <= {1, shape.regimes}
        and terms.track_slopes.shape == (fits, len(series.tracks), shape.track_covariates, shape.states, shape.states)
        and terms.log_density.shape == (fits, shape.emission_sets, rows * shape.precomputed, shape.states)
        and terms.gate_logit.shape == (fits, rows * (shape.precomputed_gate and shape.groups > 0))
        and [control.shape for control in controls]
        == [(fits,), (fits,), (fits, shape.groups), (fits, len(series.tracks))]
    )
    if not matches:
        raise mismatch()


def mismatch() -> ValueError:
    return ValueError("The series, terms and controls given to the kernel do not belong together.")
