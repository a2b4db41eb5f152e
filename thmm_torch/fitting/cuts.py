"""The places where a threshold can lie: between neighbouring values of the exposure. Each exposure has its own."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from thmm_torch.data.dataset import Exposures
from thmm_torch.data.exposure import NO_SOURCE
from thmm_torch.fitting.grid import Grid

# The cuts in a group: fine ones for sweeps and profiles, and coarse ones for the first scan. Time grows with each.
_MOST_CUTS = 1500
COARSE_CUTS = 24
_CPU_VALUES_AT_ONCE = 2**16  # that are sorted; more would need more memory, and be no quicker


class _Ranking(NamedTuple):
    """Every cut that the open rows allow, however few lie on either side."""

    grid: Grid
    reach: Tensor  # [exposures or 1, G, cuts] the log beta from which a threshold disturbs all of each cut's rows


class Cuts:
    """Every threshold that leaves `min_rows` rows on each side, thinned evenly if there are very many."""

    def __init__(self, exposures: Exposures, floor: Tensor, min_rows: int) -> None:
        self._exposures = exposures
        self._floor = floor
        self._min_rows = min_rows

    def reordered(self, exposures: Exposures, rows: Tensor) -> "Cuts":
        """Return the cuts of exposures that take this one's values from `rows` [exposures, rows].

        They are chosen from this one's fine cuts, so nothing is sorted. A permutation keeps them all.
        """
        fine = self.fine
        other = Cuts(exposures, self._floor, self._min_rows)
        grid = Grid.counted(fine.log_beta, fine.sizes, fine.bins.of_row[0].take(rows))
        other._ranking = _Ranking(grid, fine.log_beta)
        return other

    @cached_property
    def possible(self) -> Tensor:
        """Whether there is room for a threshold, as [G]."""
        return (self.fine.sizes > 0).any(0) if len(self._floor) else self._floor.bool()

    @cached_property
    def highest(self) -> Tensor:
        """The largest exposure that a threshold can disturb in each group, as [G]."""
        return torch.stack([values.max() for values in self._open_values()]).clamp(min=0)

    @cached_property
    def fine(self) -> Grid:
        """The allowed cuts, up to `_MOST_CUTS` in a group."""
        grid = self._ranking.grid
        group = self._exposures.group
        totals = [((group == g) | (group == NO_SOURCE)).sum(1, dtype=torch.int32) for g in range(len(self._floor))]
        most_rows = torch.stack(totals, 1)[..., None] - self._min_rows
        return grid.thinned(_MOST_CUTS, (grid.rows >= self._min_rows) & (grid.rows <= most_rows))

    @cached_property
    def coarse(self) -> Grid:
        """A few of the fine cuts, spread over their range."""
        return self.fine.thinned(COARSE_CUTS)

    def rows_beyond(self, log_beta: Tensor, exposure_index: Tensor) -> Tensor:
        """Count the open rows that lie beyond each threshold, as [fits, G]."""
        grid, reach = self._ranking
        if len(reach) == 1:
            reached = torch.searchsorted(reach[0], log_beta.T.contiguous(), right=True).T
        else:
            reached = _count_up_to(log_beta, reach, exposure_index)
        groups = torch.arange(len(self._floor), device=log_beta.device)
        return grid.rows[exposure_index[:, None], groups, reached - 1] * (reached > 0)

    def nearest(self, log_beta: Tensor, exposure_index: Tensor) -> Tensor:
        """Find the fine cut that disturbs the same rows, or the next that disturbs more, as [fits, G]."""
        beyond = self.rows_beyond(log_beta, exposure_index)[..., None]
        cut = torch.searchsorted(self.fine.rows[exposure_index], beyond.contiguous())[..., 0]
        return torch.minimum(cut, (self.fine.sizes[exposure_index] - 1).clamp(min=0))

    def _open_values(self) -> list[Tensor]:
        """List by group the exposure [exposures, rows], with 0 on rows that no threshold of that group can disturb."""
        value, group = self._exposures
        return [value.where((group == g) & (value > floor), 0.0) for g, floor in enumerate(self._floor.clamp(min=0))]

    def _distinct_values(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the distinct values [exposures, G, cuts], falling, their number [exposures, G] and each row's bin."""
        ranked = [_ranked(values) for values in self._open_values()]
        cuts = max(distinct.shape[1] for distinct, _ in ranked)
        values = torch.stack([pad(distinct, (0, cuts - distinct.shape[1])) for distinct, _ in ranked], 1)
        sizes = (values > 0).sum(2)
        bin_of_row = torch.full_like(self._exposures.group, len(ranked) * cuts)
        for g, (_, rank) in enumerate(ranked):
            is_open = rank < sizes[:, g, None]
            bin_of_row = torch.where(is_open, rank.add_(g * cuts), bin_of_row)
        return values, sizes, bin_of_row

    @cached_property
    def _ranking(self) -> _Ranking:
        values, sizes, bin_of_row = self._distinct_values()
        # In place, as each tensor can be as large as all the exposures.
        below = pad(values[..., 1:], (0, 1)).clamp_(min=self._floor.clamp(min=0)[:, None])
        log_beta = below.add_(values).div_(2).log_().neg_()
        return _Ranking(Grid.counted(log_beta, sizes, bin_of_row), values.log_().neg_())


def _ranked(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct values [exposures, V], falling and then padded with 0, and each row's place among them."""
    distinct = torch.zeros_like(values)
    rank = torch.empty_like(values, dtype=torch.int64)
    at_once = max(_CPU_VALUES_AT_ONCE // values.shape[1], 1) if values.is_cpu else len(values)
    for own, own_distinct, own_rank in zip(*(x.split(at_once) for x in (values, distinct, rank)), strict=True):
        # The bits of a number of 0 or more rise with it, and torch sorts one long line of integers four times as fast.
        order = (-own.view(torch.int64)).squeeze(0).argsort(stable=True).view_as(own)
        ordered = own.gather(1, order)
        place = pad(ordered[:, 1:] != ordered[:, :-1], (1, 0)).cumsum(1)
        own_distinct.scatter_(1, place, ordered)
        own_rank.scatter_(1, order, place)
    return distinct[:, : int(rank.max()) + 1], rank


def _count_up_to(limits: Tensor, rising: Tensor, index: Tensor) -> Tensor:
    """Count the entries of `rising[index]` [fits, G, size] that are at most `limits` [fits, G].

    It bisects, as searchsorted would need a copy of each fit's lists.
    """
    _, groups, size = rising.shape
    before_first = (index[:, None] * groups + torch.arange(groups, device=index.device)) * size - 1
    count = torch.zeros_like(before_first)
    for power in reversed(range(size.bit_length())):
        further = (count + 2**power).clamp_(max=size)
        count = torch.where(rising.take(before_first + further) <= limits, further, count)
    return count
