"""Standard errors and Wald confidence intervals."""

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.formula import orthogonalising
from thmm_torch.fitting import smoothing
from thmm_torch.fitting.curvature import hessians_by_differences
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import free_parameters
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.blocks import Role
from thmm_torch.model.links import Link


class Note(StrEnum):
    """Why an estimate has no confidence interval."""

    NONE = ""
    BOUNDARY = "on a boundary or not identified, so it has no limits"
    FIXED = "held"


Z_95 = 1.959963984540054

# Less curvature than this is a standard error above 30 on a log or logit scale.
_FLAT = 1e-3
# A quantity whose gradient lies further than this in flat directions has no limits.
_MOST_FLAT_SHARE = 0.02
_NUDGE = 1e-5  # for a central difference, on a log or logit scale


class Covariance(NamedTuple):
    matrix: np.ndarray  # [P, P] over the directions in which the likelihood is curved
    flat: np.ndarray  # [directions, P] those in which it is not


def hessian(problem: Problem, fit: Fits) -> Tensor:
    """The Hessian [P, P] of one fit's negative log posterior.

    It is Richardson's extrapolation of differences of the exact gradient. That gives the second derivative of the
    definition to eight digits, at a fiftieth of autograd's cost.
    """
    near = hessians_by_differences(problem, fit, 2e-4)[0]
    far = hessians_by_differences(problem, fit, 4e-4)[0]
    return (4 * near - far) / 3


def estimated(problem: Problem, fit: Fits) -> np.ndarray:
    """The parameters that a fit estimates, as [P]."""
    layout = fit.layout
    free = free_parameters(problem, fit)[0] | layout.having(Role.DISCRETE) & layout.is_in_use(fit.on)[0]
    return (free if fit.on.any() else free & ~layout.is_disturbed & ~layout.is_of_the_gate).cpu().numpy()


def covariance(problem: Problem, fit: Fits, is_smooth: bool = False) -> Covariance:
    """Invert one fit's curvature, and find the directions in which it is flat.

    Unless the gate `is_smooth`, it is treated as known: a step's error shrinks with the rows, not their root.
    """
    known = fit.layout.having(Role.DISCRETE) if is_smooth else fit.layout.is_of_the_gate
    free = estimated(problem, fit) & ~known.cpu().numpy()
    curvature = np.nan_to_num(hessian(problem, fit).cpu().numpy()[np.ix_(free, free)], posinf=0, neginf=0)
    if fit.effects.numel():  # the random effects are integrated out
        near = smoothing.quadratic(problem, fit, np.flatnonzero(free))
        solution = smoothing.solve(problem, near, fit.theta[0].cpu().numpy(), fit.effects[0].cpu().numpy())
        curvature -= solution.through_effects
    basis = _basis(problem, free)
    values, part = np.linalg.eigh(basis[free].T @ curvature @ basis[free])
    vectors = basis @ part
    curved = values > _FLAT
    flat = vectors[:, ~curved] / np.linalg.norm(vectors[:, ~curved], axis=0)
    return Covariance((vectors[:, curved] / values[curved]) @ vectors[:, curved].T, flat.T)


def _basis(problem: Problem, free: np.ndarray) -> np.ndarray:
    """The basis [P, free] in which to judge flatness. Held terms are not rotated, so the rest may be collinear."""
    basis = np.eye(len(free))
    for linear in problem.model.linear_predictors if problem.model.spec.fixed else ():
        if terms := len(linear.design.ordinary.names):
            design = problem.data.designs[linear.design.formula][:, :terms].cpu().numpy()
            for slopes in problem.model.layout.indices(linear.slopes)[:terms].T:
                basis[np.ix_(slopes, slopes)] = orthogonalising(design, free[slopes])
    return basis[:, free]


def wald(
    quantity: Callable[[Tensor], Tensor], link: Link, theta: Tensor, covariance: Covariance
) -> dict[str, np.ndarray]:
    """Give a quantity of theta with 95% limits that are symmetric on its link's scale, as flat columns.

    `quantity` maps [fits, P] to [fits, ...].
    """
    size = theta.shape[1]
    nudges = torch.eye(size, dtype=theta.dtype, device=theta.device) * _NUDGE
    values = quantity(torch.cat([theta, theta + nudges, theta - nudges])).flatten(1).cpu()
    working = link.to_working(values)
    up = slice(1, size + 1)
    down = slice(size + 1, None)
    slopes = ((working[up] - working[down]) / (2 * _NUDGE)).nan_to_num(0, 0, 0).numpy()  # [P, quantities]
    natural = ((values[up] - values[down]) / (2 * _NUDGE)).numpy()
    error, natural_error = (np.sqrt(np.abs(((covariance.matrix @ s) * s).sum(0))) for s in (slopes, natural))
    unbounded = np.linalg.norm(covariance.flat @ slopes, axis=0) > _MOST_FLAT_SHARE * np.linalg.norm(slopes, axis=0)
    lower, upper = (link.to_natural(working[0] + torch.from_numpy(sign * Z_95 * error)).numpy() for sign in (-1, 1))
    return {
        "estimate": values[0].numpy(),
        "lower": np.where(unbounded, np.nan, lower),
        "upper": np.where(unbounded, np.nan, upper),
        "std_error": np.where(unbounded, np.nan, natural_error),
        "note": np.select([unbounded, error == 0], [Note.BOUNDARY.value, Note.FIXED.value], Note.NONE.value),
    }
