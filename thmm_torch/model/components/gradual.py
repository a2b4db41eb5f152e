"""A gradual response: on each row, the chance of being disturbed is a logistic curve in the dose.

nu[t] = logistic(slope * (dose[t] - location[group[t]]))

For a distance d with half-way point h, that is 1 / (1 + (d / h)**slope).
"""

import math

import numpy as np
from scipy.special import expit
from torch import Tensor

from thmm_torch.model.blocks import Parameters
from thmm_torch.model.components.gate import CurvedGate, CurveShape
from thmm_torch.model.encoding import Encoding

# Kernels divide by the location, so doses are counted from this far under the highest, where no location lies.
_ORIGIN_UNDER_HIGHEST = 30.0
# A shallow curve fits about as the step does if its half-way point is nearer the source.
_STARTING_SLOPES_AND_SHIFTS = ((6.0, 0.0), (2.0, -0.4))


class GradualGate(CurvedGate):
    """A chance of a response that rises as a logistic curve in the dose."""

    name = "gradual"
    method = "The probability of that regime was a logistic function of {dose}, whose midpoint is the threshold"
    shape = CurveShape(
        name="slope",
        bounds=(0.2, 500.0),
        power=-1,
        typical=math.log(3.0),
        sentence="The response is gradual: its chance rises from 10% to 90% as {column} changes by {width} (95% "
        "confidence interval {narrowest} to {widest}).",
        sentence_of_a_step="One sharp threshold fits about as well: the chance of a response rises from 10% to 90% as "
        "{column} changes by {widest} or less.",
        width=2 * math.log(9),
    )

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(encoding)
        self._origin = float(self.dose(self.span.new_ones(1)).max()) - _ORIGIN_UNDER_HIGHEST

    def covariate(self, exposure: Tensor, group: Tensor) -> Tensor:
        return self.dose(exposure, group.clamp(min=0)) - self._origin

    def beta_and_sharpness(self, parameters: Parameters, sharpness: Tensor) -> tuple[Tensor, Tensor]:
        location = self.location(parameters) - self._origin
        return 1 / location, parameters[self.shape.block].exp() * location

    def probability(self, excess: np.ndarray, log_shape: np.ndarray) -> np.ndarray:
        return expit(np.exp(log_shape) * excess)

    def starting_values(self, log_beta: Tensor) -> list[Parameters]:
        curves = [self.with_shape(log_beta + shift, math.log(slope)) for slope, shift in _STARTING_SLOPES_AND_SHIFTS]
        return [self.with_shape(log_beta, self.shape.step_limit), *curves]
