"""What one fit says about each row, in fitting order: states and pseudo-residuals."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.kernels import reference, scans
from thmm_torch.kernels.contract import Terms
from thmm_torch.model.families.base import ANGLE
from thmm_torch.model.families.zero_mass import WithZeroMass

_TAIL = 1e-15  # keeps the residual of an extreme outlier finite, at about 8


class Decoded(NamedTuple):
    path: np.ndarray  # [rows] the Viterbi states, from 0
    probabilities: np.ndarray  # [rows, N] given the whole track
    disturbed: np.ndarray  # [rows] bool


def is_disturbed(data: Dataset, beta: Tensor) -> np.ndarray:
    """[rows] whether each row lies beyond its group's threshold, for beta [G]."""
    if not len(beta):
        return np.zeros(data.tracks.rows, dtype=bool)
    return ((data.open_group >= 0) & (beta[data.group] * data.exposure > 1)).cpu().numpy()


def _steps(problem: Problem, fit: Fits) -> tuple[Terms, Tensor, Tensor]:
    terms = problem.model.terms(fit.theta, problem.data, fit.sample)
    inputs = problem.series, terms, fit.controls
    return terms, reference.log_moves(*inputs)[0], reference.log_densities(*inputs)[0]


def decode(problem: Problem, fit: Fits) -> Decoded:
    terms, moves, densities = _steps(problem, fit)
    if not terms.log_density.shape[1]:
        terms = terms._replace(log_density=torch.zeros_like(densities)[None])
    # The derivative of the log-likelihood by a row's log density is that state's probability there.
    probabilities = problem.kernel.value_and_gradient(problem.series, terms, fit.controls)[1].log_density[0]
    path = scans.most_likely_path(moves, densities)
    return Decoded(path.cpu().numpy(), probabilities.clamp(0, 1).cpu().numpy(), is_disturbed(problem.data, fit.beta[0]))


def pseudo_residuals(problem: Problem, fit: Fits, seed: int, spread_zeros: bool) -> dict[str, np.ndarray]:
    """By stream, [rows] the normal quantile of each observation given all earlier rows; NaN where it is missing."""
    predicted = scans.predicted_states(*_steps(problem, fit)[1:]).cpu().numpy()
    rng, residuals = np.random.default_rng(seed), {}
    for stream, family in problem.model.encoding.families.items():
        observed = problem.data.observations[stream][0].cpu().numpy()
        x = np.where(np.isnan(observed), family.harmless, observed)
        by_row = problem.model.emission_parameters_by_row(fit.theta, stream, problem.data)
        parameters = {name: value[0].cpu().numpy() for name, value in by_row.items()}
        share = (predicted * family.cdf(x[:, None], **parameters)).sum(1)
        # A value with a probability of its own is spread at random over the step that it makes in the distribution.
        if family.support.discrete:
            below = (predicted * family.cdf(np.maximum(x - 1, 0)[:, None], **parameters)).sum(1) * (x > 0)
            share = below + rng.random(len(x)) * (share - below)
        elif spread_zeros and isinstance(family, WithZeroMass):
            share = np.where(x == 0, rng.random(len(x)) * share, share)
        at_the_seam = (family.support is ANGLE) & (np.abs(x) == np.pi)
        residuals[stream] = np.where(np.isnan(observed) | at_the_seam, np.nan, ndtri(share.clip(_TAIL, 1 - _TAIL)))
    return residuals
