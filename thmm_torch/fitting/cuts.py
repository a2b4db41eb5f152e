"""The places where a threshold can lie: between neighbouring values of the exposure."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.kernels.contract import Bins

_MOST_CUTS = 1500
_COARSE_CUTS = 24


class Grid(NamedTuple):
    """Candidate thresholds, from the fewest rows disturbed to the most. A short list repeats its last entry."""

    log_beta: Tensor  # [G, cuts]
    rows: Tensor  # [G, cuts] how many rows each disturbs
    distinct: Tensor  # [G, cuts] False on the repeats, and throughout a group with no room for a threshold
    bins: Bins  # a bin for each group and cut, of the rows that it adds to the cut before; then one of all others

    def cumulate(self, binned: Tensor) -> Tensor:
        """[fits, bins, ...] to the sums over the rows that each cut disturbs, [fits, G, cuts, ...]."""
        return binned[:, :-1].unflatten(1, self.rows.shape).cumsum(2)


class Cuts:
    """Every threshold that leaves `min_rows` rows on each side, thinned evenly if there are very many."""

    def __init__(self, data: Dataset, groups: int, min_rows: int) -> None:
        exposure, group, open_group = (t.cpu().numpy() for t in (data.exposure, data.group, data.open_group))
        self._device, self._rows = data.device, len(exposure)
        self._ranked: list[np.ndarray] = []  # each group's open rows, most exposed first
        self._levels: list[np.ndarray] = []  # [k - 1] is the threshold that disturbs k rows
        self._allowed: list[np.ndarray] = []  # the values of k
        for g in range(groups):
            rows = np.flatnonzero(open_group == g)
            rows = rows[np.argsort(-exposure[rows], kind="stable")]
            values = exposure[rows]
            below = np.append(values[1:], max(float(data.floor[g]), 0.0))[: len(values)]
            counts = np.arange(1, len(rows) + 1)
            others = np.isin(group, (g, -1)).sum() - counts
            self._ranked.append(rows)
            self._levels.append((values + below) / 2)
            self._allowed.append(counts[(values > below) & (counts >= min_rows) & (others >= min_rows)])
        self._ascending = [self._tensor(exposure[rows][::-1].copy()) for rows in self._ranked]
        self.fine, self.coarse = self._grid(_MOST_CUTS), self._grid(_COARSE_CUTS)
        self.possible = self.fine.distinct[:, 0]  # [G]
        self.highest = self._tensor(np.array([exposure[r[0]] if len(r) else 0.0 for r in self._ranked]))  # [G]

    def rows_beyond(self, log_beta: Tensor) -> Tensor:
        """[fits, G] how many open rows lie beyond each threshold."""
        levels = (-log_beta).exp().T.contiguous()
        pairs = zip(self._ascending, levels, strict=True)
        return torch.stack([len(values) - torch.searchsorted(values, level, right=True) for values, level in pairs], 1)

    def nearest(self, log_beta: Tensor) -> Tensor:
        """[fits, G] the fine cut that disturbs the same rows, or the next that disturbs more."""
        place = torch.searchsorted(self.fine.rows, self.rows_beyond(log_beta).T.contiguous()).T
        return torch.minimum(place, (self.fine.distinct.sum(1) - 1).clamp(min=0))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._device)

    def _grid(self, most: int) -> Grid:
        chosen = [_thinned(allowed, most) for allowed in self._allowed]
        size, groups = max(1, *map(len, chosen)), len(chosen)
        log_beta, rows = np.zeros((groups, size)), np.zeros((groups, size), dtype=np.int64)
        of_row = np.full(self._rows, groups * size)
        for g, counts in enumerate(chosen):
            if len(counts):
                rows[g] = np.pad(counts, (0, size - len(counts)), mode="edge")
                log_beta[g] = -np.log(self._levels[g][rows[g] - 1])
                of_row[self._ranked[g][: counts[-1]]] = g * size + np.searchsorted(counts, np.arange(counts[-1]) + 1)
        distinct = np.arange(size) < np.array([len(counts) for counts in chosen])[:, None]
        bins = Bins(self._tensor(of_row), groups * size + 1)
        return Grid(self._tensor(log_beta), self._tensor(rows), self._tensor(distinct), bins)


def _thinned(counts: np.ndarray, most: int) -> np.ndarray:
    """Closer together towards both ends, where a few rows more change the fit most."""
    if len(counts) <= most:
        return counts
    total = counts[0] + counts[-1]
    first, last = np.arcsin(np.sqrt(counts[[0, -1]] / total))
    angles = np.linspace(first, last, most)
    return np.unique(counts[np.searchsorted(counts, np.round(total * np.sin(angles) ** 2)).clip(max=len(counts) - 1)])
