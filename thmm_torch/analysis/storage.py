"""The saved form of a fit: `result.json`, `data.npz` and any sources. None can hold code, and nothing is unpickled."""

import json
import math
import os
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis import leftovers, surroundings
from thmm_torch.analysis.findings import Estimate, Findings
from thmm_torch.analysis.fingerprint import fingerprint
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.migrations.fits import migrate
from thmm_torch.analysis.saved_data import load_arrays, rows_of, save_rows
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.rows import Rows
from thmm_torch.data.surroundings import Surroundings
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.inference.uncertainty import Covariance
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.thmm import THMM
from thmm_torch.options import check_flag
from thmm_torch.reading.replacing import current, replacing
from thmm_torch.reading.writing import write_csv

FORMAT = 4
RESULT = "result.json"
DATA = "data.npz"
_TABLES = (
    *("thresholds", "response", "optima", "profile", "smooths", "animal_effects"),
    *("tests", "null_draws", "place_tests", "place_draws", "avoidance"),
)
_BOOTSTRAP = ("bootstrap_limits", "bootstrap_draws")
_PLAIN = (
    "comparison",
    "other_ranges",
    "is_blurred",
    "overdispersion",
    "penalty_strength",
    "warnings",
    "lesser_warnings",
    "notes",
    "run",
)
_ESTIMATES = {"final": "final", "step": "step", "best": "best", "plain": "null"}  # to their keys in the file
_ROUNDING = 1e-8  # a row; far above what another processor or kernel changes


def check_free(folder: Path, overwrite: bool) -> None:
    check_flag("overwrite", overwrite)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. A fit is saved to a folder: choose another name.")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder} cannot be written, as {nearest} is no folder that you may write in.")
    if current(folder / RESULT, RESULT).exists() and not overwrite:
        raise InputError(f"{folder} already holds a result. Choose another folder, or set overwrite to true.")


def is_unfinished(folder: Path) -> bool:
    """Tell whether a fit was saved here, and was stopped in the work that was to follow."""
    return folder.is_dir() and current(folder / RESULT, leftovers.UNFINISHED).exists()


def unfinished_fit(folder: Path, setup: Setup) -> FittedModel | None:
    """Open a fit that `is_unfinished`, if it is of these data, sources and settings."""
    if not is_unfinished(folder):
        return None
    try:
        fit = load(folder, setup.problem.compute)
    except InputError:  # it cannot be gone on with, and is replaced only if that is allowed
        return None
    return fit if _identity(fit.setup) == _identity(setup) else None


def _identity(setup: Setup) -> tuple:
    found = setup.problem.surroundings
    return fingerprint(setup), setup.settings.detection, found and found.scene.sources.fingerprint


def save(folder: Path, fit: FittedModel, tables: Mapping[str, pd.DataFrame | None]) -> None:
    """Replace all that the folder holds of a fit, or nothing. Each of `tables` that has rows becomes a CSV file."""
    with replacing(folder / RESULT) as draft:
        for name, table in tables.items():
            if table is not None and len(table):
                write_csv(table, draft.folder / f"{name}.csv")
        document = _save_arrays_and_describe(draft.folder, fit)
        (draft.folder / RESULT).write_text(json.dumps(document, indent=1, allow_nan=False), encoding="utf-8")
        leftovers.clear(draft, document)
        if (folder / RESULT).exists():
            names = [*(f"{name}.csv" for name in tables), surroundings.SOURCES, surroundings.POSITIONS]
            draft.delete(*(folder / name for name in names))


def _save_arrays_and_describe(folder: Path, fit: FittedModel) -> dict[str, Any]:
    model = fit.model
    findings = fit.findings
    covariance = fit.findings.covariance
    tables = {name: getattr(findings, name) for name in _TABLES}
    tables |= {name: getattr(fit, name) for name in _BOOTSTRAP if getattr(fit, name) is not None}
    return {
        "format": FORMAT,
        "log_likelihood": findings.final.log_likelihood,
        "null_log_likelihood": findings.plain.log_likelihood,
        **{name: _records(table) for name, table in tables.items()},
        **{name: getattr(findings, name) for name in _PLAIN},
        "state_names": fit.state_names,
        "settings": fit.settings.to_plain(),
        # Where order matters it is in a list, since tools may sort a mapping's keys.
        "streams": list(model.emissions),
        "tables": {name: [[c, table[c].dtype.kind] for c in table.columns] for name, table in tables.items()},
        "learned": model.encoding.to_saved(),
        "estimates": {key: getattr(findings, name).by_name(_owner(model, name)) for name, key in _ESTIMATES.items()},
        "covariance": {"parameters": model.layout.by_name(range(model.layout.size))}
        | {"matrix": covariance.matrix.tolist(), "flat": covariance.flat.tolist()},
        "surroundings": surroundings.save(folder, fit.problem.surroundings),
        "data": save_rows(folder / DATA, fit.setup),
    }


def load(path: Path, compute: Compute) -> FittedModel:
    folder = path.parent if path.name == RESULT else path
    path_of = partial(current, folder / RESULT)
    if not path_of(RESULT).is_file():
        raise InputError(f"{folder} holds no saved fit: it has no {RESULT}. Name the folder that a fit was saved to.")
    try:
        document = json.loads(path_of(RESULT).read_text(encoding="utf-8"))
        if document["format"] > FORMAT:
            raise InputError(f"{folder} is in format {document['format']}, from a newer release. Upgrade thmm_torch.")
        arrays, table = load_arrays(path_of(DATA), document["data"], str(document["run"]["data"]))
        document = migrate(document, arrays, table)
        found = surroundings.load(path_of, document["surroundings"])
        fit = _rebuild(rows_of(table, arrays, document["data"]), document, compute, found)
        _check_likelihood(fit)
        return fit
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, zipfile.BadZipFile) as error:
        reason = f"{RESULT} lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"The fit in {folder} is damaged or cut short ({reason}). Copy it again, or refit.") from None


def _owner(model: THMM, estimate: str) -> THMM:
    return model.plain if estimate == "plain" else model


def _rebuild(rows: Rows, document: dict, compute: Compute, found: Surroundings | None) -> FittedModel:
    spec = document["settings"]["model"]
    spec = spec | {"streams": {stream: spec["streams"][stream] for stream in document["streams"]}}
    settings = Settings(**document["settings"] | {"model": spec})
    encoding = Encoding.from_saved(settings.model, rows.table, document["learned"])
    setup = Setup.of(rows, settings, compute, encoding, found)
    model = setup.model
    saved = document["covariance"]
    parts: dict[str, Any] = {name: document[name] for name in _PLAIN}
    for name, key in _ESTIMATES.items():
        parts[name] = Estimate.from_names(_owner(model, name), document["estimates"][key])
    order = np.array(model.layout.from_names(saved["parameters"]))
    matrix, flat = (np.array(saved[name], float).reshape(-1, len(order))[:, order] for name in ("matrix", "flat"))
    tables = {name: _frame(document[name], dict(kinds)) for name, kinds in document["tables"].items()}
    findings = Findings(**parts, **{name: tables[name] for name in _TABLES}, covariance=Covariance(matrix[order], flat))
    fit = FittedModel(setup, findings, tables.get("bootstrap_limits"), tables.get("bootstrap_draws"))
    return fit.with_state_names(document["state_names"]) if document.get("state_names") else fit


def _check_likelihood(fit: FittedModel) -> None:
    """Refuse a fit whose parameters do not give its saved likelihood, as they then no longer mean what they meant."""
    found = float(fit.problem.evaluate(fit.final).log_likelihood)
    saved = fit.findings.final.penalised
    if not math.isclose(found, saved, rel_tol=_ROUNDING, abs_tol=_ROUNDING * fit.row_count):
        raise ValueError(f"its parameters give a log-likelihood of {found:.4f}, not the saved {saved:.4f}")


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Turn a table into JSON's types, with null for NaN and text for infinity."""

    def plain(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return [{name: plain(value) for name, value in row.items()} for row in table.to_dict("records")]


def _frame(records: list[dict[str, Any]], kinds: dict[str, str]) -> pd.DataFrame:
    types = {"f": float, "i": np.int64, "b": bool}
    frame = pd.DataFrame(records, columns=list(kinds))
    return frame.astype({name: types[kind] for name, kind in kinds.items() if kind in types})
