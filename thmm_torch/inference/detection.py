"""Testing for a threshold: a Monte Carlo test of each hypothesis, for a batch of data sets at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
    """The options of the test, which `thmm_torch.fit` explains."""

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
        fewest = self.fewest_replicates(problem)
        if self.test != "none" and self.replicates < fewest:
            raise InputError(f"With replicates={self.replicates} the test can detect nothing. Use {fewest} or more.")

    def fewest_replicates(self, problem: Problem) -> int:
        to_reach_alpha = math.ceil(1 / self.alpha - 1e-9) - 1
        # The score's covariance, over all moves, is estimated from at least half of the draws.
        return max(to_reach_alpha, 2 * len(problem.model.transitions.moves) + 2 if self.test == "score" else 1)


def place_test_of(problem: Problem, settings: DetectionSettings) -> DetectionSettings | None:
    """Return the settings of the test that gives `p_place`, if the design has one."""
    null = place_null(problem, settings.alpha, settings.replicates)
    return replace(settings, null=null.name) if null else None


def nulls_of(problem: Problem, settings: DetectionSettings) -> list[Null]:
    """Choose a null for the joint hypothesis and, if there are several groups, one for each."""
    groups = problem.cuts.possible.nonzero()[:, 0].tolist()
    hypotheses = [JOINT, *groups] if len(groups) > 1 else [JOINT]
    nulls = [choose_null(problem, each, settings.null, settings.alpha, settings.replicates) for each in hypotheses]
    for null in nulls:
        null.replicates = _enough_draws(null)
    return nulls


def _enough_draws(null: Null) -> int:
    """Raise the number of draws until the test can reach its level, if the null has enough that differ."""
    count = null.replicates
    while null.can_reach_its_level and (1 + count // null.distinct) / (1 + count) > null.level * (1 + 1e-9):
        count += 1
    return count


def _too_few(null: Null) -> str:
    if null.can_reach_its_level:
        return ""
    return f"the design allows only {null.distinct - 1:.0f} different {null.draws_name}"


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
        model = null.problem.model
        statistic = statistic_for(test, kind or type(null), model.spec)(model, null.hypothesis, shares_fits)
        if statistic.stops_early:
            return cls(null, statistic, Sequential.at_level(null.alpha, null.replicates))
        return cls(null, statistic, StoppingRule(null.replicates))

    @property
    def smallest_p(self) -> float:
        """The p-value of data that beat every draw, except those that are the data themselves."""
        is_the_data = np.arange(1, self.rule.most + 1) % float(self.null.distinct) == 0
        return self.rule.p_value(1.0, is_the_data.astype(float))


def familywise(p_values: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Turn each hypothesis's p [cases, hypotheses] into each group's [cases, G]; NaN for a group with no test.

    A group must pass the joint test, and then Holm's steps, whose first factor the joint test lowers by one.
    """
    adjusted = np.full((len(p_values), len(possible)), np.nan)
    joint = p_values[:, :1]
    by_group = p_values[:, 1:] if p_values.shape[1] > 1 else p_values
    count = by_group.shape[1]
    order = by_group.argsort(1, kind="stable")
    factors = np.minimum(np.arange(count, 0, -1), max(count - 1, 1))
    rising = np.take_along_axis(by_group, order, 1)
    # Rounded, so that a product that is exactly the level passes it.
    stepped = np.maximum.accumulate(np.where(factors > 1, (rising * factors).round(15), rising), 1)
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
    def hypotheses(self) -> list[str]:
        """Name each null hypothesis."""
        groups = self.problem.model.group_names
        tested = [null.hypothesis for null in self.nulls]
        return ["no threshold" if h == JOINT else f"none in group {groups[h]}, given the rest" for h in tested]

    @property
    def comparison(self) -> str:
        """A sentence on what the data were compared with. A group is named only where its null is of another kind."""
        texts = [null.describe() + (f" ({null.why_chosen})" if null.why_chosen else "") for null in self.nulls]
        exceptions = [
            f"; for group {self.problem.model.group_names[null.hypothesis]} alone, with {text}"
            for null, text in zip(self.nulls, texts, strict=True)
            if null.name != self.nulls[0].name
        ]
        sentences = [f"The data were compared with {texts[0]}{''.join(exceptions)}."]
        sentences += dict.fromkeys(null.details() for null in self.nulls)
        most = max(null.replicates for null in self.nulls)
        if most > self.settings.replicates:
            sentences.append(f"The draws were raised to {most:,}, as {self.settings.replicates:,} were too few.")
        return " ".join(filter(None, sentences))

    def _each(self, quantity: Callable[[MonteCarloTest[Samples]], float], unstarted: float) -> np.ndarray:
        """Tabulate a quantity of every test, [cases, hypotheses]."""
        values = np.full((len(self.seeds), len(self.comparisons)), unstarted)
        for place, test in self.tests.items():
            values[place] = quantity(test)
        return values

    @property
    def observed(self) -> np.ndarray:
        """The data's statistics, as [cases, hypotheses]."""
        return self._each(lambda test: test.observed, np.nan)

    @property
    def drawn(self) -> np.ndarray:
        """How many draws have their statistics, as [cases, hypotheses]."""
        return self._each(lambda test: len(test.draws), 0)

    @property
    def draws(self) -> np.ndarray:
        """The draws' statistics, and NaN where none was made, as [cases, hypotheses, replicates]."""
        most = max(comparison.rule.most for comparison in self.comparisons)
        values = np.full((len(self.seeds), len(self.comparisons), most), np.nan)
        for place, test in self.tests.items():
            values[place][: len(test.draws)] = test.draws
        return values

    @property
    def p_values(self) -> np.ndarray:
        """The p-values [cases, hypotheses], before any allowance for their number."""
        return self._each(lambda test: test.p_value, 1.0)

    @property
    def group_p_values(self) -> np.ndarray:
        """Each group's p-value [cases, G], which is NaN where a null that the group needs cannot be trusted."""
        is_trusted = self._objections == ""
        p_values = familywise(np.where(is_trusted, self.p_values, 1), self._possible)
        return np.where(self._of_groups(self._objections) == "", p_values, np.nan)

    @property
    def smallest_p_values(self) -> np.ndarray:
        """The least that each group's p-value could be, as [G]. It follows from the design alone."""
        return familywise(np.array([[comparison.smallest_p for comparison in self.comparisons]]), self._possible)[0]

    @property
    def why_not_testable(self) -> np.ndarray:
        """A clause for each group that the test cannot judge, and else empty text, as [cases, G]."""
        reasons = self._of_groups(self._objections)
        too_few = self._of_groups(np.array([[_too_few(null) for null in self.nulls]], dtype=object))[0]
        for group in np.flatnonzero(self.smallest_p_values > self.settings.alpha):
            least = f"no p-value could be under {self.smallest_p_values[group]:.2g}"
            reasons[:, group] = ", so ".join(filter(None, [too_few[group], least]))
        reasons[:, ~self._possible] = "too few rows are exposed"
        return reasons

    @property
    def _possible(self) -> np.ndarray:
        return self.problem.cuts.possible.cpu().numpy()

    @cached_property
    def _objections(self) -> np.ndarray:
        """Why each null cannot be trusted, as text [cases, hypotheses] that is empty where it can."""
        return np.array([null.objections(self.plain_fits) for null in self.nulls], dtype=object).T

    def _of_groups(self, texts: np.ndarray) -> np.ndarray:
        """Turn texts [cases, hypotheses] into [cases, G]: the joint test's if it has one, and else the group's own."""
        own = np.full((len(texts), len(self._possible)), "", dtype=object)
        own[:, self._possible] = texts[:, 1:] if texts.shape[1] > 1 else texts
        return np.where(texts[:, :1] == "", own, texts[:, :1])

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
            wanted = self.tests[case, column].wanted
            if numbers := wanted[:room]:
                batch[case] = Draws(self.seeds[case], null.hypothesis, numbers, later=wanted[room:])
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
        """Stop the groups' tests where the joint test failed, since no group can then pass."""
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
