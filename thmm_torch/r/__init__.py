"""The way in from R. `thmm.R` passes tables as plain lists, which every version of reticulate converts faithfully."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.r import prepared
from thmm_torch.reading.layers import Layer
from thmm_torch.reading.r_tables import as_table
from thmm_torch.reading.r_values import ATTRIBUTES, RValue

script = str(Path(__file__).with_name("thmm.R"))
attributes = list(ATTRIBUTES)

_EPOCH = pd.Timestamp(0, tz="UTC")
_TYPES = {"logical": bool, "integer": np.int64, "double": float, "character": object}
_FILLERS = {"logical": False, "character": "", "factor": ""}


def table_from(described: dict[str, Any], fingerprint: str | None) -> dict[str, Any]:
    """Return the `table` that an R data frame stands for, and `notes` on it. `fingerprint` is that of its sources."""
    value = _value_from(**described)
    name = "the sf table" if value.inherits("sf", "sfc") else "the data frame"
    table = as_table(value, name)
    if table.shapes is not None:
        return {"table": Layer(name, table.frame, table.shapes, table.crs, table.notes), "notes": []}
    prepared.restore(table.frame, fingerprint)
    return {"table": table.frame, "notes": table.notes}


def _value_from(kind: str, values: Any, missing: Any, attributes: Any) -> RValue:
    """Build an `RValue` from the plain lists that `thmm.R` sends.

    `kind` is R's typeof, and `missing` has places from 0. reticulate gives a vector of one as a lone value.
    """
    converted: Any = None
    if kind == "list":
        converted = [_value_from(**member) for member in values]
    elif kind in _TYPES:
        converted = np.array(values, dtype=_TYPES[kind], ndmin=1)
        places = np.array(missing, dtype=int, ndmin=1)
        if len(places):
            converted = converted if kind == "character" else np.ma.array(converted)
            converted[places] = None if kind == "character" else np.ma.masked
    return RValue(converted, {name: _value_from(**part) for name, part in dict(attributes).items()})


def columns_of(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Give each column a `name`, a `kind`, its `values`, and the places from 1 of the `missing` ones."""
    return [_column_of(str(name), series) for name, series in frame.items()]


def _column_of(name: str, series: pd.Series) -> dict[str, Any]:
    column: dict[str, Any] = {"name": name, "missing": (np.flatnonzero(series.isna()) + 1).tolist()}
    if pd.api.types.is_datetime64_any_dtype(series):
        kind = "time"
        series = (pd.to_datetime(series, utc=True) - _EPOCH).dt.total_seconds()
    elif pd.api.types.is_timedelta64_dtype(series):
        kind = "duration"
        series = series.dt.total_seconds()
    elif isinstance(series.dtype, pd.CategoricalDtype):
        kind = "factor"
        if series.dtype.ordered:
            column["order"] = [str(level) for level in series.dtype.categories]
    elif pd.api.types.infer_dtype(series) == "boolean":
        kind = "logical"
    else:
        kind = "double" if pd.api.types.is_numeric_dtype(series) else "character"
    if kind in _FILLERS:
        values = series.astype(object).where(series.notna(), _FILLERS[kind]).map(bool if kind == "logical" else str)
    else:
        values = series.astype(float)
    return column | {"kind": kind, "values": values.tolist()}


def unpacked(value: Any) -> dict[str, Any]:
    """Say what R should make of a value, by its `kind`: table, text, plain, function, figure or object."""
    if isinstance(value, pd.DataFrame):
        said = {name: list(value.attrs[name]) for name in ("notes", "warnings") if value.attrs.get(name)}
        table = {"kind": "table", "columns": columns_of(value), "said": said}
        if remembered := prepared.remember(value):
            table["sources"] = {"fingerprint": f"{remembered.sources}", "handle": remembered}
        return table
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | Path):
        return {"kind": "text", "value": f"{value}"}
    if isinstance(value, bool | int | float | list | tuple | dict | None):
        return {"kind": "plain", "value": value}
    if callable(value):
        return {"kind": "function"}
    return {"kind": "figure" if hasattr(value, "savefig") else "object"}
