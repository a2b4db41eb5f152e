"""Profile confidence intervals for the parameters of zones, all traced in one batch.

A row's behaviour is a mix of its whole step, so animals that respond at once can seem to take up to half a step, within
a larger radius. Unless the data rule out so short a time, the intervals therefore allow for a response at once: the
radius is taken as a change point, and its interval also holds that of the fit with no delay.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thmm_torch.fitting import stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.inference.curve_profile import CHI_SQUARED_DROP, next_points
from thmm_torch.inference.intervals import Estimated, Intervals
from thmm_torch.inference.profile import MOST_STEPS, Interval, Profile
from thmm_torch.inference.uncertainty import Z_95, covariance
from thmm_torch.inference.zones.pivot import Pivot, centred_on_the_pivots
from thmm_torch.inference.zones.search import at_every_duration
from thmm_torch.inference.zones.tracer import Tracer
from thmm_torch.model.components.gate import CHANGE_POINT_DROP
from thmm_torch.model.components.zone import LOG_KAPPA_BOUNDS, SLOPE_BOUNDS, zone_gate
from thmm_torch.model.penalties import LOG_BETA

_FIRST_LIMITS = np.array([-1.5, -1.0, 1.0, 1.5])  # in half-widths of Wald's interval; the outer two look for a bump
# The range in which a standard error is kept when it places the first points, on a log scale.
_LEAST_ERROR = 0.02
_LARGEST_ERROR = 0.5
_ACROSS = np.array([-1.0, -0.5, 0.5, 1.0])  # more log radii, for the plot and for any rival optimum
_POINTS_WITHIN = 5  # of a typical source's interval, for the plot
_ROUNDS = 4
_LOG_HALF_A_STEP = math.log(0.5)
# The first changes of the log radius, with no delay. A graze then counts in full, so the best radius is mostly smaller.
_AT_ONCE = np.array([-0.4, -0.25, -0.15, -0.1, -0.05, 0.0, 0.1])
_ROUNDS_AT_ONCE = 3
_REFITTED_DURATIONS = 8


@dataclass(frozen=True, eq=False)
class ZoneIntervals(Intervals):
    @property
    def is_blurred(self) -> bool:
        return bool(self._zones) and not any(self._allows_no_delay.values())

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def profiled_groups(self) -> list[int]:
        return list(range(self.problem.model.groups))

    def threshold_profile(self, group: int, points: int | None = None) -> Profile:
        """Profile a typical source's radius. With no slopes, that is the pivot's."""
        position = self._radius_position(group)
        curve = self._profiles[position]
        tracer = self._tracer
        if zone_gate(self.problem.model.gate).slope_blocks(group):
            tracer = Tracer(self.problem, self.fit, tracer.bounds, self.covariance.matrix)
            lower, upper = np.log(self._typical_radii[group].interval[:2])
            within = np.linspace(lower, upper, _POINTS_WITHIN)
            tracer.refit({position: np.append(within, float(self.fit.log_beta[0, group]) + _ACROSS)})
        if points is not None:
            tracer.refit({position: np.linspace(*tracer.bounds[position], points)})
        return tracer.profile(position, curve.drop)

    def threshold(self, group: int, curve: Profile) -> Estimated:
        return self._typical_radii[group]

    @cached_property
    def _typical_radii(self) -> dict[int, Estimated]:
        return {zone: self._typical_radius(zone) for zone in self._zones}

    def _typical_radius(self, group: int) -> Estimated:
        """Give a typical source's radius. Its limits are those at the pivot, widened for the slopes."""
        log_radius = float(self.fit.log_beta[0, group])
        slopes = zone_gate(self.problem.model.gate).slope_blocks(group)
        at_pivot = float(self._tracer.fit.log_beta[0, group])
        curves = [self._profiles[self._radius_position(group)]]
        if self._allows_no_delay[group]:
            curves.append(self._profiles_at_once[group])
        margins = np.abs(np.array([own.interval(at_pivot)[:2] for own in curves]) - at_pivot).max(0)
        slope_limits = [self._profile(name).interval(float(self.fit.block(name)))[:2] for name in slopes]
        pivot = Pivot.of(self.problem, self.fit, group, np.reshape(slope_limits, (-1, 2)))
        below, above = np.sqrt(margins**2 + pivot.squared_margins_of_typical)
        estimate, lower, upper = np.exp([log_radius, log_radius - below, log_radius + above]).tolist()
        return Estimated(estimate, Interval(lower, upper, curves[0].interval(at_pivot).reaches_an_end))

    def candidate_profile(self, group: int, best: Fits, points: int | None = None) -> Profile:
        position = self._radius_position(group)
        bounds = zone_gate(self.problem.model.gate).log_beta_bounds(group)
        tracer = Tracer(self.problem, best, {position: bounds}, covariance(self.problem, best, is_smooth=True).matrix)
        near = float(best.theta[0, position]) + _ACROSS
        tracer.refit({position: near if points is None else np.linspace(*bounds, points)})
        return tracer.profile(position, CHI_SQUARED_DROP)

    def _profile(self, block: str) -> Profile:
        position = int(self.fit.layout.indices(block)[0])
        if position not in self._profiles:
            return self._of_duration(block)
        curve = self._profiles[position]
        gate = zone_gate(self.problem.model.gate)
        if not any(block == gate.kappa_block(zone) and self._allows_no_delay[zone] for zone in self._zones):
            return curve
        # No delay at all then counts as accepted, whatever its likelihood.
        return curve._replace(log_likelihood=np.append(curve.log_likelihood.max(), curve.log_likelihood[1:]))

    def _drop(self, zone: int) -> float:
        """How far a zone's profile may fall. If the data allow a response at once, the radius is a change point."""
        return (CHANGE_POINT_DROP if self._allows_no_delay[zone] else CHI_SQUARED_DROP) * self.overdispersion

    @cached_property
    def _zones(self) -> list[int]:
        return self.fit.on[0].nonzero()[:, 0].tolist()

    def _position(self, block: str) -> int:
        return int(self.fit.layout.indices(block)[0])

    def _radius_position(self, zone: int) -> int:
        return int(self.fit.layout.indices(LOG_BETA)[zone])

    @cached_property
    def _tracer(self) -> Tracer:
        """The tracer, which refits with each zone's intercept at its pivot."""
        gate = zone_gate(self.problem.model.gate)
        bounds = {}
        for zone in self._zones:
            bounds[self._radius_position(zone)] = gate.log_beta_bounds(zone)
            bounds |= dict.fromkeys(map(self._position, gate.slope_blocks(zone)), SLOPE_BOUNDS)
            bounds[self._position(gate.kappa_block(zone))] = LOG_KAPPA_BOUNDS
        problem, change = centred_on_the_pivots(self.problem, self.fit)
        matrix = change.cpu().numpy()
        return Tracer(
            problem, self.fit.but(theta=self.fit.theta @ change.T), bounds, matrix @ self.covariance.matrix @ matrix.T
        )

    @cached_property
    def _allows_no_delay(self) -> dict[int, bool]:
        gate = zone_gate(self.problem.model.gate)
        positions = {zone: self._position(gate.kappa_block(zone)) for zone in self._zones}
        self._tracer.refit(dict.fromkeys(positions.values(), np.array([LOG_KAPPA_BOUNDS[0], _LOG_HALF_A_STEP])))
        curves = {zone: self._tracer.profile(k, self._kappa_drop) for zone, k in positions.items()}
        return {zone: bool(curve.values[curve.accepted][0] <= _LOG_HALF_A_STEP) for zone, curve in curves.items()}

    @property
    def _kappa_drop(self) -> float:
        return CHI_SQUARED_DROP * self.overdispersion

    @cached_property
    def _profiles_at_once(self) -> dict[int, Profile]:
        """Trace the radius of each zone that allows no delay, as if it had none. The slopes keep their estimates."""
        gate = zone_gate(self.problem.model.gate)
        zones = [zone for zone in self._zones if self._allows_no_delay[zone]]
        theta = self._tracer.fit.theta[0].cpu().numpy()
        held = {k: theta[k] for zone in self._zones for k in map(self._position, gate.slope_blocks(zone))}
        held |= {self._position(gate.kappa_block(zone)): LOG_KAPPA_BOUNDS[0] for zone in zones}
        tracer = self._tracer.holding(held)
        radii = {zone: self._radius_position(zone) for zone in zones}
        wanted = {k: theta[k] + _AT_ONCE for k in radii.values()}
        for _ in range(_ROUNDS_AT_ONCE):
            tracer.refit(wanted)
            profiles = {zone: tracer.profile(k, self._drop(zone)) for zone, k in radii.items()}
            wanted = {k: next_points(profiles[zone], theta[k], tracer.bounds[k], False) for zone, k in radii.items()}
        return profiles

    @cached_property
    def _profiles(self) -> dict[int, Profile]:
        """Trace every continuous parameter of the zones that are on, by its position in theta."""
        gate = zone_gate(self.problem.model.gate)
        tracer = self._tracer
        theta = tracer.fit.theta[0].cpu().numpy()
        errors = np.sqrt(np.diag(tracer.covariance)).clip(_LEAST_ERROR, _LARGEST_ERROR)
        drops: dict[int, float] = {}
        wanted = {}
        for zone in self._zones:
            radius = self._radius_position(zone)
            drops |= dict.fromkeys([radius, *map(self._position, gate.slope_blocks(zone))], self._drop(zone))
            drops[self._position(gate.kappa_block(zone))] = self._kappa_drop
            wanted[radius] = theta[radius] + _ACROSS
        for k, drop in drops.items():
            half_width = Z_95 * errors[k] * np.sqrt(drop / CHI_SQUARED_DROP)
            wanted[k] = np.append(wanted.get(k, []), theta[k] + half_width * _FIRST_LIMITS)
        for number in range(_ROUNDS + 1):
            tracer.refit(wanted)
            profiles = {k: tracer.profile(k, drop) for k, drop in drops.items()}
            is_late = number >= _ROUNDS - 2
            wanted = {k: next_points(curve, theta[k], tracer.bounds[k], is_late) for k, curve in profiles.items()}
        return profiles

    def _of_duration(self, block: str) -> Profile:
        """Profile a zone's duration. Only the best few are refitted, since that is dear."""
        trials = at_every_duration(self.problem, self.fit, block)
        near = trials.log_likelihood.argsort(descending=True)[:_REFITTED_DURATIONS]
        trials = trials.put(near, optimise(self.problem, trials[near], stages.ROUGH, MOST_STEPS))
        durations = trials.block(block)[:, 0].cpu().numpy()
        return Profile(durations, trials.log_likelihood.cpu().numpy(), CHANGE_POINT_DROP * self.overdispersion)
