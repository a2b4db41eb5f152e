"""What the exposure changes in each state's share of time, with a 95% interval."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.occupancy import Stretches, state_shares
from thmm_torch.inference.parameter_draws import ParameterDraws

# The work for each draw, where a row has N * N cells for each class of animal. More would sample a long table better.
_CELLS_A_DRAW = 12_000
_FEWEST_ROWS = 1200
_MOST_CLASSES = 8  # there are never more mixtures


class Impact(NamedTuple):
    """Each state's share of time [N], without the exposure and with it, and the limits of the second less the first."""

    baseline: np.ndarray
    exposed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def expected_shares(problem: Problem, fit: Fits) -> np.ndarray:
    """Each state's expected share of time [2, N]: with no exposure, and with the data's."""
    return state_shares(problem, fit, fit.theta, Stretches.whole(problem))[0].cpu().numpy()


def impact(problem: Problem, fit: Fits, draws: ParameterDraws, group: int | None = None) -> Impact:
    """Compare the data's exposure with none, or with the same but for one `group`. The estimate uses every row."""
    baseline, exposed = _shares(problem, fit, fit.theta, Stretches.whole(problem), 0, group)[0].cpu().numpy()
    below, above = reach_of(departures(problem, fit, draws, group))
    change = exposed - baseline
    return Impact(baseline, exposed, change + below, change + above)


def departures(problem: Problem, fit: Fits, draws: ParameterDraws, group: int | None = None) -> np.ndarray:
    """Give each draw's impact less the estimate's, [draws, N]. In a long table, a sample of stretches shows it."""
    cells = problem.model.spec.states**2 * min(problem.model.classes_an_animal, _MOST_CLASSES)
    over = Stretches.sample(problem, draws.settings, max(_FEWEST_ROWS, _CELLS_A_DRAW // cells))
    drawn = [_shares(problem, fit, fit.theta, over, _MOST_CLASSES, group)]
    for k, theta in enumerate(draws.theta):
        drawn.append(_shares(problem, draws.settings[[k]], theta, over, _MOST_CLASSES, group))
    changes = torch.cat(drawn).diff(dim=1)[:, 0].cpu().numpy()  # [1 + draws, N]
    return changes[1:] - changes[0]


def _shares(problem: Problem, fit: Fits, theta: Tensor, over: Stretches, classes: int, group: int | None) -> Tensor:
    found = state_shares(problem, fit, theta, over, classes)
    if group is not None:
        others = fit.but(on=fit.on & (torch.arange(fit.on.shape[1], device=theta.device) != group))
        found[:, 0] = state_shares(problem, others, theta, over, classes)[:, 1]
    return found


def reach_of(departed: np.ndarray) -> np.ndarray:
    """Say how far below and above an estimate [2, ...] its 95% interval reaches, from departures [draws, ...]."""
    below, above = np.quantile(departed, [0.025, 0.975], axis=0, method="weibull")
    return np.stack([below.clip(max=0), above.clip(min=0)])
