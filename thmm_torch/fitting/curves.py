"""From the best step to a response that is spread over a range of exposure: a gradual one, or one by animal."""

import torch

from thmm_torch.fitting import stages, sweeps
from thmm_torch.fitting.curvature import in_layout_of, with_fresh_gate_curvature
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.components.gate import CurvedGate

# A new duration changes the curve, and so the best duration, but seldom more than once.
_DURATION_ROUNDS = 2


def _starts(problem: Problem, gate: CurvedGate, steps: Fits) -> list[Fits]:
    adopted = in_layout_of(problem, steps.but(lasso_weight=torch.zeros_like(steps.lasso_weight)))
    return [
        with_fresh_gate_curvature(problem, adopted.with_blocks(own)) for own in gate.starting_values(steps.log_beta)
    ]


def as_curves(problem: Problem, steps: Fits) -> Fits:
    """Fits of `problem.stepped` as the problem's own curves, at the shape that makes them steps."""
    gate = problem.model.gate
    return _starts(problem, gate, steps)[0] if isinstance(gate, CurvedGate) else steps


def fit_curves(problem: Problem, steps: Fits, tolerance: float, max_steps: int, rough: float = stages.ROUGH) -> Fits:
    """Fits of `problem.stepped` as fits of the problem itself. Each keeps its groups on or off as they are."""
    gate = problem.model.gate
    if not isinstance(gate, CurvedGate):
        return steps
    starts = _starts(problem, gate, steps)
    disturbed = steps.on.any(1).nonzero()[:, 0]
    if not len(disturbed):
        return starts[0]
    # The step is at its optimum already.
    fits = problem.evaluate(starts[0][disturbed])
    others = problem.optimise(Fits.cat([start[disturbed] for start in starts[1:]]), rough, max_steps)
    for first in range(0, len(others), len(fits)):
        fits = fits.or_better(others[first : first + len(fits)])
    for _ in range(_DURATION_ROUNDS if problem.model.lingering else 0):
        fits = problem.optimise(sweeps.sweep_duration(problem, fits), rough, max_steps)
    return starts[0].put(disturbed, problem.optimise(fits, tolerance, max_steps))
