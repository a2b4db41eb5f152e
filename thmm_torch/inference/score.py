"""The score statistic: do the moves beyond some threshold depart from what a fit without it expects?"""

import numpy as np
import torch

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem


def scores(problem: Problem, fits: Fits, group: int) -> tuple[np.ndarray, np.ndarray]:
    """The score for a change in the transitions beyond each coarse cut of a group (any group, if negative).

    Returns those [fits, cuts, moves] and the score of the transition parameters on the whole data [fits, K].
    """
    grid, layout = problem.cuts.coarse, problem.model.layout
    tested, places = grid.distinct.clone(), np.unique([*layout.intercepts.flat, *layout.slopes.flat])
    if group >= 0:
        tested[torch.arange(len(tested)) != group] = False
    else:
        problem, places = problem.plain, places[places < layout.plain_size]
        fits = problem.fits_at(fits.theta[:, : layout.plain_size], fits.sample)
    counts, (source, target) = problem.transition_counts(fits, grid.bins), np.array(layout.moves).T
    beyond, total = (t.cpu().numpy()[..., source, target] for t in (grid.cumulate(counts)[:, tested], counts.sum(1)))
    whole = problem.value_and_gradient(fits.theta, fits.controls)[1]
    return _stabilised(beyond, total[:, None]), np.nan_to_num(whole.cpu().numpy()[:, places])


def _stabilised(beyond: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Inferred less expected moves [..., 2, moves], on Anscombe's arcsine scale for a share of their total.

    Raw counts beyond an extreme cut are skewed, and their long tail would set the bar for all other cuts.
    """
    moves, expected = total[..., 0, :].clip(min=0), (beyond[..., 1, :] / total[..., 1, :].clip(min=1e-300)).clip(0, 1)
    inferred = ((beyond[..., 0, :] + 0.75 * expected) / (moves + 0.75)).clip(0, 1)
    return np.sqrt(moves) * (np.arcsin(np.sqrt(inferred)) - np.arcsin(np.sqrt(expected)))


def largest_standardised(by_cut: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """[draws] the largest statistic over the cuts, for scores [draws, cuts, moves] that include the observed one.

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
