"""New samples of a design: simulated from fits, or resampled from its tracks."""

from collections.abc import Sequence

import numpy as np
import torch

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.simulation import simulate

_ROWS_A_BATCH = 1_200_000  # enough to keep the cores busy, and few enough for progress to show
_FEWEST_A_BATCH = 32  # with fewer, the last fits to converge would leave most of the kernel's lanes idle


def batch_size(problem: Problem, fits_each: int) -> int:
    enough = max(_FEWEST_A_BATCH, _ROWS_A_BATCH // problem.data.tracks.rows) * (16 if problem.data.floor.is_cuda else 1)
    return min(problem.samples_at_once(fits_each), enough)


def simulated(problem: Problem, fits: Fits, seeds: Sequence[Sequence[int]]) -> Problem:
    """Return the problem on data drawn from each fit with each of its seeds, in that order."""
    model = problem.model
    controls = fits.controls
    parts = [
        simulate(model, fits.theta[[k]], controls.select(slice(k, k + 1)), problem.bound, of_fit)[1]
        for k, of_fit in enumerate(seeds)
    ]
    observations = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return problem.with_observations(observations)


def resampled(problem: Problem, unit_of_track: np.ndarray, seeds: Sequence[int]) -> Problem:
    """Draw units, which are tracks or animals, with replacement. They become weights, so that no data are copied."""
    units = int(unit_of_track.max()) + 1
    counts = np.stack([np.random.default_rng(seed).multinomial(units, np.full(units, 1 / units)) for seed in seeds])
    weights = torch.from_numpy(counts[:, unit_of_track]).to(problem.data.track_weights)
    return problem.with_track_weights(weights)
