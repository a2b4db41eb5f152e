"""Refitting replicates of the data, each over the whole range of thresholds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from thmm_torch.fitting import curves, stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.job import run
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.search import Search, penalised
from thmm_torch.fitting.settings import SearchSettings
from thmm_torch.inference import quick_search, replicates
from thmm_torch.inference.detection import (
    Detection,
    DetectionSettings,
    familywise,
    likelihood_ratios,
    sequential_p_value,
)
from thmm_torch.model.simulation import child_seed

FEWEST_UNITS = 10
_CALIBRATION_REPLICATES = 99


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Replicate k depends on the seed and k alone, so any share of the replicates can be run anywhere."""

    problem: Problem
    final: Fits  # with undetected thresholds off
    null: Fits
    search: SearchSettings
    detection: DetectionSettings
    seed: int
    unit_of_track: np.ndarray  # [tracks] the track or animal, from 0, with which each is resampled

    @property
    def is_parametric(self) -> bool:
        return int(self.unit_of_track.max()) + 1 < FEWEST_UNITS

    def batches(self, numbers: range) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """Some replicates at a time: their numbers, log beta [replicates, G], and detection [replicates, G]."""
        by_paper = self.search.method == "paper"
        size = replicates.batch_size(self.problem, self.search.starts if by_paper else 32)
        size = max(1, size // 8) if by_paper else size
        for first in range(0, len(numbers), size):
            part = numbers[first : first + size]
            problem, null = self.replicates(part)
            if by_paper:
                best = run(Search(problem, self.search, self._seeds(part), null=null)).best
                yield part, best.log_beta.cpu().numpy(), stages.opens(problem, best).cpu().numpy()
            else:
                yield part, self.thresholds(problem, null), self._detected(problem, null)

    def replicates(self, numbers: range) -> tuple[Problem, Fits]:
        """The problem on these replicates, and their plain fits."""
        if self.is_parametric:
            problem = replicates.simulated(self.problem, self.final, [self._seeds(numbers)])
        else:
            problem = replicates.resampled(self.problem, self.unit_of_track, self._seeds(numbers))
        return problem, quick_search.refit_plain(problem, self.null.repeat(len(numbers)))

    def thresholds(self, problem: Problem, null: Fits) -> np.ndarray:
        """Log beta [replicates, G]: each replicate's best candidates."""
        whole, allowed, steps = penalised(problem, self.search), problem.cuts.possible, self.search.max_steps
        problem = whole.stepped
        fits = stages.settle(problem, quick_search.locate(problem, null, allowed, peaks=5), stages.ROUGH, steps)
        fits = stages.sweep_round(problem, fits, allowed, steps)[0]
        fitted = curves.fit_curves(whole, fits, stages.ROUGH, steps).log_beta
        return fitted.where(fits.on, quick_search.candidates(problem, null, fits)).cpu().numpy()

    def _seeds(self, numbers: range) -> list[int]:
        return [child_seed(self.seed, "bootstrap", number) for number in numbers]

    @cached_property
    def _calibration(self) -> Detection:
        settings = replace(self.detection, test="lr")
        count = max(_CALIBRATION_REPLICATES, settings.fewest_replicates(self.problem))
        # Repeated tracks about double the ratio in pure noise, so the null distribution must have them too.
        units = None if self.is_parametric else self.unit_of_track
        settings = replace(settings, replicates=count)
        return run(Detection(self.problem, self.null, [self.seed], settings, for_replicates=True, unit_of_track=units))

    def _detected(self, problem: Problem, null: Fits) -> np.ndarray:
        """The likelihood ratio test of each replicate, against null distributions that all replicates share."""
        test = self._calibration
        ratios = likelihood_ratios(problem.for_tests, null, test.hypotheses)[0].nan_to_num(posinf=-torch.inf)
        p_values = [
            [sequential_p_value(ratio, draws, np.inf) for ratio, draws in zip(own, test.draws[0], strict=True)]
            for own in ratios.tolist()
        ]
        return (
            familywise(np.array(p_values), test.hypotheses, test.problem.cuts.possible.cpu().numpy())
            <= self.detection.alpha
        )
