"""Profile confidence intervals for the parameters of zones, all traced in one batch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from thmm_torch.fitting import stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.curve_profile import CHI_SQUARED_DROP, next_points
from thmm_torch.inference.intervals import Intervals
from thmm_torch.inference.profile import MOST_STEPS, Profile
from thmm_torch.inference.uncertainty import Z_95, covariance
from thmm_torch.inference.zones.search import at_every_duration
from thmm_torch.model.components.gate import CHANGE_POINT_DROP
from thmm_torch.model.components.zone import LOG_KAPPA_BOUNDS, SLOPE_BOUNDS, zone_gate
from thmm_torch.model.penalties import LOG_BETA

_FIRST_LIMITS = np.array([-1.5, -1.0, 1.0, 1.5])  # in half-widths of Wald's interval; the outer two look for a bump
_LEAST_ERROR, _LARGEST_ERROR = 0.02, 0.5  # that the first points go by, on a log scale
_ACROSS = np.array([-1.0, -0.5, 0.5, 1.0])  # more log radii, for the plot and for any rival optimum
_ROUNDS = 4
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
        position = int(self.fit.layout.indices(LOG_BETA)[group])
        curve = self._profiles[position]
        if points is None:
            return curve
        self._tracer.refit({position: np.linspace(*self._tracer.bounds[position], points)})
        return self._tracer.profile(position, curve.drop)

    def candidate_profile(self, group: int, best: Fits, points: int | None = None) -> Profile:
        position = int(best.layout.indices(LOG_BETA)[group])
        bounds = zone_gate(self.problem.model.gate).log_beta_bounds(group)
        tracer = _Tracer(self.problem, best, {position: bounds})
        near = float(best.theta[0, position]) + _ACROSS
        tracer.refit({position: near if points is None else np.linspace(*bounds, points)})
        return tracer.profile(position, CHI_SQUARED_DROP)

    def _profile(self, block: str) -> Profile:
        position = int(self.fit.layout.indices(block)[0])
        return self._profiles[position] if position in self._profiles else self._of_duration(block)

    def _drop(self, zone: int) -> float:
        """Where the data allow a response at once, the edge is sharp, and the radius is a change point."""
        return (CHANGE_POINT_DROP if self._allows_no_delay[zone] else CHI_SQUARED_DROP) * self.overdispersion

    @cached_property
    def _zones(self) -> list[int]:
        return self.fit.on[0].nonzero()[:, 0].tolist()

    def _position(self, block: str) -> int:
        return int(self.fit.layout.indices(block)[0])

    @cached_property
    def _tracer(self) -> "_Tracer":
        gate = zone_gate(self.problem.model.gate)
        bounds = {}
        for zone in self._zones:
            bounds[int(self.fit.layout.indices(LOG_BETA)[zone])] = gate.log_beta_bounds(zone)
            bounds |= dict.fromkeys(map(self._position, gate.slope_blocks(zone)), SLOPE_BOUNDS)
            bounds[self._position(gate.kappa_block(zone))] = LOG_KAPPA_BOUNDS
        return _Tracer(self.problem, self.fit, bounds)

    @cached_property
    def _allows_no_delay(self) -> dict[int, bool]:
        gate = zone_gate(self.problem.model.gate)
        positions = {zone: self._position(gate.kappa_block(zone)) for zone in self._zones}
        self._tracer.refit(dict.fromkeys(positions.values(), np.array(LOG_KAPPA_BOUNDS[:1])))
        drop = CHI_SQUARED_DROP * self.overdispersion
        return {zone: bool(self._tracer.profile(k, drop).accepted[0]) for zone, k in positions.items()}

    @cached_property
    def _profiles(self) -> dict[int, Profile]:
        """Trace every continuous parameter of the zones that are on, by its position in theta."""
        gate = zone_gate(self.problem.model.gate)
        tracer = self._tracer
        theta = self.fit.theta[0].cpu().numpy()
        errors = np.sqrt(np.diag(tracer.covariance)).clip(_LEAST_ERROR, _LARGEST_ERROR)
        drops: dict[int, float] = {}
        wanted = {}
        for zone in self._zones:
            radius = int(self.fit.layout.indices(LOG_BETA)[zone])
            drops |= dict.fromkeys([radius, *map(self._position, gate.slope_blocks(zone))], self._drop(zone))
            drops[self._position(gate.kappa_block(zone))] = CHI_SQUARED_DROP * self.overdispersion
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
        """Only the best few are refitted, since that is dear."""
        trials = at_every_duration(self.problem, self.fit, block)
        near = trials.log_likelihood.argsort(descending=True)[:_REFITTED_DURATIONS]
        trials = trials.put(near, optimise(self.problem, trials[near], stages.ROUGH, MOST_STEPS))
        durations = trials.block(block)[:, 0].cpu().numpy()
        return Profile(durations, trials.log_likelihood.cpu().numpy(), CHANGE_POINT_DROP * self.overdispersion)


class _Tracer:
    """The refits of one fit, each with one parameter held at another value."""

    def __init__(self, problem: Problem, fit: Fits, bounds: dict[int, tuple[float, float]]) -> None:
        self.problem = problem
        self.bounds = bounds
        self.covariance = covariance(self.problem, fit, is_smooth=True).matrix
        # The fit's own curvature spares the refits most of their steps. A guess fills its flat directions.
        measured = torch.from_numpy(self.covariance).to(fit.theta)
        self.fit = fit.but(inverse_hessian=_capped(measured)[None] + 0.1 * self.problem.scale(fit).diag_embed())
        self.known = {k: {float(fit.theta[0, k]): self.fit} for k in bounds}

    def refit(self, wanted: dict[int, np.ndarray]) -> None:
        """Refit at the values that are new, by position in theta. Each starts from the nearest that is known."""
        points = [
            (k, value)
            for k, values in wanted.items()
            for value in np.unique(values.clip(*self.bounds[k])).tolist()
            if all(abs(value - known) > 1e-4 for known in self.known[k])
        ]
        if not points:
            return
        starts = Fits.cat([self._start(k, value) for k, value in points])
        held = starts.sample.new_tensor([k for k, _ in points])
        hold = held[:, None] == torch.arange(starts.layout.size, device=held.device)
        refits = optimise(self.problem, starts, stages.ROUGH, MOST_STEPS, hold)
        for row, (k, value) in enumerate(points):
            self.known[k][value] = refits[[row]]

    def _start(self, k: int, value: float) -> Fits:
        nearest = self.known[k][min(self.known[k], key=lambda known: abs(known - value))]
        curvature = self.fit.inverse_hessian[0]
        trace = curvature[k] / curvature[k, k]  # how the others follow this one
        change = value - nearest.theta[0, k]
        theta = nearest.theta + (trace * change).clamp(-0.5, 0.5) * self.problem.model.is_free
        theta[0, k] = value
        return nearest.but(theta=theta, inverse_hessian=(curvature - torch.outer(trace, curvature[k]))[None])

    def profile(self, k: int, drop: float) -> Profile:
        values = np.array(sorted(self.known[k]))
        heights = [float(self.known[k][value].log_likelihood) for value in values]
        return Profile(values, np.array(heights), drop, is_smooth=True)


def _capped(covariance: torch.Tensor) -> torch.Tensor:
    """Keep each variance under 1, since a boundary parameter's says nothing of a refit."""
    shrink = covariance.diagonal().clamp(min=1).rsqrt()
    return covariance * shrink[:, None] * shrink
