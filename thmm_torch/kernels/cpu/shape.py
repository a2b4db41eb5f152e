"""What a program is specialised for, and where its numbers lie in memory."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Literal

from thmm_torch.kernels.contract import Shape, Terms
from thmm_torch.kernels.expression import Expression

Job = Literal["gradient", "values", "counts", "gains"]

# What `exp` flushes to zero, divided twice by this, is still far below rounding error.
SAFE_PROBABILITY = math.exp(-320)
# Odds up to the exponential of this can be multiplied in pairs without overflow.
SAFE_LOGIT = 300.0
# The exposure that a program is given on a row with no group. It is under every floor.
NO_GROUP = -math.inf

SIZES = ("fits", "rows", "tracks", "segments", "block", "bins", "feature_stride", "bin_stride")
ARRAYS = (
    *("segment_starts", "track_starts", "features", "covariates", "covariate_reach", "exposure", "group"),
    *("track_weights", "weight_starts", "bin_of_row", "sample", "exposure_index", "inputs", "log_density"),
    *("track_slopes", "track_gradient", "gate_logit", "gate_gradient"),
    *("outputs", "posterior", "binned", "ticket", "scratch"),
)


@dataclass(frozen=True, kw_only=True)
class ProgramShape(Shape):
    """A `Shape` with what else a CPU program is compiled for: its job, its vector's width and its expression."""

    job: Job
    lanes: int
    expression: Expression

    @property
    def all_covariates(self) -> int:
        return self.covariates + self.track_covariates

    @property
    def linear_features(self) -> int:
        return self.features - self.expression.weights

    @property
    def input_offsets(self) -> dict[str, int]:
        """Where each of a fit's inputs starts. They are its terms and then its floors."""
        starts = accumulate(map(math.prod, self.term_shapes), initial=0)
        return dict(zip((*Terms._fields[:-3], "floor"), starts, strict=True))

    @cached_property
    def record_offsets(self) -> dict[str, int]:
        """Where each vector starts in the record that the forward pass leaves for the backward pass on each row."""
        n = self.states
        regimes = self.regimes
        by_regime = regimes * n * (self.emission_sets > 1)
        sizes = {
            "filtered": n,
            "inverse_scale": 1,
            "density": self.emission_sets * n * (self.emission_sets == 1 or self.job == "gains"),  # rescaled
            "share": 2 * bool(self.groups),  # 1 - nu and nu
            "exposure": bool(self.groups),
            "group": self.groups > 1,
            "likelihood": by_regime,  # the regime's probability times the state's density, rescaled
            "joint": by_regime,  # the filtered probabilities, not yet rescaled
            "gamma": regimes * n * n * bool(self.all_covariates),
            "end": 0,
        }
        return dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))

    @property
    def row_record(self) -> int:
        return self.record_offsets["end"]

    @property
    def per_bin(self) -> int:
        """How many numbers the job sums in each bin. The bins of the job "values" are the tracks."""
        return {"gradient": 0, "values": 1, "counts": 2 * self.states**2, "gains": 1}[self.job]
