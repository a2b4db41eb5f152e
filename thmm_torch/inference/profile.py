"""The profile likelihood of a step's threshold or of a duration, and the confidence interval that follows from it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from thmm_torch.fitting import stages, sweeps
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.components.gate import CHANGE_POINT_DROP

# Each point of a profile costs a refit. More points would draw it more finely.
POINTS = 24  # across the whole range
TOLERANCE = 2e-3  # in log-likelihood: about a thousandth of the drop that ends an interval
MOST_STEPS = 200
_NEAR = np.unique(np.geomspace(1, 100, 10).round().astype(int))  # cuts from the estimate, on each side
_REFINING_POINTS = 8  # across each end of the interval


class Interval(NamedTuple):
    lower: float
    upper: float
    reaches_an_end: bool  # whether the parameter's range ran out first


class Profile(NamedTuple):
    values: np.ndarray  # [points] of the parameter that was held, rising, on the scale that is optimised
    log_likelihood: np.ndarray  # [points]
    drop: float  # the most that it may fall inside the interval
    is_smooth: bool = False

    @property
    def accepted(self) -> np.ndarray:
        return self.log_likelihood >= self.log_likelihood.max() - self.drop

    @property
    def brackets(self) -> list[tuple[int, int]]:
        """For each end of the interval, the last point that is accepted and the next beyond it, if there is one."""
        low, high = np.flatnonzero(self.accepted)[[0, -1]]
        return [(low, max(low - 1, 0)), (high, min(high + 1, len(self.values) - 1))]

    def interval(self, estimate: float) -> Interval:
        """Span every accepted point and the estimate. A jagged profile's interval runs to the nearest rejected
        points.
        """
        ends = [self.crossing(*pair) if self.is_smooth else self.values[pair[1]] for pair in self.brackets]
        return Interval(min(ends[0], estimate), max(ends[1], estimate), bool(self.accepted[[0, -1]].any()))

    def crossing(self, inside: int, outside: int) -> float:
        """Find where the profile falls by `drop`. The root of the fall is linear where the profile is quadratic."""
        roots = np.sqrt((self.log_likelihood.max() - self.log_likelihood[[inside, outside]]).clip(max=1e6))
        return float(np.interp(math.sqrt(self.drop), roots, self.values[[inside, outside]]))


def of_step(
    problem: Problem, fit: Fits, plain_fits: Fits, group: int, points: int = POINTS, drop: float = CHANGE_POINT_DROP
) -> Profile:
    """Refit one fit with a group's log beta held across its range, and more densely where the interval ends.

    The other groups' thresholds stay at their estimates.
    """
    index = problem.exposure_index(fit)
    last = int(problem.cuts.fine.sizes[index, group]) - 1
    centre = int(problem.cuts.nearest(fit.log_beta, index)[0, group])
    log_beta = problem.cuts.fine.log_beta[index[0], group].cpu().numpy()
    last = max(last, 0)
    across = np.sin(np.linspace(0, math.pi / 2, points)) ** 2 if last >= points else np.linspace(0, 1, last + 1)
    wanted = np.concatenate([(across * last).round().astype(int), [centre], centre + _NEAR, centre - _NEAR])
    heights: dict[int, float] = {}
    for _ in range(2):
        new = sorted({int(cut) for cut in wanted.clip(0, last)} - set(heights))
        if new:
            cuts = torch.tensor([new], device=fit.theta.device)
            refits = stages.refit_at(problem, fit, plain_fits, group, cuts, TOLERANCE, MOST_STEPS)
            if fit.effects.numel():
                # Random effects are held, and far from the estimate the plain HMM's may suit better.
                other = fit.but(effects=plain_fits.effects)
                refits = refits.or_better(
                    stages.refit_at(problem, other, plain_fits, group, cuts, TOLERANCE, MOST_STEPS)
                )
            heights |= dict(zip(new, with_best_duration(problem, refits).log_likelihood.tolist(), strict=True))
        known = np.array(sorted(heights))
        curve = Profile(log_beta[known], np.array([heights[cut] for cut in known]), drop)
        ends = (np.linspace(known[min(pair)], known[max(pair)], _REFINING_POINTS) for pair in curve.brackets)
        wanted = np.concatenate(list(ends)).round().astype(int)
    return curve


def with_best_duration(problem: Problem, fits: Fits, hold: torch.Tensor | None = None) -> Fits:
    """Move fits to their best duration. A profile must, since a longer one can stand in for a further threshold."""
    if not problem.model.lingering:
        return fits
    swept = sweeps.sweep_duration(problem, fits)
    moved = ((swept.log_likelihood > fits.log_likelihood) & (swept.log_beta == fits.log_beta).all(1)).nonzero()[:, 0]
    hold = stages.thresholds_of(problem) if hold is None else hold
    return fits.put(moved, optimise(problem, swept[moved], TOLERANCE, MOST_STEPS, hold))


def of_duration(problem: Problem, fit: Fits, plain_fits: Fits, drop: float = CHANGE_POINT_DROP) -> Profile:
    if problem.model.is_step:
        refits = stages.refit_at_every_duration(problem, fit, plain_fits, fit.on[0], TOLERANCE, MOST_STEPS)
    else:
        # Refitting a curve is dear, and seldom gains more than the drop twice over.
        refits = problem.evaluate(sweeps.at_every_duration(problem, fit))
        near = (refits.log_likelihood > fit.log_likelihood - 3 * drop).nonzero()[:, 0]
        refits = refits.put(near, optimise(problem, refits[near], stages.ROUGH, MOST_STEPS))
    return Profile(np.array(problem.model.durations, dtype=float), refits.log_likelihood.cpu().numpy(), drop)
