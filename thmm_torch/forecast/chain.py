"""The fitted chain along the animals' rows, and what a response on each row does to all the time that follows.

With future[t, j, n] the rows that an undisturbed animal goes on to spend in state n, from state j at row t,

    time in n with the exposure - time in n with none
        = the expected sum over t of (Gamma[t] - the undisturbed Gamma[t])[S[t-1]] @ future[t, :, n]

however Gamma depends on the animal's past (the performance difference lemma; Kakade and Langford 2002). That sum is
far less noisy than a count of simulated states, and it puts each loss at the place where it arose.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.forecast.switching import Mood
from thmm_torch.forecast.tagged import Tagged
from thmm_torch.inference.decoding import class_probabilities
from thmm_torch.kernels import reference


@dataclass(frozen=True, eq=False)
class Chain:
    """The transition matrices of several draws of the parameters, along every stretch of rows."""

    gamma: Tensor  # [steps, 2, draws, stretches, N, N] by regime; where the chain begins, each line is its first state
    is_real: Tensor  # [steps, stretches]
    is_move: Tensor  # [steps, stretches] False where the chain begins
    shifts: Tensor | None = None  # [draws, N, N, features]; see `switching.py`

    @classmethod
    def along(cls, tagged: Tagged, problem: Problem, fit: Fits, theta: Tensor) -> "Chain":
        """Work out the chain for the draws `theta` [draws, P], which have the random effects of the one fit."""
        row, is_real, begins = (
            torch.from_numpy(x).to(theta.device) for x in (tagged.row, tagged.is_real, tagged.begins)
        )
        each = (transition_matrices(problem, fit, own[None], row.flatten(), begins.flatten()) for own in theta)
        gamma = torch.stack([matrices[0].float().unflatten(1, row.shape) for matrices in each])
        return cls(gamma.permute(2, 1, 0, 3, 4, 5).contiguous(), is_real, ~begins)

    @cached_property
    def undisturbed(self) -> Tensor:
        """The matrices with no exposure, as [steps, draws, stretches, N, N]."""
        if self.shifts is None:
            return self.gamma[:, 0]
        return _shifted(self.gamma[:, 0], self.shifts[:, None, :, :, 0] * self.is_move[:, None, :, None, None])

    @cached_property
    def future_and_shares(self) -> tuple[Tensor, Tensor]:
        """Give `future` [steps, draws, stretches, N, N], and the undisturbed shares of time [draws, N]."""
        identity = torch.eye(self.gamma.shape[-1], device=self.gamma.device)
        later = torch.zeros_like(self.undisturbed[0])
        rows = torch.zeros_like(later[..., 0, :])
        futures = []
        for step in reversed(range(len(self.gamma))):
            futures.append((identity + later) * self.is_real[step, :, None, None])
            expected = self.undisturbed[step] @ futures[-1]
            rows += expected[..., 0, :]
            later = expected - expected[..., :1, :]  # only differences between states count, and they stay small
        return torch.stack(futures[::-1]), rows.sum(1) / self.is_real.sum()

    def step(self, step: int, draw: Tensor, state: Tensor, mood: Mood) -> tuple[Tensor, Tensor]:
        """Give the chances of the next state, and the change in time that they bring. Each is [..., N].

        The states and moods are [..., stretches, lives], and each life has a `draw` of the parameters.
        """
        _, _, _, stretches, states, _ = self.gamma.shape
        own = draw * stretches + torch.arange(stretches, device=draw.device)[:, None]

        def lines(matrices: Tensor, index: Tensor) -> Tensor:
            return matrices.flatten(0, -2).index_select(0, (index * states + state).flatten()).view(*state.shape, -1)

        chances = torch.lerp(lines(self.gamma[step, 0], own), lines(self.gamma[step, 1], own), mood.nu[..., None])
        if self.shifts is not None:
            shifts = lines(self.shifts.flatten(2), draw).unflatten(-1, (states, -1))
            features = mood.features * self.is_move[step, :, None]
            chances = _shifted(chances, _combined(shifts.unbind(-1), features))
        excess = chances - lines(self.undisturbed[step], own)
        future = self.future_and_shares[0][step].flatten(0, 1)[own]  # [stretches, lives, N, N]
        return chances, _combined(future.unbind(2), excess.movedim(-1, 0))

    def held_changes(self, nu: Tensor) -> Tensor:
        """Give each row's change in time [steps, ..., stretches, N] for the first draw, at chances nu of that shape."""
        chances = self.gamma[0, 0, 0, :, :1]
        changes = []
        for (baseline, disturbed), future, now in zip(
            self.gamma[:, :, 0], self.future_and_shares[0][:, 0], nu, strict=True
        ):
            excess = now[..., None, None] * (chances @ (disturbed - baseline))
            changes.append(excess @ future)
            chances = chances @ baseline + excess
        return torch.stack(changes)[..., 0, :]


def _combined(vectors: Sequence[Tensor], weights: Tensor) -> Tensor:
    """Sum vectors [..., N] by weights [vectors, ...]. On such short axes that is far quicker than a matrix product."""
    total = vectors[0] * weights[0, ..., None]
    for vector, weight in zip(vectors[1:], weights[1:], strict=True):
        total.addcmul_(vector, weight[..., None])
    return total


def _shifted(chances: Tensor, logits: Tensor) -> Tensor:
    odds = chances * logits.exp()
    return odds / odds.sum(-1, keepdim=True)


def transition_matrices(problem: Problem, fit: Fits, theta: Tensor, rows: Tensor, begins: Tensor) -> Tensor:
    """Return both regimes' matrices [draws, 2, rows, N, N]. With mixtures, each animal is in its likeliest."""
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


def move_probabilities(problem: Problem, fit: Fits) -> Tensor:
    """Return P(the state before each row, and its own | the whole track), as [rows, N, N]."""
    terms, controls = problem.likelihood(fit.theta, fit.controls).weighted_by_posterior(problem.kernel)
    steps = reference.log_steps(problem.series, terms, controls).detach().requires_grad_()
    with torch.enable_grad():
        value = (reference.track_log_likelihoods(steps, problem.data.tracks) * controls.track_weights).sum()
    return torch.autograd.grad(value, steps)[0].sum(0)
