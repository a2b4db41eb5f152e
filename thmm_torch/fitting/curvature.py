"""Curvature that lets a refit start well: measured for the plain HMM, then carried over to thresholds."""

from collections.abc import Mapping

import torch
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.components.gate import FINAL_SHARPNESS

_LEAST_CURVATURE = 0.05  # a floor on eigenvalues, so that a flat direction does not give the first step no end
# A boundary parameter's huge variance says nothing about another set of rows, so a difference's is capped.
_LARGEST_VARIANCE = 4.0
_REVIVED_VARIANCE_RATIO = 50.0  # so near a boundary, a row says that much less than usual


def hessians_by_differences(problem: Problem, fits: Fits, nudge: float = 1e-4) -> Tensor:
    """Return the Hessians [fits, P, P] of minus the log posterior, by central differences of the exact gradient."""
    size = fits.theta.shape[1]
    nudges = torch.eye(size, dtype=fits.theta.dtype, device=fits.theta.device) * nudge
    theta = (fits.theta[:, None] + torch.cat([nudges, -nudges])).flatten(0, 1)
    rows = torch.arange(len(fits), device=theta.device).repeat_interleave(2 * size)
    gradient = problem.value_and_gradient(theta, fits.controls.select(rows))[1]
    up, down = (gradient - problem.prior_penalty(theta)[1]).view(-1, 2, size, size).unbind(1)
    hessians = (down - up) / (2 * nudge)
    return (hessians + hessians.transpose(1, 2)) / 2


def with_measured_curvature(problem: Problem, fits: Fits, least: float = _LEAST_CURVATURE) -> Fits:
    """Give each fit the inverse of its measured Hessian, with every eigenvalue made at least `least`."""
    free = problem.model.is_free
    hessians = (hessians_by_differences(problem, fits) * (free[:, None] & free)).nan_to_num(0, 0, 0)
    inverses = []
    for hessian in hessians:  # one at a time, so that rounding does not depend on the batch
        values, vectors = torch.linalg.eigh(hessian.clone())
        inverses.append(((vectors / values.abs().clamp(min=least))[:, None] * vectors).sum(2))
    return fits.but(inverse_hessian=torch.stack(inverses))


def with_threshold(
    problem: Problem, plain_fits: Fits, gate: Mapping[str, Tensor], on: Tensor, sharpness: float
) -> Fits:
    """Turn plain fits into threshold fits whose regimes are still alike. `gate` gives log beta, and any duration."""
    layout = problem.model.layout
    fits = problem.fits_at(layout.put(layout.adopt(plain_fits.theta, plain_fits.layout), gate), plain_fits.sample)
    fits = fits.but(effects=plain_fits.effects, on=on, sharpness=torch.full_like(fits.sharpness, sharpness))
    return with_carried_curvature(problem, fits, plain_fits)


def as_undisturbed(problem: Problem, plain_fits: Fits) -> Fits:
    """Put plain fits in the threshold model's layout, with every group off."""
    off = plain_fits.on.new_zeros(len(plain_fits), problem.model.groups)
    fits = with_threshold(problem, plain_fits, {}, off, FINAL_SHARPNESS)
    return fits.but(log_likelihood=plain_fits.log_likelihood, status=plain_fits.status)


def with_carried_curvature(problem: Problem, fits: Fits, plain_fits: Fits) -> Fits:
    """Guess the inverse Hessians of threshold fits from those of their plain fits.

    The regimes' average is as well known as in the plain HMM; their difference rests on the rarer regime.
    """
    layout = fits.layout
    source = fits.layout.index_in(plain_fits.layout)
    carried = plain_fits.inverse_hessian[:, source][:, :, source]
    share = problem.disturbed_share(fits)[:, None]
    contrast = torch.where(layout.is_disturbed, 1 - share, -share * layout.is_replaced)
    difference = carried * contrast[:, :, None] * contrast[:, None, :] / (share * (1 - share))[..., None]
    damping = (_LARGEST_VARIANCE / difference.diagonal(0, 1, 2).clamp(min=_LARGEST_VARIANCE)).sqrt()
    inverse_hessian = carried + difference * damping[:, :, None] * damping[:, None, :]
    return with_fresh_gate_curvature(problem, fits.but(inverse_hessian=inverse_hessian))


def with_fresh_gate_curvature(problem: Problem, fits: Fits) -> Fits:
    """Forget what was learned about the gate, which holds for one place and one sharpness only."""
    kept = ~fits.layout.is_of_the_gate
    guess = torch.diag_embed(problem.scale(fits))
    return fits.but(inverse_hessian=torch.where(kept[:, None] & kept, fits.inverse_hessian, guess))


def revived(problem: Problem, fits: Fits) -> Fits:
    """Bring back from a boundary any emission parameter that a response may change, and reset its curvature."""
    model = problem.model
    parameters = fits.layout.unpack(fits.theta)
    blocks = {name: x for emission in model.emissions.values() for name, x in emission.revived(parameters).items()}
    if not blocks:
        return fits
    theta = model.with_fixed(fits.layout.put(fits.theta, blocks))
    kept = theta == fits.theta
    guess = torch.diag_embed(problem.scale(fits) * _REVIVED_VARIANCE_RATIO)
    inverse_hessian = torch.where(kept[..., None] & kept[:, None], fits.inverse_hessian, guess)
    return fits.but(theta=theta, inverse_hessian=inverse_hessian)


def in_layout_of(problem: Problem, fits: Fits) -> Fits:
    """Convert threshold fits to the problem's kind of response, keeping all that the two models share."""
    layout = problem.model.layout
    source = layout.index_in(fits.layout)
    inverse_hessian = fits.inverse_hessian[:, source][:, :, source]
    return fits.but(layout=layout, theta=layout.adopt(fits.theta, fits.layout), inverse_hessian=inverse_hessian)
