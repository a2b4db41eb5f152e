"""Refitting replicates of the data, each over the whole range of thresholds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thmm_torch.fitting import quick_search
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.job import run
from thmm_torch.fitting.memory import Chunks
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.inference import replicates
from thmm_torch.inference.choice import pipeline_for
from thmm_torch.inference.detection import Comparison, Detection, DetectionSettings, familywise, nulls_of
from thmm_torch.inference.monte_carlo import StoppingRule
from thmm_torch.inference.nulls.base import Draws, Null
from thmm_torch.model.simulation import child_seed

FEWEST_UNITS = 10  # to resample; with fewer, replicates are simulated from the fit
_CALIBRATION_REPLICATES = 99  # draws that all replicates share; more would steady the detection rate, and cost time


class _OfReplicates(Null):
    """The null distribution of a bootstrap replicate: each draw of another null is made into a replicate."""

    def __init__(self, inner: Null, replicated: Callable[[Problem, list[int]], Problem]) -> None:
        super().__init__(inner.problem, inner.hypothesis, inner.alpha, inner.replicates)
        self.inner = inner
        self.replicated = replicated

    @property
    def distinct(self) -> float:
        return self.inner.distinct

    def objections(self, plain_fits: Fits) -> list[str]:
        return self.inner.objections(plain_fits)

    def samples(self, fits: Fits, draws: Sequence[Draws]) -> Problem:
        seeds = [seed for of_case in draws for seed in of_case.seeds]
        return self.replicated(self.inner.samples(fits, draws), seeds)


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """A fit's bootstrap. Replicate k depends on the seed and k alone, so any share of them can be run anywhere."""

    problem: Problem
    final: Fits  # with undetected thresholds off
    plain_fit: Fits
    search: SearchSettings
    detection: DetectionSettings
    seed: int
    unit_of_track: np.ndarray  # [tracks] the track or animal, from 0, with which each is resampled

    @property
    def is_parametric(self) -> bool:
        return int(self.unit_of_track.max()) + 1 < FEWEST_UNITS

    def batches(self, numbers: range) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """Yield some replicates at a time: their numbers, log beta [replicates, G], and detection [replicates, G]."""
        protocol = self.search.protocol
        size = replicates.batch_size(self.problem, 32 if protocol.scans else self.search.starts)
        size = size if protocol.scans else max(1, size // 8)
        return Chunks(size).each(len(numbers), lambda piece: self._fit(numbers[piece]))

    def _fit(self, numbers: range) -> tuple[range, np.ndarray, np.ndarray]:
        seeds = [child_seed(self.seed, "bootstrap", number) for number in numbers]
        problem = self._replicated(self.problem, seeds)
        plain_fits = quick_search.refit_plain(problem, self.plain_fit.repeat(len(numbers)))
        pipeline = pipeline_for(problem)(problem, seeds, self.search, self.detection, for_replicates=True)
        decision = pipeline.decide(pipeline.search(plain_fits))
        is_tested = self.search.protocol.test != "none"
        detected = self._test(problem, plain_fits) if is_tested else decision.final.on.cpu().numpy()
        return numbers, decision.log_beta, detected

    def _replicated(self, problem: Problem, seeds: list[int]) -> Problem:
        """Make a replicate for each seed. Simulated behaviour follows the real exposure, whatever `problem` has."""
        if self.is_parametric:
            return problem.with_observations(replicates.simulated(self.problem, self.final, [seeds]).data.observations)
        return replicates.resampled(problem, self.unit_of_track, seeds)

    @cached_property
    def _calibrations(self) -> list[Detection]:
        pipeline = pipeline_for(self.problem)(self.problem, [self.seed], self.search, self.detection)
        return [self._calibration(step) for step in pipeline.tested_problems(self.plain_fit)]

    def _calibration(self, problem: Problem) -> Detection:
        """Run the fit's own test, with draws that vary as replicates do: repeated tracks about double the ratio."""
        settings = replace(self.detection, test="lr") if self.detection.test == "none" else self.detection
        count = max(_CALIBRATION_REPLICATES, settings.fewest_replicates(problem))
        # The score needs many draws for its covariance, and they are cheap.
        settings = replace(settings, replicates=max(count, settings.replicates) if settings.test == "score" else count)
        comparisons = []
        for null in nulls_of(problem, settings):
            is_simulated_already = self.is_parametric and not null.changes_the_exposure
            of_replicates = null if is_simulated_already else _OfReplicates(null, self._replicated)
            comparison = Comparison.against(of_replicates, settings.test, type(null))
            comparisons.append(comparison._replace(rule=StoppingRule(null.replicates)))
        return run(Detection(problem, self.plain_fit, [self.seed], settings, comparisons))

    def _test(self, problem: Problem, plain_fits: Fits) -> np.ndarray:
        """Set each replicate against draws that all replicates share, and return its detections [replicates, G]."""
        return np.hstack([self._detections(shared, problem, plain_fits) for shared in self._calibrations])

    def _detections(self, shared: Detection, problem: Problem, plain_fits: Fits) -> np.ndarray:
        step = shared.problem.with_observations(problem.data.observations)
        step = step.with_track_weights(problem.data.track_weights)
        p_values = []
        for column, (_, statistic, _) in enumerate(shared.comparisons):
            measures = statistic.measure(statistic.of_data(step, plain_fits))
            p_values.append([shared.tests[0, column].with_data(own).p_value for own in measures])
        by_group = familywise(np.transpose(p_values), shared.problem.cuts.possible.cpu().numpy())
        return (by_group <= self.detection.alpha) & (shared.why_not_testable == "")
