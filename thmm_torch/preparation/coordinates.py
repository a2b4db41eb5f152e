"""Coordinates whose sign is a letter."""

import re

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.reading.table import Table

_SIGNS = {"lon": {"e": 1, "east": 1, "w": -1, "west": -1}, "lat": {"n": 1, "north": 1, "s": -1, "south": -1}}
_WITH_LETTER = re.compile(r"([a-z]?)\s*(\d+(?:[.,]\d+)?)\s*°?\s*([a-z]?)")


def holds_hemispheres(table: Table, column: str, axis: str) -> bool:
    labels = [text.lower() for text in table.text(column) if text]
    return 2 * sum(label in _SIGNS[axis] for label in labels) > len(labels)


def signed_degrees(table: Table, column: str, hemisphere: str | None, axis: str) -> np.ndarray:
    """Longitudes or latitudes, negative where their cell or the column `hemisphere` says west or south."""
    try:
        values = table.numbers(column)
    except InputError:
        if (lettered := _with_letters(table, column, axis)) is None:
            raise
        values = lettered
    if hemisphere is None:
        return values
    signs = pd.Series(table.text(hemisphere), dtype=object).str.lower().map(_SIGNS[axis]).to_numpy(dtype=float)
    if (unknown := np.isnan(signs) & (values > 0)).any():
        raise table.error(hemisphere, unknown, "is no hemisphere", f"Write {_letters(axis)}, or remove the row.")
    if (contrary := (signs > 0) & (values < 0)).any():
        remedy = f"Correct the sign or the letter, or remove the column {hemisphere!r}."
        raise table.error(column, contrary, f"is negative, against its hemisphere in {hemisphere!r}", remedy)
    return np.where(signs < 0, -np.abs(values), values)


def _letters(axis: str) -> str:
    return " or ".join(name.upper() for name in _SIGNS[axis] if len(name) == 1)


def _with_letters(table: Table, column: str, axis: str) -> np.ndarray | None:
    """Read cells such as 41.5S or W 73.5. None if there is no such cell."""
    codes, texts = pd.factorize(table.text(column))
    values = np.full(len(texts) + 1, np.nan)
    for index, text in enumerate(texts):
        if match := _WITH_LETTER.fullmatch(text.lower()):
            values[index] = _SIGNS[axis].get(match[1] + match[3], np.nan) * float(match[2].replace(",", "."))
    if np.isnan(values).all() and not any(re.search("[°'\"]", text) for text in texts):
        return None
    if (unreadable := np.isnan(values[codes]) & (codes >= 0)).any():
        remedy = f"Write decimal degrees, either all with {_letters(axis)} or all as plain numbers with their sign."
        raise table.error(column, unreadable, "cannot be read as degrees and a hemisphere", remedy)
    return values[codes]
