"""R's data frames as tables, with what the packages sf, move2, amt and adehabitatLT keep in their attributes."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.reading import mending
from thmm_torch.reading.names import USUAL_NAMES, name_key
from thmm_torch.reading.points import with_points
from thmm_torch.reading.r_values import RValue, as_column, floats, unit_of

_GEOJSON_TYPES = {
    name.upper(): name for name in ("Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon")
}
_AXES_IN_METRES = {name_key(name) for role in ("semi_major", "semi_minor") for name in USUAL_NAMES[role]}


class RTable(NamedTuple):
    frame: pd.DataFrame  # points are among its columns; `attrs["roles"]` names the track and the time, if R does
    shapes: np.ndarray | None  # [rows] of shapely, if some are lines or polygons
    crs: str | None
    notes: list[str]


def as_table(table: RValue, name: str, stated_zone: str | None = None) -> RTable:
    """Read a data frame, or a geometry on its own. `stated_zone` is the user's `read.timezone`."""
    if table.inherits("ltraj"):
        return _from_ltraj(table, name, stated_zone)
    notes: list[str] = []
    members = [("geometry", table)] if table.inherits("sfc") else table.members()
    geometries = {header: column for header, column in members if column.inherits("sfc")}
    active = table.text("sf_column") if table.text("sf_column") in geometries else next(iter(geometries), None)
    frame = _frame([(header, column) for header, column in members if header != active], name, stated_zone, notes)
    frame = _with_track_data(frame, table, stated_zone)
    points = None
    shapes = None
    crs = None
    if active:
        points = _points(geometries[active])
        crs = _crs(geometries[active].attributes.get("crs"))
        shapes = _shapes(geometries[active], name, notes) if points is None else None
        frame = frame.reindex(range(len(geometries[active].values if points is None else points)))
    elif table.inherits("track_xy") and {"x_", "y_"} <= set(frame.columns):
        crs = _crs(table.attributes.get("crs_"))
        points = frame[["x_", "y_"]].to_numpy(float) if crs else None
    if points is not None and len(points):
        frame = with_points(frame, points, crs, name)
    track = table.text("track_id_column")
    time = "t_" if table.inherits("track_xyt") else table.text("time_column")
    named = {"track": track, "time": time}
    roles = {role: header for role, header in named.items() if header in frame.columns}
    if roles:
        frame.attrs["roles"] = roles
    return RTable(frame, shapes, crs, notes)


def _from_ltraj(bursts: RValue, name: str, stated_zone: str | None) -> RTable:
    """Join the bursts of an adehabitatLT track into one table.

    Each burst is a data frame, with its animal and its other columns as attributes.
    """
    notes: list[str] = []
    frames = []
    for burst in bursts.values:
        members = [(header, column) for header, column in burst.members() if header in ("x", "y", "date")]
        members = [(header, column) for header, column in members if header != "date" or column.inherits("POSIXt")]
        if "infolocs" in burst.attributes:
            taken = ("x", "y", "date", "id", "burst")
            members += [member for member in burst.attributes["infolocs"].members() if member[0] not in taken]
        frame = _frame(members, name, stated_zone, notes)
        frames.append(frame.assign(id=burst.text("id"), burst=burst.text("burst")))
    if not frames:
        raise InputError(f"{name} is an ltraj with no bursts.")
    frame = pd.concat(frames, ignore_index=True)
    if crs := _crs(bursts.attributes.get("proj4string")):
        frame = with_points(frame, frame[["x", "y"]].to_numpy(float), crs, name)
    frame.attrs["roles"] = {"track": "id", "segment": "burst"} | ({"time": "date"} if "date" in frame else {})
    return RTable(frame, None, crs, list(dict.fromkeys(notes)))


def _frame(members: list[tuple[str, RValue]], name: str, stated_zone: str | None, notes: list[str]) -> pd.DataFrame:
    columns = []
    units = []
    for header, column in members:
        if (values := as_column(column, stated_zone)) is None:
            notes.append(f"{name}: the column {header!r} is a list or a matrix, and was passed over.")
            continue
        if _is_date_of_unknown_zone(header, column, values):
            notes.append(
                f"{name}: {header!r} records no time zone, and looks like dates at midnight in another. If it is, they "
                "may be a day early: set read.timezone to that zone, or in R convert it with as.Date(format(x))."
            )
        unit = unit_of(column)
        if unit == "km" and name_key(header) in _AXES_IN_METRES:
            values = values * 1000
            unit = "m"
        if unit or (column.inherits("difftime") and not column.inherits("hms") and column.text("units") != "secs"):
            units.append(f"{header} in {unit or 'seconds'}")
        columns.append(pd.Series(values, name=header))
    if units:
        notes.append(f"{name}: columns with a unit are read as numbers: {', '.join(units)}.")
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()


def _is_date_of_unknown_zone(header: str, column: RValue, values: Any) -> bool:
    """Whether a column with no zone looks like dates at local midnight.

    Those fall at one time of day in UTC, or at two with summer time.
    """
    if not column.inherits("POSIXct") or column.text("tzone") or not re.search("date(?!time)", name_key(header)):
        return False
    clock = values.dropna().tz_localize(None)
    times_of_day = (clock - clock.normalize()).unique()
    return clock.has_duplicates and len(times_of_day) <= 2 and times_of_day.max() > pd.Timedelta(0)


def _with_track_data(frame: pd.DataFrame, table: RValue, stated_zone: str | None) -> pd.DataFrame:
    """Add the columns that move2 keeps in a table of its own, being constant within a track, such as the sex."""
    track = table.text("track_id_column")
    if "track_data" not in table.attributes or track not in frame.columns:
        return frame
    tracks = _frame(table.attributes["track_data"].members(), "", stated_zone, [])
    if track not in tracks.columns or not tracks[track].is_unique:
        return frame
    taken = set(map(name_key, frame.columns))
    added = tracks[[header for header in tracks.columns if name_key(header) not in taken]]
    by_row = added.set_axis(tracks[track].astype(str)).reindex(frame[track].astype(str))
    return pd.concat([frame, by_row.reset_index(drop=True)], axis=1)


def _crs(crs: RValue | None) -> str | None:
    """Read a system as sf has written it at any time, as sp does, or as a bare EPSG code."""
    if crs is None:
        return None
    parts = dict(crs.members())
    spellings = [parts[key].values for key in ("wkt", "epsg", "proj4string", "input") if key in parts]
    for values in spellings or [crs.values, crs.texts("projargs")]:
        first = values[0] if values is not None and len(values) else None
        if first is not np.ma.masked and not pd.isna(first) and first:
            return first if isinstance(first, str) else f"EPSG:{int(first)}"
    return None


def _points(geometry: RValue) -> np.ndarray | None:
    """Return [rows, 2] with NaN for an empty point, or None if some feature is no point."""
    if isinstance(geometry.values, np.ndarray):  # from reticulate, which is slow with a list of many
        return floats(geometry.values).reshape(-1, 2)
    if not geometry.inherits("sfc_POINT") and not all(shape.inherits("POINT") for shape in geometry.values):
        return None
    return floats(np.array([point.values[:2] for point in geometry.values])).reshape(-1, 2)


def _shapes(geometry: RValue, name: str, notes: list[str]) -> np.ndarray:
    faults: Counter[str] = Counter()
    shapes = np.empty(len(geometry.values), dtype=object)
    shapes[:] = [mending.shape_of(_as_geojson(shape, name), faults) for shape in geometry.values]
    notes.extend(f"{name}: {count:,} {fault}." for fault, count in faults.items() if count)
    return shapes


def _as_geojson(shape: RValue, name: str) -> dict[str, Any]:
    kind = shape.texts("class")[1]  # as in XY, LINESTRING, sfg
    if kind == "GEOMETRYCOLLECTION":
        return {"type": "GeometryCollection", "geometries": [_as_geojson(part, name) for part in shape.values]}
    if kind not in _GEOJSON_TYPES:
        raise InputError(f"{name} holds a {kind}. In R, make lines or polygons of it with sf::st_cast.")
    return {"type": _GEOJSON_TYPES[kind], "coordinates": _coordinates(shape)}


def _coordinates(part: RValue) -> Any:
    if isinstance(part.values, list):
        return [_coordinates(member) for member in part.values]
    numbers = floats(part.values)
    if size := part.texts("dim"):
        return numbers.reshape(size, order="F")
    return [] if np.isnan(numbers).all() else numbers
