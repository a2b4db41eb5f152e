"""A fit's animals as they move: how they flee, what they would do under plans, and how true that is to life."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.forecast.chain import Chain, move_probabilities
from thmm_torch.forecast.check import compare_with_life
from thmm_torch.forecast.ground import Land, as_places, as_tensor, unit
from thmm_torch.forecast.movement import Movement, Steps
from thmm_torch.forecast.nearby import CannotMove, Nearby
from thmm_torch.forecast.senses import Sense, senses_of
from thmm_torch.forecast.simulation import Herd, Outcome, Schedule
from thmm_torch.forecast.switching import Memory, fit_shifts, relaxation_rows
from thmm_torch.forecast.tagged import Tagged
from thmm_torch.geometry.sources import Sources
from thmm_torch.inference.uncertainty import Z_95
from thmm_torch.model.simulation import child_seed

# So many rows are simulated for an estimate, which leaves about 0.04 hours a day of noise in the port's plans.
_ROWS_FOR_ESTIMATE = 400_000
_FEWEST_COPIES = 4
_MOST_COPIES = 128
_DRAWS_A_SETTING = 2  # of the draws that `impact` uses
_COPIES_TO_A_DRAW = 12  # a draw has this many times fewer copies than the estimate
_FURTHEST_KM = 1500  # from the middle of the map, where it shortens distances by 3%
_FEWEST_STEPS = 100
_MOST_ON_LAND = 0.1  # of the real fixes, if land is to be a barrier
_CLEAR_FLIGHT = 3.0  # standard errors


class Flight(NamedTuple):
    """How much further from the sources one encounter takes an animal, in km."""

    km: float
    standard_error: float

    @property
    def is_clear(self) -> bool:
        return self.km > _CLEAR_FLIGHT * self.standard_error

    @property
    def interval(self) -> tuple[float, float]:
        return self.km - Z_95 * self.standard_error, self.km + Z_95 * self.standard_error


class MovingAnimals:
    """Simulates a fit's animals. Anything here raises `CannotMove` if the fit does not allow it."""

    def __init__(self, fit: FittedModel, tagged: Tagged) -> None:
        self.fit = fit
        self.tagged = tagged
        self.device = fit.problem.data.device
        self.copies = int(np.clip(_ROWS_FOR_ESTIMATE // tagged.row.size, _FEWEST_COPIES, _MOST_COPIES))
        self._today: Outcome | None = None

    @cached_property
    def flight(self) -> Flight:
        km, error = self.movement.flight_km()
        fright = self._exposure[0]
        spell = np.cumsum(fright == 0)
        encounters = max(pd.Series(fright).groupby(spell).max().sum(), 1)  # each by its chance of a response
        return Flight(km / encounters, error / encounters)

    @cached_property
    def movement(self) -> Movement:
        tagged = self.tagged
        fright, away = self._exposure
        last_heading = tagged.last_move / np.abs(tagged.last_move).clip(min=1e-12)
        steps = Steps(
            tagged.animal, tagged.place, tagged.move, last_heading, away, fright, self.fit.decoded.probabilities
        )
        is_usual = ~np.isnan(tagged.move)
        if is_usual.sum() < max(_FEWEST_STEPS, len(is_usual) / 2):
            raise CannotMove("too few of their steps have both positions and the usual duration")
        return Movement.fit(Steps(*(values[is_usual] for values in steps)), tagged.mean_place, tagged.range_km)

    @property
    def today(self) -> Outcome:
        """A run with the sources as they are. A comparison of plans holds the same one."""
        self._today = self._today or self.simulate([self.tagged.scene.sources], self.copies)
        return self._today

    @cached_property
    def check(self) -> pd.DataFrame:
        real = self._exposure[0], self.fit.decoded.probabilities
        return compare_with_life(self.tagged, *real, self.today, self.fit.state_labels)

    def changes(self, plans: Sequence[Sources]) -> tuple[np.ndarray, np.ndarray]:
        """Return the shares of time [1 + plans, N], today's first.

        Also return the standard error [plans, N] of each plan's difference from today.
        """
        theta = self.fit.parameter_draws.theta[:, :_DRAWS_A_SETTING].flatten(0, 1)
        outcome = self._with_draws(plans, theta, max(self.copies // _COPIES_TO_A_DRAW, 2))
        shares = outcome.baseline + outcome.change[:, : self.copies].mean(1)
        cost = outcome.change[:1]
        differences = outcome.change[1:] - cost
        # Much of a plan's doubt is that of today's cost, which stands far clearer of the noise. So it is taken apart.
        estimates = outcome.change[:, : self.copies].mean(1, keepdims=True)
        ratio = (estimates[1:] - estimates[0]) * estimates[0] / (estimates[0] ** 2 + 1e-12)
        of_cost = ratio[:, 0] ** 2 * self._variance_of_draws(cost, len(theta))
        of_rest = self._variance_of_draws(differences - ratio * cost, len(theta))
        return shares, np.sqrt(of_cost + of_rest + self._noise(differences))

    @cached_property
    def cost_error(self) -> np.ndarray:
        """The standard error [N] of today's change against no exposure. Half the draws keep a summary quick."""
        theta = self.fit.parameter_draws.theta[:, 0]
        cost = self._with_draws([], theta, 2).change
        return np.sqrt(self._variance_of_draws(cost, len(theta)) + self._noise(cost))[0]

    def _with_draws(self, plans: Sequence[Sources], theta: Tensor, each: int) -> Outcome:
        outcome = self.simulate([self.tagged.scene.sources, *plans], self.copies, theta, each)
        self._today = self._today or outcome.of_first_plan()
        return outcome

    def _variance_of_draws(self, values: np.ndarray, draws: int) -> np.ndarray:
        """Reduce [plans, lives, N] over its lives. The noise of each draw's few lives is taken out."""
        by_draw = values[:, self.copies :].reshape(len(values), draws, -1, values.shape[-1])
        noise = by_draw.var(2, ddof=1).mean(1) / by_draw.shape[2]
        return (by_draw.mean(2).var(1, ddof=1) - noise).clip(min=0)

    def _noise(self, values: np.ndarray) -> np.ndarray:
        """Give the variance [plans, N] that simulation leaves in an estimate."""
        return values[:, : self.copies].var(1, ddof=1) / self.copies

    def simulate(self, plans: Sequence[Sources], copies: int, draws: Tensor | None = None, each: int = 0) -> Outcome:
        """Follow `copies` of every animal at the estimate, and run `each` more at every one of the draws [draws, P]."""
        fit = self.fit
        tagged = self.tagged
        theta = fit.final.theta if draws is None else torch.cat([fit.final.theta, draws])
        rng = np.random.default_rng(child_seed(fit.settings.seed, "forecast", "parameters"))
        headings = self.movement.draws(len(theta) - 1, rng)
        senses = senses_of(fit, theta)
        schedules = [self._schedule(sense, plans) for sense in senses]
        chain = Chain.along(tagged, fit.problem, fit.final, theta)
        if self.flight.is_clear:
            chain = self._with_recovery(chain, senses, rng)
        draw = np.repeat(np.arange(len(theta)), [copies, *[each] * (len(theta) - 1)])
        herd = Herd(tagged, chain, self._relaxation_rows, headings, self.movement.step_km, draw, *self._land)
        seed = child_seed(fit.settings.seed, "forecast", "lives")
        return herd.live([schedule for schedule in schedules if schedule], len(plans), copies, seed)

    @cached_property
    def _exposure(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the real animals' fright and way to flee [rows], at the estimate."""
        if np.nanmax(np.abs(self.tagged.place)) > _FURTHEST_KM:
            raise CannotMove(f"the tracks reach more than {_FURTHEST_KM:,} km from their middle")
        hazards, pushes = zip(*map(self._on_the_tracks, senses_of(self.fit, self.fit.final.theta)), strict=True)
        hazard = torch.stack(hazards).sum(0)[:, 0].cpu().numpy().astype(float)
        return -np.expm1(-hazard), as_places(unit(torch.stack(pushes).sum(0)))[:, 0]

    def _on_the_tracks(self, sense: Sense) -> tuple[Tensor, Tensor]:
        """Feel the real animals' exposure [rows, draws] as a simulated animal would, so that regressions carry over."""
        tagged = self.tagged
        draws = len(sense.log_radius)
        finder = sense.finder(self.fit, tagged, tagged.scene.sources)
        assert finder is not None
        nearby = finder.on_the_tracks(sense.widest_km(finder)).to(self.device)
        place = as_tensor(np.nan_to_num(tagged.place)[:, None], self.device)
        last_move = as_tensor(tagged.last_move[:, None], self.device)
        each = (sense.for_lives(draw) for draw in torch.arange(draws, device=self.device)[:, None])
        hazards, pushes = zip(*(own.feel(nearby, place, last_move, None, self._land[0]) for own in each), strict=True)
        return torch.cat(hazards, -1), torch.cat(pushes, -1)

    def _with_recovery(self, chain: Chain, senses: list[Sense], rng: np.random.Generator) -> Chain:
        """Let the moves between states depend on recent frights."""
        row = torch.from_numpy(self.tagged.row).to(self.device)
        hazards = [self._on_the_tracks(sense)[0][row] for sense in senses]  # each [steps, stretches, draws]
        memory = Memory([sense.duration for sense in senses], self._relaxation_rows, hazards[0][0])
        nu, _, features = map(torch.stack, zip(*map(memory.next_row, zip(*hazards, strict=True)), strict=True))
        gamma = torch.lerp(chain.gamma[:, 0], chain.gamma[:, 1], nu.transpose(1, 2)[..., None, None])
        counts = self.tagged.is_real & ~self.tagged.begins
        moves = move_probabilities(self.fit.problem, self.fit.final).cpu().numpy()[self.tagged.row[counts]]
        gamma_by_draw = gamma.transpose(0, 1).cpu().numpy()[:, counts]
        features_by_draw = features.permute(3, 0, 2, 1).cpu().numpy()[:, counts]
        shifts = fit_shifts(moves, gamma_by_draw, features_by_draw, rng)
        return replace(chain, shifts=torch.from_numpy(shifts).float().to(self.device))

    @cached_property
    def _relaxation_rows(self) -> float:
        return relaxation_rows(self.fit.model.intercepts(self.fit.final.theta)[0, 0].softmax(-1).cpu().numpy())

    @cached_property
    def _land(self) -> tuple[Land | None, bool]:
        """Grid the land, and say whether the real animals keep off it."""
        tagged = self.tagged
        areas = self.tagged.scene.sources.land
        if areas is None:
            return None, False
        middles = tagged.grid.middles()
        is_land = np.zeros(len(middles), bool)
        is_land[areas.containing(tagged.chart.points(middles))[0]] = True
        visited = tagged.grid.cell(as_tensor(tagged.place[tagged.is_placed], torch.device("cpu"))).numpy()
        keeps_off = bool(is_land[visited].mean() <= _MOST_ON_LAND)
        if keeps_off:
            is_land[visited] = False  # a cell on the shore is partly water
        return Land(tagged.grid, torch.from_numpy(is_land).to(self.device)), keeps_off

    def _schedule(self, sense: Sense, plans: Sequence[Sources]) -> Schedule | None:
        tagged = self.tagged
        steps, stretches = tagged.row.shape
        cell_of_row = np.zeros(len(tagged.place), np.int64)
        cell_of_row[tagged.row[tagged.is_real]] = np.flatnonzero(tagged.is_real)
        parts = []
        step_of_pair = []
        maps = list[Tensor]()
        for number, sources in enumerate(plans):
            if finder := sense.finder(self.fit, tagged, sources):
                nearby, own_maps = finder.in_the_ranges(sense.widest_km(finder), len(maps))
                step, stretch = np.divmod(cell_of_row[nearby.slot.numpy()], stretches)
                parts.append(nearby._replace(slot=torch.from_numpy(number * stretches + stretch)))
                step_of_pair.append(step)
                maps += own_maps
        if not parts:
            return None
        step = np.concatenate(step_of_pair)
        order = np.argsort(step, kind="stable")
        nearby = Nearby.join(parts).select(torch.from_numpy(order)).to(self.device)
        first = np.searchsorted(step[order], np.arange(steps + 1))
        return Schedule(sense, nearby, first, torch.stack(maps, 1).to(self.device) if maps else None)
