"""A cheap look at whether another kind of response describes the data clearly better than the paper's step."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.combinations import conflicts
from thmm_torch.data.threshold import Threshold
from thmm_torch.fitting import curves, stages, sweeps
from thmm_torch.fitting.curvature import in_layout_of
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.grid import Grid
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.decoding import state_probabilities
from thmm_torch.inference.intervals import Intervals
from thmm_torch.inference.monte_carlo import MonteCarloTest, Sequential
from thmm_torch.inference.nulls.base import JOINT
from thmm_torch.inference.nulls.exchanged import TrialNull
from thmm_torch.inference.nulls.shifted import ShiftNull
from thmm_torch.model.families.base import ANGLE
from thmm_torch.model.simulation import child_seed

# The gain in log-likelihood that one more parameter brings by chance in about 1 data set of 100.
_CLEAR_GAIN = 3.3
# A look at another kind of response need only show a clear gain, so its fit is rough and short.
_TOLERANCE = 0.1
_MOST_STEPS = 12
FEWEST_ANIMALS = 3
# The largest of 24 nested sums of independent scores passes this in about 1 data set of 1,000.
_CLEAR_Z = 4.0
_NUDGE = 1e-4  # for a central difference, on a log or logit scale
_ROWS_AT_ONCE = 4_000_000  # of all the draws in a batch; about 100 MB
_SHIFTS = Sequential(most=99, enough=3, early_looks=tuple(range(9, 99, 9)))


class Alternative(NamedTuple):
    option: str  # as a user writes it
    gain: float  # in log-likelihood
    threshold: Threshold
    fit: Fits  # rough

    def finished(self, stepped: Problem, final: Fits, plain_fit: Fits, max_steps: int) -> Intervals:
        """Take the rough fit on to its optimum, ready for its intervals. `final` is the fitted step."""
        problem = stepped.with_model(stepped.model.with_response(self.threshold))
        if not problem.model.lingering:
            fit = optimise(problem, self.fit, stages.RANKING, max_steps)
            return Intervals(problem, fit, curves.as_curves(problem, final), plain_fit)
        # The rough fit had only the test's few durations.
        fit = problem.evaluate(in_layout_of(problem, self.fit))
        fit = stages.try_neighbours(problem, fit, plain_fit, final.on[0], max_steps)
        return Intervals(problem, fit, fit, plain_fit)


def better_shape(problem: Problem, final: Fits) -> Alternative | None:
    """Try the gradual, by-animal and lingering responses from the fitted one. Return the best, if clearly better."""
    threshold = problem.model.spec.threshold
    assert threshold is not None
    kinds = [replace(threshold, shape="gradual"), replace(threshold, lingers=True)]
    if len(problem.data.timeline.names) >= FEWEST_ANIMALS:
        kinds.append(replace(threshold, by_animal=True))
    found = []
    for kind in kinds:
        if conflicts(problem.model.spec.chosen | kind.extensions()):
            continue
        (option,) = kind.extensions().values()
        if kind.lingers:
            fit = _best_lingering(problem, kind, final)
        else:
            other = problem.with_model(problem.model.with_response(kind))
            fit = curves.fit_curves(other, final, _TOLERANCE, _MOST_STEPS, rough=_TOLERANCE)
        found.append(Alternative(option, float(fit.log_likelihood - final.log_likelihood), kind, fit))
    best = max(found, key=lambda alternative: alternative.gain)
    return best if best.gain > _CLEAR_GAIN else None


def _best_lingering(problem: Problem, kind: Threshold, step: Fits) -> Fits:
    """Fit the test's few durations roughly, and return the best. Each needs an exposure, so they may take turns."""
    grids = problem.model.encoding.grids.for_tests()

    def at(durations: list[int]) -> Fits:
        other = problem.with_model(problem.model.with_response(kind, replace(grids, durations=durations)))
        fits = other.evaluate(sweeps.at_every_duration(other, in_layout_of(other, step)))
        # A response that lingers makes the step's threshold too far out, so each duration must find its own.
        fits = sweeps.sweep_thresholds(other, fits, step.on[0], 4)
        return optimise(other, fits, _TOLERANCE, _MOST_STEPS, stages.thresholds_of(other))

    at_once = max(_ROWS_AT_ONCE // problem.data.tracks.rows, 1)
    fits = Fits.cat([at(grids.durations[k : k + at_once]) for k in range(0, len(grids.durations), at_once)])
    return fits.best_of(len(fits))


@dataclass(frozen=True, eq=False)
class _OffCentre:
    """The `Statistic` of a stream: the largest standardised sum of any of its scores, beyond any cut."""

    scores: list[Tensor]  # each [rows], and NaN where the stream is missing
    grid: Grid

    def measure(self, samples: Iterable[Tensor]) -> np.ndarray:
        """Measure each sample. They come in batches, as their rows' bins [samples, rows]."""
        return np.concatenate([self._largest(batch) for batch in samples])

    def _largest(self, samples: Tensor) -> np.ndarray:
        present = (~self.scores[0].isnan()).to(self.scores[0].dtype)
        rows = self._beyond(present, samples)
        rest = 1 - rows / present.sum()
        largest = []
        for values in self.scores:
            centred = (values - values.nanmean()).nan_to_num()
            standard = centred / (centred.square().sum() / present.sum()).sqrt().clamp(min=1e-300)
            # A few rare events in a small cut would outdo any real change, were they not in its variance too.
            variance = rows.maximum(self._beyond(standard.square(), samples)) * rest
            z = self._beyond(standard, samples).abs() / variance.clamp(min=1).sqrt()
            largest.append(z.flatten(1).amax(1))
        return torch.stack(largest).amax(0)[:, None].cpu().numpy()

    def pool(self, measures: np.ndarray) -> np.ndarray:
        return measures[:, 0]

    def _beyond(self, values: Tensor, bin_of_row: Tensor) -> Tensor:
        empty = values.new_zeros(len(bin_of_row), self.grid.bins.size)
        return self.grid.cumulate(empty.scatter_add(1, bin_of_row, values.expand_as(bin_of_row)))


def changed_streams(problem: Problem, final: Fits, residuals: Mapping[str, np.ndarray], seed: int) -> list[str]:
    """List the streams that the fit misses beyond some threshold, by more than it does when the exposure is moved."""
    grid = problem.cuts.coarse
    bin_of_row = grid.bins.of_row[:1]
    nulls = ShiftNull(problem, JOINT, 0.05), TrialNull(problem, JOINT, 0.05)

    def beats_the_draws(statistic: _OffCentre) -> bool:
        null = next((null for null in nulls if not null.unsuitable), None)
        if null is None:
            return True
        rule = replace(_SHIFTS, most=int(min(_SHIFTS.most, null.distinct - 1)))
        stream = child_seed(seed, "advice")
        at_once = max(_ROWS_AT_ONCE // bin_of_row.numel(), 1)

        def moved(numbers: range) -> Iterator[Tensor]:
            for first in range(0, len(numbers), at_once):
                yield bin_of_row.take(null.rows(stream, numbers[first : first + at_once]))

        data: Iterable[Tensor] = [bin_of_row]
        test = MonteCarloTest.run(data, moved, statistic, rule)
        return not rule.is_settled(test.observed, test.draws)

    probabilities = state_probabilities(problem, final)
    changed = []
    for stream, family in problem.model.encoding.families.items():
        if family.support is ANGLE:
            # It may turn to one side, or straighten. Near-uniform angles have no scores to show either.
            values = torch.tensor(residuals[stream]).to(bin_of_row.device)
            statistic = _OffCentre([values, values.abs()], grid)
        else:
            statistic = _OffCentre(_scores(problem, final, stream, probabilities), grid)
        if statistic.measure([bin_of_row]).item() >= _CLEAR_Z and beats_the_draws(statistic):
            changed.append(stream)
    return changed


def _scores(problem: Problem, fit: Fits, stream: str, probabilities: Tensor) -> list[Tensor]:
    """Give for each of a stream's parameters the score [rows] of a change that all states share.

    Residuals will not do: those of counts and zeros are spread at random, which drowns a change in rare events.
    """
    emission = problem.model.emissions[stream]
    observed = problem.data.observations[stream][0]
    x = observed.nan_to_num(emission.family.harmless)[:, None]
    by_row = problem.model.emission_parameters_by_row(fit.theta, fit.effects, stream, problem.data)
    natural = {name: values[0, 0] for name, values in by_row.items()}  # each [rows or 1, N]
    scores = []
    for name, link in emission.links.items():
        working = link.to_working(natural[name])
        up, down = (
            emission.family.log_density(x, **natural | {name: link.to_natural(working + nudge)})
            for nudge in (_NUDGE, -_NUDGE)
        )
        by_state = (probabilities * (up - down) / (2 * _NUDGE)).nan_to_num(0, 0, 0)
        scores.append(by_state.sum(1).masked_fill(observed.isnan(), torch.nan))
    return scores
