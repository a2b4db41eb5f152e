"""Cheap looks at every threshold at once, from one forward-backward pass."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from thmm_torch.fitting.curvature import with_fresh_threshold_curvature, with_threshold
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem

_PSEUDO_COUNT = 0.7
_PLACES_IN_A_SWEEP = 32


class CountScan:
    """The moves that plain fits infer beyond each coarse cut, beside those they expect: the score, by another name.

    A choice [fits, choices, G] names a cut for each group, from 1, or 0 for no threshold.
    """

    def __init__(self, problem: Problem, null: Fits) -> None:
        self.problem, self.null, self.grid = problem, null, problem.cuts.coarse
        counts = problem.plain.transition_counts(null, self.grid.bins)
        self.total = counts.sum(1)[:, None]  # [fits, 1, 2, N, N]
        self.beyond = pad(self.grid.cumulate(counts), (0, 0, 0, 0, 0, 0, 1, 0))  # [fits, G, 1 + cuts, 2, N, N]

    def promising(self, allowed: Tensor, each: int) -> Tensor:
        """Choices that put each allowed group at its `each` best peaks, and the other groups where they help most."""
        fits, groups = self.beyond.shape[:2]
        usable = [g for g, is_usable in enumerate((allowed & self.problem.cuts.possible).tolist()) if is_usable]
        choices = []
        for leader in usable:
            choice = torch.zeros(fits, each, groups, dtype=torch.int64, device=allowed.device)
            curve = self._curve(choice[:, :1], leader)[:, 0, 1:]
            is_peak = curve >= max_pool1d(curve[:, None], 3, 1, 1)[:, 0]
            order = (curve - 1e6 * ~is_peak).argsort(dim=1, descending=True, stable=True)
            last = self.grid.distinct[leader].sum()
            choice[..., leader] = 1 + order[:, torch.arange(each, device=allowed.device) % last]
            for group in (group for group in usable if group != leader):
                choice[..., group] = self._curve(choice, group).argmax(2)
            choices.append(choice)
        return torch.cat(choices, 1)

    def anywhere(self, count: int, seeds: list[int]) -> Tensor:
        """Choices spread evenly over each group's range. With several groups, each is off a fifth of the time."""
        sizes = self.grid.distinct.sum(1).cpu().numpy()
        choices = []
        for rng in map(np.random.default_rng, seeds):
            spread = np.stack([(rng.permutation(count) + rng.random(count)) / max(count, 1) for _ in sizes], 1)
            on = rng.random(spread.shape) > 0.2
            on[np.arange(count), rng.choice(np.flatnonzero(sizes), count)] = True
            choices.append((1 + (spread * sizes).astype(np.int64)) * on * (sizes > 0))
        return torch.from_numpy(np.stack(choices)).to(self.total.device)

    def fits(self, choice: Tensor, sharpness: float) -> Fits:
        """Threshold fits [fits * choices] whose regimes start at the moves counted on either side."""
        problem, inside = self.problem, self._inside(choice)
        flat, groups = choice.flatten(0, 1), torch.arange(choice.shape[2], device=choice.device)
        log_beta = self.grid.log_beta[groups, (flat - 1).clamp(min=0)]
        fits = with_threshold(problem, self.null.repeat(choice.shape[1]), log_beta, flat > 0, sharpness)
        theta = pad(fits.theta, (0, 2))  # room for the places of diagonals and forbidden moves
        for places, counts in zip(problem.model.intercept_places, (self.total - inside, inside), strict=True):
            inferred, expected = (counts.flatten(0, 1).clamp(min=0) + _PSEUDO_COUNT).log().unbind(1)
            ratio = inferred - expected
            theta.index_add_(1, places.flatten(), (ratio - ratio.diagonal(0, 1, 2)[..., None]).flatten(1))
        return fits.but(theta=problem.model.with_held(theta[:, :-2]))

    def _inside(self, choice: Tensor) -> Tensor:
        """[fits, choices, 2, N, N]"""
        fits = torch.arange(len(choice), device=choice.device)[:, None]
        return torch.stack([self.beyond[fits, g, choice[..., g]] for g in range(choice.shape[2])]).sum(0)

    def _curve(self, choice: Tensor, group: int) -> Tensor:
        """[fits, choices, 1 + cuts] the gain from each cut of one group, with the others as chosen."""
        others = choice.clone()
        others[..., group] = 0
        inside = self._inside(others)[:, :, None] + self.beyond[:, None, group]
        gain = _deviance(inside) + _deviance(self.total[:, None] - inside)
        return gain.masked_fill(~pad(self.grid.distinct[group], (1, 0), value=True), -1e9)


def _deviance(counts: Tensor) -> Tensor:
    """What refitting the transitions to these counts [..., 2, N, N] would gain, were the states known."""
    inferred, expected = counts.clamp(min=1e-12).unbind(-3)
    return (inferred * (inferred / expected).log()).flatten(-2).sum(-1)


def gain_curves(problem: Problem, fits: Fits) -> Tensor:
    """[fits, G, fine cuts] roughly how much each cut gains over no threshold in its group, all else held."""
    grid = problem.cuts.fine
    return grid.cumulate(problem.regime_gains(fits, grid.bins)).masked_fill(~grid.distinct, -torch.inf)


def best_places(problem: Problem, curves: Tensor, group: int, count: int) -> Tensor:
    """[fits, count or fewer] the highest cuts of one group's gain curve, each from a different stretch of it."""
    cuts = int(problem.cuts.fine.distinct[group].sum())
    stretch = -(-cuts // _PLACES_IN_A_SWEEP)
    heights, places = max_pool1d(curves[:, group : group + 1, :cuts], stretch, ceil_mode=True, return_indices=True)
    return places[:, 0].gather(1, heights[:, 0].argsort(dim=1, descending=True, stable=True)[:, :count])


def moved(problem: Problem, fits: Fits, group: int, places: Tensor) -> Fits:
    """Each fit with one group's threshold at each of its fine cuts [fits, places]; -1 switches the group off."""
    copies, flat = fits.repeat(places.shape[1]), places.flatten()
    log_beta, on = copies.log_beta.clone(), copies.on.clone()
    log_beta[:, group], on[:, group] = problem.cuts.fine.log_beta[group, flat], flat >= 0
    return with_fresh_threshold_curvature(problem, copies.with_log_beta(log_beta).but(on=on))


def sweep(problem: Problem, fits: Fits, allowed: Tensor, tries: int) -> tuple[Fits, Tensor]:
    """Move each allowed threshold to a better cut, or off, with all else held. Also returns which fits moved."""
    before, curves = fits.log_likelihood, gain_curves(problem, fits)
    for group in (allowed & problem.cuts.possible).nonzero()[:, 0].tolist():
        places = best_places(problem, curves, group, tries)
        if problem.model.groups > 1:
            others_on = fits.on.sum(1) > fits.on[:, group].long()
            places[:, -1] = torch.where(others_on & (curves[:, group].amax(1) < 0), -1, places[:, -1])
        proposals = problem.evaluate(moved(problem, fits, group, places))
        fits = fits.or_better(proposals.best_of(places.shape[1]), by=1e-3)
    return fits, (fits.log_likelihood > before).nonzero()[:, 0]
