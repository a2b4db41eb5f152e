"""Turn a plan's lags into the rows that they move, for a batch of draws at once and on any device."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.inference.shifts import ShiftPlan

# On a CPU, a batch is worked through in pieces whose temporary tensors stay in cache.
_CPU_ROWS_AT_ONCE = 2**16


class Shifter:
    """Moves rows by a plan's lags. Its tensors are over the plan's rows."""

    def __init__(self, plan: ShiftPlan, device: torch.device) -> None:
        self._plan = plan
        self._device = device
        self._rows = self._tensor(plan.rows)
        self._block = self._tensor(plan.block)
        self._position = self._tensor(plan.position)
        self._length = self._tensor(plan.lengths[plan.block])
        self._has_gaps = plan.cycle is not None or plan.together  # some position may have no row to give
        if plan.joined is not None:
            self._track = self._tensor(plan.joined)
            self._track_lengths = self._tensor(np.bincount(plan.joined))
        if self._has_gaps:
            self._index_by_slot()

    def draws(self, lags: np.ndarray) -> Tensor:
        """Turn lags [draws, blocks] into the row whose exposure each row takes, [draws, all rows]."""
        size = self._plan.size
        on_device = self._tensor(lags)
        source = torch.arange(size, device=self._device).repeat(len(lags), 1)
        at_once = max(1, _CPU_ROWS_AT_ONCE // size) if source.is_cpu else len(lags)
        for part, lag in zip(source.split(at_once), on_device.split(at_once), strict=True):
            part.scatter_(1, self._rows.expand(len(lag), -1), self._rows.take(self._moved(lag)))
        return source

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=torch.int64).to(self._device)

    def _moved(self, lags: Tensor) -> Tensor:
        """Which of the plan's rows each reads, as [draws, rows]."""
        unmoved = torch.arange(len(self._rows), device=self._device)
        lag = lags.gather(1, self._block.expand(len(lags), -1))
        if self._plan.joined is None:
            wanted = self._position + lag
            wanted -= self._length * (wanted >= self._length)  # far quicker than a remainder
        else:
            wanted = self._from_one_track(lags[:, :1], unmoved)
        if not self._has_gaps:
            return wanted + (unmoved - self._position)
        return torch.where(lag == 0, unmoved, self._nearest_in_slot(wanted))

    def _from_one_track(self, lag: Tensor, row: Tensor) -> Tensor:
        """A roll along all rows, bent so that each track reads from the one that its middle lands in.

        Tracks differ in both exposure and behaviour, and a plain roll, which straddles two, would blur that.
        """
        track = self._track
        lengths = self._track_lengths
        starts = lengths.cumsum(0) - lengths
        middle = (starts + lengths // 2 + lag) % len(track)  # [draws, tracks]
        other = track[middle]
        first = (middle - lengths // 2 - starts[other]).minimum(lengths[other] - lengths).clamp(min=0)
        # A shorter track is read forwards and backwards.
        there_and_back = 2 * lengths[other][:, track]
        along = (row + (first - starts)[:, track]) % there_and_back
        return starts[other][:, track] + along.minimum(there_and_back - 1 - along)

    def _index_by_slot(self) -> None:
        """Sort rows by piece, slot and position, and find where each row's piece and slot begin and end there."""
        plan = self._plan
        longest = self._plan.lengths.max()
        base = pd.factorize(plan.piece * (plan.slot.max() + 1) + plan.slot)[0].astype(np.int64) * (longest + 1)
        order = np.argsort(base + plan.position, kind="stable")
        keys = (base + plan.position)[order]
        self._base = self._tensor(base)
        self._order = self._tensor(order)
        self._keys = self._tensor(keys)
        self._begin = self._tensor(np.searchsorted(keys, base))
        self._end = self._tensor(np.searchsorted(keys, base + longest))
        by_piece = pd.Series(plan.position).groupby(plan.piece)
        self._first = self._tensor(by_piece.transform("min").to_numpy())
        last = self._tensor(by_piece.transform("max").to_numpy())
        self._span = last - self._first + 1

    def _nearest_in_slot(self, wanted: Tensor) -> Tensor:
        """Find the nearest row at the same time of day. Whole days alone would misplace what wraps round a part day."""
        # An animal that was absent then wraps on its own.
        key = self._base + self._first + (wanted - self._first) % self._span
        after = torch.searchsorted(self._keys, key)
        above = torch.where(after < self._end, after, self._begin)
        below = torch.where(after > self._begin, after, self._end) - 1
        ahead = self._keys.take(above) - key
        behind = key - self._keys.take(below)
        is_above = ahead + self._length * (ahead < 0) <= behind + self._length * (behind < 0)
        return self._order.take(torch.where(is_above, above, below))
