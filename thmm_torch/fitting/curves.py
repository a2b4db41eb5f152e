"""From the best step to a response that is spread over a range of exposure: gradually, by animal or by errors."""

import torch

from thmm_torch.fitting import stages, sweeps
from thmm_torch.fitting.curvature import in_layout_of, with_fresh_gate_curvature
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem

# A new duration changes the curve, and so the best duration, but seldom more than once.
_DURATION_ROUNDS = 2


def _starts(problem: Problem, steps: Fits) -> list[Fits]:
    assert problem.model.gate is not None
    adopted = in_layout_of(problem, steps.but(lasso_weight=torch.zeros_like(steps.lasso_weight)))
    values = problem.model.gate.starting_values(steps.log_beta)
    return [with_fresh_gate_curvature(problem, adopted.with_blocks(blocks)) for blocks in values]


def as_curves(problem: Problem, steps: Fits) -> Fits:
    """Write fits of `problem.stepped` as the problem's own curves, in the shape nearest to a step."""
    return steps if problem.stepped is problem else _starts(problem, steps)[0]


def fit_curves(problem: Problem, steps: Fits, tolerance: float, max_steps: int, rough: float = stages.ROUGH) -> Fits:
    """Fit the problem's own curves, starting from fits of `problem.stepped`. Each keeps its groups on or off."""
    if problem.stepped is problem:
        return steps
    starts = _starts(problem, steps)
    disturbed = steps.on.any(1).nonzero()[:, 0]
    if not len(disturbed):
        return starts[0]
    # The first start is the step, which needs no more fitting.
    fits = problem.evaluate(starts[0][disturbed])
    others = optimise(problem, Fits.cat([start[disturbed] for start in starts[1:]]), rough, max_steps)
    for first in range(0, len(others), len(fits)):
        fits = fits.or_better(others[first : first + len(fits)])
    for _ in range(_DURATION_ROUNDS if problem.model.lingering else 0):
        fits = optimise(problem, sweeps.sweep_duration(problem, fits), rough, max_steps)
    return starts[0].put(disturbed, optimise(problem, fits, tolerance, max_steps))
