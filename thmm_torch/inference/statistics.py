"""The statistics of a test for a threshold. Each is of the best step, whatever is then fitted: any response shows."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch

from thmm_torch.fitting import quick_search
from thmm_torch.fitting.curvature import as_undisturbed
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.nulls.base import JOINT, Null
from thmm_torch.inference.score import deviances, largest_standardised, scores, scores_by_cut
from thmm_torch.model.blocks import Role
from thmm_torch.model.spec import ModelSpec
from thmm_torch.model.thmm import THMM

# Five times the optimiser's own error. A smaller ratio is 0, and so ties with every draw.
_NOISE = 0.1


@dataclass(frozen=True, eq=False)
class Samples:
    """A batch of data sets or of draws. Row k of the fits is of the data that sample k is, or was drawn from."""

    problem: Problem
    plain_fits: Fits
    fits_without: Fits  # under the hypothesis
    keeps_behaviour: bool = True  # so that the plain fits are the samples' own

    @cached_property
    def own_plain_fits(self) -> Fits:
        return self.plain_fits if self.keeps_behaviour else quick_search.refit_plain(self.problem, self.plain_fits)


@dataclass(frozen=True)
class ThresholdStatistic:
    """A `Statistic` of `Samples`, for one hypothesis. A subclass writes `measure` and `pool`."""

    model: THMM
    hypothesis: int
    shares_fits: bool = False  # whether the draws have the data's own fit under a group's hypothesis

    label: ClassVar[str]  # in the methods, and on a plot
    stops_early: ClassVar[bool] = True

    def of_data(self, problem: Problem, plain_fits: Fits) -> Samples:
        """Fit data sets under the hypothesis, which makes them ready to measure and to draw from."""
        if self.hypothesis == JOINT:
            without = as_undisturbed(problem, plain_fits)
        elif self.shares_fits:
            groups = torch.arange(problem.model.groups, device=problem.data.device)
            without = quick_search.locate(problem, plain_fits, problem.cuts.possible & (groups != self.hypothesis))
        else:
            best = quick_search.locate(problem, plain_fits, problem.cuts.possible)
            without = quick_search.without_group(problem, plain_fits, best, self.hypothesis)
        return Samples(problem, plain_fits, without)

    def measure(self, samples: Samples) -> np.ndarray:
        raise NotImplementedError

    def pool(self, measures: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class LikelihoodRatio(ThresholdStatistic):
    """Twice the gain in log-likelihood from the best threshold."""

    label = "likelihood ratio"

    def measure(self, samples: Samples) -> np.ndarray:
        return self._ratios(samples)[0][:, None]

    def pool(self, measures: np.ndarray) -> np.ndarray:
        ratios = measures[:, 0].copy()
        # A failed fit counts against detection: it is infinite in a draw, and 0 in the data.
        ratios[0] = np.nan_to_num(ratios[0], posinf=0)
        return ratios

    def _ratios(self, samples: Samples) -> tuple[np.ndarray, Fits]:
        """Return the ratios [samples], and each sample's own fit under the hypothesis."""
        problem = samples.problem
        plain_fits = samples.own_plain_fits
        group = self.hypothesis
        if group == JOINT:
            without = as_undisturbed(problem, plain_fits)
            return _ratio(quick_search.locate(problem, plain_fits, problem.cuts.possible), without), without
        if self.shares_fits:
            best = quick_search.locate(problem, plain_fits, problem.cuts.possible, peaks=2, leader=group)
            without = samples.fits_without
        else:
            best = quick_search.locate(problem, plain_fits, problem.cuts.possible)
            without = quick_search.without_group(problem, plain_fits, best, group)
        return _ratio(best.or_better(quick_search.with_group(problem, plain_fits, without, group)), without), without


class RatioAndDeviance(LikelihoodRatio):
    """The ratio plus the deviance of the transitions at the worst cut, each over its mean. It suits decoys."""

    label = "scaled likelihood ratio"

    def measure(self, samples: Samples) -> np.ndarray:
        ratios, without = self._ratios(samples)
        return np.column_stack([ratios, deviances(samples.problem, without, self.hypothesis)])

    def pool(self, measures: np.ndarray) -> np.ndarray:
        return scaled(super().pool(measures), measures[:, 1:])


class RatioAndScores(LikelihoodRatio):
    """The ratio plus the centred scores at the worst cut, each over its mean. It suits sources that keep a place."""

    label = "scaled likelihood ratio"

    def measure(self, samples: Samples) -> np.ndarray:
        ratios, without = self._ratios(samples)
        by_cut = scores_by_cut(samples.problem, without, self.hypothesis)
        return np.column_stack([ratios, by_cut.reshape(len(ratios), -1)])

    def pool(self, measures: np.ndarray) -> np.ndarray:
        by_cut = measures[:, 1:].reshape(len(measures), -1, len(self.model.spec.moves))
        return scaled(super().pool(measures), centred_squares(by_cut))


class Score(ThresholdStatistic):
    """The largest standardised score over the cuts. It refits nothing."""

    label = "score"
    stops_early = False  # it estimates a covariance from the draws

    def measure(self, samples: Samples) -> np.ndarray:
        by_cut, whole = scores(samples.problem, samples.fits_without, self.hypothesis)
        return np.concatenate([by_cut.reshape(len(whole), -1), whole], 1)

    def pool(self, measures: np.ndarray) -> np.ndarray:
        transition_parameters = int(self.model.layout.having(Role.TRANSITION).sum())
        by_cut, whole = np.split(measures, [-transition_parameters], 1)
        return largest_standardised(by_cut.reshape(len(whole), -1, len(self.model.spec.moves)), whole)


def statistic_for(test: str, null: type[Null], spec: ModelSpec) -> type[ThresholdStatistic]:
    """Choose the statistic that the option `test` stands for, against one kind of null."""
    if test == "score":
        return Score
    if not null.needs_scaling or not spec.moves:  # one state has no transitions to misfit
        return LikelihoodRatio
    return RatioAndScores if null.rules_out_place else RatioAndDeviance


def centred_squares(by_cut: np.ndarray) -> np.ndarray:
    """Sum the centred squares [samples, cuts] of scores [samples, cuts, moves], of sources that keep one place.

    The place moves every sample's scores alike, which can hide a response. Taking away their mean removes it.
    """
    return ((by_cut - by_cut.mean(0)) ** 2).sum(2)


def scaled(ratios: np.ndarray, by_cut: np.ndarray) -> np.ndarray:
    """Add each sample's ratio to its misfit at its worst cut. The data count as one more draw.

    Slow changes inflate wide thresholds most, so each cut is first divided by its mean. That alone can miss a response
    that is weak and wide, or in the emissions, which the ratio sees.
    """

    def over_mean(values: np.ndarray) -> np.ndarray:
        return values / np.where(np.isfinite(values), values, 0).mean(0).clip(min=1e-9)

    # A ratio of 0 says that no threshold adds anything, whatever the counts suggest.
    return np.where(ratios > 0, over_mean(ratios) + over_mean(over_mean(by_cut).max(1)), 0.0)


def _ratio(alternative: Fits, without: Fits) -> np.ndarray:
    ratio = (2 * (alternative.log_likelihood - without.log_likelihood)).nan_to_num(torch.inf, torch.inf)
    return ratio.masked_fill(ratio < _NOISE, 0).cpu().numpy()
