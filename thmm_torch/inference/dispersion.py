"""Do the transitions vary more than the fit allows: between animals, over days, with the hour, or in all at once?

A row's score is the moves inferred there less those expected. If the model is right scores are uncorrelated, so their
sums over long stretches have the variance of their sums over short ones, added up.
"""

from typing import NamedTuple

import numpy as np
import torch

from thmm_torch.data.timeline import SECONDS_A_DAY
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.exposure_structure import Cycle
from thmm_torch.kernels.contract import Bins

# A short stretch outlasts the blur of hidden states, and a long one holds several changes of state.
_SHORT_ROWS = 8
_SHORT_IN_A_LONG = 12
_MOST_STRETCHES = 20_000  # short ones; in a longer table each is made longer, to bound the memory
_PARTS_OF_A_DAY = 6
# Dispersion is clear if it is beyond chance, by so many standard errors, and large enough to matter.
_CLEAR_Z = 3.0
_LEAST_RATIO = 1.3


class Dispersion(NamedTuple):
    ratio: float  # of the variance found to that expected
    degrees_of_freedom: float

    @property
    def is_clear(self) -> bool:
        """Whether the ratio is large and beyond chance, by Wilson and Hilferty's approximation to chi-squared."""
        variance = 2 / (9 * max(self.degrees_of_freedom, 1))
        return self.ratio > _LEAST_RATIO and self.ratio ** (1 / 3) > 1 - variance + _CLEAR_Z * variance**0.5


class Dispersions(NamedTuple):
    """The dispersion when the rows are pooled in three ways."""

    stretches: Dispersion  # long ones, of each animal's record
    hours: Dispersion  # the parts of the day
    moments: Dispersion  # short stretches of time, of all the animals together


def transition_dispersion(problem: Problem, fit: Fits) -> Dispersions:
    """Measure how much more the transitions vary than one fit allows."""
    timeline = problem.data.timeline
    rows = problem.data.tracks.rows
    animal = timeline.animal[timeline.sequence]
    length = max(_SHORT_ROWS, rows // _MOST_STRETCHES)
    rank = np.arange(rows) - np.searchsorted(animal, animal)
    short, long = np.empty((2, rows), dtype=np.int64)
    short[timeline.sequence] = (rank % length == 0).cumsum() - 1
    long[timeline.sequence] = (rank % (length * _SHORT_IN_A_LONG) == 0).cumsum() - 1
    part = np.zeros(rows, dtype=np.int64)
    period = SECONDS_A_DAY / timeline.step_seconds if timeline.step_seconds else 0
    if period >= 2:
        part = Cycle(period, 0).slot(timeline.tick) * _PARTS_OF_A_DAY // round(period)

    def squares(bin_of_row: np.ndarray) -> np.ndarray:
        bins = Bins(torch.from_numpy(bin_of_row)[None].to(problem.data.device), int(bin_of_row.max()) + 1)
        inferred, expected = problem.model.transitions.by_move(problem.transition_counts(fit, bins)[0]).unbind(1)
        return (inferred - expected).square().sum(0).cpu().numpy()

    variance = squares(short)
    is_made = variance > 1  # a move that is hardly ever made says nothing

    def over(bin_of_row: np.ndarray) -> Dispersion:
        ratios = squares(bin_of_row)[is_made] / variance[is_made]
        sizes = np.bincount(bin_of_row)
        # Moves there and back rise and fall together, so a pair counts once.
        freedom = (sizes.sum() ** 2 / (sizes**2).sum() - 1) * len(ratios) / 2
        return Dispersion(float(ratios.mean()) if len(ratios) else 1.0, float(freedom))

    moment = np.unique(timeline.tick // length, return_inverse=True)[1]
    return Dispersions(over(long), over(part), over(moment))
