"""The way in from R. `thmm.R` passes tables as plain lists, which every version of reticulate converts faithfully."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

script = str(Path(__file__).with_name("thmm.R"))

_EPOCH = pd.Timestamp(0, tz="UTC")
_FILLERS = {"logical": False, "character": "", "factor": ""}


def frame_from(columns: list[dict[str, Any]]) -> pd.DataFrame:
    """Each column has a `name`, R's `kind`, its `values`, and the places from 0 of the `missing` ones."""
    return pd.concat([_series_from(**column) for column in columns], axis=1) if columns else pd.DataFrame()


def _series_from(name: str, kind: str, values: Any, missing: Any) -> pd.Series:
    types = {"logical": "boolean", "integer": "Int64", "character": object, "factor": object}
    series = pd.Series(values if isinstance(values, list) else [values], dtype=types.get(kind, float), name=name)
    series.iloc[np.array(missing, dtype=int, ndmin=1)] = None
    if kind == "time":
        return pd.to_datetime((series * 1e6).round(), unit="us", utc=True)
    return series.astype("category") if kind == "factor" else series


def columns_of(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """The inverse of `frame_from`, with the places of the missing values from 1."""
    return [_column_of(str(name), series) for name, series in frame.items()]


def _column_of(name: str, series: pd.Series) -> dict[str, Any]:
    missing = (np.flatnonzero(series.isna()) + 1).tolist()
    if pd.api.types.is_datetime64_any_dtype(series):
        kind, series = "time", (pd.to_datetime(series, utc=True) - _EPOCH).dt.total_seconds()
    elif isinstance(series.dtype, pd.CategoricalDtype):
        kind = "factor"
    elif pd.api.types.infer_dtype(series) == "boolean":
        kind = "logical"
    else:
        kind = "double" if pd.api.types.is_numeric_dtype(series) else "character"
    if kind in _FILLERS:
        values = series.astype(object).where(series.notna(), _FILLERS[kind]).map(bool if kind == "logical" else str)
    else:
        values = series.astype(float)
    return {"name": name, "kind": kind, "values": values.tolist(), "missing": missing}


def unpacked(value: Any) -> dict[str, Any]:
    """What R should make of a value: a "table", "text", a "plain" value, a "function" or a Python "object"."""
    if isinstance(value, pd.DataFrame):
        return {"kind": "table", "columns": columns_of(value)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | Path):
        return {"kind": "text", "value": f"{value}"}
    if isinstance(value, bool | int | float | list | tuple | dict | None):
        return {"kind": "plain", "value": value}
    return {"kind": "function" if callable(value) else "object"}
