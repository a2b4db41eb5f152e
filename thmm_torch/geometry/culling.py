"""The first stage of the search for pairs: which pieces could be near which paths, judged by spheres.

Paths are sorted by slab of time, and then by place. Runs of them form groups, and runs of groups form larger ones. Each
piece of a slab is set against its largest groups, and goes on only to the members that it could be near. So the work is
dense blocks of float32, and most pieces are dismissed for hundreds of paths at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

from thmm_torch.geometry.backend import Array, Backend, inner
from thmm_torch.geometry.chains import Chains
from thmm_torch.geometry.paths import Paths

FAR_KM = 1e7  # further than any two places are apart
_FAN_BITS = 4
_FAN = 2**_FAN_BITS  # members of a group; 32 was 15% slower for 10 million reports
_MOST_TOP_GROUPS = 4  # of a slab
_ROUNDING = 2e-6  # of a coordinate, for several operations in float32
_SLACK_KM = 1e-4  # covers rounding, and the bend of an edge that is straight in degrees


class Candidates(NamedTuple):
    """Pairs of a path and a piece. Those of one path are all in one batch."""

    group: Array  # rising; a path is in one group
    path: Array
    piece: Array


class _Level(NamedTuple):
    """Groups, each with the spheres that hold its members: paths, or groups of the level below."""

    member: Array  # [groups * fan]
    centre: Array  # [3, groups, fan]
    radius: Array  # [groups, fan]; far below 0 where a group is not full


class _Entries(NamedTuple):
    """Pieces, each during the times of one slab's paths."""

    piece: Array
    sizes: Array  # [slabs]
    # [entries, 5] a centre; the radius that the source stays within; and one that it is within at some moment of every
    # path, which is `FAR_KM` if it may miss a path altogether.
    spheres: Array


def candidates(chains: Chains, paths: Paths, reach: float | None) -> Iterator[Candidates]:
    """Yield the pieces that may come within `reach` of each path or, with None, that may be its nearest."""
    xp = paths.xp
    if not len(chains) or not len(paths):
        return
    half = xp.take(xp.maximum(-paths.spans[:, 0], paths.spans[:, -1]), paths.shape)
    is_usual = half <= paths.windows.step  # a few long windows must not widen the slabs of the others
    for path in (xp.flatnonzero(is_usual), xp.flatnonzero(~is_usual)):
        if not len(path):
            continue
        slabs = chains.slabs(int(xp.take(half, path).max()))
        slab = xp.searchsorted(slabs.edges, xp.take(paths.time, path), side="right")
        occupied = xp.flatnonzero(xp.take(slabs.sizes, slab) > 0)
        path = xp.take(path, occupied)
        slab = xp.take(slab, occupied)
        order = xp.argsort(slab * len(paths.rank) + xp.take(paths.rank, xp.take(paths.shape, path)))
        path = xp.take(path, order)
        slab = xp.take(slab, order)
        first = _run_starts(xp, slab)
        counts = xp.concatenate([first[1:], xp.full((len(first[:1]),), len(path), "int64")]) - first
        slab = xp.take(slab, first)
        sizes = xp.take(slabs.sizes, slab)
        for some in xp.batches(slab, 8 * xp.batch, counts + sizes):
            own = path[int(first[some.start]) :][: int(counts[some].sum())]
            entry = xp.ranges(xp.take(slabs.first, slab[some]), sizes[some])[1]
            yield from _Tree(chains, paths, own, counts[some], reach).search(xp.take(slabs.piece, entry), sizes[some])


def rivals(paths: Paths, least: Array, reach: Array) -> Array:
    """Return the chord beyond which no source can be a path's nearest, given that one is at most `least` away."""
    if not paths.is_exact:
        return least + _SLACK_KM / 100
    space = paths.windows.space
    return space.longest_rival(least) + 2 * space.sag(reach) + _SLACK_KM


class _Tree:
    """The groups of the paths of a few slabs, given in order with the number in each slab."""

    def __init__(self, chains: Chains, paths: Paths, path: Array, counts: Array, reach: float | None) -> None:
        xp = paths.xp
        self.xp = xp
        self.chains = chains
        self.paths = paths
        self.path = path
        self.counts = counts
        self.reach = reach
        self.shape = xp.take(paths.shape, path)
        place = xp.columns(paths.place, self.shape)
        self.origin = place[:, :1]  # float32 is precise enough only for offsets
        centre = xp.cast(place - self.origin, "float32")
        radius = xp.cast(xp.take(paths.reach, self.shape), "float32") * (1 + _ROUNDING) + _ROUNDING * abs(centre).max()
        self.levels: list[_Level] = []
        self.top_counts = counts
        while not self.levels or int(self.top_counts.max()) > _MOST_TOP_GROUPS:
            if self.levels:
                centre, radius = self._enclosing(self.levels[-1])
            self._add_level(centre, radius)

    def search(self, piece: Array, sizes: Array) -> Iterator[Candidates]:
        """Set pieces, given in order with the number in each slab, against the paths."""
        xp = self.xp
        piece, sizes, spheres = self._entries(piece, sizes)
        slab = xp.repeat(self.top_counts)
        group, entry = xp.ranges(xp.take(sizes.cumsum(0) - sizes, slab), xp.take(sizes, slab))
        for tile, member, kept in _pooled(xp, self._descend(len(self.levels) - 1, spheres, group, entry)):
            yield Candidates(tile, xp.take(self.path, member), xp.take(piece, kept))

    def _add_level(self, centre: Array, radius: Array) -> None:
        xp = self.xp
        counts = self.top_counts
        self.top_counts = (counts + _FAN - 1) >> _FAN_BITS
        slab, number = xp.ranges(xp.zeros_like(counts), self.top_counts)
        stop = xp.take(counts.cumsum(0), slab)[:, None]
        wanted = stop - (xp.take(counts, slab) - _FAN * number)[:, None] + xp.arange(_FAN)
        member = xp.minimum(wanted, stop - 1).reshape(-1)
        radius = xp.take(radius, member).reshape(-1, _FAN) - FAR_KM * xp.cast(wanted >= stop, "float32")
        self.levels.append(_Level(member, xp.select(centre, member).reshape(3, -1, _FAN), radius))

    def _enclosing(self, level: _Level) -> tuple[Array, Array]:
        """Return a sphere round each group."""
        centre = (self.xp.amin(level.centre, 2) + self.xp.amax(level.centre, 2)) / 2
        offset = level.centre - centre[..., None]
        return centre, self.xp.amax(inner(offset, offset) ** 0.5 + level.radius, 1) * (1 + _ROUNDING)

    def _entries(self, piece: Array, sizes: Array) -> _Entries:
        xp = self.xp
        slab = xp.repeat(sizes)
        earliest, last_start, first_end, latest = xp.columns(self._times_of_slabs(), slab)
        start, end = xp.columns(self.chains.periods, piece)
        start = xp.maximum(start, earliest)
        end = xp.minimum(end, latest)
        middle = start + ((end - start) >> 1)
        lines = self.chains.piece_lines(piece, middle)
        centre = lines.origin - self.origin
        stray = xp.take(self.chains.stray, piece)
        outer = stray
        if lines.velocity is not None:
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
        return _Entries(xp.take(piece, there), sizes, xp.take(xp.cast(spheres, "float32"), there))

    def _times_of_slabs(self) -> Array:
        """Return the first and last times at which a path starts, and those at which one ends, as [slabs, 4]."""
        xp = self.xp
        slab = xp.repeat(self.counts)
        time = xp.take(self.paths.time, self.path)
        bounds = []
        for side in (0, -1):
            times = time + xp.take(xp.cast(self.paths.spans[:, side], "int64"), self.shape)
            for sign in (1, -1):
                bounds.append(sign * xp.lower(xp.full((len(self.counts),), 2**63 - 1, "int64"), slab, sign * times))
        return xp.stack(bounds, 1)

    def _descend(self, depth: int, spheres: Array, group: Array, entry: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Go from pairs of a group and an entry down to the paths. Yield their groups, places in order, and entries."""
        xp = self.xp
        for some in xp.batches(group, xp.batch // 2):
            kept = self._could_be_near(self.levels[depth], group[some], xp.columns(spheres, entry[some])[..., None])
            parent = xp.take(group[some], kept >> _FAN_BITS)
            member = xp.take(self.levels[depth].member, (parent << _FAN_BITS) + (kept & (_FAN - 1)))
            kept_entry = xp.take(entry[some], kept >> _FAN_BITS)
            if depth:
                order = xp.argsort(member)
                yield from self._descend(depth - 1, spheres, xp.take(member, order), xp.take(kept_entry, order))
            else:
                yield parent, member, kept_entry

    def _could_be_near(self, level: _Level, group: Array, spheres: Array) -> Array:
        """Set entries' spheres [5, pairs, 1] against their groups' members. Return the flat indices to keep."""
        xp = self.xp
        squares = 0
        for axis in range(3):
            offset = xp.take(level.centre[axis], group)
            offset -= spheres[axis]
            offset *= offset
            offset += squares
            squares = offset
        apart = squares**0.5
        first = int(group[0])
        radius = level.radius[first : int(group[-1]) + 1]
        group = group - first
        if self.reach is None:
            least = xp.lower(xp.full(radius.shape, FAR_KM / 10, "float32"), group, apart + spheres[4])
            limit = rivals(self.paths, least + radius.clip(min=0), radius.clip(min=0)) + radius
        else:
            limit = min(self.reach, FAR_KM / 10) * (1 + _ROUNDING) + radius
        apart -= spheres[3]
        return xp.flatnonzero(apart <= xp.take(limit, group))


def _pooled(xp: Backend, batches: Iterator[tuple[Array, ...]]) -> Iterator[tuple[Array, ...]]:
    """Join small batches, as each operation has a cost of its own."""
    pool: list[tuple[Array, ...]] = []
    for batch in batches:
        pool.append(batch)
        if sum(len(arrays[0]) for arrays in pool) >= xp.batch // 2:
            yield tuple(map(xp.concatenate, zip(*pool, strict=True)))
            pool = []
    if pool:
        yield tuple(map(xp.concatenate, zip(*pool, strict=True)))


def _run_starts(xp: Backend, values: Array) -> Array:
    return xp.flatnonzero(values != xp.concatenate([values[:1] - 1, values[:-1]]))
