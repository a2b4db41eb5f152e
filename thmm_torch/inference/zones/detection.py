"""Testing zones: each has a Monte Carlo test of its own, of its best step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from thmm_torch.fitting import quick_search
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.decoding import disturbed_rows
from thmm_torch.inference.detection import Detection, DetectionSettings, nulls_of
from thmm_torch.inference.zones.screening import Evidence, of_sample, step_problem
from thmm_torch.inference.zones.search import best_steps

# These make their draws through the surroundings, which choose the slopes afresh. With any other null, only the data
# would have that advantage.
_CHOOSE_AFRESH = ("source", "decoy", "shift", "trial")


def tested_step(
    problem: Problem, zone: int, evidence: Evidence, settings: DetectionSettings, is_left_out: np.ndarray | None = None
) -> Problem:
    """Make the step problem on which a zone is tested. The problem has one sample."""
    unscaled = step_problem(problem, zone, None, is_left_out)
    if not problem.model.encoding.zones[zone].formula.names:
        return unscaled
    null = nulls_of(unscaled.for_tests, settings)[0]
    return step_problem(problem, zone, evidence, is_left_out) if null.name in _CHOOSE_AFRESH else unscaled


def said_once(comparisons: dict[str, str]) -> str:
    """Join what the zones' data were compared with, given by the name of each zone's distance. Nothing is repeated."""
    general = {text.replace(distance, "the distance") for distance, text in comparisons.items()}
    if len(comparisons) > 1 and len(general) == 1:
        return general.pop()
    sentences = (sentence for text in comparisons.values() for sentence in text.removesuffix(".").split(". "))
    return ". ".join(dict.fromkeys(sentences)) + "."


class _OneCase:
    """The tests of one data set. They go from the strongest zone, and leave out the rows where a detected one acts."""

    def __init__(self, problem: Problem, plain_fit: Fits, seed: int, settings: dict[int, DetectionSettings]) -> None:
        self.problem, self.plain_fit = of_sample(problem, plain_fit)
        self.seed = seed
        self.settings = settings
        self.evidence = Evidence.of(self.problem, self.plain_fit)
        self.is_left_out = np.zeros(problem.data.tracks.rows, dtype=bool)
        self.given: dict[int, list[int]] = {zone: [] for zone in settings}
        self.waiting = list(settings)
        if len(settings) > 1:
            gains = [float(step.log_likelihood) for step, _ in best_steps(self.problem, self.plain_fit)]
            self.waiting.sort(key=lambda zone: -gains[zone])
        self.detections = {zone: self._detection(zone) for zone in settings}

    def _detection(self, zone: int) -> Detection:
        step = tested_step(self.problem, zone, self.evidence, self.settings[zone], self.is_left_out)
        return Detection(step, self.plain_fit, [self.seed], self.settings[zone])

    def move_on(self) -> None:
        """Go to the next zone if the present one's test is done."""
        zone = self.waiting[0]
        test = self.detections[zone]
        if not test.done:
            return
        self.waiting.pop(0)
        if self.waiting and test.group_p_values[0, 0] <= test.settings.alpha:
            step = quick_search.locate(test.problem, self.plain_fit, test.problem.cuts.possible)
            self.is_left_out = self.is_left_out | disturbed_rows(test.problem, step)
            for later in self.waiting:
                self.given[later].append(zone)
                self.detections[later] = self._detection(later)


class ZoneDetection(Detection):
    """A Job with a hypothesis for each tested zone, and none for all together. No p-value allows for the others."""

    def __init__(
        self, problem: Problem, plain_fits: Fits, seeds: list[int], settings: dict[int, DetectionSettings]
    ) -> None:
        """Set up each case's tests. `settings` are by zone, for those that are to be tested."""
        self.problem = problem
        self.plain_fits = plain_fits
        self.seeds = seeds
        self.settings = next(iter(settings.values()))
        self.zones = list(settings)
        self._cases = [_OneCase(problem, plain_fits[[k]], seed, settings) for k, seed in enumerate(seeds)]
        self._gather()

    def _gather(self) -> None:
        self.comparisons = [test.comparisons[0] for test in self._cases[0].detections.values()]
        self.tests = {
            (k, column): detection.tests[0, 0]
            for k, case in enumerate(self._cases)
            for column, detection in enumerate(case.detections.values())
            if detection.tests
        }

    def _by_zone(self, quantity: Callable[[Detection], Any], untested: Any) -> np.ndarray:
        """Tabulate a quantity of every test, [cases, G]."""
        values = np.full((len(self.seeds), self.problem.model.groups), untested)
        for k, case in enumerate(self._cases):
            values[k, self.zones] = [quantity(test) for test in case.detections.values()]
        return values

    @property
    def hypotheses(self) -> list[str]:
        names = self.problem.model.group_names
        given = {zone: " and ".join(names[other] for other in self._cases[0].given[zone]) for zone in self.zones}
        if len(names) == 1:
            return ["no response"]
        return [f"no response to {names[z]}" + (f", given {given[z]}" if given[z] else "") for z in self.zones]

    @property
    def comparison(self) -> str:
        return said_once({test.nulls[0].column: test.comparison for test in self._cases[0].detections.values()})

    @property
    def group_p_values(self) -> np.ndarray:
        return self._by_zone(lambda test: test.group_p_values[0, 0], np.nan)

    @property
    def smallest_p_values(self) -> np.ndarray:
        return self._by_zone(lambda test: test.smallest_p_values[0], np.nan)[0]

    @property
    def why_not_testable(self) -> np.ndarray:
        return self._by_zone(lambda test: test.why_not_testable[0, 0], np.array("", dtype=object))

    @property
    def done(self) -> bool:
        return not any(case.waiting for case in self._cases)

    @property
    def _present(self) -> _OneCase:
        return next((case for case in self._cases if case.waiting), self._cases[-1])

    @property
    def activity(self) -> str:
        case = self._present
        return case.detections[case.waiting[0] if case.waiting else self.zones[0]].activity

    def step(self) -> None:
        case = self._present
        case.detections[case.waiting[0]].step()
        case.move_on()
        self._gather()

    def state_dict(self) -> dict[str, Any]:
        return {"cases": [{zone: x.state_dict() for zone, x in case.detections.items()} for case in self._cases]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up the tests in their order, since each later one depends on those before it."""
        for case, saved in zip(self._cases, state["cases"], strict=True):
            for zone in list(case.waiting):
                if zone == case.waiting[0]:
                    case.detections[zone].load_state_dict(saved[zone])
                    case.move_on()
        self._gather()

    def step_of(self, zone: int) -> Problem:
        """Give the problem on which the first case's zone was tested."""
        return self._cases[0].detections[zone].problem
