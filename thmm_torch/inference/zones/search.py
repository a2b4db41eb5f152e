"""The search for zones: from each zone's best step to the best fit of all the zones together."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting import quick_search, stages
from thmm_torch.fitting.curvature import with_carried_curvature, with_fresh_gate_curvature, with_threshold
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.search import Search
from thmm_torch.inference.zones.screening import Evidence, Screen, of_sample, step_problem
from thmm_torch.model.blocks import Parameters
from thmm_torch.model.components.gate import FINAL_SHARPNESS
from thmm_torch.model.components.lingering import DURATION
from thmm_torch.model.components.zone import zone_gate
from thmm_torch.model.penalties import LOG_BETA

# Each start is a change in the step's log radius, and kappa in steps. A graze draws few responses, so the step mostly
# lies inside the zone, and the more so the longer an animal takes to respond.
_STARTS = ((0.1, 0.3), (0.3, 1.0), (0.0, 0.05), (-0.4, 0.3))
_STARTS_A_REFIT = 25  # a zone's refit costs about as much as so many of a step's starts
_ROUGH_STEPS = 40
_DURATION_ROUNDS = 3
_WORTH_A_MOVE = 0.01  # log-likelihood
# A disturbed logit that has run off further than this from the baseline's has no gradient to bring it back.
_LARGEST_CHANGE = 4.0


class ZoneSearch(Search):
    """A Job, with the plain HMM's stage and the saved state of any search."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.allowed = torch.ones_like(self.allowed)

    def plan_for_thresholds(self, for_replicates: bool) -> list[tuple[str, Any]]:
        self._is_quick = for_replicates
        self._starts = starts_for(1 if for_replicates else self.settings.starts)
        return [("each zone as a step", self._screen), ("radii", self._fit_radii)]

    def _screen(self) -> None:
        starts = [self._starts_of_case(self.plain_fits[[case]]) for case in range(len(self.seeds))]
        self._batches["fits"] = self.problem.evaluate(Fits.cat(starts))

    def _starts_of_case(self, plain_fit: Fits) -> Fits:
        """Start from every zone's step, with the regimes of the step that gains most."""
        problem = self.problem
        gate = zone_gate(problem.model.gate)
        steps, slopes = zip(*best_steps(*of_sample(problem, plain_fit)), strict=True)
        leader = max(steps, key=lambda step: float(step.log_likelihood))
        log_nearest = leader.theta.new_tensor([math.log(design.nearest) for design in gate.designs])
        log_beta = torch.cat([step.log_beta for step in steps], 1) + log_nearest
        shift, kappa = leader.theta.new_tensor(self._starts).split(1, 1)
        bounds = leader.theta.new_tensor([gate.log_beta_bounds(zone) for zone in range(len(steps))])
        blocks: Parameters = {LOG_BETA: (log_beta + shift).clamp(*bounds.T)}
        for zone, step in enumerate(steps):
            blocks[gate.kappa_block(zone)] = kappa.log()
            blocks |= dict(zip(gate.slope_blocks(zone), leader.theta.new_tensor(slopes[zone]), strict=True))
            blocks |= {name: step.block(DURATION).clamp(max=gate.durations[-1]) for name in gate.duration_blocks(zone)}
        regimes = leader.layout.unpack(leader.theta)
        blocks |= {name: regimes[name] for name, block in leader.layout.blocks.items() if not block.role.is_of_the_gate}
        plain_fits = plain_fit.repeat(len(self._starts))
        on = torch.ones_like(blocks[LOG_BETA], dtype=torch.bool)
        return refreshed(problem, with_threshold(problem, plain_fits, blocks, on, FINAL_SHARPNESS), plain_fits)

    def _fit_radii(self) -> None:
        fits = optimise(self.problem, self.fits, stages.ROUGH, min(_ROUGH_STEPS, self.settings.max_steps))
        each = len(fits) // len(self.seeds)
        best = fits.log_likelihood.view(-1, each).argmax(1) + each * torch.arange(len(self.seeds)).to(fits.sample)
        tolerance = stages.ROUGH if self._is_quick else stages.RANKING
        self._batches["fits"] = fits.put(best, settled(self.problem, fits[best], tolerance, self.settings.max_steps))


def starts_for(asked: int) -> np.ndarray:
    """List the changes of the step's log radius, and the kappas, from which to start [starts, 2]."""
    more = max(0, asked // _STARTS_A_REFIT - len(_STARTS))
    rng = np.random.default_rng(0)  # they are to cover the range, and owe nothing to the data
    drawn = np.column_stack([rng.uniform(-1.5, 1.5, more), np.exp(rng.uniform(-4, 1, more))])
    return np.vstack([_STARTS[:asked], drawn])


def best_steps(problem: Problem, plain_fit: Fits) -> list[tuple[Fits, np.ndarray]]:
    """Find each zone's best step on its own, and the slopes that scale its distance. The problem has one sample."""
    evidence = Evidence.of(problem, plain_fit)
    found = []
    for zone in range(problem.model.groups):
        step = step_problem(problem, zone, evidence).for_tests
        screen = step.surroundings
        assert isinstance(screen, Screen)
        fit = quick_search.locate(step, plain_fit, step.cuts.possible)
        slopes = screen.chosen(screen.of_data)[0][0].cpu().numpy()
        found.append((fit, slopes))
    return found


def refreshed(problem: Problem, fits: Fits, plain_fits: Fits) -> Fits:
    """Make fits ready for a refit in another place, by bringing the regimes back within reach of a gradient."""
    baseline = fits.theta[:, fits.layout.baseline_index]
    theta = baseline + (fits.theta - baseline).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
    return with_carried_curvature(problem, fits.but(theta=problem.model.with_fixed(theta)), plain_fits)


def settled(problem: Problem, fits: Fits, tolerance: float, max_steps: int, hold: Tensor | None = None) -> Fits:
    """Optimise, and move each lingering zone to its best duration."""
    fits = optimise(problem, fits, tolerance, max_steps, hold)
    gate = zone_gate(problem.model.gate)
    names = [name for zone in range(len(gate.groups)) for name in gate.duration_blocks(zone)]
    for _ in range(_DURATION_ROUNDS if names else 0):
        before = fits.log_likelihood
        for name in names:
            fits = fits.or_better(_at_nearby_durations(problem, fits, name, hold), by=_WORTH_A_MOVE)
        moved = (fits.log_likelihood > before).nonzero()[:, 0]
        if not len(moved):
            break
        fits = fits.put(moved, optimise(problem, fits[moved], tolerance, max_steps, hold))
    return fits


def _at_nearby_durations(problem: Problem, fits: Fits, name: str, hold: Tensor | None) -> Fits:
    """Refit at the best two other durations, since a longer one goes with a smaller radius."""
    trials = at_every_duration(problem, fits, name)
    each = len(trials) // len(fits)
    is_own = (trials.block(name) == fits.repeat(each).block(name))[:, 0]
    rivals = trials.but(log_likelihood=trials.log_likelihood.masked_fill(is_own, -torch.inf)).top(each, min(2, each))
    refits = optimise(problem, with_fresh_gate_curvature(problem, rivals), stages.ROUGH, _ROUGH_STEPS, hold)
    return refits.best_of(min(2, each))


def at_every_duration(problem: Problem, fits: Fits, name: str) -> Fits:
    """Evaluate each fit with each candidate in one zone's duration."""
    durations = fits.theta.new_tensor(zone_gate(problem.model.gate).durations)
    return problem.evaluate(fits.repeat(len(durations)).with_blocks({name: durations.repeat(len(fits))[:, None]}))
