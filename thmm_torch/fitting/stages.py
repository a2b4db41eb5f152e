"""The stages of a fit. Each takes a batch and returns it improved; none knows who is driving it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from thmm_torch.errors import InputError
from thmm_torch.fitting import mixtures, smoothing, starts, sweeps
from thmm_torch.fitting.curvature import (
    revived,
    with_carried_curvature,
    with_fresh_gate_curvature,
    with_measured_curvature,
)
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.blocks import Role
from thmm_torch.model.simulation import child_seed
from thmm_torch.model.starts import plain_starts

# Tolerances are in units of log-likelihood: for a stage that only leads to another, a ranking, and a result.
ROUGH = 1e-2
RANKING = 1e-4
FINAL = 1e-9
PLAIN_STARTS = 32  # where the plain HMM is only the way to another model
_DETECTED_GATE = 1e-3  # the paper's rule of detection
_FLATTEST_TO_POLISH = 1e-4  # curvature; a parameter on its way to a boundary then leaves under 1e-6 to gain
# qREML has settled when lambda changes by less than this share, and the separation is met this closely.
_LASSO_TOLERANCE = 1e-3
_SEPARATION_TOLERANCE = 1e-4
# Refits of the best start: this many cuts to each side of it, and far cuts that look good.
_NEIGHBOURS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 28)
_FAR_CUTS = 6
# Freeing the threshold is worth up to a few tenths, so the best few refits go on, not only the best.
_FINALISTS = 4
# A logit that has run off further than this from the baseline's has no gradient to bring it back.
_LARGEST_RESTART_CHANGE = 6.0


def fit_plain(
    plain: Problem, samples: Tensor, seeds: list[int], count: int, max_steps: int, given: Tensor | None = None
) -> Fits:
    """Fit `count` starts of the plain HMM to each sample: most from the data, then a quarter around the best of those.

    Any `given` starts [starts, P] replace those from the data, except for mixtures, which grow from a fit without.
    """

    def fitted(theta: list[Tensor]) -> Fits:
        fits = plain.fits_at(torch.cat(theta), samples.repeat_interleave(len(theta[0])))
        return optimise(plain, fits, RANKING, max_steps)

    if plain.model.mixture:
        single = replace(plain, model=plain.model.unmixed)
        few = min(count, PLAIN_STARTS)
        best = finish_plain(single, fit_plain(single, samples, seeds, few, max_steps), few, max_steps)
        seeds = [child_seed(seed, "mixtures") for seed in seeds]
        return Fits.cat([mixtures.fit_mixtures(plain, best[[k]], s, count, max_steps) for k, s in enumerate(seeds)])
    model = plain.model
    later = count // 4
    cases = zip(samples.tolist(), seeds, strict=True)
    drawn = (plain_starts(model, plain.data, k, count - later, child_seed(s, "plain")) for k, s in cases)
    fits = fitted(list(drawn) if given is None else [given] * len(seeds))
    if not later:
        return fits
    leaders = fits.best_of(len(fits) // len(seeds), sound=~collapsed(plain, fits)).theta
    more = fitted(
        [starts.perturbed(model, t, later, child_seed(s, "shaken")) for t, s in zip(leaders, seeds, strict=True)]
    )
    cases_in_turn = [torch.arange(len(part), device=samples.device).view(len(seeds), -1) for part in (fits, more)]
    return Fits.cat([fits, more])[torch.cat([cases_in_turn[0], cases_in_turn[1] + len(fits)], 1).flatten()]


def collapsed(problem: Problem, fits: Fits) -> Tensor:
    """Mark the fits [fits] in which a state has shrunk onto one value, which makes any likelihood possible."""
    return torch.stack([flags.any(1) for flags in problem.model.collapsed_states(fits.theta).values()]).any(0)


def finish_plain(plain: Problem, fits: Fits, count: int, max_steps: int) -> Fits:
    """Return each sample's best start: polished, with its states in order and its curvature measured."""
    best = fits.best_of(count, sound=~collapsed(plain, fits))
    if best.log_likelihood.isinf().any():
        raise InputError("No start gave a finite likelihood. Look for extreme values, or try another family.")
    if plain.model.roughness.exists:
        best = smoothing.fit_smooths(plain, best)
    # What a start has learned may miss a flat direction, along which the polish would then stop short.
    best = with_measured_curvature(plain, best, _FLATTEST_TO_POLISH)
    polished = optimise(plain, best, FINAL, max_steps)
    # The polish can slide from a saddle onto one repeated value, where the likelihood has no bound.
    spoilt = (collapsed(plain, polished) & ~collapsed(plain, best)).nonzero()[:, 0]
    return with_measured_curvature(plain, in_order(plain, polished.put(spoilt, best[spoilt])))


def in_order(problem: Problem, fits: Fits) -> Fits:
    """Order the states, unless the user has given their numbers a meaning."""
    theta, effects = problem.model.in_order(fits.theta, fits.effects, not problem.model.spec.labels_are_pinned)
    return fits.but(theta=theta, effects=effects)


def with_refitted_smooths(problem: Problem, fits: Fits, max_steps: int, tolerance: float = FINAL) -> Fits:
    """Refit the smoothness and random effects of fits with a threshold. The search kept those of the plain HMM."""
    alive = fits.on.any(1).nonzero()[:, 0]
    if not problem.model.roughness.exists or not len(alive):
        return fits
    smoothed = with_measured_curvature(problem, smoothing.fit_smooths(problem, fits[alive]))
    return fits.put(alive, polish(problem, with_fresh_gate_curvature(problem, smoothed), max_steps, tolerance))


def climb(problem: Problem, fits: Fits, sharpness: float, max_steps: int, tolerance: float = ROUGH) -> Fits:
    """Climb one rung of the sharpness ladder, with the baseline's emissions held."""
    emissions = fits.layout.having(Role.EMISSION) & ~fits.layout.is_disturbed
    fits = with_fresh_gate_curvature(problem, fits.but(sharpness=torch.full_like(fits.sharpness, sharpness)))
    return _with_next_multiplier(problem, optimise(problem, fits, tolerance, max_steps, hold=emissions))


def qreml_lasso_weight(fits: Fits) -> Tensor:
    """Return the paper's update of lambda, as [fits]."""
    return fits.on.sum(1) / fits.beta.sum(1).clamp(min=1e-100)


def qreml_round(problem: Problem, fits: Fits, max_steps: int) -> tuple[Fits, Tensor]:
    """Fit everything under the lasso, and update lambda once. Also return which fits need another round."""
    fits = optimise(problem, fits, RANKING, max_steps)
    lasso_weight = qreml_lasso_weight(fits)
    unsettled = (lasso_weight / fits.lasso_weight - 1).abs() > _LASSO_TOLERANCE
    if separation := problem.separation:
        shortfall = separation.shortfall(problem.model, fits.theta)
        unsettled |= torch.where(fits.multiplier > 0, shortfall.abs(), shortfall) > _SEPARATION_TOLERANCE
    # With every gate shut lambda would only grow without end, and beta shrink with it.
    unsettled &= opens(problem, fits).any(1) & fits.log_likelihood.isfinite()
    return _with_next_multiplier(problem, fits.but(lasso_weight=lasso_weight)), unsettled


def opens(problem: Problem, fits: Fits) -> Tensor:
    """Apply the paper's rule of detection: whether the gate exceeds 0.001 on some row, as [fits, G]."""
    if problem.model.gate and not problem.model.gate.has_cuts:
        return fits.on
    logit = fits.sharpness[:, None] * (fits.beta * problem.cuts.highest - 1)
    return (logit > math.log(_DETECTED_GATE / (1 - _DETECTED_GATE))) & (problem.cuts.highest > fits.floor) & fits.on


def penalised_likelihood(problem: Problem, fits: Fits) -> Tensor:
    """Return the paper's score of a start, as [fits].

    At the qREML fixed point the lasso costs the number of thresholds, or nothing if all are shut.
    """
    return problem.log_posterior(fits) - fits.on.sum(1) * opens(problem, fits).any(1)


def sweep_round(problem: Problem, fits: Fits, allowed: Tensor, max_steps: int) -> tuple[Fits, Tensor]:
    """Let every fit jump to a better cut and settle there. Also returns the positions of those that did."""
    fits, jumped = sweeps.sweep(problem, fits, allowed, tries=4)
    return fits.put(jumped, settle(problem, fits[jumped], RANKING, max_steps)), jumped


def try_neighbours(problem: Problem, fits: Fits, plain_fits: Fits, allowed: Tensor, max_steps: int) -> Fits:
    """Refit each fit at the cuts around its thresholds, at far ones that look good and at every duration."""

    def or_best_of(refits: Fits) -> Fits:
        count = min(_FINALISTS, len(refits) // len(fits))
        finalists = settle(problem, refits.top(len(refits) // len(fits), count), RANKING, max_steps)
        return fits.or_better(finalists.best_of(count), by=sweeps.WORTH_A_JUMP)

    steps = torch.tensor(_NEIGHBOURS, device=fits.theta.device)
    for group in (allowed & problem.cuts.possible).nonzero()[:, 0].tolist():
        index = problem.exposure_index(fits)
        around = problem.cuts.nearest(fits.log_beta, index)[:, group, None] + torch.cat([steps, -steps])
        around = torch.minimum(around, problem.cuts.fine.sizes[index, group, None] - 1).clamp(min=0)
        cuts = torch.cat([around, sweeps.best_cuts(sweeps.gain_curves(problem, fits)[:, group], _FAR_CUTS)], 1)
        fits = or_best_of(refit_at(problem, fits, plain_fits, group, cuts, ROUGH, max_steps))
    if problem.model.lingering:
        fits = or_best_of(refit_at_every_duration(problem, fits, plain_fits, allowed, ROUGH, max_steps))
    return fits


def refit_at(
    problem: Problem, fits: Fits, plain_fits: Fits, group: int, cuts: Tensor, tolerance: float, max_steps: int
) -> Fits:
    """Refit each fit with one threshold held at each of its fine cuts [fits, cuts], and the others held too."""
    return _refit(
        problem, sweeps.moved(problem, fits, group, cuts), plain_fits.repeat(cuts.shape[1]), tolerance, max_steps
    )


def refit_at_every_duration(
    problem: Problem, fits: Fits, plain_fits: Fits, allowed: Tensor, tolerance: float, max_steps: int
) -> Fits:
    """Refit each fit at each candidate duration, with the thresholds that suit it."""
    plain_fits = plain_fits.repeat(len(problem.model.durations))
    copies = _refit(problem, sweeps.at_every_duration(problem, fits), plain_fits, ROUGH, max_steps)
    copies = sweeps.sweep_thresholds(problem, copies, allowed, tries=4)
    return optimise(problem, copies, tolerance, max_steps, hold=thresholds_of(problem))


def _refit(problem: Problem, fits: Fits, plain_fits: Fits, tolerance: float, max_steps: int) -> Fits:
    fits = revived(problem, fits)
    baseline = fits.theta[:, fits.layout.baseline_index]
    theta = baseline + (fits.theta - baseline).clamp(-_LARGEST_RESTART_CHANGE, _LARGEST_RESTART_CHANGE)
    fits = fits.but(theta=problem.model.with_fixed(theta), lasso_weight=torch.zeros_like(fits.lasso_weight))
    return optimise(
        problem, with_carried_curvature(problem, fits, plain_fits), tolerance, max_steps, thresholds_of(problem)
    )


def thresholds_of(problem: Problem) -> Tensor:
    """Mark the positions of log beta, as [P]."""
    return problem.model.layout.having(Role.THRESHOLD)


def settle(problem: Problem, fits: Fits, tolerance: float, max_steps: int) -> Fits:
    """Fit everything under the lasso, with lambda at its fixed point for the thresholds as they stand."""
    fits = optimise(problem, fits.but(lasso_weight=qreml_lasso_weight(fits)), tolerance, max_steps)
    return _with_next_multiplier(problem, fits.but(lasso_weight=qreml_lasso_weight(fits)))


def within_bounds(problem: Problem, fits: Fits) -> Fits:
    bounds = problem.bounds
    return fits.with_log_beta(bounds.clamp(fits.log_beta, problem.exposure_index(fits))) if bounds else fits


def polish(problem: Problem, fits: Fits, max_steps: int, tolerance: float = FINAL) -> Fits:
    """Converge fully those fits that have a threshold, strictly within its bounds if it has any."""
    alive = opens(problem, fits).any(1).nonzero()[:, 0]
    polished = settle(problem, fits[alive], tolerance, max_steps)
    if problem.bounds:
        polished = optimise(problem, within_bounds(problem, polished), FINAL, max_steps, hold=thresholds_of(problem))
    return fits.put(alive, polished)


def _with_next_multiplier(problem: Problem, fits: Fits) -> Fits:
    if problem.separation is None:
        return fits
    return fits.but(multiplier=problem.separation.next_multiplier(problem.model, fits.theta, fits.multiplier))
