"""Smoothing parameters by qREML (Koslik 2024), and the random effects, which the batched optimiser leaves as they are.

The update is the Fellner-Schall one. For a term with penalty lambda * b'Sb / 2, and J the penalised Hessian,

    lambda  <-  (rank(S) - lambda * trace(J^-1 S)) / b'Sb

which with one coefficient and the lasso in place of the square is the paper's own update. Animals do not interact, so
one nudge measures the curvature in an effect of all of them, and J is solved an animal at a time.
"""

from typing import NamedTuple

import numpy as np
import torch

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.roughness import FLAT_PRECISION

_NUDGE = 1e-5  # the finite difference that measures curvature
# Rounds measure the curvature anew, which costs passes over the data. Late ones go half way, so that they do not cycle.
_MOST_ROUNDS = 40
_DAMPED_AFTER = 12
_MOST_UPDATES = 200  # of lambda within a round; they cost no pass
# Changes that count as none: in log lambda, in effective degrees of freedom and in log-likelihood.
_LAMBDA_TOLERANCE = 1e-4
_EDF_TOLERANCE = 2e-3
_GAIN_TOLERANCE = 1e-4
# The most that one step may move a parameter, and a log lambda.
_LONGEST_STEP = 2.0
_LONGEST_LAMBDA_STEP = 2.0
_STEP_SHARES = (1.0, 0.5, 0.25, 0.1, 0.03, 0.0)  # of a Newton step, all tried in one batch
# On the diagonal, so that a parameter on a boundary does not make J singular.
_RIDGE = 1e-3
_LOWEST_PRECISION = 1e-6


class Quadratic(NamedTuple):
    """Minus the unpenalised log-likelihood near one fit, over its free parameters [F] and its animals' effects."""

    free: np.ndarray  # [F] positions in theta
    gradient: np.ndarray  # [F]
    effect_gradient: np.ndarray  # [animals, Q]
    hessian: np.ndarray  # [F, F]
    cross: np.ndarray  # [animals, Q, F]
    effect_hessian: np.ndarray  # [animals, Q, Q]


class Solution(NamedTuple):
    """The penalised quadratic's minimum, and the inverse of its curvature."""

    step: np.ndarray  # [F]
    effect_step: np.ndarray  # [animals, Q]
    gain: float
    variance: np.ndarray  # [F]
    effect_variance: np.ndarray  # [animals, Q]
    through_effects: np.ndarray  # [F, F] the curvature that is lost when the effects adapt


def quadratic(problem: Problem, fit: Fits, free: np.ndarray | None = None) -> Quadratic:
    """Measure the gradient and curvature at one fit, over the `free` positions: by default, all but the gate's."""
    free = np.flatnonzero((problem.model.is_free & ~fit.layout.is_of_the_gate).cpu().numpy()) if free is None else free
    size = len(free)
    effects = fit.effects.shape[2]
    copies = fit.repeat(1 + size + effects)
    nudges = torch.eye(len(copies), dtype=fit.theta.dtype, device=fit.theta.device)[:, 1:] * _NUDGE
    theta = copies.theta.index_add(1, torch.from_numpy(free).to(fit.sample), nudges[:, :size])
    controls = copies.controls._replace(effects=copies.effects + nudges[:, None, size:])
    by_theta, by_effects = (
        -x.nan_to_num(0, 0, 0).cpu().numpy() for x in problem.unpenalised_gradients(theta, controls)
    )
    slopes, effect_slopes = ((x[1:] - x[0]) / _NUDGE for x in (by_theta[:, free], by_effects))
    hessian = slopes[:size]
    by_animal = effect_slopes[size:].transpose(1, 0, 2)
    # Noise can make an animal's own curvature negative, which would pass for information.
    sizes, vectors = np.linalg.eigh((by_animal + by_animal.transpose(0, 2, 1)) / 2)
    by_animal = vectors * sizes.clip(min=0)[:, None] @ vectors.transpose(0, 2, 1)
    cross = effect_slopes[:size].transpose(1, 2, 0)
    return Quadratic(free, by_theta[0, free], by_effects[0], (hessian + hessian.T) / 2, cross, by_animal)


def _precisions(problem: Problem, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second = problem.model.roughness.precisions(torch.from_numpy(theta[None]).to(problem.data.device))
    return first[0].cpu().numpy(), second[0].cpu().numpy()


def solve(problem: Problem, near: Quadratic, theta: np.ndarray, effects: np.ndarray) -> Solution:
    """Minimise the penalised quadratic, with the smoothing parameters that are in `theta`."""
    precision, effect_precision = _precisions(problem, theta)
    gradient = near.gradient + (precision * theta)[near.free]
    effect_gradient = near.effect_gradient + effect_precision * effects
    effect_inverse = np.linalg.inv(near.effect_hessian + np.diag(effect_precision))
    adapted = effect_inverse @ near.cross  # [animals, Q, F]
    through_effects = near.cross.reshape(-1, len(gradient)).T @ adapted.reshape(-1, len(gradient))
    curvature = near.hessian - through_effects + np.diag(precision[near.free] + _RIDGE)
    scale = np.abs(np.diag(curvature)) ** -0.5
    sizes, vectors = np.linalg.eigh(curvature * scale[:, None] * scale)
    vectors *= scale[:, None]
    inverse = vectors / np.abs(sizes).clip(min=1e-9) @ vectors.T
    step = -inverse @ (gradient - np.einsum("aqf,aq->f", adapted, effect_gradient))
    effect_step = -(effect_inverse @ effect_gradient[..., None])[..., 0] - adapted @ step
    effect_variance = np.einsum("aqq->aq", effect_inverse) + (adapted @ inverse * adapted).sum(2)
    gain = -(gradient @ step + (effect_gradient * effect_step).sum()) / 2
    return Solution(step, effect_step, float(gain), np.diag(inverse), effect_variance, through_effects)


def by_lambda(problem: Problem, near: Quadratic, of_free: np.ndarray, of_effects: np.ndarray) -> np.ndarray:
    """Sum values [F] and values [animals, Q] over each term's coefficients, onto its log lambda in [P]."""
    roughness = problem.model.roughness
    size = problem.model.layout.size
    index = roughness.lambda_index.cpu().numpy()[near.free]
    effect_index = roughness.effect_lambda_index.cpu().numpy()
    return np.bincount(index, of_free, size) + np.bincount(effect_index, of_effects.sum(0), size)


def penalised_edf(problem: Problem, near: Quadratic, solution: Solution, theta: np.ndarray) -> np.ndarray:
    """Return the effective degrees of freedom of each term's penalised part, on its log lambda in [P]."""
    precision, effect_precision = _precisions(problem, theta)
    of_free = precision[near.free]
    return by_lambda(
        problem,
        near,
        (of_free > 0) * (1 - of_free * solution.variance),
        1 - effect_precision * solution.effect_variance,
    )


def _best_lambdas(problem: Problem, near: Quadratic, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Move the smoothing parameters to their fixed point on the quadratic, which costs no pass over the data."""
    least = problem.model.roughness.least_weight.cpu().numpy()
    lambdas = np.flatnonzero(~np.isnan(least))
    theta = theta.copy()
    lowest = np.log(_LOWEST_PRECISION / least[lambdas])
    highest = np.log(FLAT_PRECISION / least[lambdas])
    boost = np.ones(len(lambdas))
    last = np.zeros(len(lambdas))
    for _ in range(_MOST_UPDATES):
        solution = solve(problem, near, theta, effects)
        precision, effect_precision = _precisions(problem, theta)
        squares = (
            precision[near.free] * (theta[near.free] + solution.step) ** 2,
            effect_precision * (effects + solution.effect_step) ** 2,
        )
        edf = penalised_edf(problem, near, solution, theta)[lambdas]
        penalty = by_lambda(problem, near, *squares)[lambdas]
        change = np.where(edf > 0, np.log(edf.clip(min=1e-300) / penalty.clip(min=1e-300)), -_LONGEST_LAMBDA_STEP)
        # The update creeps towards a flat term's infinite lambda, so it is lengthened while it keeps its direction.
        boost = np.where(change * last > 0, boost * 1.5, np.maximum(1.0, boost / 4)).clip(max=1e4)
        last = change
        before = theta[lambdas]
        step = (boost * change).clip(-_LONGEST_LAMBDA_STEP, _LONGEST_LAMBDA_STEP)
        theta[lambdas] = (before + step).clip(lowest, highest)
        if np.abs(theta[lambdas] - before).max() < _LAMBDA_TOLERANCE:
            break
    return theta


def fit_smooths(problem: Problem, fits: Fits) -> Fits:
    """Estimate each fit's smoothing parameters and random effects, and leave its gate as it was."""
    if not problem.model.roughness.exists or not len(fits):
        return fits
    return Fits.cat([_fit_one(problem, fits[[case]]) for case in range(len(fits))])


def _fit_one(problem: Problem, fit: Fits) -> Fits:
    shares = fit.theta.new_tensor(_STEP_SHARES)
    edf = None
    for number in range(_MOST_ROUNDS):
        near = quadratic(problem, fit)
        before = fit.theta[0].cpu().numpy()
        effects = fit.effects[0].cpu().numpy()
        theta = _best_lambdas(problem, near, before, effects)
        theta = theta if number < _DAMPED_AFTER else (theta + before) / 2
        solution = solve(problem, near, theta, effects)
        step = np.zeros_like(theta)
        step[near.free] = solution.step
        longest = max(np.abs(step).max(), np.abs(solution.effect_step).max(initial=0), _LONGEST_STEP)
        start, step_to, effect_step = (torch.from_numpy(x).to(fit.theta) for x in (theta, step, solution.effect_step))
        lengths = shares * (_LONGEST_STEP / longest)
        trials = fit.repeat(len(shares)).but(
            theta=start + lengths[:, None] * step_to, effects=fit.effects + lengths[:, None, None] * effect_step
        )
        trials = problem.evaluate(trials)
        fit = trials.best_of(len(shares), problem.log_posterior(trials))
        gained = float(fit.log_likelihood - trials.log_likelihood[-1])
        earlier = edf
        edf = penalised_edf(problem, near, solution, theta)
        if earlier is not None and np.abs(edf - earlier).max() < _EDF_TOLERANCE and gained < _GAIN_TOLERANCE:
            break
    return fit
