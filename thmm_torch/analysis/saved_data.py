"""`data.npz`: the fitted table and the order of its rows, as plain arrays."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.setup import Setup
from thmm_torch.data.rows import Rows
from thmm_torch.data.timeline import Timeline
from thmm_torch.model.families import Categorical
from thmm_torch.reading.files import file_digest
from thmm_torch.reading.ordering import RowOrder
from thmm_torch.reading.table import Table, read_table
from thmm_torch.reading.writing import atomic_write

_TIMELINE = ("animal", "tick", "sequence")


def save_rows(path: Path, setup: Setup) -> dict[str, Any]:
    """Save the fitted table and its order, and return what `result.json` must hold to read them back."""
    arrays, columns = _pack(_parsed(setup))
    order = setup.rows.order
    timeline = setup.rows.timeline
    arrays |= {"rows": order.rows, "starts": order.starts} | {name: getattr(timeline, name) for name in _TIMELINE}
    with atomic_write(path) as temporary:
        np.savez_compressed(temporary, **arrays)  # type: ignore[arg-type]
    animals = {"names": timeline.names, "column": timeline.column, "step_seconds": timeline.step_seconds}
    described = {"columns": columns, "labels": order.labels, "time": order.time, "timeline": animals}
    return {"sha256": file_digest(path)} | described


def load_arrays(path: Path, described: dict[str, Any], name: str) -> tuple[dict[str, np.ndarray], Table]:
    if file_digest(path) != described["sha256"]:
        raise ValueError(f"{path.name} is not the one that was saved")
    with np.load(path, allow_pickle=False) as saved:
        arrays = dict(saved)
    table = read_table(_unpack(arrays, described["columns"]), {"timezone": "UTC"})
    table.name = name
    return arrays, table


def rows_of(table: Table, arrays: dict[str, np.ndarray], described: dict[str, Any]) -> Rows:
    index = pd.RangeIndex(len(table))
    order = RowOrder(arrays["rows"], arrays["starts"], described["labels"], described["time"], [])
    lengths = np.diff(order.starts)
    tracks_fit = order.starts[0] == 0 and lengths.min() > 0 and lengths.sum() == len(table)
    if not tracks_fit or len(order.labels) != len(lengths) or not np.array_equal(np.sort(order.rows), index):
        raise ValueError("its tracks do not match its rows")
    return Rows(table, order, Timeline(**described["timeline"] | {key: arrays[key] for key in _TIMELINE}), index)


def _parsed(setup: Setup) -> pd.DataFrame:
    """The whole table, with the columns that the model uses as it read them: no later reader has to guess again."""
    table = setup.rows.table
    spec = setup.settings.model
    encoding = setup.model.encoding
    uses = [(name, "label" if isinstance(kind, Categorical) else "number") for name, kind in encoding.families.items()]
    uses += [(spec.known_states, "number")] if spec.known_states else []
    uses += [(spec.threshold.column, "number")] if spec.threshold else []
    uses += [(spec.threshold.error, "number")] if spec.threshold and isinstance(spec.threshold.error, str) else []
    uses += [pair for design in encoding.designs.values() for pair in design.covariates.items()]
    uses += [(spec.threshold.by, "label")] if spec.threshold and spec.threshold.by else []
    uses += [pair for zone in encoding.zones for pair in zone.formula.covariates.of_rows.items()]
    frame = table.frame.copy()
    for name, use in uses:
        column = table.column(name)
        is_numeric = table.is_numeric(name)
        if use == "time":
            frame[column] = pd.DatetimeIndex(table.times(column), tz="UTC")
        elif not (is_numeric and pd.api.types.is_numeric_dtype(table.frame[column])):
            as_read = table.numbers(column) if use == "number" else table.text(column)
            frame[column] = as_read if is_numeric else _as_factor(as_read, table.frame[column])
    return frame


def _as_factor(as_read: np.ndarray, given: pd.Series) -> pd.Categorical:
    """Make a factor of a column. An ordered one keeps its levels' order, with those in use spelt as they were read."""
    if not _is_ordered(given):
        return pd.Categorical(as_read)
    levels = given.cat.categories.to_numpy(object, copy=True)
    is_present = pd.notna(as_read)
    levels[given.cat.codes[is_present]] = as_read[is_present]
    return pd.Categorical(as_read, pd.unique(levels), ordered=True)


def _is_ordered(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)


def _pack(frame: pd.DataFrame) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
    arrays = {}
    columns = []
    for place, name in enumerate(frame.columns):
        series = frame.iloc[:, place]
        column = {"name": name, "kind": "array"}
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            values = series.dt.tz_convert(None).to_numpy()
            column["kind"] = "utc"
        elif series.dtype.kind in "biufMm":
            has_gaps = not isinstance(series.dtype, np.dtype) and series.hasnans
            values = series.to_numpy(float, na_value=np.nan) if has_gaps else series.to_numpy()
        else:
            values, labels = pd.factorize(series.astype(object).map(str, na_action="ignore"))
            column["kind"] = "category" if isinstance(series.dtype, pd.CategoricalDtype) else "text"
            if _is_ordered(series):
                column["order"] = list(dict.fromkeys(map(str, series.cat.categories.astype(object))))
            arrays[f"labels_{place}"] = np.frombuffer(json.dumps(list(labels)).encode(), dtype=np.uint8)
        arrays[f"column_{place}"] = values
        columns.append(column)
    return arrays, columns


def _unpack(arrays: Any, columns: list[dict[str, Any]]) -> pd.DataFrame:
    series = []
    for place, column in enumerate(columns):
        values = arrays[f"column_{place}"]
        if column["kind"] == "utc":
            values = pd.DatetimeIndex(values, tz="UTC")
        elif column["kind"] != "array":
            values = np.array([*json.loads(arrays[f"labels_{place}"].tobytes()), None], dtype=object)[values]
        dtype = "category" if column["kind"] == "category" else None
        if "order" in column:
            dtype = pd.CategoricalDtype(column["order"], ordered=True)
        series.append(pd.Series(values, name=column["name"], dtype=dtype))
    return pd.concat(series, axis=1)
