"""What one fit says about each row, in fitting order: states and pseudo-residuals."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.kernels import reference, scans
from thmm_torch.model.components.gate import ON
from thmm_torch.model.families.base import ANGLE
from thmm_torch.model.families.zero_mass import WithZeroMass, has_one_mass
from thmm_torch.model.likelihood import Likelihood

_TAIL = 1e-15  # keeps the residual of an extreme outlier finite, at about 8


class Decoded(NamedTuple):
    path: np.ndarray  # [rows] the Viterbi states, from 0
    probabilities: np.ndarray  # [rows, N] given the whole track
    disturbed: np.ndarray  # [rows] bool: beyond the threshold or the half-way point
    nu: np.ndarray  # [rows] the chance of being disturbed


def _with_decoded_animals(problem: Problem, fit: Fits) -> Likelihood:
    """Put each animal of one fit at its median threshold, or in its likeliest mixture."""
    likelihood = problem.likelihood(fit.theta, fit.controls)
    latent = problem.model.latent
    return latent.with_decoded_animals(likelihood, class_probabilities(problem, fit)) if latent else likelihood


def _transitions_and_steps(given: Likelihood) -> tuple[Tensor, Tensor]:
    transitions = given.log_transitions()
    densities = reference.log_densities(given.series, given.terms, given.controls)
    return transitions, reference.with_densities(transitions[None], densities)[0]


def class_probabilities(problem: Problem, fit: Fits) -> Tensor:
    """The chance [K, animals] that each animal is in each class, given its data."""
    return problem.likelihood(fit.theta, fit.controls).log_joint(problem.kernel)[0].softmax(0)


def disturbed_by_group(problem: Problem, fit: Fits) -> np.ndarray:
    """Mark the rows [G, rows] that lie beyond each group's threshold. Only zones can share a row."""
    return _disturbed(problem, fit, _with_decoded_animals(problem, fit)).cpu().numpy()


def disturbed_rows(problem: Problem, fit: Fits) -> np.ndarray:
    """Mark the rows [rows] that lie beyond any threshold."""
    return np.asarray(disturbed_by_group(problem, fit).any(0))


def _disturbed(problem: Problem, fit: Fits, given: Likelihood) -> Tensor:
    if problem.model.gate is None:
        return fit.on.new_zeros(0, problem.data.tracks.rows)
    return problem.model.gate.disturbed(given, fit.layout.unpack(fit.theta) | {ON: fit.on}, problem.data)[0]


def state_probabilities(problem: Problem, fit: Fits) -> Tensor:
    """The chance [rows, N] of each state, given the whole track."""
    terms, controls = problem.likelihood(fit.theta, fit.controls).weighted_by_posterior(problem.kernel)
    if not terms.log_density.shape[2]:
        classes, sets, _, states = terms.log_density.shape
        terms = terms._replace(log_density=terms.weights.new_zeros(classes, sets, problem.data.tracks.rows, states))
    # The derivative of the log-likelihood by a row's log density is that state's probability there.
    return problem.kernel.value_and_gradient(problem.series, terms, controls)[1].log_density.sum((0, 1)).clamp(0, 1)


def decode(problem: Problem, fit: Fits) -> Decoded:
    probabilities = state_probabilities(problem, fit)
    given = _with_decoded_animals(problem, fit)
    path = scans.most_likely_path(_transitions_and_steps(given)[1])
    nu = given.gate_logits()[0].sigmoid()
    return Decoded(*(x.cpu().numpy() for x in (path, probabilities, _disturbed(problem, fit, given).any(0), nu)))


def predicted_probabilities(problem: Problem, fit: Fits) -> Tensor:
    """The chance [1 or R, rows, N] of each state given all earlier rows, by regime if that changes the emissions."""
    transitions, steps = _transitions_and_steps(_with_decoded_animals(problem, fit))
    predicted = (scans.filtered_log_probabilities(steps).roll(1, 0)[..., None] + transitions).logsumexp(-2).exp()
    return predicted if problem.model.emission_sets > 1 else predicted.sum(0, keepdim=True)


def pseudo_residuals(problem: Problem, fit: Fits, seed: int, spread_zeros: bool) -> dict[str, np.ndarray]:
    """Return each observation's normal quantile given all earlier rows, by stream; NaN where it is missing."""
    predicted = predicted_probabilities(problem, fit).cpu().numpy()
    rng = np.random.default_rng(seed)
    residuals = {}
    for stream, family in problem.model.encoding.families.items():
        observed = problem.data.observations[stream][0].cpu().numpy()
        x = np.where(np.isnan(observed), family.harmless, observed)
        by_row = problem.model.emission_parameters_by_row(fit.theta, fit.effects, stream, problem.data)
        parameters = {name: value[0].cpu().numpy() for name, value in by_row.items()}
        share = (predicted * family.cdf(x[:, None], **parameters)).sum((0, 2))
        # A value with a probability of its own is spread at random over the step that it makes in the distribution.
        if family.support.discrete:
            below = (predicted * family.cdf(np.maximum(x - 1, 0)[:, None], **parameters)).sum((0, 2)) * (x > 0)
            share = below + rng.random(len(x)) * (share - below)
        elif spread_zeros and isinstance(family, WithZeroMass):
            share = np.where(x == 0, rng.random(len(x)) * share, share)
        if has_one_mass(family):  # or else each one would have an infinite residual
            below = (predicted * family.cdf(np.minimum(x, np.nextafter(1, 0))[:, None], **parameters)).sum((0, 2))
            share = np.where(x == 1, below + rng.random(len(x)) * (1 - below), share)
        at_the_seam = (family.support is ANGLE) & (np.abs(x) == np.pi)
        residuals[stream] = np.where(np.isnan(observed) | at_the_seam, np.nan, ndtri(share.clip(_TAIL, 1 - _TAIL)))
    return residuals
