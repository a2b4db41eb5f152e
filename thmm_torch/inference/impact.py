"""What the exposure changes in each state's share of time, with a 95% interval."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.occupancy import Stretches, state_shares
from thmm_torch.inference.parameter_draws import ParameterDraws

_CELLS_A_DRAW, _FEWEST_ROWS = 12_000, 1200  # a row has N * N cells for each class of animal
_MOST_CLASSES = 8  # there are never more mixtures


class Impact(NamedTuple):
    """Each is [N]. The interval is that of the second share less the first."""

    baseline: np.ndarray
    exposed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def expected_shares(problem: Problem, fit: Fits) -> np.ndarray:
    """[2, N] with no exposure, and with the data's."""
    return state_shares(problem, fit, fit.theta, Stretches.whole(problem))[0].cpu().numpy()


def impact(problem: Problem, fit: Fits, draws: ParameterDraws, group: int | None = None) -> Impact:
    """Compare the data's exposure with none, or with the same but for one `group`.

    The estimate uses every row. In a long table, a sample of stretches shows how far the draws depart from it.
    """

    def shares(at: Fits, theta: Tensor, over: Stretches, most_classes: int) -> Tensor:
        found = state_shares(problem, at, theta, over, most_classes)
        if group is not None:
            others = at.but(on=at.on & (torch.arange(at.on.shape[1], device=theta.device) != group))
            found[:, 0] = state_shares(problem, others, theta, over, most_classes)[:, 1]
        return found

    baseline, exposed = shares(fit, fit.theta, Stretches.whole(problem), 0)[0].cpu().numpy()
    cells = problem.model.spec.states**2 * min(problem.model.classes_an_animal, _MOST_CLASSES)
    over = Stretches.sample(problem, draws.settings, max(_FEWEST_ROWS, _CELLS_A_DRAW // cells))
    drawn = [shares(fit, fit.theta, over, _MOST_CLASSES)]
    drawn += [shares(draws.settings[[k]], theta, over, _MOST_CLASSES) for k, theta in enumerate(draws.theta)]
    changes = torch.cat(drawn).diff(dim=1)[:, 0].cpu().numpy()  # [1 + draws, N]
    below, above = np.quantile(changes[1:] - changes[0], [0.025, 0.975], axis=0, method="weibull")
    change = exposed - baseline
    return Impact(baseline, exposed, change + below.clip(max=0), change + above.clip(min=0))
