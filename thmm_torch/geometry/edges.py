"""The outlines of fixed sources as chains, whose every point is there for as long as its feature is."""

from collections.abc import Callable

import numpy as np

from thmm_torch.geometry.arrays import foot, length
from thmm_torch.geometry.backend import Array
from thmm_torch.geometry.chains import Chains, Knots, Lines, cut_chains
from thmm_torch.geometry.pairs import Approach

_EDGES = 16  # of a usual piece


class Edges(Chains):
    """Fixed outlines as chains of edges."""

    def __init__(self, knots: Knots, used: np.ndarray, periods: np.ndarray) -> None:
        """Make chains of the vertices that are `used`. `periods` [vertices, 2] says when each is there."""
        joined = knots.joined & used
        self._has_edges = bool(joined.any())
        edges = length(np.diff(knots.embedded, axis=0, append=knots.embedded[-1:])) * joined
        usual_piece = _EDGES * np.median(edges[edges > 0]) if edges.any() else 1
        alone = np.flatnonzero(used & ~joined & ~np.roll(joined, 1))
        ends = cut_chains(joined, np.cumsum(edges) // usual_piece, 2 * _EDGES)
        ends = np.concatenate([ends, np.column_stack([alone, alone])])
        super().__init__(knots, ends, periods[ends[:, 0]])

    def off_chord(self, knot: np.ndarray, piece: np.ndarray, offset: np.ndarray) -> np.ndarray:
        chord = self.chord.take(piece, axis=0)
        return offset - foot(offset, chord)[:, None] * chord

    def piece_lines(self, piece: Array) -> Lines:
        xp = self.xp
        start, end = xp.columns(self.periods, piece)
        edge = xp.columns(self.chord, piece) if self._has_edges else None
        return Lines(start, end, xp.columns(self.origin, piece), None, edge)

    def legs_during(self, piece: Array, times: Callable[[], Array]) -> tuple[Array, Array]:
        first, last = self.xp.columns(self.ends, piece)
        return first, (last - first).clip(min=1)

    def leg_lines(self, piece: Array, leg: Array) -> Lines:
        xp = self.xp
        start, end = xp.columns(self.periods, piece)
        origin = xp.columns(self.knots, leg)
        following = xp.minimum(leg + 1, xp.take(self.ends.reshape(-1), 2 * piece + 1))
        return Lines(start, end, origin, None, xp.columns(self.knots, following) - origin)

    def exact_points(self, leg: np.ndarray, time: np.ndarray, approach: Approach) -> np.ndarray:
        points = self.host.points
        if approach.along_edge is None:
            return points[leg]
        return points[leg] + approach.along_edge[:, None] * (points[self.host.following(leg)] - points[leg])
