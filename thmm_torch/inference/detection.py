"""Testing for a threshold: a Monte Carlo test of each hypothesis, for a batch of data sets at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from thmm_torch.errors import InputError
from thmm_torch.fitting import quick_search
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.memory import Chunks
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference import replicates
from thmm_torch.inference.monte_carlo import MonteCarloTest, Sequential, StoppingRule
from thmm_torch.inference.nulls import choose_null, place_null
from thmm_torch.inference.nulls.base import JOINT, NULLS, Draws, Null
from thmm_torch.inference.statistics import Samples, ThresholdStatistic, statistic_for
from thmm_torch.options import check_choice, check_number, settle_integer


@dataclass(frozen=True)
class DetectionSettings:
    """See `thmm_torch.fit` for the fields."""

    test: str = "lr"
    alpha: float = 0.05
    replicates: int = 199
    null: str = "auto"

    def __post_init__(self) -> None:
        check_choice("test", self.test, ["lr", "score", "none"])
        check_choice("null", self.null, ["auto", *NULLS])
        check_number("alpha", self.alpha, 0, 1)
        settle_integer(self, "replicates", 1, 1_000_000)

    @property
    def chosen(self) -> dict[str, str]:
        """The options that `combinations` has rules for."""
        return {self.test: f"test={self.test!r}"}

    def check_can_reject(self, problem: Problem) -> None:
        if self.test != "none" and self.replicates < (fewest := self.fewest_replicates(problem)):
            raise InputError(f"With replicates={self.replicates} the test can detect nothing. Use {fewest} or more.")

    def fewest_replicates(self, problem: Problem) -> int:
        to_reach_alpha = math.ceil(max(1, int(problem.cuts.possible.sum()) - 1) / self.alpha - 1e-9) - 1
        # The score's covariance, over all moves, is estimated from at least half of the draws.
        return max(to_reach_alpha, 2 * len(problem.model.transitions.moves) + 2 if self.test == "score" else 1)


def place_test_of(problem: Problem, settings: DetectionSettings) -> DetectionSettings | None:
    """Return the settings of the test that gives `p_place`, if the design has one."""
    null = place_null(problem, settings.alpha, settings.replicates)
    return replace(settings, null=null.name) if null else None


def nulls_of(problem: Problem, settings: DetectionSettings) -> list[Null]:
    """Choose one for the joint hypothesis and, if there are several groups, one for each."""
    groups = problem.cuts.possible.nonzero()[:, 0].tolist()
    hypotheses = [JOINT, *groups] if len(groups) > 1 else [JOINT]
    return [
        choose_null(problem, hypothesis, settings.null, settings.alpha, settings.replicates)
        for hypothesis in hypotheses
    ]


class Comparison(NamedTuple):
    """The three parts of the test of one hypothesis."""

    null: Null
    statistic: ThresholdStatistic
    rule: StoppingRule

    @classmethod
    def against(cls, null: Null, test: str, kind: type[Null] | None = None) -> "Comparison":
        """Choose the usual statistic and rule. A null that wraps another takes the statistic of that `kind`."""
        # A draw of one group's exposure does not change the fit without that group.
        shares_fits = null.hypothesis != JOINT and null.keeps_behaviour
        statistic = statistic_for(test, kind or type(null), null.problem.model, null.hypothesis, shares_fits)
        if statistic.stops_early:
            return cls(null, statistic, Sequential.at_level(null.alpha, null.replicates))
        return cls(null, statistic, StoppingRule(null.replicates))


def familywise(p_values: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Turn each hypothesis's p [cases, hypotheses] into each group's [cases, G]; NaN for a group with no test.

    A group must pass the joint test, and then Holm's steps, whose first factor the joint test lowers by one.
    """
    adjusted = np.full((len(p_values), len(possible)), np.nan)
    joint, by_group = p_values[:, :1], p_values[:, 1:] if p_values.shape[1] > 1 else p_values
    count, order = by_group.shape[1], by_group.argsort(1, kind="stable")
    factors = np.minimum(np.arange(count, 0, -1), max(count - 1, 1))
    stepped = np.maximum.accumulate(np.take_along_axis(by_group, order, 1) * factors, 1)
    adjusted[:, possible] = np.maximum(joint, np.take_along_axis(stepped, order.argsort(1), 1)).clip(max=1)
    return adjusted


class Detection:
    """A Job that tests each case: a row of `plain_fits`, which is its sample's plain HMM, and a seed."""

    def __init__(
        self,
        problem: Problem,
        plain_fits: Fits,
        seeds: list[int],
        settings: DetectionSettings,
        comparisons: list[Comparison] | None = None,
    ) -> None:
        """Set up a comparison for each hypothesis, with the joint one first. By default the settings choose them."""
        self.problem = problem.for_tests
        self.plain_fits = plain_fits
        self.seeds = seeds
        self.settings = settings
        settings.check_can_reject(self.problem)
        self.comparisons = comparisons or [
            Comparison.against(null, settings.test) for null in nulls_of(self.problem, settings)
        ]
        self._batches = Chunks(replicates.batch_size(self.problem, quick_search.FITS_A_SAMPLE))
        self.tests: dict[tuple[int, int], MonteCarloTest[Samples]] = {}  # by case and comparison
        self._fits_without: list[Fits] = []  # by comparison, the cases' fits under its hypothesis

    @property
    def nulls(self) -> list[Null]:
        return [comparison.null for comparison in self.comparisons]

    @property
    def comparison(self) -> str:
        """A sentence on what the data were compared with. A group is named only where its null is of another kind."""
        texts = [null.describe() + (f" ({null.why_chosen})" if null.why_chosen else "") for null in self.nulls]
        exceptions = [
            f"; for group {self.problem.model.group_names[null.hypothesis]} alone, with {text}"
            for null, text in zip(self.nulls, texts, strict=True)
            if null.name != self.nulls[0].name
        ]
        return f"The data were compared with {texts[0]}{''.join(exceptions)}. {self.nulls[0].details()}".strip()

    def _each(self, quantity: Callable[[MonteCarloTest[Samples]], float], unstarted: float) -> np.ndarray:
        """Tabulate a quantity of every test, [cases, hypotheses]."""
        values = np.full((len(self.seeds), len(self.comparisons)), unstarted)
        for place, test in self.tests.items():
            values[place] = quantity(test)
        return values

    @property
    def observed(self) -> np.ndarray:
        """[cases, hypotheses] the data's statistics."""
        return self._each(lambda test: test.observed, np.nan)

    @property
    def drawn(self) -> np.ndarray:
        """[cases, hypotheses] how many draws have their statistics."""
        return self._each(lambda test: len(test.draws), 0)

    @property
    def draws(self) -> np.ndarray:
        """[cases, hypotheses, replicates] the draws' statistics, and NaN where none was made."""
        most = max(comparison.rule.most for comparison in self.comparisons)
        values = np.full((len(self.seeds), len(self.comparisons), most), np.nan)
        for place, test in self.tests.items():
            values[place][: len(test.draws)] = test.draws
        return values

    @property
    def p_values(self) -> np.ndarray:
        """[cases, hypotheses] before any allowance for their number."""
        return self._each(lambda test: test.p_value, 1.0)

    @property
    def group_p_values(self) -> np.ndarray:
        """[cases, G]"""
        return familywise(self.p_values, self.problem.cuts.possible.cpu().numpy())

    @property
    def _open(self) -> np.ndarray:
        return self._each(lambda test: not test.done, True)

    @property
    def done(self) -> bool:
        return not self._open.any()

    @property
    def progress(self) -> float:
        return float(self._each(lambda test: 1 if test.done else test.measured / test.rule.most, 0.0).mean())

    @property
    def activity(self) -> str:
        return f"testing by {self.nulls[0].draws_name}"

    def step(self) -> None:
        if self._fits_without:
            column = int(self._open.any(0).argmax())
            wanted = sum(len(self.tests[case, column].wanted) for case in self._open_cases(column))
            self._batches.attempt(wanted, partial(self._draw, column))
        else:
            self._observe()
        self._stop_groups_with_the_joint_test()

    def _observe(self) -> None:
        self._fits_without = []
        for column, (_, statistic, rule) in enumerate(self.comparisons):
            data = statistic.of_data(self.problem, self.plain_fits)
            self._fits_without.append(data.fits_without)
            for case, measures in enumerate(statistic.measure(data)):
                self.tests[case, column] = MonteCarloTest(statistic, rule, measures[None])

    def _open_cases(self, column: int) -> list[int]:
        return np.flatnonzero(self._open[:, column]).tolist()

    def _draw(self, column: int, room: int) -> None:
        """Make and measure one batch of `room` draws, for as many cases as that serves."""
        null, statistic, _ = self.comparisons[column]
        batch = {}
        for case in self._open_cases(column):
            if numbers := self.tests[case, column].wanted[:room]:
                batch[case] = Draws(self.seeds[case], null.hypothesis, numbers)
                room -= len(numbers)
        without = self._fits_without[column]
        case_of_draw = [case for case in batch for _ in batch[case].numbers]
        samples = Samples(
            null.samples(without[list(batch)], list(batch.values())),
            quick_search.on_each_sample(self.plain_fits[case_of_draw]),
            quick_search.on_each_sample(without[case_of_draw]),
            null.keeps_behaviour,
        )
        measures = statistic.measure(samples)
        for case in batch:
            self.tests[case, column] = self.tests[case, column].with_draws(measures[np.equal(case_of_draw, case)])

    def _stop_groups_with_the_joint_test(self) -> None:
        """Once the joint test has failed no group can pass, so they stop where it did."""
        for (case, column), test in self.tests.items():
            joint = self.tests[case, 0]
            if column and joint.done and joint.draws_used < min(joint.rule.most, test.rule.most):
                self.tests[case, column] = replace(test, rule=replace(test.rule, most=joint.draws_used))

    def metrics(self) -> dict[str, float]:
        return {"test/replicates": float(self.drawn.sum()), "test/joint_p_value": float(self.p_values[0, 0])}

    def state_dict(self) -> dict[str, Any]:
        return {
            "nulls": [null.identity for null in self.nulls],
            "measures": {place: torch.tensor(test.measures) for place, test in self.tests.items()},
            "fits_without": [fits.tensors() for fits in self._fits_without],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up saved draws. Those of another null or statistic are of no use, and the test then starts afresh."""
        if state["nulls"] != [null.identity for null in self.nulls] or not state["measures"]:
            return
        self._observe()
        if any(saved.shape[1] != self.tests[place].measures.shape[1] for place, saved in state["measures"].items()):
            return
        self._fits_without = [self.problem.saved_fits(tensors) for tensors in state["fits_without"]]
        for place, saved in state["measures"].items():
            self.tests[place] = replace(self.tests[place], measures=saved.cpu().numpy())
        self._stop_groups_with_the_joint_test()
