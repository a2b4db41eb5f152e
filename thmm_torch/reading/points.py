"""A table's geometry of points as columns of coordinates."""

from typing import Any

import numpy as np
import pandas as pd
import pyproj

from thmm_torch.errors import InputError
from thmm_torch.reading.names import USUAL_NAMES, name_key


def has_columns(frame: pd.DataFrame, *roles: str) -> bool:
    """Whether each role, such as "lon", has a column of a usual name."""
    headers = {name_key(str(header)) for header in frame.columns}
    return all(headers & set(map(name_key, USUAL_NAMES[role])) for role in roles)


def with_points(frame: pd.DataFrame, points: np.ndarray, crs: Any, name: str) -> pd.DataFrame:
    """Add `lon` and `lat`, or `x` and `y` if no coordinate system is known. Columns of those names are kept."""
    if has_columns(frame, "lon", "lat") or (crs is None and has_columns(frame, "x", "y")):
        return frame
    if crs is None:
        return frame.assign(x=points[:, 0], y=points[:, 1])
    try:
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"The points of {name} cannot be placed on the Earth ({error}). Set their system.") from error
    lon, lat = np.where(np.isnan(points.T), np.nan, transformer.transform(*points.T.tolist()))
    return frame.assign(lon=lon, lat=lat)
