"""The whole search for the best fit, stage by stage, for one case or for many at once."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from thmm_torch.fitting import quick_search, stages
from thmm_torch.fitting.added_starts import with_added_starts
from thmm_torch.fitting.curvature import with_carried_curvature
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.protocols import SearchSettings

_MOST_ROUNDS = 30  # of one stage; a guard against fits that never settle
SAME_OPTIMUM = 0.01  # log-likelihood; starts that end closer than this are counted as having met
_Plan = list[tuple[str, Callable[[], bool | None]]]  # each stage says whether it needs another round


class Search:
    """Searches for the best fit of each case, a stage at a time, as a `Job`.

    A case is a sample of the problem's data with a seed, and perhaps its own baseline cutoff.

    It fits a step, whatever the response's shape; `curves.fit_curves` goes on from there.
    When it is done, `plain_fits` and `best` hold a fit a case, and `fits` holds every start, case by case.
    """

    def __init__(
        self,
        problem: Problem,
        settings: SearchSettings,
        seeds: list[int],
        plain_fits: Fits | None = None,
        floors: Tensor | None = None,
        for_replicates: bool = False,
        plain_starts: Tensor | None = None,
    ) -> None:
        """Plan the search. Case k is sample k, unless the cases' plain fits are given. `floors` is [cases, G].

        `plain_starts` [starts, P of the plain HMM] take the place of those that are drawn from the data.
        """
        self._plain_starts = plain_starts
        self.problem = settings.penalised(problem.stepped)
        self.settings = settings
        self.seeds = seeds
        self._floors = floors
        self.allowed = problem.cuts.possible[: problem.model.groups]
        self._batches: dict[str, Fits] = {} if plain_fits is None else {"plain": plain_fits}
        self._stage = 0
        self._round = 0
        self._unsettled = torch.zeros(0, dtype=torch.int64)  # positions that the current stage must visit again
        self._first_lasso_weight = torch.zeros(0)
        self._plan: _Plan = [] if plain_fits else [("plain HMM", self._plain)]
        if problem.model.groups:
            self._plan += self.plan_for_thresholds(for_replicates)

    def plan_for_thresholds(self, for_replicates: bool) -> _Plan:
        """List the stages that follow the plain HMM's."""
        protocol = self.settings.protocol
        later = {"qREML": self._qreml, "sweep": self._sweep, "neighbouring thresholds": self._neighbours}
        named: dict[str, _Plan] = {name: [(name, work)] for name, work in later.items()}
        named |= {"polish": [("polish", self._polish)], "scan": [("scan", self._scan)]}
        named["ladder"] = [(f"sharpness b = {b:g}", partial(self._climb, b)) for b in self.settings.rungs]
        names = protocol.replicate_stages if for_replicates else protocol.stages
        return [stage for name in names for stage in named[name]]

    @property
    def plain_fits(self) -> Fits:
        return self._batches["plain"]

    @property
    def fits(self) -> Fits:
        return self._batches["fits"]

    @property
    def best(self) -> Fits:
        if not self.problem.model.groups:
            return self.plain_fits
        score = self.settings.protocol.score(self.problem, self.fits)
        sound = ~stages.collapsed(self.problem, self.fits)
        return self.fits.best_of(len(self.fits) // len(self.seeds), score, sound)

    @property
    def done(self) -> bool:
        return self._stage == len(self._plan)

    @property
    def progress(self) -> float:
        return self._stage / len(self._plan)

    @property
    def activity(self) -> str:
        return "done" if self.done else self._plan[self._stage][0]

    def step(self) -> None:
        again = self._plan[self._stage][1]()
        if again and self._round + 1 < _MOST_ROUNDS:
            self._round += 1
        else:
            self._stage += 1
            self._round = 0

    @classmethod
    def finished(
        cls, problem: Problem, settings: SearchSettings, seeds: list[int], plain_fits: Fits, fits: Fits
    ) -> "Search":
        """Rebuild a finished search from fits that were kept."""
        search = cls(problem, settings, seeds, plain_fits=plain_fits)
        search._batches["fits"] = fits
        search._stage = len(search._plan)
        return search

    def restricted(self, allowed: Tensor, cases: Tensor) -> "Search":
        """Go on from some cases (a mask) of this finished search, with thresholds in only some groups [G]."""
        starts = self.settings.starts
        seeds = list(compress(self.seeds, cases.tolist()))
        fits = self.fits[cases.repeat_interleave(starts)]
        plain_fits = self.plain_fits[cases]
        on = torch.where((fits.on & allowed).any(1, keepdim=True), fits.on & allowed, allowed)
        fits = stages.within_bounds(self.problem, fits).but(on=on)
        fits = with_carried_curvature(self.problem, fits, plain_fits.repeat(starts))
        other = Search.finished(self.problem, self.settings, seeds, plain_fits, fits)
        other._first_lasso_weight = stages.qreml_lasso_weight(fits)
        other.allowed = allowed
        other._stage = len(self.settings.rungs)
        return other

    def _plain(self) -> None:
        settings = self.settings
        plain = self.problem.plain
        count = min(settings.starts, stages.PLAIN_STARTS) if self.problem.model.groups else settings.starts
        samples = torch.arange(len(self.seeds), device=plain.data.device)
        fits = stages.fit_plain(plain, samples, self.seeds, count, settings.max_steps, self._plain_starts)
        fits = with_added_starts(plain, fits, self.seeds, settings.max_steps)
        best = stages.finish_plain(plain, fits, len(fits) // len(self.seeds), settings.max_steps)
        self._batches = {"fits": fits, "plain": best}

    def _scan(self) -> None:
        self._batches["fits"] = quick_search.settled(self.problem, self.plain_fits, self.settings.max_steps)

    def _climb(self, sharpness: float) -> None:
        problem = self.problem
        settings = self.settings
        if sharpness > settings.rungs[0]:
            fits = self.fits
        else:
            fits, self._first_lasso_weight = settings.protocol.starts(problem, self.plain_fits, self.seeds, settings)
        if self._floors is not None:
            fits = fits.but(floor=self._floors.repeat_interleave(settings.starts, 0))
        self._batches["fits"] = stages.climb(problem, fits, sharpness, settings.max_steps)

    def _rows_to_visit(self, count: int) -> Tensor:
        return (self._unsettled if self._round else torch.arange(count)).to(self.problem.data.device)

    def _qreml(self) -> bool:
        rows = self._rows_to_visit(len(self.fits))
        fits = self.fits[rows]
        if not self._round:
            drawn = self._first_lasso_weight.to(fits.lasso_weight)
            fits = fits.but(lasso_weight=drawn if len(drawn) else stages.qreml_lasso_weight(fits))
        fits, unsettled = stages.qreml_round(self.problem, fits, self.settings.max_steps)
        self._batches["fits"] = self.fits.put(rows, fits)
        self._unsettled = rows[unsettled]
        return len(self._unsettled) > 0

    def _sweep(self) -> bool:
        rows = self._rows_to_visit(len(self.fits))
        fits, jumped = stages.sweep_round(self.problem, self.fits[rows], self.allowed, self.settings.max_steps)
        self._batches["fits"] = self.fits.put(rows, fits)
        self._unsettled = rows[jumped]
        return len(self._unsettled) > 0

    def _neighbours(self) -> bool:
        cases = self._rows_to_visit(len(self.seeds))
        before = self.best[cases]
        after = stages.try_neighbours(
            self.problem, before, self.plain_fits[cases], self.allowed, self.settings.max_steps
        )
        self._lead(cases, before, after)
        self._unsettled = cases[after.log_likelihood > before.log_likelihood]
        return len(self._unsettled) > 0

    def _polish(self) -> None:
        cases = self._rows_to_visit(len(self.seeds))
        before = self.best
        self._lead(cases, before, stages.polish(self.problem, before, self.settings.max_steps))

    def _lead(self, cases: Tensor, before: Fits, after: Fits) -> None:
        """Move the starts that had met their case's best to wherever it has gone."""
        starts = self.settings.starts
        rows = cases[:, None] * starts + torch.arange(starts, device=cases.device)  # [cases, starts]
        gap = self.fits.log_likelihood[rows] - before.log_likelihood[:, None]
        together = (self.fits.beta[rows] - before.beta[:, None]).abs().amax(2) <= 1e-3 * before.beta.amax(1)[:, None]
        case, start = ((gap.abs() < SAME_OPTIMUM) & together).nonzero().unbind(1)
        met = rows[case, start]
        self._batches["fits"] = self.fits.put(met, after[case].but(evaluations=self.fits.evaluations[met]))

    def metrics(self) -> dict[str, float]:
        """Summarise the search so far, for a logger."""
        fits = self.fits
        scale = self.problem.model.encoding.scale
        alive = fits.log_likelihood.isfinite()
        values = {
            "gain/best": fits.log_likelihood.max() - self.plain_fits.log_likelihood[0],
            "gain/median": fits.log_likelihood.median() - self.plain_fits.log_likelihood[0],
            "log_likelihood/best": fits.log_likelihood.max(),
            "log_likelihood/median": fits.log_likelihood.median(),
            "starts/evaluations": fits.evaluations.double().mean(),
        }
        if scale and fits.on.shape[1]:
            best = self.best[:1]
            alive &= stages.opens(self.problem, fits).any(1)
            values |= {"gate/b": best.sharpness[0], "gate/lambda": best.lasso_weight[0]}
            estimates = self.problem.user_thresholds(best.log_beta[0].cpu().numpy())
            opens = stages.opens(self.problem, best)[0]
            values |= {f"threshold/{g}": e for g, e, o in zip(scale.groups, estimates, opens, strict=True) if o}
        return {name: float(value) for name, value in (values | {"starts/live": alive.sum()}).items()}

    def state_dict(self) -> dict[str, Any]:
        batches = {name: fits.tensors() for name, fits in self._batches.items()}
        return {"batches": batches, "place": [self._stage, self._round, self._unsettled, self._first_lasso_weight]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._batches = {name: self.problem.saved_fits(tensors) for name, tensors in state["batches"].items()}
        self._stage, self._round, self._unsettled, self._first_lasso_weight = state["place"]
