"""BFGS for many independent problems at once."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Points [live, P] and which rows they are [live], to losses [live] and gradients [live, P].
Closure = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

Array = Any  # a tensor or, on the CPU, a NumPy array

# The textbook values (Nocedal and Wright): sufficient decrease, and Powell's damping.
_ARMIJO = 1e-4
_DAMPING = 0.2
# The most that one step may enlarge: the whole matrix, and the step along a concave direction.
_MOST_GROWTH = 1.4
_LENGTHENING = 2.0
_LONGEST_STEP = 2.0  # on a log or logit scale
_MOST_BACKTRACKS = 12  # each at least halves the step
_ROUNDING = 1e-14  # of the loss; a rise under it is no rise
_GUESS_SLACK = 30  # how far out the plain guess at the curvature may be


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    STEP_LIMIT = 3
    FAILED = 4

    @property
    def advice(self) -> str:
        return {
            Status.RUNNING: "It has not finished.",
            Status.CONVERGED: "It converged.",
            Status.STALLED: "No step improved it, though its gradient is not zero. Try fewer states or covariates.",
            Status.STEP_LIMIT: "It was still improving at the step limit. Raise max_steps, or simplify the model.",
            Status.FAILED: "Its likelihood was not a finite number. Look for extreme values in the data.",
        }[self]


class _Live(NamedTuple):
    """The rows that are still running."""

    rows: Array  # [live]
    point: Array  # [live, P]
    loss: Array  # [live]
    gradient: Array  # [live, P], 0 where held
    inverse_hessian: Array  # [live, P, P], 0 where held
    direction: Array  # [live, P] the full quasi-Newton step
    scale: Array  # [live, P], 0 where held
    step_size: Array  # [live] the share of the full step that the line search tries next
    backtracks: Array  # [live] trials refused in a row


class BatchedBFGS:
    """Minimises each row of one [fits, P] tensor with its own line search, curvature and status.

    A step evaluates every running row once, whether that is a new direction or a backtrack, so no row waits for
    another. It waits for the device once, to see which rows have finished. It is no `torch.optim.Optimizer`,
    since making one of those imports torch's compiler, which takes seconds. On the CPU its own arithmetic is done by
    NumPy, which starts a small operation in a third of torch's time.

    Args:
        points: Updated in place as rows finish.
        scale: [fits, P] a guess at the inverse curvature; 0 holds a parameter.
        inverse_hessian: [fits, P, P] a better guess, if there is one.
        tolerance: A row has converged when its loss is predicted to fall by less than this.
    """

    def __init__(
        self,
        points: Tensor,
        scale: Tensor,
        inverse_hessian: Tensor | None = None,
        tolerance: float = 1e-8,
        max_steps: int = 1000,
    ) -> None:
        free = scale > 0
        guess = torch.diag_embed(scale) if inverse_hessian is None else inverse_hessian
        self.points = points
        self.tolerance = tolerance
        self.max_steps = max_steps
        self._xp: Any = np if points.is_cpu else torch
        self._live: _Live | None = None
        self.state: dict[str, Any] = {
            "steps": 0,
            "scale": scale,
            "inverse_hessian": guess * (free[:, :, None] & free[:, None, :]),
            "loss": torch.full_like(scale[:, 0], torch.inf),
            "status": torch.zeros_like(scale[:, 0], dtype=torch.int64),
            "evaluations": torch.zeros_like(scale[:, 0], dtype=torch.int64),
        }

    @property
    def finished(self) -> bool:
        return self._live is not None and len(self._live.rows) == 0

    def minimise(self, closure: Closure) -> dict[str, Tensor]:
        """Step until every row has finished, and return `loss`, `status`, `inverse_hessian` and `evaluations`."""
        while not self.finished:
            self.step(closure)
        return self.state

    @torch.no_grad()
    def step(self, closure: Closure) -> None:
        """Evaluate every running row once, and write back the rows that finish."""
        xp = self._xp
        state = self.state

        def evaluate(point: Array, rows: Array) -> tuple[Array, Array]:
            loss, gradient = closure(_tensor(point), _tensor(rows))
            return self._array(loss), self._array(gradient.contiguous())

        state["steps"] += 1
        with np.errstate(all="ignore"):  # a row that meets a NaN is dealt with as it comes
            live = self._begin(evaluate) if self._live is None else _advance(xp, self._live, evaluate)
            status = _status(xp, live, self.tolerance, state["steps"] >= self.max_steps)
        (running,) = xp.where(status == Status.RUNNING.value)
        if len(running) < len(status):
            self._array(self.points)[live.rows] = live.point
            found = {"loss": live.loss, "inverse_hessian": live.inverse_hessian, "status": status}
            for name, values in (found | {"evaluations": xp.full_like(status, state["steps"])}).items():
                self._array(state[name])[live.rows] = values
            live = _Live(*(values[running] for values in live))
        self._live = live

    def _array(self, tensor: Tensor) -> Array:
        return tensor.detach().numpy() if self._xp is np else tensor.detach()

    def _begin(self, evaluate: Closure) -> _Live:
        xp = self._xp
        # Rows lie together in memory, so that a sum along one is rounded alike in any batch.
        given = self.points, self.state["scale"], self.state["inverse_hessian"]
        point, scale, matrix = (self._array(x.clone(memory_format=torch.contiguous_format)) for x in given)
        rows = self._array(torch.arange(len(point), device=self.points.device))
        loss, gradient = _checked(xp, *evaluate(point, rows), scale)
        ones = xp.ones_like(loss)
        return _Live(rows, point, loss, gradient, matrix, -_times(matrix, gradient), scale, ones, ones * 0)


def _tensor(values: Array) -> Tensor:
    return torch.from_numpy(values) if isinstance(values, np.ndarray) else values


def _checked(xp: Any, loss: Array, gradient: Array, scale: Array) -> tuple[Array, Array]:
    """Give an infinite loss and no gradient wherever either is unusable."""
    gradient = xp.where(scale > 0, gradient, 0.0)
    usable = xp.isfinite(loss + gradient.sum(1))
    return xp.where(usable, loss, np.inf), xp.where(usable[:, None], gradient, 0.0)


def _times(matrices: Array, vectors: Array) -> Array:
    # Not bmm, whose rounding depends on the size of the batch.
    return (matrices * vectors[:, None, :]).sum(2)


def _advance(xp: Any, live: _Live, evaluate: Closure) -> _Live:
    """Take one trial step in every row: accept it and update the curvature, or shorten it."""
    room = (_LONGEST_STEP / abs(live.direction)).clip(max=1)  # [live, P] as a share of the full step
    length = live.step_size * xp.amin(room, 1)
    step = live.direction * length[:, None]
    slope = (live.gradient * step).sum(1)
    point = live.point + step
    loss, gradient = _checked(xp, *evaluate(point, live.rows), live.scale)
    rise = loss - live.loss
    accepted = (rise <= _ARMIJO * slope + _ROUNDING * abs(live.loss)) & (slope < 0)

    inverse_hessian = _updated(xp, live, step, length, gradient - live.gradient, accepted)
    # A parameter that runs off along a flat direction would cap every step and stall the others, so shrink it.
    shrinkage = xp.where(accepted[:, None], xp.sqrt(room), 1.0)
    inverse_hessian *= shrinkage[:, :, None] * shrinkage[:, None, :]

    # A line search that finds nothing starts once more, from the plain guess at the curvature.
    backtracks = xp.where(accepted, 0.0, live.backtracks + 1)
    restart = backtracks == _MOST_BACKTRACKS
    inverse_hessian = xp.where(restart[:, None, None], 0.0, inverse_hessian)
    diagonal = xp.einsum("fii->fi", inverse_hessian)  # a view
    diagonal += live.scale * restart[:, None]
    parabola = _within(xp, -slope / (2 * (rise - slope)), 0.1, 0.5)
    gradient = xp.where(accepted[:, None], gradient, live.gradient)
    return _Live(
        live.rows,
        xp.where(accepted[:, None], point, live.point),
        xp.where(accepted, loss, live.loss),
        gradient,
        inverse_hessian,
        -_times(inverse_hessian, gradient),
        live.scale,
        xp.where(accepted | restart, 1.0, live.step_size * parabola),
        backtracks,
    )


def _within(xp: Any, values: Array, lowest: float, highest: float) -> Array:
    """Clip, taking NaN to be the lowest."""
    return xp.where(values > lowest, values, lowest).clip(max=highest)


def _updated(xp: Any, live: _Live, step: Array, length: Array, change: Array, accepted: Array) -> Array:
    """Return the inverse Hessians after a step of `length` [live] full steps, which changed the gradient so."""
    curvature = (step * change).sum(1)
    # BFGS soon corrects a matrix that is too large, but one that is too small makes it crawl (Oren and Luenberger).
    wanted = curvature / (change * _times(live.inverse_hessian, change)).sum(1)
    growth = xp.where(accepted, xp.sqrt(_within(xp, wanted, 1.0, _MOST_GROWTH**2)), 1.0)
    matrix = live.inverse_hessian * growth[:, None, None]
    expected = -live.gradient * (length / growth)[:, None]

    # Powell's damping keeps the matrix positive definite. Where the loss is not convex, the next step is only longer.
    expected_curvature = (step * expected).sum(1)
    blend = ((1 - _DAMPING) * expected_curvature / (expected_curvature - curvature))[:, None]
    is_flat = (curvature < _DAMPING * expected_curvature)[:, None]
    change = xp.where(is_flat, expected + blend * (change - expected), change)
    change = xp.where(curvature[:, None] > 0, change, expected / _LENGTHENING)

    rho = 1 / (step * change).sum(1)[:, None]
    hessian_change = _times(matrix, change) * rho
    # The BFGS update of the inverse, written as `update` times `step` plus its transpose.
    update = step * (rho * (1 + (change * hessian_change).sum(1)[:, None]) / 2) - hessian_change
    update = xp.where((accepted & xp.isfinite(update.sum(1)))[:, None], update, 0.0)
    half = update[:, :, None] * step[:, None, :]
    matrix += half + half.swapaxes(1, 2)
    return matrix


def _status(xp: Any, live: _Live, tolerance: float, out_of_steps: bool) -> Array:
    """Return each row's `Status`, as [live]."""
    predicted = abs((live.gradient * live.direction).sum(1)) / 2
    # Asking the plain guess too keeps a learned matrix that has shrunk from passing for convergence.
    guessed = (live.gradient * live.gradient * live.scale).sum(1) / 2
    status = xp.full_like(live.rows, Status.STEP_LIMIT.value if out_of_steps else Status.RUNNING.value)
    status = xp.where(live.backtracks >= 2 * _MOST_BACKTRACKS, Status.STALLED.value, status)
    status = xp.where((predicted < tolerance) & (guessed < _GUESS_SLACK * tolerance), Status.CONVERGED.value, status)
    return xp.where(xp.isinf(live.loss), Status.FAILED.value, status)
