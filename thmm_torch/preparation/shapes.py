"""Points, lines and polygons from GeoJSON and GIS files. This needs the `geo` extra."""

from typing import Any

import numpy as np

from thmm_torch.errors import InputError
from thmm_torch.extras import require
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.fixed import Outline
from thmm_torch.geometry.space import Earth, Space
from thmm_torch.preparation.columns import refuse_beyond
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.space import about_overruled_system, coordinate_system, to_lonlat
from thmm_torch.reading.layers import Layer

MAX_VERTICES = 20_000_000
# An edge this short is within centimetres of its chord.
_EDGE_DEGREES = 0.01
_EDGE_KM = 1.0
_BLANK_SHARE = 0.05  # of the polygons of land; clipping a coastline leaves a few empty
# shapely's type ids
_POLYGON = 3
_FIRST_COLLECTION = 4


class Shapes:
    """Single points, lines and polygons in the coordinates of a space. Edges are straight in those coordinates."""

    def __init__(self, layer: Layer, space: Space, crs: Any, fixes_crs: Any, option: str, ledger: Ledger) -> None:
        """Take a layer apart into valid shapes.

        `crs` is the user's word on the coordinates; `fixes_crs` serves if nothing else explains large ones.
        """
        self.shapely = shapely = require("shapely", "geo")
        self.space = space
        self.name = layer.name
        self._ledger = ledger
        parts, feature = _single(layer.shapes, np.arange(len(layer.shapes)))
        if len(parts) == 0:
            raise InputError(f"{self.name} holds no geometry. Export it again.")
        blank = len(layer.shapes) - len(np.unique(feature))
        ledger.count("land" if option == "land" else "sources", "dropped: no geometry", blank)
        if blank > (_BLANK_SHARE * len(layer.shapes) if option == "land" else 0):
            ledger.warn(
                f"{blank:,} of the {len(layer.shapes):,} features of {self.name} have no geometry, and were left out. "
                "If the file was cut short, copy or export it again."
            )
        with_area = feature[shapely.get_type_id(parts) == _POLYGON]
        if crs is not None:
            system = coordinate_system(crs, f"{option}_crs")
        else:
            system = layer.crs and coordinate_system(layer.crs, f"The system of {self.name}, or else {option}_crs,")
        ledger.warn(*about_overruled_system(layer, crs, space, f"{option}_crs"))
        if isinstance(space, Earth):
            if system is None and fixes_crs is not None and not self._in_degrees(parts):
                system = coordinate_system(fixes_crs, "crs")
            if system is not None and system.is_projected:  # GEOS cuts the edges of valid shapes only
                parts, feature = self._valid(parts, feature)
            parts = self._on_earth(parts, system, f"{option}_crs")
        elif system.is_geographic if system else space.km_per_unit < 1 and self._in_degrees(parts):
            raise InputError(f"{self.name} is in degrees, but the fixes are not placed on the Earth. Set crs for them.")
        parts, feature = self._valid(parts, feature)
        is_polygon = shapely.get_type_id(parts) == _POLYGON
        is_other = ~is_polygon
        self.polygons = parts[is_polygon]
        self.polygon_feature = feature[is_polygon]
        if option == "land":
            slivers = is_other & np.isin(feature, with_area)
            if slivers.any():
                ledger.note(f"{self.name}: {slivers.sum():,} part(s) of polygons have no area, and were left out.")
            is_other &= ~slivers
            self.polygons = self._merged(self.polygons)
            self.polygon_feature = np.zeros(len(self.polygons), dtype=np.int64)
        self.others = parts[is_other]
        self.other_feature = feature[is_other]

    def areas(self) -> Areas | None:
        return Areas.of(self.space, self.polygons, self.polygon_feature) if len(self.polygons) else None

    def outline(self) -> Outline:
        shapely = self.shapely
        rings, polygon = shapely.get_rings(self.polygons, return_index=True)
        lines = np.concatenate([self.others, rings])
        feature = np.append(self.other_feature, self.polygon_feature[polygon])
        longest = _EDGE_DEGREES if isinstance(self.space, Earth) else _EDGE_KM / self.space.km_per_unit
        points, line = shapely.get_coordinates(self._cut_up(lines, longest), return_index=True)
        joined = np.append(np.diff(line) == 0, False)
        if isinstance(self.space, Earth):
            # Where a polygon is cut at the date line or closed over a pole, the cut is no shore.
            on_cut = ((np.abs(points[:, 0]) == 180) | (np.abs(points[:, 1]) == 90)) & (line >= len(self.others))
            joined &= ~(on_cut & np.roll(on_cut, -1))
            kept = ~on_cut | joined | np.roll(joined, 1)
            points = points[kept]
            joined = joined[kept]
            line = line[kept]
        return Outline(points, joined, feature[line])

    def _cut_up(self, shapes: np.ndarray, longest: float) -> np.ndarray:
        """Add vertices until no edge is longer than `longest`."""
        shapely = self.shapely
        size = int(min(shapely.length(shapes).sum() / longest + shapely.get_num_coordinates(shapes).sum(), 1e18))
        remedy = "Clip it to the study's area, and look for a mistyped coordinate."
        refuse_beyond(MAX_VERTICES, size, f"The vertices of {self.name}", remedy)
        return shapely.segmentize(shapes, longest)

    def _in_degrees(self, parts: np.ndarray) -> bool:
        west, south, east, north = self.shapely.total_bounds(parts)
        return bool(west >= -360 and east <= 360.001 and south >= -90.001 and north <= 90.001)

    def _on_earth(self, parts: np.ndarray, system: Any, option: str) -> np.ndarray:
        shapely = self.shapely
        if system is not None and not system.equals("EPSG:4326", ignore_axis_order=True):
            if system.is_projected:  # straight edges bend in degrees
                parts = self._cut_up(parts, 1000 * _EDGE_KM / system.axis_info[0].unit_conversion_factor)
            parts = shapely.transform(parts, lambda points: to_lonlat(points, system, option))
        if not self._in_degrees(parts):
            raise InputError(
                f"{self.name} has coordinates that are no longitude and latitude. Longitude comes first; "
                f"for projected coordinates set {option}, such as EPSG:32617."
            )
        west, _, east, _ = shapely.bounds(parts).T
        for index in np.flatnonzero(east - west > 270):
            parts[index] = self._unwrapped(parts[index])
        return parts

    def _unwrapped(self, shape: Any) -> Any:
        """A shape whose longitudes jump at the date line, with longitudes that run on past it."""
        shapely = self.shapely
        lines: list[np.ndarray] = []
        for ring in shapely.get_rings(shape) if shapely.get_type_id(shape) == _POLYGON else [shape]:
            lon, lat = shapely.get_coordinates(ring).T
            jump = np.diff(lon, prepend=lon[0])
            # An edge of exactly 360 degrees is the side of a map, not a jump.
            lon = lon - 360 * np.cumsum(np.sign(jump) * ((np.abs(jump) > 270) & (np.abs(jump) < 359.999999)))
            if lines:
                lon += 360 * np.round((lines[0][:, 0].mean() - lon.mean()) / 360)
            lines.append(np.column_stack([lon, lat]))
        if shapely.get_type_id(shape) != _POLYGON:
            return shapely.LineString(lines[0])
        if any(abs(line[0, 0] - line[-1, 0]) > 180 for line in lines):
            raise InputError(f"{self.name} has a polygon round a pole. Cut it at the date line, or clip it.")
        return shapely.Polygon(lines[0], lines[1:])

    def _valid(self, parts: np.ndarray, feature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cut rings that cross themselves into valid polygons. What has no area or length becomes lines or points."""
        shapely = self.shapely
        invalid = ~shapely.is_valid(parts)
        is_polygon = shapely.get_type_id(parts) == _POLYGON
        for kind, rows in (("invalid polygon(s)", is_polygon), ("line(s) of no length", ~is_polygon)):
            if count := (invalid & rows).sum():
                self._ledger.note(f"{self.name}: {count:,} {kind} were mended.")
        try:
            parts[invalid] = shapely.make_valid(parts[invalid])
        except shapely.errors.ShapelyError as error:
            raise InputError(f"{self.name} has a shape that cannot be mended ({error}). Repair it in a GIS.") from error
        return _single(parts, feature)

    def _merged(self, polygons: np.ndarray) -> np.ndarray:
        """Join the polygons that touch, since the border between two tiles of land is no shore."""
        shapely = self.shapely
        one, other = shapely.STRtree(polygons).query(polygons, predicate="intersects")
        tangled = np.isin(np.arange(len(polygons)), one[one != other])
        merged = shapely.get_parts(shapely.get_parts(shapely.union_all(polygons[tangled])))
        return np.concatenate([polygons[~tangled], merged[shapely.get_type_id(merged) == _POLYGON]])


def _single(shapes: np.ndarray, feature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take collections apart. Return the parts that are not empty, and the feature of each."""
    shapely = require("shapely", "geo")
    while (shapely.get_type_id(shapes) >= _FIRST_COLLECTION).any():
        shapes, whole = shapely.get_parts(shapes, return_index=True)
        feature = feature[whole]
    filled = ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)
    return shapes[filled], feature[filled]
