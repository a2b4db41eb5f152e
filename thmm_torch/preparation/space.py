"""The coordinate systems that users name."""

import re
from typing import Any

import numpy as np
import pyproj

from thmm_torch.errors import InputError
from thmm_torch.geometry.space import Plane, Space, lon_and_lat
from thmm_torch.reading.clocks import first_cells
from thmm_torch.reading.layers import Layer
from thmm_torch.reading.names import letters
from thmm_torch.reading.table import Table

_ZONE_HEADER = re.compile("zon|utm|epsg|srid|crs|fuseau|huso")
_UTM_ZONE = re.compile(r"(EPSG:|UTM ?)?(32[67]|258|269)?(?P<zone>[0-5]?\d|60) ?[C-X]?", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"^(\d+)\.0$")  # an EPSG code from R, whose numbers are doubles


def coordinate_system(crs: Any, option: str) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(_WHOLE_NUMBER.sub(r"\1", str(crs)) if isinstance(crs, float | str) else crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{option} must be a coordinate system such as EPSG:32617, not {crs!r}.") from error


def is_projected(crs: Any, option: str) -> bool:
    return coordinate_system(crs, option).is_projected


def about_overruled_system(layer: Layer, crs: Any, space: Space, option: str) -> list[str]:
    """Warn if the user's coordinate system, or the unit of the plane, is not the one that a layer declares."""
    try:
        declared = pyproj.CRS.from_user_input(layer.crs)
    except pyproj.exceptions.CRSError:
        return []
    said = f"{layer.name} says that its system is {declared.name}"
    if crs is not None and not coordinate_system(crs, option).equals(declared, ignore_axis_order=True):
        return [f"{said}, but {option} was applied in its place. Leave {option} out if the file is right."]
    if isinstance(space, Plane) and declared.is_projected:
        axis = declared.axis_info[0]
        if not np.isclose(axis.unit_conversion_factor, 1000 * space.km_per_unit):
            return [f"{said}, whose unit is the {axis.unit_name}, but units was applied in its place. Check units."]
    return []


def utm_zone_column(table: Table) -> str | None:
    """Find a column that gives each row's UTM zone, as 32, 32N or 32632."""
    for header in table.unrepeated_columns:
        cells = set(first_cells(table, header))
        is_named = _ZONE_HEADER.search(letters(header))
        is_lettered = all(cell[-1].isalpha() and cell[:2].isdecimal() for cell in cells) and len(cells) <= 4
        if cells and all(map(_UTM_ZONE.fullmatch, cells)) and (is_named or is_lettered):
            return header
    return None


def utm_zones(table: Table, header: str) -> set[int]:
    matches = (_UTM_ZONE.fullmatch(cell) for cell in table.coded_text(header)[1] if cell)
    return {int(match["zone"]) for match in matches if match}


def about_utm_zones(zones: set[int], name: str, header: str, crs: Any) -> list[str]:
    """Warn of rows that state another zone than the one in which they are read. Zones of a study area are no UTM's."""
    own = None if crs is None else coordinate_system(crs, "crs").utm_zone
    is_plain = bool(re.search("utm|epsg", letters(header)))
    if own is not None:
        zones = zones | {int(own[:-1])}
    elif crs is not None and "epsg" not in letters(header):  # the column describes other coordinates
        return []
    are_neighbours = len(zones) > 1 and max(zones) - min(zones) < len(zones) <= 3 and (own or min(zones) > 3)
    if len(zones) < 2 or not (is_plain or are_neighbours):
        return []
    return [
        f"{name} was read in one system, but by {header!r} some rows lie in another UTM zone, and so are misplaced by "
        "hundreds of km. Give longitude and latitude, or project all rows to one zone and remove that column."
    ]


def to_lonlat(points: np.ndarray, crs: Any, option: str) -> np.ndarray:
    """Longitude and latitude on WGS84; infinite where the coordinate system has no such point."""
    try:
        transformer = pyproj.Transformer.from_crs(coordinate_system(crs, option), "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"{option} cannot be turned into longitude and latitude ({error}).") from error
    return np.column_stack(transformer.transform(*lon_and_lat(points)))
