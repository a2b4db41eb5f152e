"""The batch optimiser: it maximises a problem's penalised likelihood from every row of some fits at once."""

import torch
from torch import Tensor

from thmm_torch.fitting.bfgs import BatchedBFGS, Closure
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.assembly import FitControls
from thmm_torch.model.penalties import LOG_BETA, PenaltyState

# Float32 resolves the log-likelihood of a few thousand rows to about this, and stalls if asked for more.
_FLOAT32_TOLERANCE = 1e-2
_FLOAT32_STEPS = 200


def optimise(problem: Problem, fits: Fits, tolerance: float, max_steps: int = 1000, hold: Tensor | None = None) -> Fits:
    """Maximise the penalised likelihood from each fit, until less than `tolerance` is left to gain.

    `hold` [P] or [fits, P] marks parameters to leave as they are.
    """
    if not len(fits):
        return fits
    free = free_parameters(problem, fits) if hold is None else free_parameters(problem, fits) & ~hold
    if problem.compute.searches_in_float32:
        fits = _minimise(problem, fits, free, max(tolerance, _FLOAT32_TOLERANCE), min(max_steps, _FLOAT32_STEPS), True)
    return _minimise(problem, fits, free, tolerance, max_steps, False)


def free_parameters(problem: Problem, fits: Fits) -> Tensor:
    """Mark the parameters that the optimiser may move, as [fits, P]."""
    free = problem.model.is_free.expand(len(fits), -1)
    return fits.layout.put(free & fits.layout.is_in_use(fits.on), {LOG_BETA: fits.on}) if problem.model.groups else free


def closure(problem: Problem, fits: Fits, float32: bool = False) -> Closure:
    """Return the function from points, and which of the fits they are, to the penalised loss and its gradient."""
    controls = fits.controls
    state = problem.penalty_state(fits)
    live_controls = controls
    live_state = state

    def loss_and_gradient(theta: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal live_controls, live_state
        if len(rows) != len(live_controls.sample):  # rows only ever drop out
            live_controls = FitControls(*(tensor.index_select(0, rows) for tensor in controls))
            live_state = PenaltyState(*(tensor.index_select(0, rows) for tensor in state))
        value, gradient = problem.value_and_gradient(theta, live_controls, float32)
        penalty, slope = problem.penalty(theta, live_state)
        return penalty - value, slope - gradient

    return loss_and_gradient


def _minimise(problem: Problem, fits: Fits, free: Tensor, tolerance: float, max_steps: int, float32: bool) -> Fits:
    theta = fits.theta.clone()
    optimiser = BatchedBFGS(theta, problem.scale(fits) * free, fits.inverse_hessian, tolerance, max_steps)
    with problem.cores_to_the_kernel():
        result = optimiser.minimise(closure(problem, fits, float32))
    penalty = problem.penalty(theta, problem.penalty_state(fits))[0]
    return fits.but(
        theta=theta,
        inverse_hessian=result["inverse_hessian"] + fits.inverse_hessian * (~free[:, :, None] & ~free[:, None, :]),
        log_likelihood=(penalty - result["loss"]).nan_to_num(-torch.inf, -torch.inf, -torch.inf),
        status=result["status"],
        evaluations=fits.evaluations + result["evaluations"],
    )
