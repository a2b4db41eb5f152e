"""The gate: the chance nu that a row is in the disturbed regime. The paper's is a step in the scaled exposure u,

    nu[t] = logistic(b * (beta[group[t]] * u[t] - 1)),    b = 500

and `CurvedGate` is what the responses that are spread over a range of exposure have in common.
"""

from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.model.blocks import Block, Parameters, Role
from thmm_torch.model.components.base import Component
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.penalties import LOG_BETA, Bounds, Lasso, Penalty

FINAL_SHARPNESS = 500.0
# About 1 / b of the rows beyond a threshold lie on its slope, and each of those tells 0.02 * b**2 of log beta.
_INFORMATION_A_ROW_AND_SHARPNESS = 0.02


class LatentClasses(NamedTuple):
    """Each animal is in one class throughout, and the likelihood sums over which."""

    terms: dict[str, Tensor]  # the fields of `Terms` that differ by class, each [fits, K, ...]
    log_weights: Tensor  # [fits, K]


class StepGate(Component):
    """Whatever its shape, a gate places its response by log beta: 1 / beta is the threshold on the scale of u."""

    classes_an_animal = 1

    def __init__(self, encoding: Encoding) -> None:
        super().__init__()
        assert encoding.scale is not None
        self.scale, self.groups = encoding.scale, encoding.scale.groups

    def blocks(self) -> list[Block]:
        return [Block.of(LOG_BETA, Role.THRESHOLD, [f"log_beta.{group}" for group in self.groups])]

    def penalties(self) -> list[Penalty]:
        return [Lasso()]

    def covariate(self, exposure: Tensor, group: Tensor) -> Tensor:
        """What a kernel multiplies beta by. It must rise with the exposure."""
        return exposure

    def beta_and_sharpness(self, parameters: Parameters, sharpness: Tensor) -> tuple[Tensor, Tensor]:
        """A kernel's, each [fits, G], when the search has reached the sharpness b [fits]."""
        beta = parameters[LOG_BETA].exp()
        return beta, sharpness[:, None].expand_as(beta)

    def latent_classes(self, parameters: Parameters) -> LatentClasses | None:
        return None

    def gate_information(self, parameters: Parameters, sharpness: Tensor, rows_beyond: Tensor) -> Parameters:
        """As `information`, for each fit. `rows_beyond` is [fits, G]."""
        return {LOG_BETA: _INFORMATION_A_ROW_AND_SHARPNESS * sharpness[:, None] * rows_beyond}


class CurvedGate(StepGate):
    """A dose-response curve with a location for each group and one shape parameter, which is fitted as a log.

    The dose is minus log distance, or the level in units of its standard deviation. A subclass gives the class
    attributes, `probability`, `starting_values`, and the kernel's terms or the latent classes.
    """

    shape_name: ClassVar[str]  # in `result.response`
    shape_bounds: ClassVar[tuple[float, float]]
    shape_power: ClassVar[int]  # of the dose in the shape's unit: 1 for a width, -1 for a slope
    typical_shape: ClassVar[float]  # as a log; from here the optimiser can go either way
    location_name: ClassVar[str]  # what the threshold is, in words

    lowest: Tensor  # [G]
    span: Tensor  # [G]

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(encoding)
        self.shape_block = f"log_{self.shape_name}"
        self.is_distance = self.scale.threshold.is_distance
        self.dose_unit = 1.0 if self.is_distance else self.scale.level_sd
        self.keep(lowest=self.scale.lowest, span=self.scale.span)

    def blocks(self) -> list[Block]:
        return [*super().blocks(), Block.of(self.shape_block, Role.SHAPE, [self.shape_block])]

    def penalties(self) -> list[Penalty]:
        """No lasso: on a smooth likelihood it would pull the estimate."""
        return [Bounds(self.shape_block, *np.log(self.shape_bounds).tolist())]

    def dose(self, exposure: Tensor, group: Tensor | slice = slice(None)) -> Tensor:
        """Of scaled exposures, which are [..., G] unless each one's group is given."""
        unscaled = exposure * self.span[group] + self.lowest[group]
        return unscaled.clamp(min=1e-300).log() if self.is_distance else unscaled / self.dose_unit

    def location(self, parameters: Parameters) -> Tensor:
        """[fits, G] the dose at which half respond."""
        return self.dose((-parameters[LOG_BETA]).exp())

    def dose_of(self, values: np.ndarray) -> np.ndarray:
        """Of the user's distances or levels."""
        with np.errstate(divide="ignore"):
            return -np.log(values) if self.is_distance else values / self.dose_unit

    def user_values(self, dose: np.ndarray) -> np.ndarray:
        return np.exp(-dose) if self.is_distance else dose * self.dose_unit

    def shape_in_user_units(self, log_shape: np.ndarray) -> np.ndarray:
        return np.exp(log_shape) * self.dose_unit**self.shape_power

    def log_shape_of(self, shape: np.ndarray) -> np.ndarray:
        return np.log((shape / self.dose_unit**self.shape_power).clip(*self.shape_bounds))

    @property
    def step_limit(self) -> float:
        """The log shape at which the curve is the paper's step."""
        return float(np.log(self.shape_bounds[self.shape_power < 0]))

    def probability(self, excess: np.ndarray, log_shape: np.ndarray) -> np.ndarray:
        """The chance of a response at a dose that exceeds the location by `excess`."""
        raise NotImplementedError

    def starting_values(self, log_beta: Tensor) -> list[Parameters]:
        """The gate's blocks for each start, given the best step's log beta [fits, G]. The first is that step."""
        raise NotImplementedError

    def _with_shape(self, log_beta: Tensor, log_shape: float) -> Parameters:
        return {LOG_BETA: log_beta, self.shape_block: torch.full_like(log_beta[:, :1], log_shape)}
