"""Refits with one parameter held, from which the profiles of a zone's parameters are drawn."""

import copy

import numpy as np
import torch

from thmm_torch.fitting import stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.profile import MOST_STEPS, Profile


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
        refits = optimise(self.problem, starts, stages.ROUGH, MOST_STEPS, hold)
        for row, (k, value) in enumerate(points):
            self.known[k][value] = refits[[row]]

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
