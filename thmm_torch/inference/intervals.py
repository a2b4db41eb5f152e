"""The confidence intervals of a response: of each threshold, the curve's shape and the duration."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference import curve_profile, profile
from thmm_torch.inference.curve_profile import CHI_SQUARED_DROP
from thmm_torch.inference.dispersion import Dispersion, transition_dispersion
from thmm_torch.inference.profile import CHANGE_POINT_DROP, Interval, Profile
from thmm_torch.model.components.gate import CurvedGate
from thmm_torch.model.components.lingering import DURATION

# A gradual profile may have a second, steep peak, and is cheap enough to look for one.
_POINTS_ACROSS_A_CURVE = 12


def is_a_curve(log_likelihood: float, of_step: float) -> bool:
    """Whether the data reject one sharp threshold. If not, the threshold is a change point, with its wider interval."""
    return log_likelihood - of_step > CHI_SQUARED_DROP


def threshold_drop(is_curve: bool, overdispersion: float) -> float:
    """How far a threshold's profile may fall inside its 95% interval."""
    return (CHI_SQUARED_DROP if is_curve else CHANGE_POINT_DROP) * overdispersion


class Estimated(NamedTuple):
    """In the user's units."""

    estimate: float
    interval: Interval


@dataclass(frozen=True, eq=False)
class Response:
    """One case's final fit, which has some threshold."""

    problem: Problem
    fit: Fits
    step: Fits  # the best step, in the same layout
    null: Fits

    @property
    def is_a_curve(self) -> bool:
        return is_a_curve(float(self.fit.log_likelihood), float(self.step.log_likelihood))

    @cached_property
    def dispersion(self) -> tuple[Dispersion, Dispersion]:
        return transition_dispersion(self.problem, self.fit)

    @property
    def overdispersion(self) -> float:
        """As in quasi-likelihood, intervals widen where the transitions vary more than the model allows."""
        stretches = self.dispersion[0]
        return stretches.ratio if stretches.is_clear and self.fit.on.any() else 1.0

    def threshold_profile(self, group: int, points: int | None = None) -> Profile:
        gate, drop = self.problem.model.gate, threshold_drop(self.is_a_curve, self.overdispersion)
        if not isinstance(gate, CurvedGate):
            return profile.of_step(self.problem, self.fit, self.null, group, points or profile.POINTS, drop)
        points = points or _POINTS_ACROSS_A_CURVE * (gate.classes_an_animal == 1)
        return curve_profile.of_location(self.problem, self.fit, group, drop, points)

    def threshold(self, group: int, curve: Profile) -> Estimated:
        log_beta = float(self.fit.log_beta[0, group])
        lower, upper, reaches_an_end = curve.interval(log_beta)
        estimate, *ends = self.problem.user_thresholds(np.array([[log_beta], [lower], [upper]]))[:, group].tolist()
        return Estimated(estimate, Interval(min(ends), max(ends), reaches_an_end))

    def parameters(self) -> dict[str, Estimated]:
        """By name, those that this kind of response has beside its thresholds."""
        gate, found = self.problem.model.gate, {}
        if isinstance(gate, CurvedGate):
            log_shape = float(self.fit.block(gate.shape_block))
            drop = CHI_SQUARED_DROP * self.overdispersion
            interval = curve_profile.of_shape(self.problem, self.fit, self.step, drop).interval(log_shape)
            estimate, lower, upper = gate.shape_in_user_units(np.array([log_shape, *interval[:2]])).tolist()
            found[gate.shape_name] = Estimated(estimate, Interval(lower, upper, interval.reaches_an_end))
        if self.problem.model.lingering:
            duration = float(self.fit.block(DURATION))
            curve = profile.of_duration(self.problem, self.fit, self.null, CHANGE_POINT_DROP * self.overdispersion)
            found[DURATION] = Estimated(duration, curve.interval(duration))
        return found
