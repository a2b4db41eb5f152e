"""Refits with one parameter held, from which the profiles of a zone's parameters are drawn."""

import copy
import math

import numpy as np
import torch

from thmm_torch.fitting import stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.profile import MOST_STEPS, Profile
from thmm_torch.model.components.zone import zone_gate

# In steps. Under the first, all but the briefest grazes are sure to draw a response. The search starts at the second.
_LOG_STUCK_KAPPA = math.log(0.05)
_LOG_USUAL_KAPPA = math.log(0.3)
_CLEAR_GAIN = 0.1  # in log-likelihood; more than a rough refit leaves


class Tracer:
    """The refits of one fit, each with one parameter held at another value."""

    def __init__(
        self, problem: Problem, fit: Fits, bounds: dict[int, tuple[float, float]], covariance: np.ndarray
    ) -> None:
        self.problem = problem
        self.bounds = bounds
        self.covariance = covariance
        # The fit's own curvature spares the refits most of their steps. A guess fills its flat directions.
        measured = torch.from_numpy(self.covariance).to(fit.theta)
        self.fit = fit.but(inverse_hessian=_capped(measured)[None] + 0.1 * self.problem.scale(fit).diag_embed())
        self.known = {k: {float(fit.theta[0, k]): self.fit} for k in bounds}
        self.always_held: list[int] = []

    def holding(self, values: dict[int, float]) -> "Tracer":
        """Start afresh, with some parameters held at these values in every refit."""
        tracer = copy.copy(self)
        theta = self.fit.theta.clone()
        theta[0, list(values)] = theta.new_tensor(list(values.values()))
        is_free = torch.ones_like(theta[0])
        is_free[list(values)] = 0
        curvature = self.fit.inverse_hessian * (torch.outer(is_free, is_free) + (1 - is_free).diag())
        tracer.fit = self.fit.but(theta=theta, inverse_hessian=curvature)
        tracer.known = {k: {} for k in self.bounds}
        tracer.always_held = list(values)
        return tracer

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
        hold[:, self.always_held] = True
        refits = self._from_a_delay_too(starts, hold)
        for row, (k, value) in enumerate(points):
            self.known[k][value] = refits[[row]]
        for k in filter(self.known.get, self.bounds):
            self._adopt(k, refits)

    def _adopt(self, k: int, refits: Fits) -> None:
        """Keep any refits that beat a parameter's own profile, which has then followed a lesser optimum."""
        curve = self.profile(k, 0.0)
        values = refits.theta[:, k].cpu().numpy().clip(*self.bounds[k])
        # Between two points a smooth profile is no higher than the higher. Beyond them all, nothing is known.
        after = np.searchsorted(curve.values, values)
        heights = np.concatenate([[np.inf], curve.log_likelihood, [np.inf]])
        to_beat = np.maximum(heights[after], heights[after + 1])
        for row in np.flatnonzero(refits.log_likelihood.cpu().numpy() > to_beat + _CLEAR_GAIN).tolist():
            self.known[k][float(values[row])] = refits[[row]]

    def _from_a_delay_too(self, starts: Fits, hold: torch.Tensor) -> Fits:
        """Optimise. A free time to respond that is near 0 has no gradient, so it also starts from a usual one."""
        gate = zone_gate(self.problem.model.gate)
        kappas = [int(starts.layout.indices(gate.kappa_block(zone))[0]) for zone in range(len(gate.groups))]
        is_stuck = torch.zeros_like(hold)
        is_stuck[:, kappas] = (starts.theta[:, kappas] < _LOG_STUCK_KAPPA) & ~hold[:, kappas] & starts.on
        twice = is_stuck.any(1).nonzero()[:, 0]
        delayed = starts.but(theta=starts.theta.masked_fill(is_stuck, _LOG_USUAL_KAPPA))[twice]
        both = Fits.cat([starts, delayed])
        both = optimise(self.problem, both, stages.ROUGH, MOST_STEPS, torch.cat([hold, hold[twice]]))
        refits = both[: len(starts)]
        return refits.put(twice, refits[twice].or_better(both[len(starts) :]))

    def _start(self, k: int, value: float) -> Fits:
        known = self.known[k]
        nearest = known[min(known, key=lambda other: abs(other - value))] if known else self.fit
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
