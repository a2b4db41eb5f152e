"""A cheap look at whether another kind of response describes the data clearly better than the paper's step."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.combinations import conflicts
from thmm_torch.fitting import curves, stages, sweeps
from thmm_torch.fitting.curvature import in_layout_of
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.grid import Grid
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.monte_carlo import MonteCarloTest, Sequential
from thmm_torch.inference.nulls.base import JOINT
from thmm_torch.inference.nulls.shifted import ShiftNull
from thmm_torch.model.families.base import ANGLE
from thmm_torch.model.simulation import child_seed

# The gain in log-likelihood that one more parameter brings by chance in about 1 data set of 100.
_CLEAR_GAIN = 3.3
_TOLERANCE, _MOST_STEPS = 0.1, 12
FEWEST_ANIMALS = 3
# The largest of 24 nested sums of independent residuals passes this in about 1 data set of 300.
_CLEAR_Z = 3.7
_SHIFTS = Sequential(most=99, enough=3, early_looks=(9, 27, 54))


class Alternative(NamedTuple):
    option: str  # as a user writes it
    gain: float  # in log-likelihood


def better_shape(problem: Problem, final: Fits) -> Alternative | None:
    """The best of the gradual, by-animal and lingering responses, each after a few steps from the fitted one."""
    threshold = problem.model.spec.threshold
    assert threshold is not None
    kinds = [replace(threshold, shape="gradual"), replace(threshold, lingers=True)]
    if len(problem.data.timeline.names) >= FEWEST_ANIMALS:
        kinds.append(replace(threshold, by_animal=True))
    found = []
    for kind in (kind for kind in kinds if not conflicts(problem.model.spec.chosen | kind.extensions())):
        (option,) = kind.extensions().values()
        model = problem.model.with_response(kind, problem.model.encoding.grids.for_tests() if kind.lingers else None)
        other = problem.with_model(model)
        if kind.lingers:
            fit = _best_lingering(other, in_layout_of(other, final))
        else:
            fit = curves.fit_curves(other, final, _TOLERANCE, _MOST_STEPS, rough=_TOLERANCE)
        found.append(Alternative(option, float(fit.log_likelihood - final.log_likelihood)))
    best = max(found, key=lambda alternative: alternative.gain)
    return best if best.gain > _CLEAR_GAIN else None


def _best_lingering(problem: Problem, step: Fits) -> Fits:
    # A response that lingers makes the step's threshold too far out, so each duration must find its own.
    fits = sweeps.sweep_thresholds(problem, problem.evaluate(sweeps.at_every_duration(problem, step)), step.on[0], 4)
    return optimise(problem, fits, _TOLERANCE, _MOST_STEPS, stages.thresholds_of(problem)).best_of(len(fits))


@dataclass(frozen=True, eq=False)
class _OffCentre:
    """The `Statistic` of a stream: the standardised sum of its values beyond the most striking cut."""

    values: Tensor  # [rows]
    grid: Grid

    def measure(self, samples: Tensor) -> np.ndarray:
        """Measure each sample, which is given as its rows' bins [samples, rows]."""
        present = (~self.values.isnan()).to(self.values.dtype)
        centred = (self.values - self.values.nanmean()).nan_to_num()
        standard = centred / (centred.square().sum() / present.sum()).sqrt().clamp(min=1e-300)
        sums = self._beyond(standard, samples)
        rows = self._beyond(present, samples)
        spread = (rows * (1 - rows / present.sum())).clamp(min=1).sqrt()
        return (sums.abs() / spread).flatten(1).amax(1, keepdim=True).cpu().numpy()

    def pool(self, measures: np.ndarray) -> np.ndarray:
        return measures[:, 0]

    def _beyond(self, values: Tensor, bin_of_row: Tensor) -> Tensor:
        empty = values.new_zeros(len(bin_of_row), self.grid.bins.size)
        return self.grid.cumulate(empty.scatter_add(1, bin_of_row, values.expand_as(bin_of_row)))


def changed_streams(problem: Problem, residuals: Mapping[str, np.ndarray], seed: int) -> list[str]:
    """List the streams whose pseudo-residuals are off centre beyond some threshold, by more than shifts give."""
    grid = problem.cuts.coarse
    bin_of_row = grid.bins.of_row[:1]
    null = ShiftNull(problem, JOINT, 0.05)

    def shifted(numbers: range) -> Tensor:
        return bin_of_row.take(null.rows(child_seed(seed, "advice"), numbers))

    def beats_the_shifts(statistic: _OffCentre) -> bool:
        if null.unsuitable:
            return True
        rule = replace(_SHIFTS, most=min(_SHIFTS.most, round(null.plan.combinations) - 1))
        test = MonteCarloTest.run(bin_of_row, shifted, statistic, rule)
        return not rule.is_settled(test.observed, test.draws)

    changed = []
    for stream, array in residuals.items():
        values = torch.tensor(array).to(bin_of_row.device)
        # An angle may turn to one side, or straighten.
        views = [values, values.abs()] if problem.model.encoding.families[stream].support is ANGLE else [values]
        statistic = max((_OffCentre(view, grid) for view in views), key=lambda x: x.measure(bin_of_row).item())
        if statistic.measure(bin_of_row).item() >= _CLEAR_Z and beats_the_shifts(statistic):
            changed.append(stream)
    return changed
