"""A sharp threshold in the true distance, which is known only to within a circular normal error.

nu[t] = P(the true distance on row t < threshold[group[t]])
"""

import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.model.blocks import Parameters
from thmm_torch.model.components.gate import CHANGE_POINT_DROP, FINAL_SHARPNESS, StepGate
from thmm_torch.model.penalties import LOG_BETA, Penalty
from thmm_torch.model.rice import logit_within

# Errors push the best step outwards, so one start lies nearer the source.
_STARTING_SHIFTS = (0.0, -0.4)
_USUAL_SLOPE = 5.0  # of the logit in log distance, where the error is a third of the threshold


class PositionErrorGate(StepGate):
    """Gives each row its chance of lying within a sharp threshold, given the error of its position."""

    method = "Animals were in that regime when the true {column} was below a threshold"
    gives_chances = gives_logits = True
    points_across = 12

    def penalties(self) -> list[Penalty]:
        """Give no penalty. There is no lasso: on a smooth likelihood it would pull the estimate."""
        return []

    def methods(self) -> list[str]:
        error = self.threshold.error
        size = f"given by {error}" if isinstance(error, str) else f"of {error:g}"
        return [
            *super().methods(),
            f"Positions had a circular normal error, with a standard deviation {size} on each axis, and each row was "
            "disturbed with its probability of lying within the threshold.",
        ]

    def logits(self, parameters: Parameters, data: Dataset) -> Tensor:
        assert data.gate_data is not None
        (measured_error,) = data.gate_data.tensors()
        exposure = data.exposures.value  # [fits or 1, rows]
        has_source = data.exposures.group >= 0
        group = data.exposures.group.clamp(min=0)
        distance = 1 / (exposure * self.span[group] + self.lowest[group]).masked_fill(~has_source, 1.0)
        # A gate steeper than the paper's would only stall the optimiser, so such rows get the paper's.
        is_exact = ~has_source | (measured_error * FINAL_SHARPNESS <= distance)
        error = measured_error.where(~is_exact, distance / FINAL_SHARPNESS)
        beta = parameters[LOG_BETA].exp()
        beta = beta.gather(1, group.expand(len(beta), -1))  # [fits, rows]
        radius = 1 / ((self.span[group] / beta + self.lowest[group]) * error)
        by_chance = logit_within((distance / error).expand_as(radius), radius)
        return torch.where(is_exact, FINAL_SHARPNESS * (beta * exposure - 1), by_chance)

    def is_blurred(self, nu: Tensor, group: Tensor, on: Tensor, gain: float) -> bool:
        """Whether the errors blur every threshold over more rows than a change point's interval would span."""
        rows_in_doubt = min(float((nu * (1 - nu))[group == g].sum()) for g in on.nonzero()[:, 0].tolist())
        rarer_rows = float(nu.sum() * (1 - nu.mean()))  # the response's gain rests on these
        return gain * rows_in_doubt > CHANGE_POINT_DROP * rarer_rows

    def gate_information(self, parameters: Parameters, sharpness: Tensor, rows_beyond: Tensor) -> Parameters:
        return super().gate_information(parameters, torch.full_like(sharpness, _USUAL_SLOPE), rows_beyond)

    def starting_values(self, log_beta: Tensor) -> list[Parameters]:
        return [{LOG_BETA: log_beta}, *({LOG_BETA: log_beta + shift} for shift in _STARTING_SHIFTS)]
