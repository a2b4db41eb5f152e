"""The search for which animals share their transitions. The likelihood has an optimum for nearly every grouping."""

import numpy as np
import torch

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.kernels.contract import Bins

_TOLERANCE = 1e-2  # log-likelihood; these fits are only ranked, and the best is polished later
_PSEUDO_COUNT = 0.5  # added to each count of moves or of animals, so that none has a chance of 0
# Groupings are tried in their hundreds on the counts alone, and only the best of those are fitted.
_GROUPINGS_A_START = 8
_EM_ROUNDS = 25
_MOST_ROUNDS = 4
_WORTH_ANOTHER_ROUND = 0.02  # log-likelihood


def fit_mixtures(problem: Problem, single: Fits, seed: int, count: int, max_steps: int) -> Fits:
    """Make `count` fits with mixtures to one sample, from its best fit with one set of transitions."""
    model = problem.model
    rng = np.random.default_rng(seed)
    assert model.mixture is not None
    theta = model.layout.adopt(single.theta, single.layout)
    start = problem.evaluate(problem.fits_at(theta, single.sample))
    best = start
    found = start.repeat(count)
    for _ in range(_MOST_ROUNDS):
        # The states that a better fit infers give other counts, and so other groupings.
        fits = optimise(problem, _starts(problem, start, best, count, rng), _TOLERANCE, max_steps)
        before = float(best.log_likelihood)
        found = Fits.cat([found, fits]).top(2 * count, count)
        best = found[:1]
        if float(best.log_likelihood) < before + _WORTH_ANOTHER_ROUND:
            break
    return found


def _starts(problem: Problem, single: Fits, best: Fits, count: int, rng: np.random.Generator) -> Fits:
    """Make starts from the groupings of animals that best explain the moves that `best` infers."""
    model = problem.model
    timeline = problem.data.timeline
    assert model.mixture is not None
    bins = Bins(torch.from_numpy(timeline.animal)[None].to(problem.data.device), len(timeline.names))
    counts = problem.transition_counts(best, bins)[0, :, 0].cpu().numpy()  # [animals, N, N]
    members = _groupings(counts, model.mixture.count, count, rng)
    log_odds = _log_chances(np.einsum("sak,aij->skij", members, counts)) - _log_chances(counts.sum(0))
    offsets = model.transitions.by_move(
        torch.from_numpy(log_odds - np.einsum("skii->ski", log_odds)[..., None]).to(single.theta)
    )
    log_weights = torch.from_numpy(np.log(members.sum(1) + _PSEUDO_COUNT)).to(single.theta)
    starts = single.repeat(count)
    starts = starts.with_blocks(model.mixture.rearranged(starts.layout.unpack(starts.theta), offsets, log_weights))
    return starts.but(theta=model.with_fixed(starts.theta))


def _log_chances(counts: np.ndarray) -> np.ndarray:
    return np.log((counts + _PSEUDO_COUNT) / (counts + _PSEUDO_COUNT).sum(-1, keepdims=True))


def _groupings(counts: np.ndarray, mixtures: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Group the animals by EM on their counts of moves. Return the best distinct groupings [count, animals, K]."""
    tries = max(count, 16) * _GROUPINGS_A_START
    members = np.eye(mixtures)[rng.integers(mixtures, size=(tries, len(counts)))]
    for _ in range(_EM_ROUNDS):
        weights = np.log((members.sum(1) + _PSEUDO_COUNT) / (len(counts) + mixtures * _PSEUDO_COUNT))
        log_chances = _log_chances(np.einsum("sak,aij->skij", members, counts))
        joint = np.einsum("aij,skij->sak", counts, log_chances) + weights[:, None]
        by_animal = np.logaddexp.reduce(joint, 2, keepdims=True)
        members = np.exp(joint - by_animal)
    _, distinct = np.unique(-by_animal.sum((1, 2)).round(2), return_index=True)
    return members[np.resize(distinct, count)]
