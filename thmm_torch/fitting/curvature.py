"""Curvature that lets a refit start well: measured for the plain HMM, then carried over to thresholds."""

import torch
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem

_LEAST_CURVATURE = 0.05


def hessians_by_differences(problem: Problem, fits: Fits, nudge: float = 1e-4) -> Tensor:
    """[fits, P, P] of the negative log-likelihood, by central differences of the exact gradient, in one batch."""
    size = fits.theta.shape[1]
    nudges = torch.eye(size, dtype=fits.theta.dtype, device=fits.theta.device) * nudge
    theta = (fits.theta[:, None] + torch.cat([nudges, -nudges])).flatten(0, 1)
    rows = torch.arange(len(fits), device=theta.device).repeat_interleave(2 * size)
    up, down = problem.value_and_gradient(theta, fits.controls.select(rows))[1].view(-1, 2, size, size).unbind(1)
    hessians = (down - up) / (2 * nudge)
    return (hessians + hessians.transpose(1, 2)) / 2


def with_measured_curvature(problem: Problem, fits: Fits) -> Fits:
    free = problem.model.held.isnan()
    hessians = (hessians_by_differences(problem, fits) * (free[:, None] & free)).nan_to_num(0, 0, 0)
    inverses = []
    for hessian in hessians:  # one at a time, so that rounding does not depend on the batch
        values, vectors = torch.linalg.eigh(hessian.clone())
        inverses.append(((vectors / values.abs().clamp(min=_LEAST_CURVATURE))[:, None] * vectors).sum(2))
    return fits.but(inverse_hessian=torch.stack(inverses))


def with_threshold(problem: Problem, null: Fits, log_beta: Tensor, on: Tensor, sharpness: float) -> Fits:
    """Plain fits as threshold fits whose regimes are still alike."""
    theta = torch.cat([null.theta, null.theta[:, problem.model.twins], log_beta], 1)
    fits = problem.fits_at(theta, null.sample).but(on=on, sharpness=torch.full_like(null.sharpness, sharpness))
    return with_carried_curvature(problem, fits, null)


def with_carried_curvature(problem: Problem, fits: Fits, null: Fits) -> Fits:
    """The regimes' average is as well known as in the plain HMM; their difference rests on the rarer regime."""
    twins, plain = problem.model.twins, problem.model.layout.plain_size
    source = torch.cat([torch.arange(plain, device=twins.device), twins])
    carried = null.inverse_hessian[:, source][:, :, source]
    share = problem.disturbed_share(fits)[:, None]
    contrast = torch.zeros_like(carried[:, 0])
    contrast[:, twins], contrast[:, plain:] = -share, 1 - share
    difference = carried * contrast[:, :, None] * contrast[:, None, :] / (share * (1 - share))[..., None]
    inverse_hessian = torch.diag_embed(problem.scale(fits))
    # A boundary parameter's huge variance says nothing about another set of rows.
    damping = (4 / difference.diagonal(0, 1, 2).clamp(min=4)).sqrt()
    inverse_hessian[:, : len(source), : len(source)] = carried + difference * damping[:, :, None] * damping[:, None, :]
    return fits.but(inverse_hessian=inverse_hessian)


def with_fresh_threshold_curvature(problem: Problem, fits: Fits) -> Fits:
    """Forget what was learned about log beta, which holds for one place and one sharpness only."""
    kept, guess = -problem.model.groups, torch.diag_embed(problem.scale(fits))
    guess[:, :kept, :kept] = fits.inverse_hessian[:, :kept, :kept]
    return fits.but(inverse_hessian=guess)
