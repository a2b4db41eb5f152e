"""Jumps that the optimiser cannot make: to a far threshold, or to another duration, with all else held."""

import torch
from torch import Tensor

from thmm_torch.fitting.curvature import with_fresh_gate_curvature
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.components.lingering import DURATION

_STRETCHES = 32  # of a gain curve; each offers its highest cut
OFF = -1  # in place of a cut
WORTH_A_JUMP = 1e-3  # log-likelihood


def gain_curves(problem: Problem, fits: Fits) -> Tensor:
    """Estimate what each cut gains over no threshold in its group, all else held, as [fits, G, fine cuts]."""
    grid = problem.cuts.fine
    gains = grid.cumulate(problem.regime_gains(fits, grid.bins))
    return gains.masked_fill(~grid.distinct(problem.exposure_index(fits)), -torch.inf)


def best_cuts(curve: Tensor, count: int) -> Tensor:
    """Pick the highest cuts [fits, count] of gain curves [fits, cuts], each from another stretch while those last."""
    size = curve.shape[1]
    device = curve.device
    length = ((curve.isfinite().sum(1) + _STRETCHES - 1) // _STRETCHES)[:, None, None]
    within = torch.arange(-(-size // _STRETCHES), device=device)
    cuts = torch.arange(_STRETCHES, device=device)[:, None] * length + within  # [fits, stretches, within]
    heights = curve.gather(1, cuts.clamp(max=size - 1).flatten(1)).view_as(cuts)
    heights, highest = heights.masked_fill((within >= length) | (cuts >= size), -torch.inf).max(2)
    heights, order = heights.sort(dim=1, descending=True, stable=True)
    best = cuts.gather(2, highest[..., None])[..., 0].gather(1, order[:, :count])
    return torch.where(heights[:, :count].isfinite(), best, best[:, :1])


def moved(problem: Problem, fits: Fits, group: int, cuts: Tensor) -> Fits:
    """Copy each fit with one group's threshold at each of its fine cuts [fits, cuts], or OFF."""
    copies = fits.repeat(cuts.shape[1])
    flat = cuts.flatten()
    log_beta = copies.log_beta.clone()
    on = copies.on.clone()
    log_beta[:, group] = problem.cuts.fine.log_beta[problem.exposure_index(copies), group, flat]
    on[:, group] = flat != OFF
    return with_fresh_gate_curvature(problem, copies.with_log_beta(log_beta).but(on=on))


def at_every_duration(problem: Problem, fits: Fits) -> Fits:
    """Copy each fit at each candidate duration, moving its thresholds if need be to leave enough rows on each side."""
    assert problem.model.lingering is not None
    durations = problem.model.lingering.durations
    copies = fits.repeat(len(durations)).with_blocks({DURATION: durations.repeat(len(fits))[:, None]})
    allowed = problem.cuts.fine.log_beta[problem.exposure_index(copies)]
    return copies.with_log_beta(copies.log_beta.clamp(allowed[..., 0], allowed[..., -1]))


def sweep_duration(problem: Problem, fits: Fits) -> Fits:
    """Move each fit to a better duration, if there is one."""
    if not problem.model.lingering:
        return fits
    proposals = problem.evaluate(at_every_duration(problem, fits))
    return fits.or_better(proposals.best_of(len(problem.model.durations)), by=WORTH_A_JUMP)


def sweep_thresholds(problem: Problem, fits: Fits, allowed: Tensor, tries: int) -> Fits:
    """Move each allowed threshold to a better cut, or off."""
    curves = gain_curves(problem, fits)
    for group in (allowed & problem.cuts.possible).nonzero()[:, 0].tolist():
        cuts = best_cuts(curves[:, group], tries)
        if problem.model.groups > 1:
            others_on = fits.on.sum(1) > fits.on[:, group].long()
            cuts[:, -1] = torch.where(others_on & (curves[:, group].amax(1) < 0), OFF, cuts[:, -1])
        proposals = problem.evaluate(moved(problem, fits, group, cuts))
        fits = fits.or_better(proposals.best_of(tries), by=WORTH_A_JUMP)
    return fits


def sweep(problem: Problem, fits: Fits, allowed: Tensor, tries: int) -> tuple[Fits, Tensor]:
    """Sweep the thresholds and then the duration. Also return the positions of the fits that moved."""
    swept = sweep_duration(problem, sweep_thresholds(problem, fits, allowed, tries))
    return swept, (swept.log_likelihood > fits.log_likelihood).nonzero()[:, 0]
