"""The search that thousands of replicates can afford: scan every threshold, refit at the best few, sweep."""

import torch
from torch import Tensor

from thmm_torch.fitting import stages, sweeps
from thmm_torch.fitting.count_scan import CountScan
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.components.gate import FINAL_SHARPNESS

# Loose limits, in log-likelihood and in steps: a replicate's statistic is only ranked, and there are thousands.
_TOLERANCE = 0.02
_MOST_STEPS = 40
FITS_A_SAMPLE = 8  # what the memory budget allows for


def on_each_sample(fits: Fits) -> Fits:
    """Make row k a fit of sample k."""
    return fits.but(sample=torch.arange(len(fits), device=fits.sample.device))


def refit_plain(problem: Problem, plain_fits: Fits) -> Fits:
    """Refit the plain HMM to every sample of the problem, each from its own row of `plain_fits`."""
    return optimise(problem.plain, on_each_sample(plain_fits), _TOLERANCE / 4, 5 * _MOST_STEPS)


def locate(problem: Problem, plain_fits: Fits, allowed: Tensor, peaks: int = 3, leader: int | None = None) -> Fits:
    """Find each sample's best fit with thresholds in the allowed groups [G]. It involves no randomness."""
    scan = CountScan(problem, plain_fits)
    choices = scan.promising(allowed, peaks if allowed.sum() == 1 else peaks - 1, leader)
    fits = _swept(problem, _refit(problem, scan.fits(choices, FINAL_SHARPNESS)), allowed, tries=1)
    return _swept(problem, fits.best_of(choices.each), allowed, tries=2)


def settled(problem: Problem, plain_fits: Fits, max_steps: int) -> Fits:
    """Go on from `locate` to each sample's estimates, with the thresholds free."""
    allowed = problem.cuts.possible
    fits = stages.settle(problem, locate(problem, plain_fits, allowed, peaks=5), stages.ROUGH, max_steps)
    return stages.sweep_round(problem, fits, allowed, max_steps)[0]


def without_group(problem: Problem, plain_fits: Fits, best: Fits, group: int) -> Fits:
    """Find each sample's best fit with one group off. `best` is that with all groups allowed."""
    kept = problem.cuts.possible.clone()
    kept[group] = False
    return locate(problem, plain_fits, kept).or_better(_refit(problem, best.but(on=best.on & kept)))


def with_group(problem: Problem, plain_fits: Fits, fits: Fits, group: int) -> Fits:
    """Add a threshold in one group to each fit, at the best place for it."""
    cuts = sweeps.best_cuts(sweeps.gain_curves(problem, fits)[:, group], 2)
    return stages.refit_at(problem, fits, plain_fits, group, cuts, _TOLERANCE, _MOST_STEPS).best_of(cuts.shape[1])


def candidates(problem: Problem, plain_fits: Fits, fits: Fits) -> Tensor:
    """Return log beta [fits, G]. A group that is off gets the best place at which it could be on."""
    log_beta = fits.log_beta.clone()
    for group in problem.cuts.possible.nonzero()[:, 0].tolist():
        off = (~fits.on[:, group]).nonzero()[:, 0]
        if len(off):
            log_beta[off, group] = with_group(problem, plain_fits[off], fits[off], group).log_beta[:, group]
    return log_beta


def _refit(problem: Problem, fits: Fits) -> Fits:
    return optimise(problem, fits, _TOLERANCE, _MOST_STEPS, hold=stages.thresholds_of(problem))


def _swept(problem: Problem, fits: Fits, allowed: Tensor, tries: int) -> Fits:
    fits, jumped = sweeps.sweep(problem, fits, allowed, tries)
    return fits.put(jumped, _refit(problem, fits[jumped]))
