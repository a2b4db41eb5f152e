"""What is known of each fixed feature and each report besides its place: a name, a speed, a length, a type."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.geometry.arrays import Record

Labels = dict[str, pd.Categorical]  # columns of equal length, whose levels are floats or text
_ROWS_A_RUN = 8  # a run's start takes up to so many times the room of a code


@dataclass(frozen=True, eq=False)
class Attribute(Record):
    """One column, held as codes. What seldom changes, as a vessel's length, is held once for each run of features."""

    levels: np.ndarray | list[str]  # numbers, or text
    codes: np.ndarray  # [runs]: an index into `levels`, or -1 where the value is unknown
    starts: np.ndarray | None = None  # [runs]: the first feature of each; None if each feature is a run

    @classmethod
    def of(cls, column: pd.Categorical, in_runs: bool = True) -> "Attribute":
        levels = column.categories.to_numpy() if holds_numbers(column) else column.categories.tolist()
        codes = np.asarray(column.codes)
        if in_runs:
            changes = codes[1:] != codes[:-1]
            if _ROWS_A_RUN * (np.count_nonzero(changes) + 1) < len(codes):
                starts = np.append(0, np.flatnonzero(changes) + 1)
                return cls(levels, codes[starts], starts)
        return cls(levels, codes)

    @property
    def is_text(self) -> bool:
        return isinstance(self.levels, list) and bool(self.levels)

    def at(self, feature: np.ndarray, as_text: bool) -> np.ndarray:
        """Return the values of some features: floats with NaN, or text with None."""
        run = feature if self.starts is None else np.searchsorted(self.starts, feature, side="right") - 1
        if not as_text:
            return np.append(self.levels, np.nan)[self.codes[run]]
        levels = self.levels if isinstance(self.levels, list) else spelled(self.levels)
        return np.array([*levels, None], dtype=object)[self.codes[run]]


def holds_numbers(column: pd.Categorical) -> bool:
    return column.categories.dtype.kind == "f"


def spelled(numbers: Any) -> list[str]:
    return [np.format_float_positional(number, trim="-") for number in numbers]


def as_labels(values: np.ndarray) -> pd.Categorical:
    codes, levels = pd.factorize(values)
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=values.dtype))


def unknown_labels(size: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.full(size, -1, np.int8), pd.Index([], dtype=float))


def recoded(codes: np.ndarray, values: np.ndarray) -> pd.Categorical:
    """Make a column from codes and the value of each code. Values may repeat or be missing, and -1 is missing."""
    levels = as_labels(values)
    new_codes = np.append(levels.codes, np.int8(-1))
    return pd.Categorical.from_codes(new_codes[codes], dtype=levels.dtype, validate=False)


def join_columns(columns: Sequence[pd.Categorical], as_text: bool = False) -> pd.Categorical:
    """Put columns end to end. The result is of numbers only if every column that has values is."""
    as_text = as_text or any(len(column.categories) and not holds_numbers(column) for column in columns)
    values = [
        np.array(spelled(column.categories), dtype=object)
        if as_text and holds_numbers(column)
        else column.categories.to_numpy(object if as_text else float)
        for column in columns
    ]
    levels = as_labels(np.concatenate(values))
    new_codes = np.split(levels.codes, np.cumsum([len(part) for part in values[:-1]], dtype=int))
    codes = [np.append(new, np.int8(-1))[column.codes] for new, column in zip(new_codes, columns, strict=True)]
    return pd.Categorical.from_codes(np.concatenate(codes), dtype=levels.dtype, validate=False)


def join_labels(parts: Sequence[Labels]) -> Labels:
    """Put tables end to end. A column that one of them lacks is missing there."""
    sizes = [len(next(iter(part.values()), ())) for part in parts]
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        columns = [part[name] if name in part else unknown_labels(n) for part, n in zip(parts, sizes, strict=True)]
        joined[name] = join_columns(columns, as_text=name == "source")
    return joined
