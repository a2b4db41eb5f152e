"""Where to start thresholds: the moves that plain fits infer beyond each coarse cut, beside those that they expect.

That is the score, by another name, and one forward-backward pass gives it for every cut.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from thmm_torch.fitting.curvature import revived, with_threshold
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.blocks import DISTURBED
from thmm_torch.model.components.chain import INTERCEPTS
from thmm_torch.model.components.lingering import DURATION
from thmm_torch.model.penalties import LOG_BETA

_PSEUDO_COUNT = 0.7  # added to each count of moves, so that a move never seen has a finite starting logit
_CHANCE_OF_OFF = 0.2  # that a random start leaves a group without a threshold
# Counts of moves cannot show a change in the emissions. These places along the cuts disturb 5%, 27% and 65% of rows.
_PLACES_FOR_EMISSIONS = (0.15, 0.35, 0.6)


class Choices(NamedTuple):
    """Places at which to start thresholds: several choices for each plain fit."""

    scan: Tensor  # [fits, choices] which of the fit's scanned durations
    cuts: Tensor  # [fits, choices, G] a coarse cut for each group, from 1, or 0 for no threshold

    @classmethod
    def cat(cls, *parts: "Choices") -> "Choices":
        return cls(*(torch.cat(tensors, 1) for tensors in zip(*parts, strict=True)))

    def first(self, count: int) -> "Choices":
        return Choices(self.scan[:, :count], self.cuts[:, :count])

    @property
    def each(self) -> int:
        return self.scan.shape[1]


class CountScan:
    """Scores every coarse cut from the moves that plain fits infer, and turns chosen cuts into starting fits.

    A scan is of one plain fit at one duration. Without a lingering response, each fit has one.
    """

    def __init__(self, problem: Problem, plain_fits: Fits) -> None:
        model = problem.model
        self.problem = problem
        self.grid = problem.cuts.coarse
        self._durations = plain_fits.theta.new_tensor(model.for_tests.durations)
        self._fits = len(plain_fits)
        self._each = len(self._durations)
        self._plain = plain_fits.repeat(len(self._durations))
        self._duration = self._durations.repeat(len(plain_fits))[:, None]
        self._index = model.exposure_index_at(self._duration, problem.data, self._plain.sample)  # [scans]
        counts = problem.plain.transition_counts(self._plain, self.grid.bins, self._index)
        self._total = counts.sum(1)[:, None]  # [scans, 1, 2, N, N]
        self._beyond = pad(self.grid.cumulate(counts), (0, 0, 0, 0, 0, 0, 1, 0))  # [scans, G, 1 + cuts, 2, N, N]
        self._count = self.grid.sizes[self._index]  # [scans, G]

    def promising(self, allowed: Tensor, peaks: int, leader: int | None = None) -> Choices:
        """Choose to put each allowed group, or one leader, at its best peaks, and the rest where they help most."""
        threshold = self.problem.model.spec.threshold
        allowed = allowed & self.problem.cuts.possible
        assert threshold is not None
        if not threshold.affects_emissions:
            return self._peaks(allowed, peaks, leader)
        return Choices.cat(self._peaks(allowed, 1, leader), self._across(allowed))

    def _peaks(self, allowed: Tensor, peaks: int, only: int | None) -> Choices:
        scans, groups = self._beyond.shape[:2]
        usable = allowed.nonzero()[:, 0].tolist()
        parts = []
        for leader in usable if only is None else [only]:
            cuts = torch.zeros(scans, peaks, groups, dtype=torch.int64, device=allowed.device)
            curve = self._curve(cuts[:, :1], leader)[:, 0, 1:]
            count = self._count[:, leader, None]
            is_peak = (curve >= max_pool1d(curve[:, None], 3, 1, 1)[:, 0]) & curve.isfinite()
            by_height = curve.argsort(dim=1, descending=True, stable=True)
            order = by_height.gather(1, (~is_peak.gather(1, by_height)).long().argsort(dim=1, stable=True))
            cuts[..., leader] = 1 + order.gather(1, torch.arange(peaks, device=allowed.device) % count.clamp(min=1))
            for group in (group for group in usable if group != leader):
                cuts[..., group] = self._curve(cuts, group).argmax(2)
            parts.append(self._best_over_durations(cuts))
        return Choices.cat(*parts)

    def _best_over_durations(self, cuts: Tensor) -> Choices:
        """Pick from [scans, choices, G] as many choices for each fit."""
        choices = cuts.shape[1]
        if self._each == 1:
            return Choices(torch.zeros_like(cuts[..., 0]), cuts)
        inside = self._inside(cuts)
        gain = (deviance(inside) + deviance(self._total - inside)).view(self._fits, -1)
        best = gain.argsort(dim=1, descending=True, stable=True)[:, :choices]
        return Choices(best // choices, cuts.view(self._fits, -1, cuts.shape[2]).take_along_dim(best[..., None], 1))

    def _across(self, allowed: Tensor) -> Choices:
        places = self._total.new_tensor(_PLACES_FOR_EMISSIONS)
        # The fewer rows a threshold disturbs, the longer the duration that it is tried with.
        scan = ((1 - places) * self._each).long().expand(self._fits, -1)
        count = self._count.view(self._fits, self._each, -1).take_along_dim(scan[..., None], 1)
        return Choices(scan, (1 + (places[:, None] * count).long()) * allowed)

    def anywhere(self, choices: int, seeds: list[int]) -> Choices:
        """Spread choices evenly over each group's range. With several groups, each is off a fifth of the time."""
        possible = self.problem.cuts.possible.cpu().numpy()
        scan = np.arange(choices) % self._each
        cuts = []
        counts = self._count.view(self._fits, self._each, -1).cpu().numpy()[:, scan]
        for rng, count in zip(map(np.random.default_rng, seeds), counts, strict=True):
            place = np.stack([(rng.permutation(choices) + rng.random(choices)) / max(choices, 1) for _ in possible], 1)
            on = rng.random(place.shape) > _CHANCE_OF_OFF
            on[np.arange(choices), rng.choice(np.flatnonzero(possible), choices)] = True
            cuts.append((1 + (place * count).astype(np.int64)) * on * possible)
        return Choices(*(torch.from_numpy(x).to(self._index) for x in (np.tile(scan, (self._fits, 1)), np.stack(cuts))))

    def fits(self, choices: Choices, sharpness: float) -> Fits:
        """Make threshold fits [fits * choices] whose regimes start at the moves counted on either side."""
        problem = self.problem
        model = self.problem.model
        cuts = choices.cuts.flatten(0, 1)
        scan = (choices.scan + self._each * torch.arange(self._fits, device=cuts.device)[:, None]).flatten()
        groups = torch.arange(cuts.shape[1], device=cuts.device)
        gate = {LOG_BETA: self.grid.log_beta[self._index[scan, None], groups, (cuts - 1).clamp(min=0)]}
        gate |= {DURATION: self._duration[scan]} if model.lingering else {}
        fits = with_threshold(problem, self._plain[scan], gate, cuts > 0, sharpness)
        inside = self._beyond[scan[:, None], groups, cuts].sum(1)
        sides = {INTERCEPTS: self._total[scan, 0] - inside, DISTURBED + INTERCEPTS: inside}
        for name, counts in sides.items() if model.transitions.is_affected else ():
            inferred, expected = (counts.clamp(min=0) + _PSEUDO_COUNT).log().unbind(1)
            ratio = inferred - expected
            change = model.transitions.by_move(ratio - ratio.diagonal(0, 1, 2)[..., None])
            fits = fits.with_blocks({name: fits.block(name) + change})
        return revived(problem, fits.but(theta=model.with_fixed(fits.theta)))

    def _inside(self, cuts: Tensor) -> Tensor:
        """Sum the counts of moves beyond the chosen cuts, as [scans, choices, 2, N, N]."""
        scans = torch.arange(len(cuts), device=cuts.device)[:, None]
        return torch.stack([self._beyond[scans, g, cuts[..., g]] for g in range(cuts.shape[2])]).sum(0)

    def _curve(self, cuts: Tensor, group: int) -> Tensor:
        """Return the gain from each cut of one group, with the others as chosen, as [scans, choices, 1 + cuts]."""
        others = cuts.clone()
        others[..., group] = 0
        inside = self._inside(others)[:, :, None] + self._beyond[:, None, group]
        gain = deviance(inside) + deviance(self._total[:, None] - inside)
        return gain.masked_fill(~pad(self.grid.distinct(self._index)[:, None, group], (1, 0), value=True), -torch.inf)


def deviance(counts: Tensor) -> Tensor:
    """Return what refitting the transitions to these counts [..., 2, N, N] would gain, were the states known."""
    inferred, expected = counts.clamp(min=1e-12).unbind(-3)
    return (inferred * (inferred / expected).log()).flatten(-2).sum(-1)
