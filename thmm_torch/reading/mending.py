"""Shapes from GeoJSON or WKB, with the faults of real layers mended and counted. This needs the `geo` extra."""

import struct
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from thmm_torch.extras import require

_WKB_TYPES = {1: "Point", 2: "LineString", 3: "Polygon", 17: "Polygon"}  # 17 is a triangle
_WKB_COLLECTIONS = (4, 5, 6, 7, 15, 16)  # 15 and 16 are surfaces made of polygons


def shape_of(geometry: Mapping[str, Any] | None, faults: Counter[str]) -> Any:
    """Build a GeoJSON geometry in two dimensions, even if it has open rings or too few vertices."""
    shapely = require("shapely", "geo")
    if not geometry:
        return None
    kind = geometry["type"]
    if kind == "GeometryCollection":
        return shapely.GeometryCollection([shape_of(part, faults) for part in geometry["geometries"] if part])
    coordinates = geometry["coordinates"]
    if coordinates is None or len(coordinates) == 0:
        return shapely.GeometryCollection()
    if kind in ("MultiPoint", "MultiLineString", "MultiPolygon"):
        parts = [{"type": kind.removeprefix("Multi"), "coordinates": part} for part in coordinates]
        return shapely.GeometryCollection([shape_of(part, faults) for part in parts])
    if kind == "Point":
        vertices = _vertices([coordinates], faults)
        return shapely.points(vertices[0]) if len(vertices) else shapely.Point()
    if kind == "LineString":
        return _line(_vertices(coordinates, faults))
    if kind != "Polygon":
        raise ValueError(f"{kind!r} is no type of geometry")
    shell, *holes = (_vertices(ring, faults) for ring in coordinates)
    if len(shell) == 0:
        return shapely.Polygon()
    faults["open ring(s) were closed"] += int(len(shell) > 2 and (shell[0] != shell[-1]).any())
    # GEOS wants four vertices, even in a ring that has no area.
    rings = [np.vstack([ring, *[ring[:1]] * (4 - len(ring))]) for ring in (shell, *holes) if len(ring)]
    return shapely.Polygon(rings[0], rings[1:])


def shapes_from_wkb(blobs: np.ndarray, faults: Counter[str]) -> np.ndarray:
    """Build shapes from WKB.

    GEOS refuses a whole feature for one open ring or one line of a single vertex, so those are taken apart here.
    """
    shapely = require("shapely", "geo")
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkb(blobs, on_invalid="ignore")
    for index in np.flatnonzero(shapely.is_missing(shapes)):
        if blobs[index] is not None:
            shapes[index] = shape_of(_parse_wkb(blobs[index], 0)[0], faults)
    return shapes


def flat_and_finite(shapes: np.ndarray, faults: Counter[str]) -> np.ndarray:
    """Take Z and M values off the shapes, and leave out the vertices that are not numbers."""
    shapely = require("shapely", "geo")
    shapes = shapes.copy()
    vertices, feature = shapely.get_coordinates(shapes, return_index=True)
    for index in np.unique(feature[~np.isfinite(vertices).all(axis=1)]):
        shapes[index] = shape_of(shapely.geometry.mapping(shapes[index]), faults)
    return shapely.force_2d(shapes)


def _line(vertices: np.ndarray) -> Any:
    shapely = require("shapely", "geo")
    return shapely.LineString(np.repeat(vertices, 2, axis=0) if len(vertices) == 1 else vertices)


def _vertices(positions: Any, faults: Counter[str]) -> np.ndarray:
    """Return the finite positions as [vertices, 2]."""
    vertices = np.array([(position[0], position[1]) for position in positions], dtype=float).reshape(-1, 2)
    finite = np.isfinite(vertices).all(axis=1)
    if not finite.all():
        faults["vertices that are not numbers were left out"] += int((~finite).sum())
    return vertices[finite]


def _parse_wkb(blob: bytes, at: int) -> tuple[dict[str, Any], int]:
    """Return the two-dimensional geometry that begins at an offset as GeoJSON, and the offset of its end."""
    order = "<" if blob[at] else ">"
    code, count = struct.unpack_from(f"{order}II", blob, at + 1)
    if code == 1:
        return {"type": "Point", "coordinates": struct.unpack_from(f"{order}dd", blob, at + 5)}, at + 21
    if code in _WKB_COLLECTIONS:
        parts = []
        at += 9
        for _ in range(count):
            part, at = _parse_wkb(blob, at)
            parts.append(part)
        return {"type": "GeometryCollection", "geometries": parts}, at
    if code not in _WKB_TYPES:
        raise ValueError(f"WKB type {code} is not supported")
    is_line = code == 2
    rings = []
    at += 5 if is_line else 9
    for _ in range(1 if is_line else count):
        (size,) = struct.unpack_from(f"{order}I", blob, at)
        rings.append(np.frombuffer(blob, f"{order}f8", 2 * size, at + 4).reshape(-1, 2))
        at += 4 + 16 * size
    return {"type": _WKB_TYPES[code], "coordinates": rings[0] if is_line else rings}, at
