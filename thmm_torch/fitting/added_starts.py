"""More starts for a plain HMM whose best fit is in doubt: it has a weak state, or was reached only once."""

import math

import torch
from torch import Tensor

from thmm_torch.fitting import splits, stages, starts
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.simulation import child_seed
from thmm_torch.model.starts import plain_starts

# A state is weak if it adds less log-likelihood than this a row, or in all. One of movement adds about 0.1 a row.
_WEAK_A_ROW = 0.02
_WEAK_IN_ALL = 10.0
# How much more searching a doubtful fit gets. More would find rarer optima, and slow every fit that has none.
_STARTS_A_ROUND = 16
_MOST_ROUNDS = 3
_SAME_HEIGHT = 0.05  # log-likelihood; starts that creep towards one boundary stop about this far apart


def with_added_starts(plain: Problem, fits: Fits, seeds: list[int], max_steps: int) -> Fits:
    """Add to each case's plain fits until its best is settled. Cases with fewer repeat theirs, to keep one shape."""
    if plain.model.spec.states == 1 or plain.model.mixture:  # mixtures have a search of their own
        return fits
    found = _by_case(fits, len(seeds))
    split_at = [-math.inf] * len(seeds)  # each case's best log-likelihood when its states were last split
    cases = list(range(len(seeds)))
    for number in range(_MOST_ROUNDS):
        best = Fits.cat([found[k].best_of(len(found[k]), sound=~stages.collapsed(plain, found[k])) for k in cases])
        weak = _weak_states(plain, best)
        added = {}
        for row, case in enumerate(cases):
            seed = child_seed(seeds[case], "added starts", number)
            height = float(best.log_likelihood[row])
            reached = int(((found[case].log_likelihood - height).abs() < _SAME_HEIGHT).sum())
            is_lone = reached == 1 and len(found[case]) > 1
            if row in weak and (is_lone or height > split_at[case] + _SAME_HEIGHT):
                split_at[case] = height
                added[case] = splits.split_starts(plain, *weak[row], _STARTS_A_ROUND, seed)
            elif is_lone:
                added[case] = _fresh_starts(plain, best[[row]], seed)
        cases = list(added)
        if not cases:
            break
        samples = torch.cat([found[case].sample[:1] for case in cases]).repeat_interleave(_STARTS_A_ROUND)
        more = optimise(plain, plain.fits_at(torch.cat(list(added.values())), samples), stages.RANKING, max_steps)
        for case, own in zip(cases, _by_case(more, len(cases)), strict=True):
            found[case] = Fits.cat([found[case], own])
    most = max(map(len, found))
    return Fits.cat([own[[k % len(own) for k in range(most)]] for own in found])


def _by_case(fits: Fits, cases: int) -> list[Fits]:
    each = len(fits) // cases
    return [fits[first : first + each] for first in range(0, len(fits), each)]


def _weak_states(plain: Problem, fits: Fits) -> dict[int, tuple[Fits, int]]:
    """Find the fits with a state that adds little. Return by row the refit without it, and its number."""
    if plain.model.spec.labels_are_pinned:  # the user has said what each state is
        return {}
    fewer, spare = splits.without_weakest_state(plain, fits)
    is_weak = fits.log_likelihood - fewer.log_likelihood < max(_WEAK_IN_ALL, _WEAK_A_ROW * plain.data.tracks.rows)
    return {row: (fewer[[row]], int(spare[row])) for row in is_weak.nonzero()[:, 0].tolist()}


def _fresh_starts(plain: Problem, best: Fits, seed: int) -> Tensor:
    """Draw a round of starts [starts, P]: half from the data, and half around the best fit."""
    half = _STARTS_A_ROUND // 2
    drawn = plain_starts(plain.model, plain.data, int(best.sample), half, seed)
    return torch.cat([drawn, starts.perturbed(plain.model, best.theta[0], half, seed)])
