"""Paths in tiles: runs of a few that lie close together in place, and in one slab of time.

The search sets a source against a whole tile at once. Its numbers are then looked up once for the tile, and the rest is
arithmetic on dense arrays, which is several times as quick as looking them up for each path.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thmm_torch.geometry.backend import Array, Backend
from thmm_torch.geometry.chains import Chains
from thmm_torch.geometry.pairs import FOREVER
from thmm_torch.geometry.paths import Paths

_WIDEST = 32  # paths in a tile; torch's loops along a row are slow with fewer, and no quicker with more
_SAMPLE = 1000  # knots
_BATCHES_OF_PATHS = 3  # that are tiled at once


class Groups(NamedTuple):
    """Runs of items, cut into groups of one size."""

    member: Array  # [groups, size]; a short group repeats its last
    is_repeat: Array  # [groups, size]
    counts: Array  # [runs] of groups

    @classmethod
    def of(cls, xp: Backend, first: Array, counts: Array, size: int) -> "Groups":
        """Group the runs that have so many items from a `first` one, each [runs]."""
        group_counts = (counts + size - 1) // size
        run, number = xp.ranges(xp.zeros_like(counts), group_counts)
        last = xp.take(first + counts - 1, run)[:, None]
        wanted = (xp.take(first, run) + size * number)[:, None] + xp.arange(size)
        return cls(xp.minimum(wanted, last), wanted > last, group_counts)


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tiles of a few slabs, in order. Part p of tile k is strip `p * tiles + k`."""

    counts: Array  # [slabs] of tiles
    path: Array  # [tiles, width]
    time: Array  # [tiles, width], or [tiles, 1] if the paths of each share one, as on a regular clock
    place: Array  # [3, tiles, width]
    reach: Array  # [tiles, width]
    start: Array  # [strips, width] in nanoseconds after `time`. A path that only fills a short tile never starts.
    end: Array  # [strips, width]
    velocity: Array  # [3, strips, width]
    # [parts + 1, tiles] bounds on the times at which the paths are at each end of their parts
    earliest: Array
    latest: Array

    @classmethod
    def of(cls, paths: Paths, order: Array, groups: Groups) -> "Tiles":
        """Make a tile of each group of positions in an `order` of the paths."""
        xp = paths.xp
        tiles, width = groups.member.shape
        path = xp.take(order, groups.member.reshape(-1))
        shape = xp.take(paths.shape, path)
        time = xp.take(paths.time, path).reshape(tiles, width)
        if (time == time[:, :1]).all():
            time = time[:, :1]
        spans = xp.columns(paths.spans, shape).reshape(-1, tiles, width)
        return cls(
            counts=groups.counts,
            path=path.reshape(tiles, width),
            time=time,
            place=xp.columns(paths.place, shape).reshape(3, tiles, width),
            reach=xp.take(paths.reach, shape).reshape(tiles, width),
            start=(spans[:-1] + FOREVER * xp.cast(groups.is_repeat, "float64")).reshape(-1, width),
            end=spans[1:].reshape(-1, width),
            velocity=xp.columns(paths.velocity.reshape(len(paths.place), -1), shape).reshape(3, -1, width),
            earliest=xp.amin(time, 1) + xp.cast(xp.amin(spans, 2), "int64"),
            latest=xp.amax(time, 1) + xp.cast(xp.amax(spans, 2), "int64"),
        )

    def __len__(self) -> int:
        return len(self.path)

    @property
    def width(self) -> int:
        return self.path.shape[1]


def in_tiles(chains: Chains, paths: Paths) -> Iterator[tuple[Tiles, Array, Array]]:
    """Yield tiles, the pieces of their slabs in order, and how many each slab has. Empty slabs are left out."""
    xp = paths.xp
    if not len(chains) or not len(paths):
        return
    share = _share_among(chains, paths)
    half = xp.maximum(-paths.spans[:, 0], paths.spans[:, -1])
    is_usual = half <= paths.windows.step  # a few long windows must not widen the slabs of the others
    for is_chosen in (is_usual, ~is_usual):
        if not is_chosen.any():
            continue
        slabs = chains.slabs(int((half * is_chosen).max()))
        path = paths.by_place(is_chosen)
        slab_of_path = slabs.at(xp, xp.take(paths.time, path))
        order = xp.take(path, xp.order(slab_of_path))
        in_slab = xp.bincount(slab_of_path, minlength=len(slabs.sizes))
        # A slab with very many paths is taken in several turns, as if it were several.
        most = _BATCHES_OF_PATHS * xp.batch
        slab, turn = xp.ranges(xp.zeros_like(in_slab), (in_slab + most - 1) // most * (slabs.sizes > 0))
        first = xp.take(in_slab.cumsum(0) - in_slab, slab) + most * turn
        counts = (xp.take(in_slab, slab) - most * turn).clip(max=most)
        sizes = xp.take(slabs.sizes, slab)
        for some in xp.batches(xp.arange(len(slab)), most, counts + sizes):
            groups = Groups.of(xp, first[some], counts[some], _width(counts[some], share * sizes[some]))
            entry = xp.ranges(xp.take(slabs.first, slab[some]), sizes[some])[1]
            yield Tiles.of(paths, order, groups), xp.take(slabs.piece, entry), sizes[some]


def _share_among(chains: Chains, paths: Paths) -> float:
    """Estimate the share of the pieces that lie among the paths, and not off to one side."""
    places = paths.windows.embedded[paths.windows.middle]
    knots = chains.host.embedded
    sample = knots[:: len(knots) // _SAMPLE + 1]
    margin = np.ptp(places, axis=0).max() / 20
    return float(((sample >= places.min(axis=0) - margin) & (sample <= places.max(axis=0) + margin)).all(axis=1).mean())


def _width(counts: Array, pieces: Array) -> int:
    """Choose the width for slabs with so many paths, and so many pieces among them.

    A tile pays only if its paths have the same few sources near them, so it takes half the paths that a piece has.
    """
    wanted = int(counts.sum()) / max(2 * float(pieces.sum()), len(counts))
    return 2 ** (int(min(max(wanted, 1), _WIDEST)).bit_length() - 1)
