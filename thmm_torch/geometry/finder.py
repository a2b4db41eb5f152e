"""The search for pairs of a part of an animal's path and a leg of a source, for all draws at once.

Spheres propose pieces of the sources (`culling.py`). A piece's chord then bounds its distance, and says on which of
its legs it can be near. Whatever is measured, such as the closest approach, is a reduction over the pairs with those.
"""

from collections.abc import Iterator

from thmm_torch.geometry.backend import Array
from thmm_torch.geometry.chains import Chains, Lines
from thmm_torch.geometry.culling import FAR_KM, candidates, rivals
from thmm_torch.geometry.pairs import Pairs
from thmm_torch.geometry.paths import Paths


def find_pairs(chains: Chains, paths: Paths, reach: float | None = None) -> Iterator[Pairs]:
    """Yield every pair that comes within `reach` km or, with None, that is its path's nearest; and a few that do not.

    The batches are of bounded size, and all the pairs of one path are in one. A pair's numbers never depend on the
    other paths, though which of the needless pairs come with it may.
    """
    xp = paths.xp
    chains = chains.on(xp)
    least = xp.full((len(paths) if reach is None else 0,), FAR_KM)  # some source is at most so far from each path
    for group, chords in find_chords(chains, paths, reach):
        distance = chords.approach().distance + 10 * FAR_KM * (chords.start > chords.end)  # [parts, candidates]
        stray = xp.take(chains.stray, chords.leg)
        if reach is None:
            xp.lower(least, chords.path, xp.amin(distance, 0) + stray)
            own_reach = xp.take(paths.reach, xp.take(paths.shape, chords.path))
            radius = rivals(paths, xp.take(least, chords.path), own_reach) + stray
        else:
            radius = min(reach, FAR_KM) + stray
        near = xp.flatnonzero((distance <= radius).T)
        candidate = near >> (paths.windows.parts - 1)  # there is one part, or two
        chords = _flattened(paths, chords, candidate, near & (paths.windows.parts - 1))
        yield from _with_legs(chains, paths, chords, xp.take(radius, candidate), xp.take(group, candidate))


def find_chords(chains: Chains, paths: Paths, reach: float | None) -> Iterator[tuple[Array, Pairs]]:
    """Yield the first stage's candidates, by their rising groups, as pairs [parts, candidates] with pieces' chords.

    `leg` holds the piece, and a part that misses the piece in time ends before it starts.
    """
    xp = paths.xp
    chains = chains.on(xp)
    for group, path, piece in candidates(chains, paths, reach):
        for some in xp.batches(group, xp.batch):
            yield group[some], _with_chords(chains, paths, path[some], piece[some])


def _with_chords(chains: Chains, paths: Paths, path: Array, piece: Array) -> Pairs:
    xp = paths.xp
    shape = xp.take(paths.shape, path)
    time = xp.take(paths.time, path)
    spans = xp.columns(paths.spans, shape)
    period = xp.cast(xp.columns(chains.periods, piece) - time, "float64")
    velocity = xp.columns(paths.velocity.reshape(len(paths.place), -1), shape).reshape(-1, 3, len(path)).swapaxes(0, 1)
    lines = Lines(*(None if vectors is None else vectors[:, None] for vectors in chains.piece_lines(piece, time)))
    return Pairs(
        path,
        None,
        piece,
        xp.maximum(spans[:-1], period[0]),
        xp.minimum(spans[1:], period[1]),
        lines.origin - xp.columns(paths.place, shape)[:, None],
        -velocity if lines.velocity is None else lines.velocity - velocity,
        lines.edge,
    )


def _flattened(paths: Paths, chords: Pairs, candidate: Array, part: Array) -> Pairs:
    """Take some parts of some candidates from the result of `find_chords`."""
    xp = paths.xp
    cell = part * len(chords.path) + candidate
    return Pairs(
        xp.take(chords.path, candidate),
        part,
        xp.take(chords.leg, candidate),
        xp.take(chords.start.reshape(-1), cell),
        xp.take(chords.end.reshape(-1), cell),
        xp.select(chords.offset[:, 0], candidate),
        xp.stack([xp.take(axis.reshape(-1), cell) for axis in chords.drift]),
        None if chords.edge is None else xp.select(chords.edge[:, 0], candidate),
    )


def _with_legs(chains: Chains, paths: Paths, chords: Pairs, radius: Array, group: Array) -> Iterator[Pairs]:
    """Replace each chord with the legs of its piece on which it is within its radius."""
    xp = paths.xp
    if chains.most_legs == 1:
        yield chords._replace(leg=xp.take(chains.ends.reshape(-1), 2 * chords.leg))
        return
    time = xp.take(paths.time, chords.path)
    first, count = chains.legs_within(chords, radius, time)
    for some in xp.batches(group, 2 * xp.batch, count):
        chord, leg = xp.ranges(first[some], count[some])
        chord += some.start
        path = xp.take(chords.path, chord)
        part = xp.take(chords.part, chord)
        start = xp.take(chords.start, chord)
        end = xp.take(chords.end, chord)
        lines, period = chains.leg_lines(xp.take(chords.leg, chord), leg, xp.take(time, chord))
        if period is not None:
            start = xp.maximum(start, period[0])
            end = xp.minimum(end, period[1])
        shape = xp.take(paths.shape, path)
        velocity = paths.velocity_of(shape, part)
        drift = -velocity if lines.velocity is None else lines.velocity - velocity
        yield Pairs(path, part, leg, start, end, lines.origin - xp.columns(paths.place, shape), drift, lines.edge)
