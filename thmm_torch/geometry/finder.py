"""The search for pairs of a part of an animal's path and a leg of a source, for all draws at once.

Paths go in tiles (`tiles.py`), and spheres propose pieces of the sources for each (`culling.py`). A piece's chord then
bounds its distance, and says on which of its legs it can be near. Whatever is measured, such as the closest approach,
is a reduction over the pairs with those.
"""

from collections.abc import Iterator
from typing import NamedTuple

from thmm_torch.geometry.backend import Array, Backend
from thmm_torch.geometry.chains import Chains, Lines
from thmm_torch.geometry.culling import candidates, rivals
from thmm_torch.geometry.pairs import FAR_KM, FOREVER, Pairs
from thmm_torch.geometry.paths import Paths
from thmm_torch.geometry.tiles import Tiles, in_tiles


class _Meetings(NamedTuple):
    """Pieces, each with a part of a tile that it overlaps in time. Every field is [meetings]."""

    tile: Array  # rising
    part: Array
    piece: Array

    def take(self, xp: Backend, which: Array) -> "_Meetings":
        return _Meetings(*(xp.take(values, which) for values in self))


def find_pairs(chains: Chains, paths: Paths, reach: float | None = None) -> Iterator[Pairs]:
    """Yield every pair that comes within `reach` km or, with None, that is its path's nearest; and others with them.

    The batches are dense and of bounded size, and all the pairs of one path are in one. A pair's numbers never depend
    on the other paths, though which of the needless pairs come with it does.
    """
    xp = paths.xp
    chains = chains.on(xp)
    for tiles, piece, sizes in in_tiles(chains, paths):
        for tile, candidate in candidates(chains, paths, tiles, piece, sizes, reach):
            meetings = _overlapping(chains, tiles, tile, candidate)
            for some in xp.batches(meetings.tile, xp.batch // tiles.width):
                yield from _near_legs(chains, paths, tiles, _Meetings(*(values[some] for values in meetings)), reach)


def _overlapping(chains: Chains, tiles: Tiles, tile: Array, piece: Array) -> _Meetings:
    """Set each piece against those parts of its tile that it overlaps in time."""
    xp = chains.xp
    start, end = xp.columns(chains.periods, piece)
    overlaps = (start <= xp.select(tiles.latest[1:], tile)) & (end >= xp.select(tiles.earliest[:-1], tile))
    cell = xp.flatnonzero(overlaps.T)
    last_part = len(overlaps) - 1  # there is one part, or two
    return _Meetings(xp.take(tile, cell >> last_part), cell & last_part, xp.take(piece, cell >> last_part))


def _near_legs(chains: Chains, paths: Paths, tiles: Tiles, meetings: _Meetings, reach: float | None) -> Iterator[Pairs]:
    """Replace each piece with the legs on which it may be near enough to a path of its tile."""
    xp = paths.xp
    first_leg = xp.take(chains.ends.reshape(-1), 2 * meetings.piece)
    chords = _paired(xp, tiles, meetings, first_leg, chains.piece_lines(meetings.piece))
    if chains.most_legs == 1:
        yield chords
        return
    distance = chords.approach().distance + chords.absence
    stray = xp.take(chains.stray, meetings.piece)[:, None]
    if reach is None:
        least = chords.least(xp, distance + stray, FAR_KM)  # some source is at most so far
        radius = rivals(paths, least, xp.take(tiles.reach, meetings.tile)) + stray
    else:
        radius = min(reach, FAR_KM) + stray
    excess = distance - radius
    near = xp.flatnonzero(xp.amin(excess, 1) <= 0)
    meetings = meetings.take(xp, near)

    def times_near() -> Array:
        """Return the first and last times [2, meetings] at which each chord is near any path of its tile."""
        enters, leaves = chords.moments_within(xp, near, xp.take(radius, near))
        since = xp.take(chords.since, near)
        elapsed = xp.cast(xp.take(tiles.time, meetings.tile) - since, "float64")
        never = FOREVER * xp.cast(xp.take(excess, near) > 0, "float64")
        moments = xp.stack([xp.amin(elapsed + enters + never, 1), xp.amax(elapsed + leaves - never, 1)])
        return since[:, 0] + xp.cast(moments, "int64")

    leg, count = chains.legs_during(meetings.piece, times_near)
    for some in xp.batches(meetings.tile, xp.batch // tiles.width, count):
        meeting, own_leg = xp.ranges(leg[some], count[some])
        own = meetings.take(xp, meeting + some.start)
        yield _paired(xp, tiles, own, own_leg, chains.leg_lines(own.piece, own_leg))


def _paired(xp: Backend, tiles: Tiles, meetings: _Meetings, leg: Array, lines: Lines) -> Pairs:
    """Pair a line for each meeting with all the paths of its tile, as [meetings, width]."""
    tile = meetings.tile
    strip = meetings.part * len(tiles) + tile
    time = xp.take(tiles.time, tile)
    start = xp.cast(lines.start[:, None] - time, "float64")
    end = xp.cast(lines.end[:, None] - time, "float64")
    place = xp.take(tiles.place, tile, axis=1)
    velocity = xp.take(tiles.velocity, strip, axis=1)
    source = lines.origin[..., None]
    if lines.velocity is not None:
        source = source - start * lines.velocity[..., None]
    return Pairs(
        path=xp.take(tiles.path, tile),
        tile=(tile - tile[:1])[:, None],
        part=meetings.part[:, None],
        leg=leg[:, None],
        since=lines.start[:, None],
        start=xp.maximum(xp.take(tiles.start, strip), start),
        end=xp.minimum(xp.take(tiles.end, strip), end),
        place=place,
        velocity=velocity,
        offset=source - place,
        drift=-velocity if lines.velocity is None else lines.velocity[..., None] - velocity,
        edge=None if lines.edge is None else lines.edge[..., None],
    )
