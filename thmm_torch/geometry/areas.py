"""Polygons: which of them hold a point, and whether a path meets any. Asking needs the `geo` extra."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from thmm_torch.extras import require
from thmm_torch.geometry.arrays import Record, length, ranges
from thmm_torch.geometry.space import Earth, Space

# A geodesic is drawn as straight pieces in degrees; one of 5 km strays by under 2 m at 72 degrees of latitude.
_PIECE_KM = 5.0
_MOST_PIECES = 128
_PATHS_AT_ONCE = 5000
_ONE_AT_A_TIME = Lock()  # GEOS builds the index of a prepared polygon as it is used


@dataclass(frozen=True, eq=False)
class Areas(Record):
    """Polygons that stand for land or for the inside of sources, kept as bytes so that they can be saved."""

    space: Space
    wkb: np.ndarray  # the bytes of a collection of the polygons
    feature: np.ndarray  # of each polygon

    @classmethod
    def of(cls, space: Space, polygons: np.ndarray, feature: np.ndarray) -> "Areas":
        shapely = require("shapely", "geo")
        return cls(space, np.frombuffer(shapely.to_wkb(shapely.geometrycollections(polygons)), np.uint8), feature)

    def polygons(self) -> np.ndarray:
        shapely = require("shapely", "geo")
        return shapely.get_parts(shapely.from_wkb(self.wkb.tobytes()))

    @cached_property
    def _tree(self) -> Any:
        shapely = require("shapely", "geo")
        polygons = self.polygons()
        shapely.prepare(polygons)
        return shapely.STRtree(polygons)

    @cached_property
    def _bounds(self) -> np.ndarray:
        return require("shapely", "geo").total_bounds(self._tree.geometries)

    def containing(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair of a point's index and the feature of a polygon that holds it."""
        shapely = require("shapely", "geo")
        pairs = [np.empty((2, 0), dtype=np.int64)]
        for moved in self._copies(points):
            near = np.flatnonzero(((moved >= self._bounds[:2]) & (moved <= self._bounds[2:])).all(axis=1))
            probe, polygon = self._meeting(shapely.points(moved[near]))
            pairs.append(np.stack([near[probe], self.feature[polygon]]))
        point, feature = np.concatenate(pairs, axis=1)
        return point, feature

    def crossed(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Mark the shortest paths between embedded places [paths, 3] that meet a polygon."""
        shapely = require("shapely", "geo")
        met = np.zeros(len(start), dtype=bool)
        for first in range(0, len(start), _PATHS_AT_ONCE):
            points, path = self._drawn(start[first : first + _PATHS_AT_ONCE], end[first : first + _PATHS_AT_ONCE])
            for moved in self._copies(points):
                near = self._could_meet(moved, path) & ~met[first : first + path[-1] + 1]
                if near.any():
                    lines = shapely.linestrings(moved[near[path]], indices=(near.cumsum() - 1)[path[near[path]]])
                    met[first + np.flatnonzero(near)[self._meeting(lines)[0]]] = True
        return met

    def _could_meet(self, points: np.ndarray, path: np.ndarray) -> np.ndarray:
        """Mark the paths whose box meets that of the polygons, since making a line is the dearest step."""
        starts = np.flatnonzero(np.diff(path, prepend=-1))
        lowest = np.minimum.reduceat(points, starts)
        highest = np.maximum.reduceat(points, starts)
        return np.all((highest >= self._bounds[:2]) & (lowest <= self._bounds[2:]), axis=1)

    def _drawn(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices of lines along the paths, and the path of each."""
        pieces = np.ones(len(start), dtype=np.int64)
        if isinstance(self.space, Earth):
            pieces = np.clip(np.ceil(length(end - start) / _PIECE_KM), 1, _MOST_PIECES).astype(np.int64)
        path, vertex = ranges(0, pieces + 1)
        share = (vertex / pieces[path])[:, None]
        points = self.space.surface(start.take(path, axis=0) + share * (end - start).take(path, axis=0))
        if isinstance(self.space, Earth):  # a path spans at most 180 degrees, so this carries it over the date line
            points[:, 0] += 360 * np.round((points[vertex == 0, 0][path] - points[:, 0]) / 360)
        return points, path

    def _copies(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the points with each turn of longitude that brings some of them to the polygons."""
        west, _, east, _ = self._bounds
        for shift in (0, -360, 360) if isinstance(self.space, Earth) else (0,):
            if len(points) and points[:, 0].max() + shift >= west and points[:, 0].min() + shift <= east:
                yield points + np.array([shift, 0])

    def _meeting(self, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with _ONE_AT_A_TIME:
            probe, polygon = self._tree.query(probes)
            met = require("shapely", "geo").intersects(self._tree.geometries[polygon], probes[probe])
        return probe[met], polygon[met]
