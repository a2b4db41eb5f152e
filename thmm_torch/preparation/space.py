"""The coordinate systems that users name."""

import re
from typing import Any

import numpy as np
import pyproj

from thmm_torch.errors import InputError
from thmm_torch.geometry.space import Plane, Space, lon_and_lat
from thmm_torch.reading.layers import Layer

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


def to_lonlat(points: np.ndarray, crs: Any, option: str) -> np.ndarray:
    """Longitude and latitude on WGS84; infinite where the coordinate system has no such point."""
    try:
        transformer = pyproj.Transformer.from_crs(coordinate_system(crs, option), "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"{option} cannot be turned into longitude and latitude ({error}).") from error
    return np.column_stack(transformer.transform(*lon_and_lat(points)))
