"""The confidence intervals of a response: of each threshold, the curve's shape and the duration."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thmm_torch.fitting.curvature import in_layout_of
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference import curve_profile, profile
from thmm_torch.inference.curve_profile import CHI_SQUARED_DROP
from thmm_torch.inference.dispersion import Dispersions, transition_dispersion
from thmm_torch.inference.profile import Interval, Profile
from thmm_torch.inference.uncertainty import Covariance, covariance
from thmm_torch.model.blocks import Role
from thmm_torch.model.components.gate import CHANGE_POINT_DROP


def is_a_curve(log_likelihood: float, of_step: float) -> bool:
    """Whether the data reject one sharp threshold. If not, the threshold is a change point, with its wider interval."""
    return log_likelihood - of_step > CHI_SQUARED_DROP


def threshold_drop(is_curve: bool, overdispersion: float) -> float:
    """How far a threshold's profile may fall inside its 95% interval."""
    return (CHI_SQUARED_DROP if is_curve else CHANGE_POINT_DROP) * overdispersion


def upper_limit_divisor(problem: Problem) -> float:
    """Ask the gate what its thresholds' upper limits are divided by."""
    gate = problem.model.gate
    surroundings = problem.surroundings
    if gate is None:
        return 1.0
    return gate.upper_limit_divisor(gate.threshold.column if surroundings is None else surroundings.distance)


class Estimated(NamedTuple):
    """An estimate and its interval, in the user's units."""

    estimate: float
    interval: Interval


@dataclass(frozen=True, eq=False)
class Intervals:
    """Works out the confidence intervals of one case's final fit, which has some threshold."""

    problem: Problem
    fit: Fits
    step: Fits  # the best step, in the same layout
    plain_fit: Fits

    @property
    def is_a_curve(self) -> bool:
        """Whether the likelihood is smooth enough in the thresholds for chi-squared limits."""
        return self.is_blurred or is_a_curve(float(self.fit.log_likelihood), float(self.step.log_likelihood))

    @cached_property
    def is_blurred(self) -> bool:
        """Whether the gate finds its likelihood smooth in the thresholds, as position errors can make it."""
        gate = self.problem.model.gate
        if gate is None or not self.fit.on.any():
            return False
        nu = self.problem.likelihood(self.fit.theta, self.fit.controls).gate_logits()[0].sigmoid()
        gain = float(self.fit.log_likelihood - self.plain_fit.log_likelihood)
        return gate.is_blurred(nu, self.problem.series.group[0], self.fit.on[0], gain)

    @cached_property
    def dispersion(self) -> Dispersions:
        return transition_dispersion(self.problem, self.fit)

    @cached_property
    def covariance(self) -> Covariance:
        return covariance(self.problem, self.fit, is_smooth=self.is_smooth)

    @property
    def overdispersion(self) -> float:
        """The factor that widens intervals where transitions vary more than the model allows, as in
        quasi-likelihood.
        """
        stretches = self.dispersion.stretches
        return stretches.ratio if stretches.is_clear and self.fit.on.any() else 1.0

    def threshold_profile(self, group: int, points: int | None = None) -> Profile:
        gate = self.problem.model.gate
        drop = threshold_drop(self.is_a_curve, self.overdispersion)
        if gate is None or self.problem.model.is_step:
            return profile.of_step(self.problem, self.fit, self.plain_fit, group, points or profile.POINTS, drop)
        return curve_profile.of_location(self.problem, self.fit, group, drop, points or gate.points_across)

    def candidate_profile(self, group: int, best: Fits, points: int | None = None) -> Profile:
        """Profile a group that is off, around the `best` step with all the groups."""
        stepped = self.problem.stepped
        return profile.of_step(stepped, in_layout_of(stepped, best), self.plain_fit, group, points or profile.POINTS)

    @property
    def profiled_groups(self) -> list[int]:
        return self.problem.stepped.cuts.possible.nonzero()[:, 0].tolist()

    @property
    def is_smooth(self) -> bool:
        """Whether the likelihood's curvature in the gate's parameters means anything."""
        return self.is_a_curve

    def threshold(self, group: int, curve: Profile) -> Estimated:
        log_beta = float(self.fit.log_beta[0, group])
        lower, upper, reaches_an_end = curve.interval(log_beta)
        estimate, *ends = self.problem.user_thresholds(np.array([[log_beta], [lower], [upper]]))[:, group].tolist()
        return Estimated(estimate, Interval(min(ends), max(ends) / upper_limit_divisor(self.problem), reaches_an_end))

    def parameters(self, step_seconds: float | None = None) -> dict[str, Estimated]:
        """Estimate, by name, the parameters that this kind of response has beside its thresholds."""
        layout = self.fit.layout
        is_in_use = layout.is_in_use(self.fit.on)[0].tolist()
        reported = [row for row in self.problem.model.reported(step_seconds) if is_in_use[layout.indices(row.block)[0]]]
        found = {}
        profiles = {block: self._profile(block) for block in dict.fromkeys(row.block for row in reported)}
        for name, block, _, in_user_units, _ in reported:
            value = float(self.fit.block(block))
            interval = profiles[block].interval(value)
            estimate, lower, upper = in_user_units(np.array([value, *interval[:2]])).tolist()
            found[name] = Estimated(estimate, Interval(lower, upper, interval.reaches_an_end))
        return found

    def _profile(self, block: str) -> Profile:
        if self.fit.layout.blocks[block].role == Role.DISCRETE:
            return profile.of_duration(self.problem, self.fit, self.plain_fit, CHANGE_POINT_DROP * self.overdispersion)
        return curve_profile.of_shape(self.problem, self.fit, self.step, CHI_SQUARED_DROP * self.overdispersion)
