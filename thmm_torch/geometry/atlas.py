"""Quick distances to an outline that is always there, for the many draws of a test.

Near the outline a k-d tree finds the nearest vertex. Further away, where a tree is slow, a grid remembers the nearest
vertices of its nodes, and a place takes the best of four. Nearly all distances are within a metre; a rare one is off by
half an edge, or by about 1% where a third line is nearest only between the nodes.
"""

import numpy as np
from scipy.spatial import KDTree

from thmm_torch.geometry.arrays import dot, foot, least_of_each, length, ranges
from thmm_torch.geometry.nearest import Nearest
from thmm_torch.geometry.space import Space
from thmm_torch.geometry.windows import Windows

# Edges are cut this short, unless that adds too many vertices.
_EDGE_KM = 0.025
_MOST_ADDED = 2_000_000
# The grid's tiles, how far they reach beyond the outline, and how many there may be before the grid is given up.
_TILE_KM = 1.0
_MARGIN_TILES = 150
_MOST_TILES = 4_000_000
# Cells along a tile's side are this many over its distance in tiles. A tile that would need more is left to the tree.
_CELLS_A_DISTANCE = 16
_MOST_CELLS = 32
# A path is split until no place on it could be nearer by more than a metre and a thousandth.
_TOLERANCE_KM = 0.001
_TOLERANCE_SHARE = 0.001


class Atlas:
    """Finds the nearest place on an outline, from a k-d tree near it and a grid further away."""

    def __init__(self, space: Space, knots: np.ndarray, joined: np.ndarray) -> None:
        """Index an outline. `joined` says whether an edge runs from each of the embedded `knots` to the next."""
        self.space = space
        edges = np.diff(knots, axis=0, append=knots[-1:]) * joined[:, None]
        lengths = length(edges)
        cuts = np.ceil(lengths / max(_EDGE_KM, lengths.sum() / _MOST_ADDED)).astype(np.int64).clip(min=1)
        self.knot, cut = ranges(0, cuts)  # each vertex lies on the edge that leaves this knot
        self.ahead = (edges / cuts[:, None])[self.knot]
        self.vertices = knots[self.knot] + cut[:, None] * self.ahead
        self._tree = KDTree(self.vertices, leafsize=32, balanced_tree=False, compact_nodes=False)
        self._grid = _Grid(space, self._tree) if joined.any() else None

    def nearest(self, windows: Windows) -> Nearest:
        """Find each row's nearest place on the outline. Its `feature` is a knot of that edge."""
        animal = windows.embedded[0]
        if windows.middle:
            animal, place, vertex = self._along_paths(windows)
        else:
            _, place, vertex = self._closest(animal)
        return Nearest(self.space.arc(length(place - animal)), place, animal.copy(), self.knot[vertex])

    def _closest(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the squared distance of the outline from each place, its nearest place, and the vertex there."""
        if self._grid is None:
            distance, vertex = self._tree.query(places)
            return distance**2, self.vertices.take(vertex, axis=0), vertex
        vertex, near = self._grid.vertices(places)
        vertex[near] = self._tree.query(places.take(near, axis=0))[1]
        found = self.vertices.take(vertex, axis=0)
        offset = places[near] - found[near]
        sides = (self.ahead[vertex[near]], -self.ahead[vertex[near] - 1])
        ahead, behind = (foot(offset, side)[:, None] * side for side in sides)
        found[near] += np.where((dot(ahead, ahead) > dot(behind, behind))[:, None], ahead, behind)
        return dot(found - places, found - places), found, vertex

    def _along_paths(self, windows: Windows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the animal's place at the closest approach, the outline's, and the vertex there.

        No source lies within the nearest one's distance of either end of a stretch, which bounds how near any can come
        between them. A stretch is split where that bound is least, until it leaves no room for a better place.
        """
        size = len(windows)
        rows = np.arange(len(windows))
        squares, place, vertex = self._closest(self.space.lift(windows.embedded.reshape(-1, 3)))
        part = np.arange(2 * size)
        at_low = squares[: 2 * size]
        at_high = squares[size:]
        low = np.zeros(2 * size)
        high = np.ones(2 * size)
        spans = dot(windows.chord, windows.chord)
        knot = squares.reshape(3, size).argmin(axis=0) * size + rows
        best = squares[knot]
        place = place.take(knot, axis=0)
        vertex = vertex[knot]
        while True:
            span = np.maximum(spans[part] * (high - low) ** 2, 1e-30)
            share = np.clip(0.5 + (at_low - at_high) / (2 * span), 0, 1)
            bound = np.sqrt(np.maximum(at_low + share * (at_high - at_low) - share * (1 - share) * span, 0))
            unsure = np.flatnonzero((1 + _TOLERANCE_SHARE) * bound + _TOLERANCE_KM < np.sqrt(best[part % size]))
            if not len(unsure):
                break
            part = part[unsure]
            low = low[unsure]
            high = high[unsure]
            at_low = at_low[unsure]
            at_high = at_high[unsure]
            middle = low + share[unsure].clip(0.1, 0.9) * (high - low)
            squares, found, of_found = self._closest(self.space.lift(windows.on_chord(part, middle)))
            least = least_of_each(part % size, squares, size)
            least = least[squares[least] < best[part[least] % size]]
            row = part[least] % size
            best[row] = squares[least]
            place[row] = found[least]
            vertex[row] = of_found[least]
            part = np.tile(part, 2)
            low = np.append(low, middle)
            high = np.append(middle, high)
            at_low = np.append(at_low, squares)
            at_high = np.append(squares, at_high)
        targets = np.tile(place, (2, 1))
        feet = self.space.lift(windows.origin + foot(targets - windows.origin, windows.chord)[:, None] * windows.chord)
        nearer = length(feet - targets).reshape(2, size).argmin(axis=0)
        return feet.take(nearer * size + rows, axis=0), place, vertex


class _Grid:
    """Tiles in the space's own coordinates, cut finer the nearer they are, and filled in when first needed."""

    def __init__(self, space: Space, tree: KDTree) -> None:
        self.space = space
        self.tree = tree
        points = space.surface(tree.data)
        low = points.min(axis=0)
        high = points.max(axis=0)
        nudged = (low + high) / 2 - 1e-3 * np.array([[0, 0], [1, 0], [0, 1]])
        centre, *beside = space.embed(nudged)
        self.tile_size = 1e-3 * _TILE_KM / length(np.array(beside) - centre).clip(min=1e-9)
        self.corner = low - _MARGIN_TILES * self.tile_size
        self.shape = np.ceil((high - low) / self.tile_size).astype(np.int64) + 2 * _MARGIN_TILES
        if self.shape.prod() > _MOST_TILES:
            self.shape[:] = 0
        # By tile, with a last one for all places outside: its cells a side (0 for the tree, -1 for unknown).
        self.cells = np.append(np.full(self.shape.prod(), -1, np.int8), np.int8(0))
        self.first_node = np.zeros(len(self.cells), np.int32)
        self.node_vertex = np.empty(0, np.int32)  # -1 for unknown

    def vertices(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a vertex for each place, and the indices of the places that the grid leaves to the tree."""
        x, y = ((self.space.surface(places) - self.corner) / self.tile_size).T
        inside = (x >= 0) & (x < self.shape[0]) & (y >= 0) & (y < self.shape[1])
        tile = np.where(inside, x.astype(np.int64) * self.shape[1] + y.astype(np.int64), -1)
        self._open(np.unique(tile[self.cells[tile] < 0]))
        far = np.flatnonzero(self.cells[tile])
        near = np.flatnonzero(self.cells[tile] == 0)
        tile = tile[far]
        x = x[far]
        y = y[far]
        cells = self.cells[tile].astype(np.int64)
        across, up = ((values - np.floor(values)) * cells for values in (x, y))
        first = self.first_node[tile] + across.astype(np.int64) * (cells + 1) + up.astype(np.int64)
        nodes = np.stack([first, first + 1, first + cells + 1, first + cells + 2])
        if (unknown := self.node_vertex[nodes] < 0).any():
            new, index = np.unique(nodes[unknown], return_index=True)
            of_new = np.broadcast_to(tile, nodes.shape)[unknown][index]
            self._fill(new, of_new)
        candidates = self.node_vertex[nodes]
        offsets = self.tree.data.take(candidates, axis=0) - places.take(far, axis=0)
        vertex = np.zeros(len(places), np.int64)
        vertex[far] = candidates[dot(offsets, offsets).argmin(axis=0), np.arange(len(far))]
        return vertex, near

    def _open(self, tiles: np.ndarray) -> None:
        if len(tiles):
            distance = self.tree.query(self._place(tiles, 0.5))[0] - _TILE_KM / 2
            cells = np.ceil(_CELLS_A_DISTANCE * _TILE_KM / distance.clip(min=1e-3)).astype(np.int64)
            cells[cells > _MOST_CELLS] = 0
            nodes = (cells + 1) ** 2
            self.cells[tiles] = cells
            self.first_node[tiles] = len(self.node_vertex) + np.cumsum(nodes) - nodes
            self.node_vertex = np.append(self.node_vertex, np.full(nodes.sum(), -1, np.int32))

    def _fill(self, nodes: np.ndarray, tiles: np.ndarray) -> None:
        cells = self.cells[tiles].astype(np.int64)
        within_tile = np.column_stack(np.divmod(nodes - self.first_node[tiles], cells + 1)) / cells[:, None]
        self.node_vertex[nodes] = self.tree.query(self._place(tiles, within_tile))[1]

    def _place(self, tiles: np.ndarray, within_tile: np.ndarray | float) -> np.ndarray:
        position = np.column_stack(np.divmod(tiles, self.shape[1])) + within_tile
        return self.space.embed(self.corner + position * self.tile_size)
