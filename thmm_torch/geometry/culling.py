"""The first stage of the search for pairs: which pieces could be near which tiles, judged by spheres.

Runs of tiles form groups, and runs of groups form larger ones. Each piece of a slab is set against its largest groups,
and goes on only to the members that it could be near. So the work is dense blocks of float32, and most pieces are
dismissed for hundreds of paths at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

from thmm_torch.geometry.backend import Array, Backend, inner
from thmm_torch.geometry.chains import Chains
from thmm_torch.geometry.pairs import FAR_KM
from thmm_torch.geometry.paths import Paths
from thmm_torch.geometry.tiles import Groups, Tiles

_FAN_BITS = 4
_FAN = 2**_FAN_BITS  # members of a group; 32 was 15% slower for 10 million reports
_MOST_TOP_GROUPS = 4  # of a slab
_FEW_PIECES = 3  # of a slab, on average; culling so few costs more than measuring them
_ROUNDING = 2e-6  # of a coordinate, for several operations in float32
_SLACK_KM = 1e-4  # covers rounding, and the bend of an edge that is straight in degrees


class _Level(NamedTuple):
    """Groups, each with the spheres that hold its members: the paths of a tile, or groups of the level below."""

    centre: Array  # [3, groups, members]
    radius: Array  # [groups, members]; far below 0 where a group of groups is not full
    member: Array | None = None  # [groups * members] if they are groups


def candidates(
    chains: Chains, paths: Paths, tiles: Tiles, piece: Array, sizes: Array, reach: float | None
) -> Iterator[tuple[Array, Array]]:
    """Yield rising tiles, and pieces that may come within `reach` of their paths or, with None, be the nearest.

    The pieces are given slab by slab, with the number in each. Those of one tile are all in one batch.
    """
    xp = paths.xp
    if len(piece) > _FEW_PIECES * len(sizes):
        yield from _Tree(chains, paths, tiles, reach).search(piece, sizes)
        return
    tile, entry = _within_slabs(xp, tiles.counts, sizes)
    yield tile, xp.take(piece, entry)


def rivals(paths: Paths, least: Array, reach: Array) -> Array:
    """Return the chord beyond which no source can be a path's nearest, given that one is at most `least` away."""
    if not paths.is_exact:
        return least + _SLACK_KM / 100
    space = paths.windows.space
    return space.longest_rival(least) + 2 * space.sag(reach) + _SLACK_KM


def _within_slabs(xp: Backend, counts: Array, sizes: Array) -> tuple[Array, Array]:
    """Pair each group with each entry of its slab, given how many of both the slabs have."""
    slab = xp.repeat(counts)
    return xp.ranges(xp.take(sizes.cumsum(0) - sizes, slab), xp.take(sizes, slab))


class _Tree:
    """The groups of some tiles, level by level."""

    def __init__(self, chains: Chains, paths: Paths, tiles: Tiles, reach: float | None) -> None:
        xp = paths.xp
        self.xp = xp
        self.chains = chains
        self.paths = paths
        self.tiles = tiles
        self.reach = reach
        self.origin = tiles.place[:, 0, :1]  # float32 is precise enough only for offsets
        centre = xp.cast(tiles.place - self.origin[..., None], "float32")
        radius = xp.cast(tiles.reach, "float32") * (1 + _ROUNDING) + _ROUNDING * abs(centre).max()
        self.levels = [_Level(centre, radius)]
        self.top_counts = tiles.counts
        while int(self.top_counts.max()) > _MOST_TOP_GROUPS:
            self._add_level()

    def search(self, piece: Array, sizes: Array) -> Iterator[tuple[Array, Array]]:
        """Set pieces, given in order with the number in each slab, against the tiles."""
        xp = self.xp
        piece, sizes, spheres = self._entries(piece, sizes)
        group, entry = _within_slabs(xp, self.top_counts, sizes)
        found = self._descend(len(self.levels) - 1, spheres, group, entry)
        for tile, kept in _pooled(xp, found, xp.batch // self.tiles.width):
            yield tile, xp.take(piece, kept)

    def _add_level(self) -> None:
        """Put a sphere round each of the top groups, and group those."""
        xp = self.xp
        below = self.levels[-1]
        centre = (xp.amin(below.centre, 2) + xp.amax(below.centre, 2)) / 2
        offset = below.centre - centre[..., None]
        radius = xp.amax(inner(offset, offset) ** 0.5 + below.radius, 1) * (1 + _ROUNDING)
        groups = Groups.of(xp, self.top_counts.cumsum(0) - self.top_counts, self.top_counts, _FAN)
        member = groups.member.reshape(-1)
        radius = xp.take(radius, member).reshape(-1, _FAN) - FAR_KM * xp.cast(groups.is_repeat, "float32")
        self.levels.append(_Level(xp.select(centre, member).reshape(3, -1, _FAN), radius, member))
        self.top_counts = groups.counts

    def _entries(self, piece: Array, sizes: Array) -> tuple[Array, Array, Array]:
        """Keep the pieces that are there during their slab's paths. Return them, their numbers, and their spheres.

        A sphere [entries, 5] has a centre; the radius that the source stays within; and one that it is within at some
        moment of every path, which is `FAR_KM` if it may miss a path altogether.
        """
        xp = self.xp
        slab = xp.repeat(sizes)
        earliest, last_start, first_end, latest = xp.columns(self._times_of_slabs(), slab)
        lines = self.chains.piece_lines(piece)
        start = xp.maximum(lines.start, earliest)
        end = xp.minimum(lines.end, latest)
        middle = start + ((end - start) >> 1)
        centre = lines.origin - self.origin
        stray = xp.take(self.chains.stray, piece)
        outer = stray
        if lines.velocity is not None:
            centre = centre + xp.cast(middle - lines.start, "float64") * lines.velocity
            outer = stray + inner(lines.velocity, lines.velocity) ** 0.5 * (end - middle)
        if lines.edge is not None:
            centre = centre + lines.edge / 2
            outer = stray + inner(lines.edge, lines.edge) ** 0.5 / 2
        run_start, run_end = xp.columns(self.chains.run_periods, piece)
        run_stray, run_speed = xp.columns(self.chains.run_limits, piece)
        is_sure = (run_start <= first_end) & (run_end >= last_start)
        sure = run_stray + run_speed * xp.maximum(last_start - middle, middle - first_end).clip(min=0)
        rounding = _ROUNDING * (inner(centre, centre) ** 0.5 + outer + sure)
        spheres = xp.stack([*centre, outer + rounding, sure + rounding + FAR_KM * ~is_sure], 1)
        there = xp.flatnonzero(start <= end)
        sizes = xp.bincount(xp.take(slab, there), minlength=len(sizes))
        return xp.take(piece, there), sizes, xp.take(xp.cast(spheres, "float32"), there)

    def _times_of_slabs(self) -> Array:
        """Bound the first and last times at which a path starts, and those at which one ends, as [slabs, 4]."""
        xp = self.xp
        tiles = self.tiles
        slab = xp.repeat(tiles.counts)

        def least(times: Array) -> Array:
            return xp.lower(xp.full((len(tiles.counts),), 2**63 - 1, "int64"), slab, times)

        bounds = [(least(tiles.earliest[side]), -least(-tiles.latest[side])) for side in (0, -1)]
        return xp.stack([*bounds[0], *bounds[1]], 1)

    def _descend(self, depth: int, spheres: Array, group: Array, entry: Array) -> Iterator[tuple[Array, Array]]:
        """Go from pairs of a group and an entry down to the pairs of a tile and an entry."""
        xp = self.xp
        level = self.levels[depth]
        for some in xp.batches(group, 4 * xp.batch // level.radius.shape[1]):
            excess = self._too_far_by(level, group[some], xp.columns(spheres, entry[some])[..., None])
            if level.member is None:
                kept = xp.flatnonzero(xp.amin(excess, 1) <= 0)
                yield xp.take(group[some], kept), xp.take(entry[some], kept)
                continue
            kept = xp.flatnonzero(excess <= 0)
            pair = kept >> _FAN_BITS
            member = xp.take(level.member, (xp.take(group[some], pair) << _FAN_BITS) + (kept & (_FAN - 1)))
            order = xp.order(member)
            kept_entry = xp.take(entry[some], xp.take(pair, order))
            yield from self._descend(depth - 1, spheres, xp.take(member, order), kept_entry)

    def _too_far_by(self, level: _Level, group: Array, spheres: Array) -> Array:
        """Return the km [pairs, members] by which entries' spheres [5, pairs, 1] are too far from groups' members."""
        xp = self.xp
        offset = xp.take(level.centre, group, axis=1)
        offset -= spheres[:3]
        apart = inner(offset, offset) ** 0.5
        first = int(group[0])
        radius = level.radius[first : int(group[-1]) + 1]
        group = group - first
        if self.reach is None:
            least = xp.lower(xp.full(radius.shape, FAR_KM / 10, "float32"), group, apart + spheres[4])
            limit = rivals(self.paths, least + radius.clip(min=0), radius.clip(min=0)) + radius
        else:
            limit = min(self.reach, FAR_KM / 10) * (1 + _ROUNDING) + radius
        apart -= spheres[3]
        apart -= xp.take(limit, group)
        return apart


def _pooled(xp: Backend, batches: Iterator[tuple[Array, Array]], fewest: int) -> Iterator[tuple[Array, ...]]:
    """Join small batches, as each operation has a cost of its own."""
    pool: list[tuple[Array, Array]] = []
    for batch in batches:
        pool.append(batch)
        if sum(len(arrays[0]) for arrays in pool) >= fewest:
            yield tuple(map(xp.concatenate, zip(*pool, strict=True)))
            pool = []
    if pool:
        yield tuple(map(xp.concatenate, zip(*pool, strict=True)))
