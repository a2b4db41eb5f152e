"""Whether land lies between an animal and a source, for the many draws of a test.

A raster holds each cell's clearance from the shore, and a line of sight strides along by that much at a time. Lines
that only graze the shore are left to the polygons, so the raster changes no answer.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from thmm_torch.extras import require
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.backend import Array, Backend
from thmm_torch.geometry.space import Earth, Space

_LAND = -1.0
_SHORE = 0.0  # within `_SHORE_CELLS` of a cell that the outline was seen in
_SHORE_CELLS = 2.5  # the diagonal of a cell, half a cell between samples of the outline, and half a cell to spare
_MOST_CELLS = 1024  # a side
_FINEST_KM = 0.01  # on the Earth; the polygons' own lines of sight stray by 2 m
_WIDEST_KM = 3000
_WIDEST_DEGREES = 60  # of longitude from the centre; a pole is near beyond that
_STRIDES_AT_ONCE = 4
_MOST_STRIDES = 48


@dataclass(frozen=True)
class _View:
    """A square of cells, in the projection that keeps lines of sight straight: the gnomonic, on the Earth."""

    space: Space
    frame: np.ndarray  # [3, 3] east, north and up
    height: float  # of the plane, from the Earth's centre
    corner: tuple[float, float] = (0, 0)
    cell_km: float = 1

    def cells(self, places: Array) -> list[Array]:
        """Return the two coordinates of embedded places [places, 3], in cells."""
        east, north, up = (places[:, 0] * x + places[:, 1] * y + places[:, 2] * z for x, y, z in self.frame.tolist())
        scale = self.height / up.clip(min=1) if isinstance(self.space, Earth) else 1
        return [(along * scale - low) / self.cell_km for along, low in zip((east, north), self.corner, strict=True)]

    def points(self, cells: np.ndarray) -> np.ndarray:
        """Return the points in the space's own coordinates at some cells [cells, 2]."""
        flat = cells * self.cell_km + self.corner
        return self.space.surface(np.column_stack([flat, np.full(len(flat), self.height)]) @ self.frame)


class Sight:
    """Tells whether land blocks lines of sight.

    Its raster covers the first lines that are asked about, which serves for those of other draws.
    """

    def __init__(self, land: Areas) -> None:
        self.land = land
        self._view: _View | None = None
        self._clearance = np.empty((0, 0))  # in cells

    def is_blocked(self, start: Array, end: Array, xp: Backend) -> Array:
        """Mark the shortest paths between embedded places [paths, 3] that meet the land."""
        if self._view is None and len(start):
            self._survey(xp.to_host(start), xp.to_host(end))
        least = xp.full((len(start),), _SHORE, "float32")
        if self._clearance.size:
            clearance = xp.from_host(self._clearance)
            for first in range(0, len(start), xp.batch):
                some = slice(first, first + xp.batch)
                least[some] = self._least_clearance(clearance, start[some], end[some], xp)
        is_blocked = least == _LAND
        unsure = xp.flatnonzero(least == _SHORE)
        is_blocked[unsure] = xp.from_host(self.land.crossed(*(xp.to_host(xp.take(x, unsure)) for x in (start, end))))
        return is_blocked

    def _least_clearance(self, clearance: Array, start: Array, end: Array, xp: Backend) -> Array:
        assert self._view is not None
        side = len(clearance)
        origin, target = (xp.cast(xp.stack(self._view.cells(places)), "float32") for places in (start, end))
        offset = target - origin
        length = (offset[0] * offset[0] + offset[1] * offset[1]) ** 0.5
        # A row each: the origin, the heading, the length, how far the line has been followed, and its least clearance.
        lines = xp.stack([*origin, *(offset / length.clip(min=1e-9)), length, 0 * length, side + 0 * length])
        found = xp.full((len(start),), _SHORE, "float32")
        line = xp.arange(len(start))
        for _ in range(_MOST_STRIDES // _STRIDES_AT_ONCE):
            length, along, least = lines[4:]
            for _ in range(_STRIDES_AT_ONCE):
                x, y = xp.cast((lines[:2] + xp.minimum(along, length) * lines[2:4]).clip(0, side - 1), "int32")
                here = xp.take(clearance.reshape(-1), x * side + y)
                least = xp.minimum(least, here)
                along = along + here.clip(min=1)
            lines[5] = along
            lines[6] = least
            is_done = (along >= length) | (least == _LAND)
            found[line] = least * is_done
            going = xp.flatnonzero(~is_done)
            if not len(going):
                break
            line = xp.take(line, going)
            lines = xp.select(lines, going)
        return found

    def _survey(self, start: np.ndarray, end: np.ndarray) -> None:
        """Make the raster, unless the lines are spread too far for one view."""
        space = self.land.space
        is_earth = isinstance(space, Earth)
        side = int(np.clip(2 * np.sqrt(len(start)), 16, _MOST_CELLS))
        places = np.concatenate([ends[:: len(ends) // 5000 + 1] for ends in (start, end)])
        centre = space.lift(start[:1] + places.mean(axis=0))
        frame = space.frames(centre)[0]
        self._view = _View(space, frame, float(centre[0] @ frame[2]))
        low, high = np.quantile(self._view.cells(places), [0.001, 0.999], axis=1)
        width = max(1.2 * (high - low).max(), side * (_FINEST_KM if is_earth else 1e-6))
        self._view = _View(space, frame, self._view.height, tuple(((low + high - width) / 2).tolist()), width / side)
        grid = self._view.points(np.indices((17, 17)).reshape(2, -1).T * side / 16)
        if is_earth:
            middle = grid[len(grid) // 2, 0]
            grid[:, 0] = middle + (grid[:, 0] - middle + 180) % 360 - 180
            if width > _WIDEST_KM or np.abs(grid[:, 0] - middle).max() > _WIDEST_DEGREES:
                return
        is_open = np.zeros((side, side), bool)
        is_open[1:-1, 1:-1] = True  # nothing is known beyond the rim
        is_open[self._cells_of_outline(grid, side)] = False
        clearance = np.maximum(ndimage.distance_transform_edt(is_open) - _SHORE_CELLS, _SHORE)
        clearance[clearance < 1] = _SHORE
        region, _ = ndimage.label(clearance)
        numbers, first = np.unique(region, return_index=True)
        inside = self.land.containing(self._view.points(np.column_stack(np.divmod(first, side)) + 0.5))[0]
        clearance[np.isin(region, numbers[inside]) & (region > 0)] = _LAND
        self._clearance = clearance.astype(np.float32)

    def _cells_of_outline(self, grid: np.ndarray, side: int) -> tuple[np.ndarray, ...]:
        """Sample the outlines that lie about a grid of points over the view, at most half a cell apart."""
        assert self._view is not None
        shapely = require("shapely", "geo")
        space = self.land.space
        low = grid.min(axis=0)
        high = grid.max(axis=0)
        margin = (high - low) / 20
        outlines = shapely.boundary(self.land.polygons())
        shifts = np.array([[0, 0], [-360, 0], [360, 0]] if isinstance(space, Earth) else [[0, 0]])
        near = [shapely.clip_by_rect(outlines, *(low - margin + shift), *(high + margin + shift)) for shift in shifts]
        km_a_unit = 125 if isinstance(space, Earth) else space.km_per_unit  # a degree at most, as the view stretches it
        samples = shapely.get_coordinates(shapely.segmentize(np.concatenate(near), self._view.cell_km / km_a_unit / 2))
        return tuple(along.clip(0, side - 1).astype(int) for along in self._view.cells(space.embed(samples)))
