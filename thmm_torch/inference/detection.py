"""Tests for a threshold, by the likelihood ratio or the quick score, against draws from a null distribution."""

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thmm_torch.errors import InputError
from thmm_torch.fitting.curvature import with_threshold
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference import quick_search, replicates
from thmm_torch.inference.nulls import JOINT, Draws, ModelNull, Null, ShiftNull, choose_null
from thmm_torch.inference.score import largest_standardised, scores
from thmm_torch.model.components.gate import FINAL_SHARPNESS
from thmm_torch.options import check_choice, check_number, settle_integer

_FEWEST_EXCEEDANCES = 10
_ROUNDS = (24, 64, 128)  # most tests of a true null hypothesis stop by one of these numbers of replicates


@dataclass(frozen=True)
class DetectionSettings:
    """See `thmm_torch.fit` for the fields."""

    test: str = "lr"
    alpha: float = 0.05
    replicates: int = 199
    null: str = "auto"

    def __post_init__(self) -> None:
        check_choice("test", self.test, ("lr", "score", "none"))
        check_choice("null", self.null, ("auto", "shift", "model"))
        check_number("alpha", self.alpha, 0, 1)
        settle_integer(self, "replicates", 1, 1_000_000)

    def check_can_reject(self, problem: Problem) -> None:
        if self.test != "none" and self.replicates < (fewest := self.fewest_replicates(problem)):
            raise InputError(f"With replicates={self.replicates} the test can detect nothing. Use {fewest} or more.")

    def fewest_replicates(self, problem: Problem) -> int:
        to_reach_alpha = math.ceil(max(1, int(problem.cuts.possible.sum()) - 1) / self.alpha - 1e-9) - 1
        # The score's covariance, over all moves, is estimated from at least half of the draws.
        return max(to_reach_alpha, 2 * len(problem.model.transitions.moves) + 2 if self.test == "score" else 1)


def hypotheses_of(problem: Problem) -> list[int]:
    groups = problem.cuts.possible.nonzero()[:, 0].tolist()
    return [JOINT, *groups] if len(groups) > 1 else [JOINT]


def nulls_of(problem: Problem, settings: DetectionSettings) -> list[Null]:
    """One for each hypothesis."""
    return [choose_null(problem, hypothesis, settings.null, settings.alpha) for hypothesis in hypotheses_of(problem)]


def likelihood_ratios(problem: Problem, null: Fits, hypotheses: list[int]) -> tuple[Tensor, list[Fits]]:
    """The statistics [samples, hypotheses], and each hypothesis's fits. The data and the draws both come here."""
    best = quick_search.locate(problem, null, problem.cuts.possible)
    statistics, fitted = [], []
    for hypothesis in hypotheses:
        if hypothesis == JOINT:
            without, alternative = as_undisturbed(problem, null), best
        else:
            without = quick_search.without_group(problem, null, best, hypothesis)
            alternative = best.or_better(quick_search.with_group(problem, null, without, hypothesis))
        statistics.append(_ratio(alternative, without))
        fitted.append(without)
    return torch.stack(statistics, 1), fitted


def ratios_over(problem: Problem, null: Fits, without: Fits, group: int) -> Tensor:
    """[samples] one group's statistic, where the fits without it are known: its shifts do not change them."""
    afresh = quick_search.locate(problem, null, problem.cuts.possible, peaks=2, leader=group)
    return _ratio(afresh.or_better(quick_search.with_group(problem, null, without, group)), without)


def _ratio(alternative: Fits, without: Fits) -> Tensor:
    # A replicate that could not be fitted counts against detection.
    return (2 * (alternative.log_likelihood - without.log_likelihood)).nan_to_num(torch.inf, torch.inf)


def as_undisturbed(problem: Problem, null: Fits) -> Fits:
    """Plain fits in the threshold model's layout, with every group off."""
    off = null.on.new_zeros(len(null), problem.model.groups)
    fits = with_threshold(problem, null, {}, off, FINAL_SHARPNESS)
    return fits.but(log_likelihood=null.log_likelihood, status=null.status)


def sequential_p_value(observed: float, draws: np.ndarray, enough: float) -> float:
    """Besag and Clifford's: exact whether or not the draws stopped at `enough` exceedances."""
    exceeding = np.flatnonzero(draws >= observed)
    if len(exceeding) >= enough:
        return enough / (exceeding[int(enough) - 1] + 1)
    return (len(exceeding) + 1) / (len(draws) + 1)


def familywise(p_values: np.ndarray, hypotheses: list[int], possible: np.ndarray) -> np.ndarray:
    """From each hypothesis's p [cases, hypotheses] to each group's [cases, G]; NaN for a group that has no test.

    A group must pass the joint test, and then Holm's steps, whose first factor the joint test lowers by one.
    """
    adjusted = np.full((len(p_values), len(possible)), np.nan)
    joint, own = p_values[:, :1], p_values[:, 1:] if len(hypotheses) > 1 else p_values
    count, order = own.shape[1], own.argsort(1, kind="stable")
    factors = np.minimum(np.arange(count, 0, -1), max(count - 1, 1))
    stepped = np.maximum.accumulate(np.take_along_axis(own, order, 1) * factors, 1)
    adjusted[:, possible] = np.maximum(joint, np.take_along_axis(stepped, order.argsort(1), 1)).clip(max=1)
    return adjusted


class Detection:
    """A Job that tests each case: a row of `null`, which is its sample's plain fit, and a seed.

    The statistic is that of the best single step, whatever shape is then fitted: any response shows as a step too.
    """

    def __init__(
        self,
        problem: Problem,
        null: Fits,
        seeds: list[int],
        settings: DetectionSettings,
        *,
        for_replicates: bool = False,
        unit_of_track: np.ndarray | None = None,
    ) -> None:
        """`for_replicates` makes all the draws, for the `likelihood_ratios` of other data to be set against.

        With `unit_of_track` the draws are resampled too, which gives the null distribution of a resample.
        """
        self._for_replicates, self._unit_of_track = for_replicates, unit_of_track
        self.problem, self.null, self.seeds, self.settings = problem.for_tests, null, seeds, settings
        self.hypotheses, self.nulls = hypotheses_of(self.problem), nulls_of(self.problem, settings)
        settings.check_can_reject(self.problem)
        certain = math.floor(settings.alpha * (settings.replicates + 1) + 1e-9)
        self._enough = max(_FEWEST_EXCEEDANCES, certain) if not for_replicates and settings.test == "lr" else math.inf
        shape = len(seeds), len(self.hypotheses)
        self.observed = np.full(shape, np.nan)
        self.draws = np.full((*shape, settings.replicates), np.nan)  # NaN where not drawn
        self._sources: list[Fits] = []  # by hypothesis, the fits that replicates are drawn from

    @property
    def p_values(self) -> np.ndarray:
        """[cases, hypotheses] before any allowance for their number."""
        values = np.ones(self.observed.shape)
        for (case, column), drawn in np.ndenumerate(self.drawn):
            draws = self.draws[case, column, :drawn]
            values[case, column] = sequential_p_value(float(self.observed[case, column]), draws, self._enough)
        return values

    @property
    def group_p_values(self) -> np.ndarray:
        """[cases, G]"""
        return familywise(self.p_values, self.hypotheses, self.problem.cuts.possible.cpu().numpy())

    @property
    def drawn(self) -> np.ndarray:
        return (~np.isnan(self.draws)).sum(2)

    @property
    def _exceeded(self) -> np.ndarray:
        """[cases, hypotheses, replicates] how many draws so far have reached the observed statistic."""
        return (self.draws >= self.observed[..., None]).cumsum(2)

    @property
    def _most(self) -> np.ndarray:
        """[cases, hypotheses] draws. Once the joint test has failed no group can pass, so they stop where it did."""
        joint = np.minimum((self._exceeded[:, :1] < self._enough).sum(2) + 1, self.settings.replicates)
        # Groups tested against the model go on, so that each p-value is the one that release 0.1 gave.
        stops_too = [h != JOINT and null.keeps_behaviour for h, null in zip(self.hypotheses, self.nulls, strict=True)]
        return np.where(stops_too, joint, self.settings.replicates)

    @property
    def _open(self) -> np.ndarray:
        return (self._exceeded[..., -1] < self._enough) & (self.drawn < self._most)

    @property
    def done(self) -> bool:
        return not self._open.any()

    @property
    def progress(self) -> float:
        return float(np.where(self._open, self.drawn / self.settings.replicates, 1).mean())

    @property
    def activity(self) -> str:
        return {"lr": "likelihood ratio test", "score": "score test"}[self.settings.test]

    def step(self) -> None:
        if not self._sources:
            self._observe()
            return
        column = int(self._open.any(0).argmax())
        cases = np.flatnonzero(self._open[:, column])
        if self.settings.test == "lr":
            self._draw_ratios(column, cases)
        else:
            self._draw_scores(column, int(cases[0]))

    def _observe(self) -> None:
        if self.settings.test == "score" and len(self.hypotheses) == 1:
            self._sources = [as_undisturbed(self.problem, self.null)]
            return
        problem, null = self.problem, self.null
        refitted = [h for column, h in enumerate(self.hypotheses) if not self._keeps_null_fit(column)]
        ratios, sources = likelihood_ratios(problem, null, refitted)
        found = dict(zip(refitted, zip(ratios.unbind(1), sources, strict=True), strict=True))
        for group in (h for h in self.hypotheses if h not in refitted):
            others = problem.cuts.possible & (torch.arange(problem.model.groups, device=null.on.device) != group)
            without = quick_search.locate(problem, null, others)
            found[group] = ratios_over(problem, null, without, group), without
        self._sources = [found[hypothesis][1] for hypothesis in self.hypotheses]
        if self.settings.test == "lr":
            observed = torch.stack([found[hypothesis][0] for hypothesis in self.hypotheses], 1)
            self.observed = observed.nan_to_num(posinf=-torch.inf).cpu().numpy()

    def _keeps_behaviour(self, column: int) -> bool:
        return self.nulls[column].keeps_behaviour and self._unit_of_track is None

    def _keeps_null_fit(self, column: int) -> bool:
        """Whether the draws share the data's fit without one group. The bootstrap's replicates never do."""
        return self.hypotheses[column] != JOINT and self._keeps_behaviour(column) and not self._for_replicates

    def _draws(self, column: int, case: int, numbers: range) -> Draws:
        return Draws(self.seeds[case], self.hypotheses[column], numbers)

    def _draw_ratios(self, column: int, cases: np.ndarray) -> None:
        room, batch = replicates.batch_size(self.problem, quick_search.FITS_A_SAMPLE), {}
        firsts, totals = self.drawn[cases, column].tolist(), self._most[cases, column].tolist()
        for case, first, total in zip(cases.tolist(), firsts, totals, strict=True):
            stop = min(n for n in (*(_ROUNDS if self._enough < math.inf else ()), total) if n > first)
            if room > 0:
                batch[case] = range(first, min(stop, first + room))
                room -= len(batch[case])
        draws = [self._draws(column, case, numbers) for case, numbers in batch.items()]
        problem = self.nulls[column].samples(self.problem, self._sources[column][list(batch)], draws)
        if self._unit_of_track is not None:
            problem = replicates.resampled(problem, self._unit_of_track, [seed for own in draws for seed in own.seeds])
        owner = [case for case, numbers in batch.items() for _ in numbers]
        hypothesis, null = self.hypotheses[column], quick_search.on_each_sample(self.null[owner])
        if not self._keeps_behaviour(column):
            null = quick_search.refit_plain(problem, null)
        if self._keeps_null_fit(column):
            ratios = ratios_over(problem, null, quick_search.on_each_sample(self._sources[column][owner]), hypothesis)
        else:
            ratios = likelihood_ratios(problem, null, [hypothesis])[0][:, 0]
        self.draws[owner, column, [number for numbers in batch.values() for number in numbers]] = ratios.cpu().numpy()

    def _draw_scores(self, column: int, case: int) -> None:
        source, hypothesis = self._sources[column][[case]], self.hypotheses[column]
        parts, size = [scores(self.problem, source, hypothesis)], self.problem.samples_at_once(1)
        numbers = range(self.settings.replicates)
        for own in (numbers[first : first + size] for first in numbers[::size]):
            problem = self.nulls[column].samples(self.problem, source, [self._draws(column, case, own)])
            parts.append(scores(problem, quick_search.on_each_sample(source.repeat(len(own))), hypothesis))
        statistics = largest_standardised(*(np.concatenate(part) for part in zip(*parts, strict=True)))
        self.observed[case, column], self.draws[case, column] = statistics[0], statistics[1:]

    def metrics(self) -> dict[str, float]:
        return {"test/replicates": float(self.drawn.sum()), "test/joint_p_value": float(self.p_values[0, 0])}

    @property
    def _identity(self) -> list[str]:
        """Of the null distributions, which a fit's fingerprint leaves out."""
        return [
            f"{null.name} {zlib.crc32(null.plan.draw(0).tobytes())}" if isinstance(null, ShiftNull) else null.name
            for null in self.nulls
        ]

    def state_dict(self) -> dict[str, Any]:
        state = {"observed": torch.tensor(self.observed), "draws": torch.tensor(self.draws), "nulls": self._identity}
        return state | {"sources": [fits.tensors() for fits in self._sources]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Draws from another null distribution are of no use, and the test then starts afresh."""
        if state.get("nulls", [ModelNull.name] * len(self.nulls)) == self._identity:
            self.observed, self.draws = state["observed"].cpu().numpy(), state["draws"].cpu().numpy()
            self._sources = [self.problem.saved_fits(tensors) for tensors in state["sources"]]
