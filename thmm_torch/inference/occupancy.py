"""The share of time in each state, from running the hidden chain along the tracks with no regard to observations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.kernels.contract import Terms

_CELLS_AT_ONCE = 2**18
_NEGLIGIBLE_CLASS = 1e-9
# A stretch is led into for this many of the chain's relaxation times, by when it has forgotten how it began.
_RELAXATIONS = 4
_LONGEST_LEAD = 500
_SHORTEST_STRETCH = 48
_FEWEST_STRETCHES = 16
_EVEN_SHARE = 0.1  # of the chance that a stretch is chosen, which does not depend on its exposure


class Stretches(NamedTuple):
    """Rows that stand for the whole table. Each is [chosen rows]."""

    rows: Tensor
    weights: Tensor  # the share of all time that each stands for; 0 where it only leads into a stretch
    begins: Tensor  # whether the chain starts afresh there

    @classmethod
    def whole(cls, problem: Problem) -> "Stretches":
        tracks = problem.data.tracks
        weights = problem.data.floor.new_full((tracks.rows,), 1 / tracks.rows)
        return cls(torch.arange(tracks.rows, device=weights.device), weights, tracks.is_first)

    @classmethod
    def sample(cls, problem: Problem, fits: Fits, wanted_rows: int) -> "Stretches":
        """Choose stretches systematically, with chances that grow with how much the fits' gates open on them."""
        total = problem.data.tracks.rows
        lead = _lead(problem, fits[:1])
        length = max(_SHORTEST_STRETCH, 3 * lead)
        count = max(_FEWEST_STRETCHES, wanted_rows // (length + lead))
        if count * (length + lead) >= total:
            return cls.whole(problem)
        each = (problem.likelihood(fits.theta[[k]], fits[[k]].controls) for k in range(len(fits)))
        opening = sum(likelihood.gate_logits()[0].sigmoid().cpu().numpy() for likelihood in each)
        so_far = np.append(0, np.cumsum(opening))
        starts = np.arange(0, total, length)
        sizes = so_far[(starts + length).clip(max=total)] - so_far[(starts - lead).clip(min=0)]
        chances = _inclusion_chances(sizes + _EVEN_SHARE * (sizes.mean() or 1.0), count)
        is_chosen = np.diff(np.floor(np.append(0, chances.cumsum()) + 0.5)) > 0
        weights = np.repeat(is_chosen / chances, length)[:total] / total
        rows = np.unique((starts[is_chosen, None] + np.arange(-lead, length)).clip(0, total - 1))
        begins = (np.diff(rows, prepend=-2) > 1) | np.isin(rows, problem.data.tracks.starts)
        return cls(*(torch.from_numpy(array).to(problem.data.device) for array in (rows, weights[rows], begins)))


def _lead(problem: Problem, fit: Fits) -> int:
    baseline = problem.model.intercepts(fit.theta)[0, 0].softmax(-1).cpu().numpy()
    moduli = np.sort(np.append(0, np.abs(np.linalg.eigvals(baseline))))
    return min(_LONGEST_LEAD, int(_RELAXATIONS / max(1 - moduli[-2], 1e-9)))


def _inclusion_chances(sizes: np.ndarray, count: int) -> np.ndarray:
    """Give chances that follow the sizes and sum to `count`, with none over 1."""
    chances = sizes * count / sizes.sum()
    while (chances > 1).any():
        is_certain = chances >= 1
        chances = np.where(is_certain, 1, sizes * (count - is_certain.sum()) / sizes[~is_certain].sum())
    return chances


def state_shares(problem: Problem, fit: Fits, theta: Tensor, over: Stretches, most_classes: int = 0) -> Tensor:
    """Return the expected shares of time [draws, 2, N], with no exposure and then with the data's.

    The draws `theta` [draws, P] all have the gate and the random effects of the one `fit`. Animals' thresholds and
    mixtures are summed over, or if there are more than `most_classes`, that many quantiles stand for them.
    """
    model = problem.model
    parameters = model.unpack(theta, fit.effects.expand(len(theta), -1, -1))
    track_slopes = model.transitions.track_slopes(parameters, problem.data.fitted_animal)
    terms = model.chain_terms(theta)._replace(track_slopes=track_slopes)
    gate = problem.likelihood(fit.theta, fit.controls)
    if model.latent is None:
        return _run(problem, terms, gate.gate_logits()[0], over)
    assert gate.classes is not None
    classes = model.latent.latent_classes(parameters, terms)
    shares = theta.new_zeros(())
    for k, weight in _weighted_classes(classes.log_weights.exp(), most_classes):
        gate_terms = gate.terms._replace(**{name: values[:, k] for name, values in gate.classes.terms.items()})
        chain_terms = terms._replace(**{name: values[:, k] for name, values in classes.terms.items()})
        logit = gate._replace(terms=gate_terms).gate_logits()[0]
        shares = shares + weight[:, None, None] * _run(problem, chain_terms, logit, over)
    return shares


def _weighted_classes(weights: Tensor, most: int) -> Iterator[tuple[int, Tensor]]:
    """Yield the classes to run, each with its weight [draws], given the weights of all [draws, K]."""
    usual = weights.mean(0).cpu().numpy()
    if not 0 < most < len(usual):
        yield from ((k, weights[:, k]) for k in np.flatnonzero(usual > _NEGLIGIBLE_CLASS).tolist())
        return
    quantiles, counts = np.unique(np.searchsorted(usual.cumsum(), (np.arange(most) + 0.5) / most), return_counts=True)
    for k, count in zip(quantiles.tolist(), counts.tolist(), strict=True):
        yield k, torch.full_like(weights[:, 0], count / most)


def _run(problem: Problem, terms: Terms, gate_logit: Tensor, over: Stretches) -> Tensor:
    """Run the chain to the shares of time [draws, 2, N].

    Below, the last axis holds the draws with no exposure, and then the same with it.
    """
    draws, _, states = terms.log_initial.shape
    initial = terms.log_initial.exp().permute(1, 2, 0)[None, :, None]  # [1, R, 1, N, draws]
    last = initial.new_zeros(1, 1, states, 2 * draws)
    shares = initial.new_zeros(states * 2 * draws)
    last[:, :, 0] = 1  # any will do, since the first row begins afresh
    size = max(1, _CELLS_AT_ONCE // (2 * draws * states**2))
    for rows, weights, begins in zip(*(values.split(size) for values in over), strict=True):
        nu = gate_logit[rows].sigmoid()
        steps = _without_and_with(_transitions(problem, terms, rows), nu)
        steps[begins] = _without_and_with(initial, nu[begins])
        distributions = _distributions(last, steps)
        last = distributions[-1:]
        shares = shares + weights @ distributions.flatten(1)
    return shares.view(states, 2, draws).permute(2, 1, 0)


def _without_and_with(by_regime: Tensor, nu: Tensor) -> Tensor:
    """Mix [rows or 1, R, N, N, draws] by a chance of 0 and by the chances nu [rows], to [rows, N, N, 2 * draws]."""
    baseline, disturbed = by_regime[..., None, :].unbind(1)
    chances = torch.stack([torch.zeros_like(nu), nu], 1)[:, None, None, :, None]
    return baseline.addcmul(disturbed - baseline, chances).flatten(3)


def _transitions(problem: Problem, terms: Terms, rows: Tensor) -> Tensor:
    """The transition matrices [rows or 1, R, N, N, draws]. With draws last, operations run over contiguous memory."""
    logits = terms.intercepts.permute(1, 2, 3, 0)[None]
    common = terms.slopes.shape[2]
    covariates = problem.series.covariates[rows]
    if common:
        logits = logits + torch.tensordot(covariates[:, :common], terms.slopes.permute(2, 1, 3, 4, 0), 1)
    if covariates.shape[1] > common:
        effects = terms.track_slopes[0, problem.data.tracks.track_of_row[rows]]  # [rows, E, N, N]
        logits = logits + (effects * covariates[:, common:, None, None]).sum(1)[:, None, :, :, None]
    return logits.contiguous().softmax(3)


def _distributions(before: Tensor, steps: Tensor) -> Tensor:
    """Carry the distribution [1, 1, N, chains] through steps [rows, N, N, chains], to [rows, 1, N, chains].

    Neighbouring steps are multiplied, all pairs at once, so the number of operations grows with the log of the rows.
    """
    if len(steps) == 1:
        return _product(before, steps)
    result = steps.new_empty(len(steps), *before.shape[1:])
    odd = _distributions(before, _product(steps[0:-1:2], steps[1::2]))
    result[1::2] = odd
    result[:1] = _product(before, steps[:1])
    result[2::2] = _product(odd[: (len(steps) - 1) // 2], steps[2::2])
    return result


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices [rows, I, N, chains] by [rows, N, N, chains]."""
    total = left[:, :, :1] * right[:, None, 0]
    for state in range(1, right.shape[1]):
        total.addcmul_(left[:, :, state, None], right[:, None, state])
    return total
