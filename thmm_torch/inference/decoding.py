"""What one fit says about each row, in fitting order: states and pseudo-residuals."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.kernels import reference, scans
from thmm_torch.model.families.base import ANGLE
from thmm_torch.model.families.zero_mass import WithZeroMass
from thmm_torch.model.likelihood import Likelihood
from thmm_torch.model.simulation import regime_moves, with_animals_beta

_TAIL = 1e-15  # keeps the residual of an extreme outlier finite, at about 8


class Decoded(NamedTuple):
    path: np.ndarray  # [rows] the Viterbi states, from 0
    probabilities: np.ndarray  # [rows, N] given the whole track
    disturbed: np.ndarray  # [rows] bool: beyond the threshold or the half-way point
    nu: np.ndarray  # [rows] the chance of being disturbed


class _Given(NamedTuple):
    """One fit with each animal at its median threshold, or in its likeliest mixture."""

    likelihood: Likelihood
    mixture_of_animal: Tensor | None = None

    @classmethod
    def of(cls, problem: Problem, fit: Fits) -> "_Given":
        likelihood = problem.likelihood(fit.theta, fit.controls)
        if likelihood.classes is None:
            return cls(likelihood)
        posterior = class_probabilities(problem, fit)
        if problem.model.mixture:
            return cls(likelihood, posterior.argmax(0))
        median = (posterior.cumsum(0) < 0.5).sum(0)
        return cls(with_animals_beta(likelihood, likelihood.classes.terms["beta"][0, median]))

    def gate_logits(self) -> Tensor:
        return reference.gate_logits(self.likelihood.series, self.likelihood.terms, self.likelihood.controls)[0]

    def moves_and_steps(self) -> tuple[Tensor, Tensor]:
        own, moves = self.likelihood, regime_moves(*self)
        return moves, reference.with_densities(
            moves[None], reference.log_densities(own.series, own.terms, own.controls)
        )[0]


def class_probabilities(problem: Problem, fit: Fits) -> Tensor:
    """[K, animals] given each one's data."""
    return problem.likelihood(fit.theta, fit.controls).log_joint(problem.kernel)[0].softmax(0)


def disturbed_rows(problem: Problem, fit: Fits) -> tuple[np.ndarray, np.ndarray]:
    """[rows] whether each row lies beyond its threshold, and its group."""
    given = _Given.of(problem, fit)
    group = given.likelihood.series.group[given.likelihood.controls.exposure_index[0]]
    return (given.gate_logits() > 0).cpu().numpy(), group.cpu().numpy()


def decode(problem: Problem, fit: Fits) -> Decoded:
    terms, controls = problem.likelihood(fit.theta, fit.controls).weighted_by_posterior(problem.kernel)
    if not terms.log_density.shape[2]:
        classes, sets, _, states = terms.log_density.shape
        terms = terms._replace(log_density=terms.weights.new_zeros(classes, sets, problem.data.tracks.rows, states))
    # The derivative of the log-likelihood by a row's log density is that state's probability there.
    probabilities = problem.kernel.value_and_gradient(problem.series, terms, controls)[1].log_density.sum((0, 1))
    given = _Given.of(problem, fit)
    path, logit = scans.most_likely_path(given.moves_and_steps()[1]), given.gate_logits()
    return Decoded(*(x.cpu().numpy() for x in (path, probabilities.clamp(0, 1), logit > 0, logit.sigmoid())))


def predicted_probabilities(problem: Problem, fit: Fits) -> Tensor:
    """[1 or R, rows, N] P(state | all earlier rows), jointly with the regime if that changes the emissions."""
    moves, steps = _Given.of(problem, fit).moves_and_steps()
    predicted = (scans.filtered_log_probabilities(steps).roll(1, 0)[..., None] + moves).logsumexp(-2).exp()
    return predicted if problem.model.emission_sets > 1 else predicted.sum(0, keepdim=True)


def pseudo_residuals(problem: Problem, fit: Fits, seed: int, spread_zeros: bool) -> dict[str, np.ndarray]:
    """By stream, [rows] the normal quantile of each observation given all earlier rows; NaN where it is missing."""
    predicted = predicted_probabilities(problem, fit).cpu().numpy()
    rng, residuals = np.random.default_rng(seed), {}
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
        at_the_seam = (family.support is ANGLE) & (np.abs(x) == np.pi)
        residuals[stream] = np.where(np.isnan(observed) | at_the_seam, np.nan, ndtri(share.clip(_TAIL, 1 - _TAIL)))
    return residuals
