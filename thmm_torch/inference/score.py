"""The score statistic: do the moves beyond some threshold depart from what a fit without it expects?"""

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting.count_scan import deviance
from thmm_torch.fitting.cuts import COARSE_CUTS
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.nulls.base import JOINT
from thmm_torch.model.blocks import Role


def scores(problem: Problem, fits: Fits, hypothesis: int) -> tuple[np.ndarray, np.ndarray]:
    """Score a change in the transitions beyond each coarse cut of the groups that a hypothesis is about.

    Returns those scores [fits, cuts, moves] and the score of the transition parameters on the whole data [fits, K].
    """
    model = problem.model
    fitted, fits = _under(problem, fits, hypothesis)
    whole = fitted.value_and_gradient(fits.theta, fits.controls)[1]
    is_estimated = ~model.layout.is_disturbed | (hypothesis != JOINT)  # the plain HMM has no disturbed regime
    whole = (model.layout.adopt(whole, fits.layout) * is_estimated)[:, model.layout.having(Role.TRANSITION)]
    return _scores_beyond(problem, fits, hypothesis), np.nan_to_num(whole.cpu().numpy())


def scores_by_cut(problem: Problem, fits: Fits, hypothesis: int) -> np.ndarray:
    """Score a change beyond each cut, as `scores` does but with no gradient, as [fits, cuts, moves]."""
    return _scores_beyond(problem, _under(problem, fits, hypothesis)[1], hypothesis)


def deviances(problem: Problem, fits: Fits, hypothesis: int) -> np.ndarray:
    """What refitting the transitions on each side of those cuts would gain, were the states known, as [fits, cuts]."""
    beyond, total = _counts(problem, _under(problem, fits, hypothesis)[1], hypothesis)
    return (deviance(beyond) + deviance(total - beyond) - deviance(total)).clamp(min=0).cpu().numpy()


def _under(problem: Problem, fits: Fits, hypothesis: int) -> tuple[Problem, Fits]:
    """Give the problem and the fits under a hypothesis. With no threshold at all, plain HMMs are quicker."""
    if hypothesis != JOINT:
        return problem, fits
    theta = problem.plain.model.layout.adopt(fits.theta, fits.layout)
    return problem.plain, problem.plain.fits_at(theta, fits.sample).but(effects=fits.effects)


def _counts(problem: Problem, fits: Fits, hypothesis: int) -> tuple[Tensor, Tensor]:
    """Count the moves inferred and expected beyond each cut [fits, cuts, 2, N, N], and likewise on all rows."""
    model = problem.model
    grid = problem.cuts.coarse
    if hypothesis == JOINT:
        groups = list(range(model.groups))
        fitted = problem.plain
        durations = [fits.theta.new_full((len(fits), 1), duration) for duration in model.durations]
        indices = [model.exposure_index_at(duration, problem.data, fits.sample) for duration in durations]
    else:
        groups = [hypothesis]
        fitted = problem
        indices = [problem.exposure_index(fits)]
    # Batches may differ in their number of cuts. Repeating the last changes no maximum.
    cuts = np.minimum(np.arange(COARSE_CUTS), grid.rows.shape[2] - 1).tolist()
    beyond = []
    total = []
    for index in indices:
        counts = fitted.transition_counts(fits, grid.bins, index)
        beyond.append(grid.cumulate(counts)[:, groups][:, :, cuts].flatten(1, 2))
        total.append(counts.sum(1, keepdim=True).expand_as(beyond[-1]))
    return torch.cat(beyond, 1), torch.cat(total, 1)


def _scores_beyond(problem: Problem, fits: Fits, hypothesis: int) -> np.ndarray:
    by_move = problem.model.transitions.by_move
    return _stabilised(*(by_move(counts).cpu().numpy() for counts in _counts(problem, fits, hypothesis)))


def _stabilised(beyond: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Inferred less expected moves [..., 2, moves], on Anscombe's arcsine scale for a share of their total.

    Raw counts beyond an extreme cut are skewed, and their long tail would set the bar for all other cuts.
    """
    made = total[..., 0, :].clip(min=0)
    expected = (beyond[..., 1, :] / total[..., 1, :].clip(min=1e-300)).clip(0, 1)
    inferred = ((beyond[..., 0, :] + 0.75 * expected) / (made + 0.75)).clip(0, 1)
    return np.sqrt(made) * (np.arcsin(np.sqrt(inferred)) - np.arcsin(np.sqrt(expected)))


def largest_standardised(by_cut: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The largest statistic over the cuts, for scores [draws, cuts, moves] that include the observed one, as [draws].

    Regressing on the whole-data score removes what refitting each draw would absorb. The observed data are one more
    draw throughout. Their whole-data score is 0, so they have the least leverage; dividing by one less the leverage
    gives every draw's statistic the same distribution, however few draws there are.
    """
    regressors = np.column_stack([np.ones(len(whole)), whole / np.maximum(whole.std(0), 1e-6)])
    basis, sizes, _ = np.linalg.svd(regressors, full_matrices=False)
    basis = basis[:, sizes > 1e-6 * sizes[0]][:, : max(1, len(whole) // 2)]
    by_cut = by_cut.transpose(1, 0, 2)
    residuals = by_cut - basis @ (basis.T @ by_cut)
    covariance = residuals.transpose(0, 2, 1) @ residuals / len(whole)
    distances = ((residuals @ np.linalg.pinv(covariance, rcond=1e-10, hermitian=True)) * residuals).sum(2)
    return distances.max(0) / (1 + 1e-9 - (basis**2).sum(1))
