"""Parameters drawn to show the doubt about a fit, its threshold included.

A threshold, a shape and a duration are drawn across their profile intervals, and the other parameters are refitted at
each such setting, since a wider threshold goes with a weaker response. Normal draws then scatter round each refit.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.uncertainty import Z_95, Covariance
from thmm_torch.model.blocks import Role

# More settings and draws would steady the limits. Each setting costs a short, rough refit.
SETTINGS = 16
DRAWS_A_SETTING = 16
_TOLERANCE = 0.05
_MOST_STEPS = 10
_RIDGE = 0.01  # of the optimiser's own guess at the inverse curvature, for the directions that a covariance lacks
# With a standard error above this, a logit is on or near a boundary, and its likelihood is far from normal.
_LOOSE_ERROR = 1.0
_LEAST_LOADING = 0.3  # on the transitions, for a direction to count as one of theirs
_LADDER = np.array([0.5, 1, 2, 3, 4.5, 6, 8, 10, 12, 14, 17, 20, 24, 30])  # the lengths tried along a loose direction
_REJECTED = 5.0  # a fall in log-likelihood, beyond that which a draw should have
_RULED_OUT = 20.0  # a fall in the profile log-likelihood, ten times that at the end of a 95% interval


class ParameterDraws(NamedTuple):
    settings: Fits  # [SETTINGS] refitted
    theta: Tensor  # [SETTINGS, DRAWS_A_SETTING, P]


def draw_parameters(
    problem: Problem,
    fit: Fits,
    covariance: Covariance,
    intervals: dict[int, tuple[float, float]],
    overdispersion: float,
    seed: int,
) -> ParameterDraws:
    """Draw parameters round a fit.

    `intervals` holds the 95% intervals of the gate's parameters, by position in theta and on its scale.
    """
    problem = problem.penalised(problem.priors)
    is_gate = fit.layout.is_of_the_gate
    given_gate = _conditional(covariance.matrix, is_gate.cpu().numpy())
    settings = fit.repeat(SETTINGS)
    if intervals:
        guess = torch.from_numpy(given_gate).to(fit.theta) + _RIDGE * problem.scale(fit).diag_embed()
        theta = _gate_settings(fit, covariance, intervals, seed)
        starts = settings.but(theta=theta, inverse_hessian=guess.repeat(SETTINGS, 1, 1))
        settings = optimise(problem, starts, _TOLERANCE, _MOST_STEPS, is_gate)
        # An interval that was widened for the doubt between fixes can reach far past what these rows allow.
        ruled_out = (settings.log_likelihood < fit.log_likelihood - _RULED_OUT * overdispersion).nonzero()[:, 0]
        settings = settings.put(ruled_out, fit.repeat(len(ruled_out)))

    variances, directions = np.linalg.eigh(given_gate)
    errors = np.sqrt(variances.clip(min=0))
    flat = covariance.flat * ~is_gate.cpu().numpy()
    is_transition = fit.layout.having(Role.TRANSITION).cpu().numpy()
    is_loose = (errors > _LOOSE_ERROR) & (np.linalg.norm(directions[is_transition], axis=0) > _LEAST_LOADING)
    loose = np.vstack([directions.T[is_loose], flat[np.linalg.norm(flat[:, is_transition], axis=1) > _LEAST_LOADING]])
    # An eigenvector's sign differs between processors, so neither the square root nor a loose direction may show it.
    loose *= np.sign(np.take_along_axis(loose, np.abs(loose).argmax(1)[:, None], 1))
    square_root = (directions * errors * ~is_loose) @ directions.T
    scores = _normal_scores(SETTINGS * DRAWS_A_SETTING, len(errors) + len(loose), seed + 1) * overdispersion**0.5
    scatter = scores[:, : len(errors)] @ square_root
    centres = settings.repeat(DRAWS_A_SETTING)
    if len(loose):
        scatter += _loose_scatter(problem, fit, settings, loose, scores[:, len(errors) :], overdispersion)
    theta = centres.theta.where(is_gate, centres.theta + torch.from_numpy(scatter).to(fit.theta))
    return ParameterDraws(settings, theta.unflatten(0, (SETTINGS, -1)))


def _normal_scores(count: int, size: int, seed: int) -> np.ndarray:
    """Draw normal scores [count, size] by a Sobol sequence, whose quantiles are far steadier than random ones."""
    uniforms = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniforms.clamp(1e-6, 1 - 1e-6)).numpy()


def _conditional(matrix: np.ndarray, is_given: np.ndarray) -> np.ndarray:
    cross = matrix[:, is_given]
    return matrix - cross @ np.linalg.pinv(cross[is_given], hermitian=True) @ cross.T


def _gate_settings(fit: Fits, covariance: Covariance, intervals: dict[int, tuple[float, float]], seed: int) -> Tensor:
    """Spread the gate's parameters over their intervals, as [SETTINGS, P].

    Each half of an interval is half of a normal, and a curve's parameters keep their correlation.
    """
    positions = list(intervals)
    estimate = fit.theta[0].cpu().numpy()
    matrix = covariance.matrix[np.ix_(positions, positions)]
    errors = np.sqrt(np.diag(matrix).clip(min=1e-12))
    correlation = 0.999 * matrix / np.outer(errors, errors)
    np.fill_diagonal(correlation, 1)
    scores = _normal_scores(SETTINGS, len(positions), seed) @ np.linalg.cholesky(correlation).T
    theta = np.tile(estimate, (SETTINGS, 1))
    for (position, (lower, upper)), score in zip(intervals.items(), scores.T, strict=True):
        theta[:, position] = np.interp(score, [-Z_95, 0, Z_95], [lower, estimate[position], upper])
    return torch.from_numpy(theta).to(fit.theta)


def _loose_scatter(
    problem: Problem, fit: Fits, settings: Fits, directions: np.ndarray, scores: np.ndarray, overdispersion: float
) -> np.ndarray:
    """Draw moves [draws, P] along the directions in which the likelihood is far from normal.

    A score z goes as far along its direction as makes the log-likelihood fall by z**2 / 2. So a move that was never
    seen may be rare, though its logit has no standard error, but cannot be common.
    """

    def falls(centres: Fits, moves: np.ndarray) -> np.ndarray:
        starts = centres.repeat(len(moves) // len(centres))
        moved = problem.evaluate(starts.but(theta=starts.theta + torch.from_numpy(moves).to(fit.theta)))
        return (starts.log_likelihood - moved.log_likelihood).cpu().numpy()

    rungs = np.multiply.outer(np.stack([directions, -directions], 1), _LADDER).swapaxes(2, 3)  # [loose, 2, rungs, P]
    fallen = falls(fit, rungs.reshape(-1, directions.shape[1])).reshape(rungs.shape[:3])
    roots = np.sqrt(2 * np.maximum.accumulate(fallen.clip(1e-12, 1e6), 2))
    lengths = np.empty_like(scores)
    for k, score in enumerate(scores.T):
        up, down = (np.interp(np.abs(score), np.append(0, root), np.append(0, _LADDER)) for root in roots[k])
        lengths[:, k] = np.where(score > 0, up, -down)
    moves = lengths @ directions
    # Moves that each suit the estimate may not suit each other, or a refit.
    is_rejected = falls(settings, moves) > (scores**2).sum(1) / 2 + _REJECTED * overdispersion
    return moves * ~is_rejected[:, None]
