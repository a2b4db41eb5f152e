"""Profile likelihoods of a dose-response curve's location and shape. They are smooth, so a few points suffice."""

from collections.abc import Sequence

import numpy as np
import torch

from thmm_torch.fitting import stages
from thmm_torch.fitting.curvature import with_fresh_gate_curvature
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.profile import MOST_STEPS, Profile, with_best_duration
from thmm_torch.inference.uncertainty import Z_95
from thmm_torch.model.penalties import LOG_BETA

CHI_SQUARED_DROP = Z_95**2 / 2
_FIRST_OFFSETS = np.array([-0.6, -0.25, 0.25, 0.6])  # on a log scale
_ROUNDS = 4  # of refits after the first; more would find the ends more exactly, at a batch of refits each
# An end is found when a point falls by the critical drop to within this share of it.
_NEAR_ENOUGH = 0.3


def of_location(problem: Problem, fit: Fits, group: int, drop: float, points: int = 0) -> Profile:
    """Profile one group's log beta, with `points` more across its whole range."""
    grid = problem.cuts.fine
    index = int(problem.exposure_index(fit))
    allowed = grid.log_beta[index, group, : max(1, int(grid.sizes[index, group]))].cpu().numpy()
    across = allowed[np.linspace(0, len(allowed) - 1, points).round().astype(int)]
    return _trace(problem, [fit], LOG_BETA, group, (allowed[0], allowed[-1]), drop, across)


def of_shape(problem: Problem, fit: Fits, step: Fits, drop: float) -> Profile:
    """Profile the log slope or log sd. `step` is the best fit at the shape that makes the curve a step."""
    shape = problem.model.gate.shape if problem.model.gate else None
    assert shape is not None
    lowest, highest = np.log(shape.bounds)
    return _trace(problem, [fit, step], shape.block, 0, (lowest, highest), drop, np.array([shape.typical]))


def _trace(
    problem: Problem,
    fits: Sequence[Fits],
    block: str,
    column: int,
    bounds: tuple[float, float],
    drop: float,
    more: np.ndarray,
) -> Profile:
    """Step outwards from the first fit until the profile has fallen far enough, then close in on where it does."""
    known = {float(fit.block(block)[0, column]): fit for fit in reversed(fits)}
    centre = float(fits[0].block(block)[0, column])
    wanted = np.concatenate([centre + _FIRST_OFFSETS, more])
    for number in range(_ROUNDS + 1):
        new = [value for value in np.unique(wanted.clip(*bounds)).tolist() if all(abs(value - x) > 1e-4 for x in known)]
        if new:
            starts = [known[min(known, key=lambda x: abs(x - value))] for value in new]
            refits = _refit(problem, Fits.cat(starts), block, column, new)
            known |= {value: refits[[k]] for k, value in enumerate(new)}
        values = np.array(sorted(known))
        curve = Profile(values, np.array([float(known[x].log_likelihood) for x in values]), drop, is_smooth=True)
        wanted = next_points(curve, centre, bounds, is_late=number >= _ROUNDS - 2)
    return curve


def next_points(curve: Profile, centre: float, bounds: tuple[float, float], is_late: bool) -> np.ndarray:
    """Choose where to refit next, for each end of the interval that is not yet found. If it `is_late`, try a bound."""
    falls = (curve.log_likelihood.max() - curve.log_likelihood) / curve.drop
    further: list[float] = []
    for (inside, outside), bound in zip(curve.brackets, bounds, strict=True):
        if inside == outside:
            beyond = [centre + (curve.values[inside] - centre) * times for times in (2, 4)]
            further += [bound] if is_late else beyond
        elif np.abs(falls[[inside, outside]] - 1).min() > _NEAR_ENOUGH:
            further.append(curve.crossing(inside, outside))
    return np.array(further)


def _refit(problem: Problem, starts: Fits, block: str, column: int, values: list[float]) -> Fits:
    gate = problem.model.gate
    layout = starts.layout
    assert gate is not None
    held = torch.zeros_like(starts.block(block), dtype=torch.bool)
    moved = starts.block(block).clone()
    held[:, column] = True
    moved[:, column] = moved.new_tensor(values)
    hold = layout.put(torch.zeros_like(starts.theta, dtype=torch.bool), {block: held})[0]
    starts = with_fresh_gate_curvature(problem, starts.with_blocks({block: moved}))
    fits = optimise(problem, starts, stages.ROUGH, MOST_STEPS, hold)
    shape = gate.shape
    if shape and block != shape.block:
        # A curve that is nearly a step has no gradient towards a wider one, which may suit this location better.
        to_step = (starts.block(shape.block)[:, 0] - shape.step_limit).abs()
        steep = (to_step < abs(shape.typical - shape.step_limit)).nonzero()[:, 0]
        wider = with_fresh_gate_curvature(problem, starts.with_blocks({shape.block: shape.typical}))[steep]
        fits = fits.put(steep, fits[steep].or_better(optimise(problem, wider, stages.ROUGH, MOST_STEPS, hold)))
    return fits if gate.latent else with_best_duration(problem, fits, hold)
