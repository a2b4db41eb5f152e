"""A table's geometry of points as columns of coordinates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from thmm_torch.errors import InputError
from thmm_torch.reading.cells import MISSING, parse_numbers
from thmm_torch.reading.names import FROM_GEOMETRY, USUAL_NAMES, name_key

# Columns within about 10 m of the points repeat them. That allows for rounding and for a shift of datum.
_SAME_DEGREES = 1e-4
_SAME_UNITS = 10.0


def usual_column(headers: Iterable[Any], role: str) -> Any:
    """Return the header with the best usual name for a role such as "lon", or None."""
    by_key = {name_key(str(header)): header for header in headers}
    return next((by_key[key] for key in map(name_key, USUAL_NAMES[role]) if key in by_key), None)


def with_points(frame: pd.DataFrame, points: np.ndarray, crs: Any, name: str) -> pd.DataFrame:
    """Add the points as `lon` and `lat`, and as `x` and `y` unless their system is known to be in degrees."""
    if crs is None:
        return _with_pair(frame, ("x", "y"), points, _SAME_UNITS)
    try:
        system = pyproj.CRS.from_user_input(crs)
        if system.is_engineering:  # how a GeoPackage says that it has no system
            return with_points(frame, points, None, name)
        transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"The points of {name} cannot be placed on the Earth ({error}). Set their system.") from error
    degrees = np.where(np.isnan(points), np.nan, np.transpose(transformer.transform(*points.T.tolist())))
    frame = _with_pair(frame, ("lon", "lat"), degrees, _SAME_DEGREES)
    return frame if system.is_geographic else _with_pair(frame, ("x", "y"), points, _SAME_UNITS)


def _with_pair(frame: pd.DataFrame, roles: tuple[str, str], points: np.ndarray, tolerance: float) -> pd.DataFrame:
    """Add the points as a pair of columns, unless the table has a pair that repeats them.

    Columns that differ from the points, as after an edit on a map, do not serve in their place.
    """
    headers = [usual_column(frame.columns, role) for role in roles]
    if headers == [None, None]:
        return frame.assign(**dict(zip(roles, points.T, strict=True)))
    if None not in headers:
        stated = np.column_stack([parse_numbers(frame[header], MISSING, None, None)[0] for header in headers])
        if (np.isnan(points) | (np.abs(stated - points) <= tolerance)).all():
            return frame
    return frame.assign(**{FROM_GEOMETRY + role: values for role, values in zip(roles, points.T, strict=True)})
