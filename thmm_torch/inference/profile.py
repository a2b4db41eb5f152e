"""The likelihood as a function of one threshold, and the limits that follow from it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from thmm_torch.fitting import stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem

# How far the profile may fall inside 95% limits: 3.68. A threshold's likelihood ratio is not chi-squared. This is the
# quantile of its own limiting distribution (Hansen 2000), which errs on the wide side when behaviour changes much.
CRITICAL_DROP = -math.log(1 - math.sqrt(0.95))
POINTS = 24
_TOLERANCE, _MOST_STEPS = 2e-3, 200
_NEAR = np.unique(np.geomspace(1, 100, 10).round().astype(int))
_REFINING_POINTS = 8


class Profile(NamedTuple):
    """Sorted from the fewest rows disturbed to the most."""

    group: int
    places: np.ndarray  # [points] among the group's fine cuts
    log_beta: np.ndarray  # [points]
    log_likelihood: np.ndarray  # [points]

    @property
    def accepted(self) -> np.ndarray:
        return self.log_likelihood >= self.log_likelihood.max() - CRITICAL_DROP


def profile(problem: Problem, fit: Fits, null: Fits, group: int, points: int = POINTS) -> Profile:
    """Refit one fit with a group's threshold held across its range, and more densely where the limits fall.

    The other groups' thresholds stay at their estimates.
    """
    last = int(problem.cuts.fine.distinct[group].sum()) - 1
    centre = int(problem.cuts.nearest(fit.log_beta)[0, group])
    across = np.sin(np.linspace(0, math.pi / 2, points)) ** 2 if last >= points else np.linspace(0, 1, last + 1)
    wanted = np.concatenate([(across * last).round().astype(int), [centre], centre + _NEAR, centre - _NEAR])
    heights: dict[int, float] = {}
    for _ in range(2):
        if new := sorted({int(place) for place in wanted.clip(0, last)} - set(heights)):
            places = torch.tensor([new], device=fit.theta.device)
            refits = stages.refit_at(problem, fit, null, group, places, _TOLERANCE, _MOST_STEPS)
            heights |= dict(zip(new, refits.log_likelihood.tolist(), strict=True))
        known = np.array(sorted(heights))
        log_beta = problem.cuts.fine.log_beta[group].cpu().numpy()[known]
        curve = Profile(group, known, log_beta, np.array([heights[place] for place in known]))
        low, high = _inside(curve)
        edges = [known[max(low - 1, 0)], known[low]], [known[high], known[min(high + 1, len(known) - 1)]]
        wanted = np.concatenate([np.linspace(a, b, _REFINING_POINTS).round().astype(int) for a, b in edges])
    return curve


def _inside(curve: Profile) -> tuple[int, int]:
    inside = np.flatnonzero(curve.accepted)
    return int(inside[0]), int(inside[-1])


def limits(problem: Problem, curve: Profile, estimate: float) -> np.ndarray:
    """[2] in the user's units: the nearest rejected points around the others, and the estimate's log beta."""
    low, high = _inside(curve)
    ends = curve.log_beta[[max(low - 1, 0), min(high + 1, len(curve.places) - 1)]]
    return np.sort(problem.user_thresholds(np.append(ends, estimate)[:, None])[:, curve.group])[[0, -1]]


def reaches_an_end(curve: Profile) -> bool:
    """Whether the range of thresholds ran out before the limits did."""
    return bool(curve.accepted[0] or curve.accepted[-1])
