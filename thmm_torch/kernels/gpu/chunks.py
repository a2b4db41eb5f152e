"""Tracks cut into chunks, one for each thread of a fit."""

from math import isqrt
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.tracks import Tracks

_USUAL_CHUNK_ROWS = 32


class Chunks(NamedTuple):
    """Tables of int64 that describe the chunks. Each is sorted longest first, so a block's lanes finish together."""

    every: Tensor  # [chunks, 5] first row, rows, the track's first row, track, link (-1 if the track is uncut)
    linked: Tensor  # [links, 5] the same, for the chunks of cut tracks
    cut_tracks: Tensor  # [cut tracks, 2] first link, links
    in_row_order: Tensor  # [chunks] positions in `every`
    of_track: Tensor  # [tracks] how many each has


_cut: WeakKeyDictionary[Tracks, dict[int, Chunks]] = WeakKeyDictionary()


def chunks_of(tracks: Tracks, chunk_rows: int | None = None) -> Chunks:
    """Cut the tracks into chunks. The cuts depend on the tracks alone, so sums come out the same in any batch."""
    # Linking a track's chunks is serial, so a very long track gets longer chunks.
    chunk_rows = chunk_rows or max(_USUAL_CHUNK_ROWS, isqrt(int(tracks.lengths.max())) // 4)
    known = _cut.setdefault(tracks, {})
    if chunk_rows not in known:
        known[chunk_rows] = _cut_evenly(tracks, chunk_rows)
    return known[chunk_rows]


def _cut_evenly(tracks: Tracks, chunk_rows: int) -> Chunks:
    counts = -(-tracks.lengths // chunk_rows)
    track = np.repeat(np.arange(len(tracks)), counts)
    first_chunk = np.cumsum(counts) - counts
    position = np.arange(len(track)) - first_chunk[track]
    begin, end = (tracks.lengths[track] * k // counts[track] for k in (position, position + 1))
    is_linked = counts[track] > 1
    link = np.where(is_linked, np.cumsum(is_linked) - 1, -1)
    every = np.stack([tracks.starts[track] + begin, end - begin, tracks.starts[track], track, link], 1)
    tables = every, every[is_linked], np.stack([link[first_chunk], counts], 1)[counts > 1]
    longest_first = [table[np.argsort(-table[:, 1], kind="stable")] for table in tables]
    arrays = *longest_first, np.argsort(longest_first[0][:, 0]), counts
    return Chunks(*(torch.from_numpy(table).to(tracks.device, torch.int64) for table in arrays))
