"""Tables of a sweep, with a column for each option that it varied."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.reading.writing import atomic_write

SWEPT = "swept.json"


def write_swept(folder: Path, values: Mapping[str, Any]) -> None:
    """Record a job's values of the options that its sweep varies."""
    with atomic_write(folder / SWEPT) as temporary:
        temporary.write_text(json.dumps(values, indent=1), encoding="utf-8")


def read_swept(folder: Path) -> dict[str, Any]:
    """Give a job's values, with lists and mappings as text. A job that was in no sweep has none."""
    if not (folder / SWEPT).is_file():
        return {}
    try:
        values = dict(json.loads((folder / SWEPT).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        raise InputError(f"{folder / SWEPT} is damaged. Run the sweep again, which redoes no finished work.") from None
    return {key: _as_cell(value) for key, value in values.items()}


def _as_cell(value: Any) -> Any:
    return value if isinstance(value, str | int | float) else json.dumps(value, separators=(",", ":"))


def merged(tables: Mapping[str, pd.DataFrame], sweep: Path, job_column: str) -> pd.DataFrame:
    """Stack the tables of a sweep's jobs, which are given by folder. The swept options lead, and the folder is last.

    An option that has the name of one of the tables' own columns gets the prefix `swept.`.
    """
    own = pd.concat(tables.values(), ignore_index=True)
    jobs = [job for job, table in tables.items() for _ in range(len(table))]
    values = {job: read_swept(sweep / job) for job in tables}
    swept = pd.DataFrame([values[job] for job in jobs], index=own.index, dtype=object)
    swept = swept.rename(columns={key: f"swept.{key}" for key in swept if key in own})
    return pd.concat([swept, own, pd.Series(jobs, name=job_column)], axis=1)


def naming_columns(table: pd.DataFrame, first_own: str, job_column: str) -> list[str]:
    """List the columns of a merged table that tell its jobs apart: the swept options, and the folder if need be."""
    swept = list(table.columns[: table.columns.get_loc(first_own)])
    is_enough = swept and len(table[swept].drop_duplicates()) == table[job_column].nunique()
    return swept if is_enough else [*swept, job_column]
