"""Candidate thresholds for a batch of exposures, each with the rows that it disturbs."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from thmm_torch.kernels.contract import Bins

# Where there is no room for a threshold: a level of e, which no scaled exposure reaches.
_OUT_OF_REACH = -1.0


class Grid(NamedTuple):
    """Candidate thresholds, from the fewest rows disturbed to the most. A short list repeats its last entry."""

    log_beta: Tensor  # [exposures, G, cuts]
    rows: Tensor  # [exposures, G, cuts] how many rows each disturbs
    sizes: Tensor  # [exposures, G] how many come before the repeats: 0 where there is no room for a threshold
    bins: Bins  # a bin for each group and cut, of the rows that it adds to the cut before; then one of all others

    @classmethod
    def counted(cls, log_beta: Tensor, sizes: Tensor, bin_of_row: Tensor) -> "Grid":
        """Count the rows in the bins. Exposures may share one `log_beta` and `sizes`."""
        exposures = len(bin_of_row)
        _, groups, cuts = log_beta.shape
        bins = Bins(bin_of_row, groups * cuts + 1)
        ones = bin_of_row.new_ones(()).expand_as(bin_of_row)
        in_bin = bin_of_row.new_zeros(exposures, bins.size).scatter_add_(1, bin_of_row, ones)
        rows = in_bin[:, :-1].unflatten(1, (groups, cuts)).cumsum(2)
        return cls(log_beta.expand_as(rows), rows, sizes.expand(exposures, -1), bins)

    def distinct(self, exposure_index: Tensor) -> Tensor:
        """Mark the cuts that are not repeats, as [fits, G, cuts]."""
        return torch.arange(self.rows.shape[2], device=self.rows.device) < self.sizes[exposure_index, :, None]

    def cumulate(self, binned: Tensor) -> Tensor:
        """Sum values by bin [fits, bins, ...] over the rows that each cut disturbs, as [fits, G, cuts, ...]."""
        return binned[:, :-1].unflatten(1, self.rows.shape[1:]).cumsum(2)

    def thinned(self, most: int, is_allowed: Tensor | bool = True) -> "Grid":
        """Keep up to `most` of the allowed cuts [exposures, G, cuts] that disturb more rows than the one before."""
        adds_rows = self.rows > pad(self.rows[..., :-1], (1, 0))
        positions, sizes = _spread(self.rows, (adds_rows & is_allowed).cumsum(2), most)
        width = max(1, int(sizes.max()))
        _, groups, cuts = self.rows.shape
        positions = positions[..., :width].clamp(max=cuts - 1)
        exists = sizes[..., None] > 0
        bin_of_row = _merged_bins(positions, sizes, cuts).gather(1, self.bins.of_row)
        log_beta = torch.where(exists, self.log_beta.gather(2, positions), _OUT_OF_REACH)
        return Grid(log_beta, self.rows.gather(2, positions) * exists, sizes, Bins(bin_of_row, groups * width + 1))


def _merged_bins(positions: Tensor, sizes: Tensor, cuts: int) -> Tensor:
    """Map each old bin to its new one, as [exposures, G * cuts + 1].

    An old cut's rows join the first new cut that reaches them. It works in place, as there may be a cut for every row.
    """
    _, groups, width = positions.shape
    joins = positions.new_zeros(*sizes.shape, cuts + 1).scatter_(2, positions + 1, 1).cumsum_(2)[..., :-1]
    is_unreached = joins >= sizes[..., None]
    first_bin = width * torch.arange(groups, device=sizes.device)[:, None]
    new_bin = joins.add_(first_bin).masked_fill_(is_unreached, groups * width)
    return pad(new_bin.flatten(1), (0, 1), value=groups * width)


def _spread(rows: Tensor, allowed: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Choose positions [..., most] given a running count of the allowed, and count the distinct ones [...].

    They are closer together towards both ends, where a few rows more change the fit most. The last is then repeated.
    """
    count = allowed[..., -1:]
    steps = torch.arange(most, device=rows.device)
    last_cut = rows.shape[-1] - 1

    def position(ordinal: Tensor) -> Tensor:
        return torch.searchsorted(allowed, torch.minimum(ordinal.clamp(min=1), count))

    if last_cut < most:
        return position(steps[: last_cut + 1] + 1), count[..., 0]
    ends = rows.gather(-1, position(torch.cat([torch.ones_like(count), count], -1))).double()
    total = ends.sum(-1, keepdim=True).clamp(min=1)
    first, last = (ends / total).sqrt().arcsin().split(1, -1)
    wanted = (total * (first + (last - first) / (most - 1) * steps).sin().square()).round().long()
    spread = allowed.gather(-1, torch.searchsorted(rows, wanted).clamp(max=last_cut)).clamp(min=1)
    ordinal = torch.where(count > most, spread, torch.minimum(steps + 1, count))
    is_new = ordinal > pad(ordinal[..., :-1], (1, 0))
    without_repeats = ordinal.masked_fill(~is_new, last_cut + 1).sort(dim=-1).values.minimum(ordinal[..., -1:])
    return position(without_repeats), is_new.sum(-1)
