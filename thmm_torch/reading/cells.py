"""How numbers, labels and missing values are spelled in a cell."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "NULL", "null", "<NA>"})
# "None" is a fair label for a level of disturbance, so it is missing only among numbers.
_WORDS_AMONG_NUMBERS = {"true": 1.0, "false": 0.0, "none": np.nan, "na": np.nan, "n/a": np.nan, "null": np.nan}

UNKNOWN = re.compile(r"[-?.]*|unknown|undefined|unavailable|not available|missing|no data", re.IGNORECASE)
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_ZERO_PADDED_LINE = re.compile(r"\n *0\d+ *\n")
NUMBER_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*[^\W\d]*[°%/\w]{0,5}")
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[\s',.])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?")
_WHOLE_WITH_POINT = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+")


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark that these cells prove; None if they prove both or neither, as 1,234 does."""
    numbers = [cell for cell in cells if isinstance(cell, str) and NUMBER.fullmatch(cell)]
    proofs = [number for number in numbers if not _MAYBE_THOUSANDS.fullmatch(number)]
    marks = [mark for mark in ".," if any(mark in cell for cell in proofs)]
    return marks[0] if len(marks) == 1 else None


def ungrouped(text: str) -> str:
    """A number without its thousands separators, where they cannot be a decimal mark: 1 234 or 1,234.5, not 1,234."""
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped["mark"], "") if grouped and not _MAYBE_THOUSANDS.fullmatch(text) else text


def unescape(cell: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a cell as a formula."""
    return cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell


def label(cell: Any, missing: frozenset[str]) -> str | None:
    """A cell as text, such that 1, 1.0 and "1" agree while "007", "1.1" and "1.10" stay as they are."""
    text = unicodedata.normalize("NFC", str(cell).strip())
    if whole := _WHOLE_WITH_POINT.fullmatch(text):
        text = whole[1]
    return None if text in missing else text


def distinct(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code and the distinct cells, so that a cell is parsed once. A null becomes an empty cell."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # cells that hold lists or the like
        codes, values = pd.factorize(column.map(str))
    cells = np.append(np.asarray(values, dtype=object), np.array([""], dtype=object))
    return np.where(codes < 0, len(values), codes), cells


def holds_words(spellings: Iterable[Any], missing: frozenset[str]) -> bool:
    """Whether some cell is plainly text: it begins with a letter, and stands for no number and no missing value."""
    texts = (str(cell).strip() for cell in spellings)
    words = (text for text in texts if text[:1].isalpha() and text not in missing)
    return any(word.lower() not in _WORDS_AMONG_NUMBERS and not UNKNOWN.fullmatch(word) for word in words)


def any_zero_padded(column: pd.Series) -> bool:
    """Whether some cell is a code such as 007."""
    return bool(_ZERO_PADDED_LINE.search("\n".join(["", *map(str, column.tolist()), ""])))


def numbers_lose_nothing(column: pd.Series, values: np.ndarray) -> bool:
    """Whether a column can be kept as numbers with nothing lost.

    It cannot if it holds TRUE, 007, integers too long for a float, or labels such as 1.1 and 1.10 that would become
    one.
    """
    if (
        any_zero_padded(column)
        or (np.abs(values) >= 2**53).any()
        or re.search("[a-df-zA-DF-Z]", "".join(map(str, column.tolist())))
    ):
        return False
    spellings = column.unique()
    different = len(pd.unique(values))
    return len(spellings) == different or len({label(cell, MISSING) for cell in spellings}) == different


def parse_numbers(
    column: pd.Series, missing: frozenset[str], stated: str | None, in_file: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and a mask of the cells that are neither a number nor missing.

    `stated` is the decimal mark that the user gave, and `in_file` the one that other columns prove.
    """
    if pd.api.types.is_timedelta64_dtype(column):
        column = column.dt.total_seconds()
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        unreadable = np.zeros(len(values), dtype=bool)
    elif (stated or in_file) != "," and (plain := _plain_numbers(column, missing)) is not None:
        values = plain
        unreadable = np.zeros(len(plain), dtype=bool)
    else:
        codes, cells = distinct(column)
        texts = [ungrouped(str(cell).strip().replace("\N{MINUS SIGN}", "-")) for cell in cells]
        mark = stated or decimal_mark(texts) or in_file or "."
        parsed = [np.nan if text in missing else _number(text, mark) for text in texts]
        values = np.array(parsed, dtype=np.float64)[codes]
        unreadable = np.array([value is None for value in parsed])[codes]
    for spelling in missing - MISSING:
        if NUMBER.fullmatch(spelling):
            values[values == float(spelling.replace(",", "."))] = np.nan
    return values, unreadable


def _plain_numbers(column: pd.Series, missing: frozenset[str]) -> np.ndarray | None:
    """Parse text that holds only numbers with a decimal point and missing values, quickly. None for other text."""
    cells = column.to_numpy(dtype=object)
    try:
        if "_" in "".join(cells):  # float() would read the label 1_2 as 12
            return None
        with suppress(ValueError):
            return cells.astype(np.float64)
        return np.where(column.isin(missing), "nan", cells).astype(np.float64)
    except (TypeError, ValueError):
        return None


def _number(text: str, mark: str) -> float | None:
    """Parse one cell whose decimal mark is `mark`. None if it is no number."""
    if "_" in text or ("," if mark == "." else ".") in text:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return _WORDS_AMONG_NUMBERS.get(text.lower())
