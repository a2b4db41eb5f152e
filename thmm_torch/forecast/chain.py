"""The fitted chain along the animals' rows, and what a response on each row does to all the time that follows.

With V[t, j, n] the rows that an undisturbed animal goes on to spend in state n, from state j at row t,

    time in n with the exposure - time in n with none = the expected sum over t of nu[t] * effect[t, S[t-1], n]
    effect[t] = (Gamma[disturbed, t] - Gamma[baseline, t]) @ V[t]

however nu depends on the animal's past (the performance difference lemma; Kakade and Langford 2002). Summing effects is
far less noisy than counting simulated states, and it puts each loss at the place of the encounter that caused it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.forecast.tagged import Tagged
from thmm_torch.inference.decoding import class_probabilities
from thmm_torch.kernels import reference


class Chain(NamedTuple):
    gamma: Tensor  # [steps, 2, draws, stretches, N, N] by regime; where the chain begins, each line is its first state
    effect: Tensor  # [steps, draws, stretches, N, N]

    @classmethod
    def along(cls, tagged: Tagged, problem: Problem, fit: Fits, theta: Tensor) -> "Chain":
        """The draws `theta` [draws, P] have the random effects of the one fit."""
        row, is_real, begins = (
            torch.from_numpy(x).to(theta.device) for x in (tagged.row, tagged.is_real, tagged.begins)
        )
        each = (transition_matrices(problem, fit, own[None], row.flatten(), begins.flatten()) for own in theta)
        gamma = torch.stack([matrices[0].float().unflatten(1, row.shape) for matrices in each]).permute(
            2, 1, 0, 3, 4, 5
        )
        identity = torch.eye(gamma.shape[-1], device=theta.device)
        effect = torch.empty_like(gamma[:, 0], memory_format=torch.contiguous_format)
        later = torch.zeros_like(effect[0])
        for step in reversed(range(len(gamma))):
            future = (identity + later) * is_real[step, :, None, None]
            baseline, disturbed = gamma[step] @ future
            effect[step] = disturbed - baseline
            later = baseline - baseline[..., :1, :]  # only differences between states count, and they stay small
        return cls(gamma.contiguous(), effect)

    def held_changes(self, nu: Tensor) -> Tensor:
        """Give each row's change in time [steps, ..., stretches, N] for the first draw, at chances nu of that shape."""
        chances = self.gamma[0, 0, 0, :, :1]
        changes = []
        for (baseline, disturbed), effect, now in zip(self.gamma[:, :, 0], self.effect[:, 0], nu, strict=True):
            now = now[..., None, None]
            changes.append(now * (chances @ effect))
            chances = chances @ (baseline + now * (disturbed - baseline))
        return torch.stack(changes)[..., 0, :]


def transition_matrices(problem: Problem, fit: Fits, theta: Tensor, rows: Tensor, begins: Tensor) -> Tensor:
    """[draws, 2, rows, N, N]. With mixtures, each animal is in its likeliest."""
    model = problem.model
    parameters = model.unpack(theta, fit.effects.expand(len(theta), -1, -1))
    track_slopes = model.transitions.track_slopes(parameters, problem.data.fitted_animal)
    terms = model.chain_terms(theta)._replace(track_slopes=track_slopes)
    track = problem.data.tracks.track_of_row[rows]
    if model.mixture:
        likeliest = class_probabilities(problem, fit).argmax(0)[problem.bound.animals.of_track[track]]
        by_class = model.mixture.latent_classes(parameters, terms).terms["intercepts"]
        terms = terms._replace(intercepts=by_class[:, likeliest].transpose(1, 2))
    log_gamma = reference.log_transitions(problem.series.covariates[rows], terms, track)
    return torch.where(begins[:, None, None], terms.log_initial[:, :, None, None], log_gamma).exp()
