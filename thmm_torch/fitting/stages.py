"""The stages of a fit. Each takes a batch and returns it improved; none knows who is driving it."""

import math

import torch
from torch import Tensor

from thmm_torch.errors import InputError
from thmm_torch.fitting import scan, starts
from thmm_torch.fitting.curvature import (
    with_carried_curvature,
    with_fresh_threshold_curvature,
    with_measured_curvature,
    with_threshold,
)
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.settings import SearchSettings
from thmm_torch.model.simulation import child_seed

# Tolerances are in units of log-likelihood: for a stage that only leads to another, a ranking, and a result.
ROUGH, RANKING, FINAL = 1e-2, 1e-4, 1e-9
_DETECTED_GATE = 1e-3
_STRENGTH_TOLERANCE, _SEPARATION_TOLERANCE = 1e-3, 1e-4
_NEIGHBOURS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 28)
_LOWEST_RESTART_LOGIT = -6.0


def fit_plain(plain: Problem, samples: Tensor, seeds: list[int], count: int, max_steps: int) -> Fits:
    """`count` starts of the plain HMM for each sample: most from the data, then a quarter around the best of those."""

    def fitted(theta: list[Tensor]) -> Fits:
        fits = plain.fits_at(torch.cat(theta), samples.repeat_interleave(len(theta[0])))
        return plain.optimise(fits, RANKING, max_steps)

    model, later = plain.model, count // 4
    cases = zip(samples.tolist(), seeds, strict=True)
    fits = fitted([starts.plain_starts(model, plain.data, k, count - later, child_seed(s, "plain")) for k, s in cases])
    if not later:
        return fits
    leaders = fits.best_of(count - later, soundness(plain, fits, fits.log_likelihood)).theta
    more = fitted(
        [starts.shaken(model, t, later, child_seed(s, "shaken")) for t, s in zip(leaders, seeds, strict=True)]
    )
    cases_in_turn = [torch.arange(len(part), device=samples.device).view(len(seeds), -1) for part in (fits, more)]
    return Fits.cat([fits, more])[torch.cat([cases_in_turn[0], cases_in_turn[1] + len(fits)], 1).flatten()]


def soundness(problem: Problem, fits: Fits, score: Tensor) -> Tensor:
    """The score, but far lower where a state has collapsed onto one value, which makes any likelihood possible."""
    collapsed = [flags.any(1) for flags in problem.model.collapsed_states(fits.theta).values()]
    return torch.where(torch.stack(collapsed).any(0), score - 1e9, score)


def finish_plain(plain: Problem, fits: Fits, count: int, max_steps: int) -> Fits:
    """Each sample's best start: polished, with its states in order and its curvature measured."""
    best = fits.best_of(count, soundness(plain, fits, fits.log_likelihood))
    if best.log_likelihood.isinf().any():
        raise InputError("No start gave a finite likelihood. Look for extreme values, or try another family.")
    best = plain.optimise(best, FINAL, max_steps)
    if not plain.model.spec.labels_are_pinned:
        best = best.but(theta=plain.model.in_state_order(best.theta))
    return with_measured_curvature(plain, best)


def seed_as_paper(problem: Problem, null: Fits, seeds: list[int], settings: SearchSettings) -> tuple[Fits, Tensor]:
    """The starts, and the lambda that each will begin qREML with."""
    draws = [starts.paper_starts(problem.model, settings, child_seed(seed, "thresholds")) for seed in seeds]
    log_beta, strength, shifts = (torch.cat(parts) for parts in zip(*draws, strict=True))
    on = (problem.cuts.highest > 0).expand_as(log_beta)
    fits = with_threshold(problem, null.repeat(settings.starts), log_beta, on, settings.rungs[0])
    fits.theta[:, problem.model.layout.plain_size : -problem.model.groups] += shifts
    return fits.but(theta=problem.model.with_held(fits.theta)), strength


def seed_globally(problem: Problem, null: Fits, seeds: list[int], settings: SearchSettings) -> Fits:
    """A few starts where the scan is highest, and the rest across the whole range."""
    counts = scan.CountScan(problem, null)
    promising = counts.promising(problem.cuts.possible, 4)[:, : settings.starts]
    anywhere = counts.anywhere(settings.starts - promising.shape[1], [child_seed(seed, "thresholds") for seed in seeds])
    return counts.fits(torch.cat([promising, anywhere], 1), settings.rungs[0])


def climb(problem: Problem, fits: Fits, sharpness: float, max_steps: int, tolerance: float = ROUGH) -> Fits:
    """One rung of the sharpness ladder, with the emissions held."""
    layout = problem.model.layout
    emissions = torch.arange(layout.size, device=fits.theta.device) < sum(e.places.size for e in layout.emissions)
    fits = with_fresh_threshold_curvature(problem, fits.but(sharpness=torch.full_like(fits.sharpness, sharpness)))
    return _with_next_multiplier(problem, problem.optimise(fits, tolerance, max_steps, hold=emissions))


def qreml_strength(fits: Fits) -> Tensor:
    """[fits] the paper's update of lambda."""
    return fits.on.sum(1) / fits.beta.sum(1).clamp(min=1e-100)


def qreml_round(problem: Problem, fits: Fits, max_steps: int) -> tuple[Fits, Tensor]:
    """One penalised fit of everything and one update of lambda. Also returns which fits need another round."""
    fits = problem.optimise(fits, RANKING, max_steps)
    strength = qreml_strength(fits)
    unsettled = (strength / fits.strength - 1).abs() > _STRENGTH_TOLERANCE
    if problem.penalties.separation:
        shortfall = problem.penalties.shortfall(problem.model, fits.theta)
        unsettled |= torch.where(fits.multiplier > 0, shortfall.abs(), shortfall) > _SEPARATION_TOLERANCE
    # With every gate shut lambda would only grow without end, and beta shrink with it.
    unsettled &= opens(problem, fits).any(1) & fits.log_likelihood.isfinite()
    return _with_next_multiplier(problem, fits.but(strength=strength)), unsettled


def opens(problem: Problem, fits: Fits) -> Tensor:
    """[fits, G] the paper's rule of detection: the gate exceeds 0.001 on some row."""
    logit = fits.sharpness[:, None] * (fits.beta * problem.cuts.highest - 1)
    return (logit > math.log(_DETECTED_GATE / (1 - _DETECTED_GATE))) & (problem.cuts.highest > fits.floor) & fits.on


def penalised_likelihood(problem: Problem, fits: Fits) -> Tensor:
    """[fits] at the qREML fixed point, where the lasso costs the number of thresholds, or nothing if all are shut."""
    lasso = fits.on.sum(1) * opens(problem, fits).any(1)
    others = fits.theta[:, : -problem.model.groups] * problem.model.held[: -problem.model.groups].isnan()
    return fits.log_likelihood - lasso - problem.penalties.prior_precision / 2 * others.square().sum(1)


def sweep_round(problem: Problem, fits: Fits, allowed: Tensor, max_steps: int) -> tuple[Fits, Tensor]:
    """Let every fit jump to a better cut and settle there. Also returns the positions of those that did."""
    fits, jumped = scan.sweep(problem, fits, allowed, tries=4)
    return fits.put(jumped, settle(problem, fits[jumped], RANKING, max_steps)), jumped


def try_neighbours(problem: Problem, fits: Fits, null: Fits, allowed: Tensor, max_steps: int) -> Fits:
    """Refit each fit at the cuts around its thresholds, and at far ones that look good; keep the best."""
    steps = torch.tensor(_NEIGHBOURS, device=fits.theta.device)
    for group in (allowed & problem.cuts.possible).nonzero()[:, 0].tolist():
        around = problem.cuts.nearest(fits.log_beta)[:, group, None] + torch.cat([steps, -steps])
        around = around.clamp(0, int(problem.cuts.fine.distinct[group].sum()) - 1)
        places = torch.cat([around, scan.best_places(problem, scan.gain_curves(problem, fits), group, 6)], 1)
        held = refit_at(problem, fits, null, group, places, ROUGH, max_steps)
        # Freeing the threshold is worth up to a few tenths, so the best few go on, not only the best.
        ranking = held.log_likelihood.view(len(fits), -1).argsort(dim=1, descending=True, stable=True)[:, :4]
        finalists = held[(ranking + places.shape[1] * torch.arange(len(fits), device=steps.device)[:, None]).flatten()]
        fits = fits.or_better(settle(problem, finalists, RANKING, max_steps).best_of(4), by=1e-3)
    return fits


def refit_at(
    problem: Problem, fits: Fits, null: Fits, group: int, places: Tensor, tolerance: float, max_steps: int
) -> Fits:
    """Each fit with one threshold held at each of its fine cuts [fits, places], and the other thresholds held too."""
    copies, layout = scan.moved(problem, fits, group, places), problem.model.layout
    # A logit that has run off to a boundary has no gradient to bring it back.
    disturbed = copies.theta[:, layout.plain_size : -problem.model.groups]
    twins = copies.theta[:, problem.model.twins]
    disturbed.copy_(twins + (disturbed - twins).clamp(_LOWEST_RESTART_LOGIT, -_LOWEST_RESTART_LOGIT))
    copies = copies.but(theta=problem.model.with_held(copies.theta), strength=torch.zeros_like(copies.strength))
    copies = with_carried_curvature(problem, copies, null.repeat(places.shape[1]))
    return problem.optimise(copies, tolerance, max_steps, hold=thresholds_of(problem))


def thresholds_of(problem: Problem) -> Tensor:
    """[P] True on log beta."""
    size = problem.model.layout.size
    return torch.arange(size, device=problem.data.device) >= size - problem.model.groups


def settle(problem: Problem, fits: Fits, tolerance: float, max_steps: int) -> Fits:
    """The penalised fit of everything, with lambda at its fixed point for the thresholds as they stand."""
    fits = problem.optimise(fits.but(strength=qreml_strength(fits)), tolerance, max_steps)
    return _with_next_multiplier(problem, fits.but(strength=qreml_strength(fits)))


def polish(problem: Problem, fits: Fits, max_steps: int) -> Fits:
    """Converge fully those fits that have a threshold, strictly inside the walls if there are any."""
    alive = opens(problem, fits).any(1).nonzero()[:, 0]
    polished = settle(problem, fits[alive], FINAL, max_steps)
    if problem.penalties.walls:
        inside = polished.with_log_beta(polished.log_beta.clamp(*problem.penalties.walls))
        polished = problem.optimise(inside, FINAL, max_steps, hold=thresholds_of(problem))
    return fits.put(alive, polished)


def _with_next_multiplier(problem: Problem, fits: Fits) -> Fits:
    if not problem.penalties.separation:
        return fits
    rows = problem.data.tracks.rows
    return fits.but(multiplier=problem.penalties.next_multiplier(problem.model, fits.theta, fits.multiplier, rows))
