"""Data frames in R's .rds and .RData files. This needs the `formats` extra."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.extras import require
from thmm_torch.reading import files
from thmm_torch.reading.options import ReadOptions
from thmm_torch.reading.points import with_points

_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class _Frame(NamedTuple):
    columns: Mapping[str, Any]


class _Points(NamedTuple):
    """The geometry of an `sf` table."""

    coordinates: np.ndarray
    crs: str | None


def read_r_table(path: Path, options: ReadOptions, notes: list[str], max_bytes: int) -> pd.DataFrame:
    rdata = require("rdata", "formats")
    with files.open_bytes(path, options) as stream:
        content = stream.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise InputError(f"{path.name} unpacks to over {max_bytes / 1e9:g} GB, the limit. Save only the table, as CSV.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about classes such as tibble, which add nothing to a table
            objects = _objects(rdata, content, path.stem, options.encoding)
    except Exception as error:  # the library has no error of its own, and a damaged file can raise any
        raise InputError(
            f"{path.name} cannot be read as R data ({type(error).__name__}: {error}). In R, save the table alone, "
            "with saveRDS(as.data.frame(x), ...) or write.csv."
        ) from error
    tables = {str(name): table for name, table in objects.items() if isinstance(table, _Frame)}
    if not tables:
        raise InputError(f"{path.name} holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...).")
    return _as_pandas(tables[files.choose(list(tables), "tables", path, options)], path.name, notes)


def _objects(rdata: Any, content: bytes, name: str, encoding: str | None) -> Mapping[str, Any]:
    """By name: a workspace's data frames, the members of a saved list, or the one saved object."""
    is_workspace = content.startswith(b"RD")
    parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
    # R before 3.5 does not record the encoding.
    convert = rdata.conversion.SimpleConverter(
        _CLASSES, default_encoding=encoding or parsed.extra.encoding or "utf-8"
    ).convert
    if not is_workspace:
        saved = convert(parsed.object)
        return saved if isinstance(saved, Mapping) else {name: saved}
    objects, node = {}, parsed.object
    while node.tag is not None:  # one at a time, since the library fails on some functions and models
        value = node.value[0]
        if value.attributes is not None and "data.frame" in _class_of(value.attributes, convert):
            objects[convert(node.tag)] = convert(value)
        node = node.value[1]
    return objects


def _class_of(attributes: Any, convert: Callable[[Any], Any]) -> list[str]:
    while attributes.tag is not None:
        if convert(attributes.tag) == "class":
            return convert(attributes.value[0]).tolist()
        attributes = attributes.value[1]
    return []


def _as_pandas(table: _Frame, name: str, notes: list[str]) -> pd.DataFrame:
    columns, geometry = {}, None
    for header, values in table.columns.items():
        if isinstance(values, _Points):
            geometry = values
        elif getattr(values, "ndim", 0) == 1:
            columns[str(header)] = _unmasked(values)
        else:
            notes.append(f"{name}: the column {str(header)!r} is a list or a matrix, and was passed over.")
    frame = pd.DataFrame(columns)
    if geometry:
        frame = with_points(frame, geometry.coordinates, geometry.crs, name)
    if frame.empty:
        raise InputError(f"{name} has no rows.")
    return frame


def _unmasked(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray) or values.dtype.kind == "f":
        return _floats(values)
    return values if isinstance(values, pd.Index | pd.Categorical) else np.asarray(values)


def _floats(values: Any) -> np.ndarray:
    """With an ordinary NaN for R's NA, which is a masked integer or a signalling NaN."""
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _elapsed(values: Any, seconds: int) -> pd.TimedeltaIndex:
    """To the microsecond, beyond which a double that counts from 1970 holds noise."""
    return pd.TimedeltaIndex(np.round(_floats(values) * seconds * 1e6).astype("timedelta64[us]"))


def _moments(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """In their own zone, in which a date with no time of day is at midnight."""
    moments = pd.Timestamp(0, unit="s", tz="UTC") + _elapsed(seconds, 1)
    try:
        return moments.tz_convert(ZoneInfo(str(attributes.get("tzone", ["UTC"])[0])))
    except (LookupError, ValueError, OSError):  # R's empty name for the computer's zone
        return moments


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    return pd.Categorical(np.array([None, *attributes["levels"].tolist()], object)[np.ma.filled(codes, 0)])


def _integer64(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """bit64 keeps the bits of an integer in a double. They are labels as a rule, and too long for a float."""
    whole = np.ascontiguousarray(values).view(np.int64)
    return np.where(whole == np.iinfo(np.int64).min, np.array(None), whole.astype(str))


def _points(points: Any, attributes: Mapping[str, Any]) -> _Points:
    crs = attributes.get("crs", {})
    texts = [crs[key][0] for key in ("wkt", "proj4string") if key in crs]
    listed = points.values() if isinstance(points, Mapping) else points
    coordinates = _floats(np.array([np.asarray(point)[:2] for point in listed]).reshape(-1, 2))
    return _Points(coordinates, next((str(text) for text in texts if text), None))


_CLASSES = {
    "data.frame": lambda columns, _: _Frame(columns),
    "factor": _factor,
    "POSIXct": _moments,
    "Date": lambda values, _: pd.Timestamp(0, unit="s") + _elapsed(values, _SECONDS_IN["days"]),
    "difftime": lambda values, attributes: _elapsed(values, _SECONDS_IN[attributes["units"][0]]),
    "integer64": _integer64,
    "sfc_POINT": _points,
}
