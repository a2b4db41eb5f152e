"""How rows group into tracks, and the padded, masked view of them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# Tracks share a bucket if their lengths are within this ratio, which bounds the padding.
_BUCKET_RATIO = 1.5


class Bucket(NamedTuple):
    """Tracks of similar length, padded to the longest of them."""

    tracks: Tensor  # [tracks] which tracks these are
    rows: Tensor  # [tracks, length] flat row of each cell; padding repeats the track's last row
    mask: Tensor  # [tracks, length] False on padding


@dataclass(frozen=True, eq=False)
class Tracks:
    """Track k holds the flat rows `starts[k]` to `starts[k + 1] - 1`."""

    starts: np.ndarray  # [tracks + 1] int64, on the host so that reading it never waits for a device
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    @classmethod
    def of_lengths(cls, lengths: list[int] | np.ndarray) -> "Tracks":
        return cls(np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def to(self, device: torch.device) -> "Tracks":
        return self if device == self.device else Tracks(self.starts, device)

    @property
    def rows(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def track_of_row(self) -> Tensor:
        """The track of each row, as [rows]."""
        return torch.from_numpy(np.repeat(np.arange(len(self)), self.lengths)).to(self.device)

    @cached_property
    def is_first(self) -> Tensor:
        """Mark each track's first row, as [rows]."""
        first = np.zeros(self.rows, dtype=bool)
        first[self.starts[:-1]] = True
        return torch.from_numpy(first).to(self.device)

    @cached_property
    def buckets(self) -> list[Bucket]:
        size_class = np.ceil(np.log(self.lengths) / np.log(_BUCKET_RATIO))
        buckets = []
        for value in np.unique(size_class):
            tracks = np.flatnonzero(size_class == value)
            lengths = self.lengths[tracks, None]
            position = np.arange(lengths.max())
            rows = self.starts[tracks, None] + np.minimum(position, lengths - 1)
            buckets.append(Bucket(*(torch.from_numpy(a).to(self.device) for a in (tracks, rows, position < lengths))))
        return buckets
