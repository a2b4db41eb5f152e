"""The saved form of a fit: `result.json` and `data.npz`. Neither can hold code, and nothing is unpickled."""

import json
import math
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.findings import Estimate, Findings
from thmm_torch.analysis.setup import Rows, Settings, Setup
from thmm_torch.errors import InputError
from thmm_torch.fitting.settings import Compute
from thmm_torch.inference.uncertainty import Covariance
from thmm_torch.model.families import Categorical
from thmm_torch.options import check_flag
from thmm_torch.reading.files import file_digest
from thmm_torch.reading.ordering import RowOrder
from thmm_torch.reading.table import read_table
from thmm_torch.reading.writing import atomic_write

FORMAT = 1
RESULT, DATA = "result.json", "data.npz"
_TABLES = ("thresholds", "optima", "tests", "profile")
_PLAIN = ("penalty_strength", "warnings", "notes", "run")
_ESTIMATES = ("final", "best", "null")


def check_free(folder: Path, overwrite: bool) -> None:
    check_flag("overwrite", overwrite)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. A fit is saved to a folder: choose another name.")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder} cannot be written, as {nearest} is no folder that you may write in.")
    if (folder / RESULT).exists() and not overwrite:
        raise InputError(f"{folder} already holds a result. Choose another folder, or set overwrite to true.")


def save(folder: Path, setup: Setup, findings: Findings, extras: dict[str, pd.DataFrame]) -> None:
    """`result.json` is written last, so a folder that has it is complete."""
    arrays, columns = _pack(_parsed(setup))
    order = setup.rows.order
    with atomic_write(folder / DATA) as temporary:
        np.savez_compressed(temporary, rows=order.rows, starts=order.starts, **arrays)  # type: ignore[arg-type]
    tables = {name: getattr(findings, name) for name in _TABLES} | extras
    document = {
        "format": FORMAT,
        "log_likelihood": findings.final.log_likelihood,
        "null_log_likelihood": findings.null.log_likelihood,
        **{name: _records(table) for name, table in tables.items()},
        **{name: getattr(findings, name) for name in _PLAIN},
        "settings": setup.settings.to_plain(),
        "tables": {name: {c: table[c].dtype.kind for c in table.columns} for name, table in tables.items()},
        "parameters": setup.model.layout.names,
        "estimates": {name: asdict(getattr(findings, name)) for name in _ESTIMATES},
        "covariance": {name: matrix.tolist() for name, matrix in findings.covariance._asdict().items()},
        "data": {"sha256": file_digest(folder / DATA), "columns": columns, "labels": order.labels, "time": order.time},
    }
    with atomic_write(folder / RESULT) as temporary:
        temporary.write_text(json.dumps(document, indent=1, allow_nan=False), encoding="utf-8")


def load(path: Path, compute: Compute) -> tuple[Setup, Findings, dict[str, pd.DataFrame]]:
    folder = path.parent if path.name == RESULT else path
    if not (folder / RESULT).is_file():
        raise InputError(f"{folder} holds no saved fit: it has no {RESULT}. Name the folder that a fit was saved to.")
    try:
        document = json.loads((folder / RESULT).read_text(encoding="utf-8"))
        if document["format"] > FORMAT:
            raise InputError(f"{folder} is in format {document['format']}, from a newer release. Upgrade thmm_torch.")
        if file_digest(folder / DATA) != document["data"]["sha256"]:
            raise ValueError(f"{DATA} is not the one that was saved")
        return _rebuild(folder, document, compute)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, zipfile.BadZipFile) as error:
        reason = f"{RESULT} lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"The fit in {folder} is damaged or cut short ({reason}). Copy it again, or refit.") from None


def _rebuild(folder: Path, document: dict, compute: Compute) -> tuple[Setup, Findings, dict[str, pd.DataFrame]]:
    setup = Setup.of(_saved_rows(folder, document), Settings(**document["settings"]), compute)
    layout = setup.model.layout
    estimates: dict[str, Any] = {name: Estimate(**document["estimates"][name]) for name in _ESTIMATES}
    whole = layout.size, len(layout.groups)
    sizes = [(len(estimate.theta), len(estimate.on)) for estimate in estimates.values()]
    if sizes != [whole, whole, (layout.plain_size, 0)]:
        raise ValueError("its parameters do not match its model")
    tables = {name: _frame(document[name], kinds) for name, kinds in document["tables"].items()}
    matrices = {name: np.array(rows, float).reshape(-1, layout.size) for name, rows in document["covariance"].items()}
    parts: dict[str, Any] = {name: tables.pop(name) for name in _TABLES} | {name: document[name] for name in _PLAIN}
    return setup, Findings(**parts, **estimates, covariance=Covariance(**matrices)), tables


def _saved_rows(folder: Path, document: dict) -> Rows:
    with np.load(folder / DATA, allow_pickle=False) as arrays:
        frame = _unpack(arrays, document["data"]["columns"])
        order = RowOrder(arrays["rows"], arrays["starts"], document["data"]["labels"], document["data"]["time"], [])
    lengths = np.diff(order.starts)
    tracks_fit = order.starts[0] == 0 and lengths.min() > 0 and lengths.sum() == len(frame)
    if not tracks_fit or len(order.labels) != len(lengths) or not np.array_equal(np.sort(order.rows), frame.index):
        raise ValueError("its tracks do not match its rows")
    table = read_table(frame, {"timezone": "UTC"})
    table.name = str(document["run"]["data"])
    return Rows(table, order, frame.index)


def _parsed(setup: Setup) -> pd.DataFrame:
    """The whole table, with the columns that the model uses as it read them: no later reader has to guess again."""
    table, spec, encoding = setup.rows.table, setup.settings.model, setup.model.encoding
    uses = [(name, "label" if isinstance(kind, Categorical) else "number") for name, kind in encoding.families.items()]
    uses += [(spec.known_states, "number")] if spec.known_states else []
    uses += [(spec.threshold.column, "number")] if spec.threshold else []
    uses += [(name, design.kinds[key]) for design in encoding.designs.values() for key, name in design.columns.items()]
    uses += [(spec.threshold.by, "label")] if spec.threshold and spec.threshold.by else []
    frame = table.frame.copy()
    for name, use in uses:
        column, is_numeric = table.column(name), table.is_numeric(name)
        if use == "time":
            frame[column] = pd.DatetimeIndex(table.times(column), tz="UTC")
        elif not (is_numeric and pd.api.types.is_numeric_dtype(table.frame[column])):
            as_read = table.numbers(column) if use == "number" else table.text(column)
            frame[column] = as_read if is_numeric else pd.Categorical(as_read)
    return frame


def _pack(frame: pd.DataFrame) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
    arrays, columns = {}, []
    for place, name in enumerate(frame.columns):
        series, column = frame.iloc[:, place], {"name": name, "kind": "array"}
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            values, column["kind"] = series.dt.tz_convert(None).to_numpy(), "utc"
        elif series.dtype.kind in "biufMm":
            has_gaps = not isinstance(series.dtype, np.dtype) and series.hasnans
            values = series.to_numpy(float, na_value=np.nan) if has_gaps else series.to_numpy()
        else:
            values, labels = pd.factorize(series.astype(object).map(str, na_action="ignore"))
            column["kind"] = "category" if isinstance(series.dtype, pd.CategoricalDtype) else "text"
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
        series.append(
            pd.Series(values, name=column["name"], dtype="category" if column["kind"] == "category" else None)
        )
    return pd.concat(series, axis=1)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has no NaN or infinity: the first is null, the second is text."""

    def plain(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return [{name: plain(value) for name, value in row.items()} for row in table.to_dict("records")]


def _frame(records: list[dict[str, Any]], kinds: dict[str, str]) -> pd.DataFrame:
    types = {"f": float, "i": np.int64, "b": bool}
    frame = pd.DataFrame(records, columns=list(kinds))
    return frame.astype({name: types[kind] for name, kind in kinds.items() if kind in types})
