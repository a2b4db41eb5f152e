"""Delimited text, a row at a time where it needs care and in bulk where it is regular."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice
from typing import TextIO

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError

SAMPLE_ROWS = 200  # a file's layout is judged on so many: more would be surer, and slower on a list of many files
BULK_CHARACTERS = 1 << 22  # parsed at once: more takes more memory, and fewer more calls to pandas


class DelimitedRows:
    """An iterator over rows of cells."""

    def __init__(self, stream: TextIO, name: str, delimiter: str | None) -> None:
        head = list(islice(stream, SAMPLE_ROWS))
        if any("\0" in line for line in head):
            raise InputError(
                f"{name} holds NUL bytes, so it is damaged or not a table. Save it as CSV, .xlsx or Parquet."
            )
        declared = None
        if head:
            head[0] = head[0].lstrip("\ufeff")
            if declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0]):
                head[0] = "\n"
        self._stream = stream
        self._name = name
        self._delimiter = delimiter or (declared[1] if declared else _delimiter(head))
        self._waiting = deque(head)  # lines that were read ahead
        self._reader = csv.reader(self._lines(), delimiter=self._delimiter, skipinitialspace=True)
        self._bulk_lines = 0

    def __iter__(self) -> "DelimitedRows":
        return self

    def __next__(self) -> list[str]:
        line = self._reader.line_num + 1
        try:
            row = next(self._reader)
            if self._reader.line_num > line and self._holds_rows(row):
                raise csv.Error("a quoted cell swallows the rows after it")
        except csv.Error as error:
            raise InputError(
                f"{self._name}, line {line + self._bulk_lines}: {error}. Look for a quotation mark that is not closed."
            ) from error
        return row

    def bulk(self, width: int, types: dict[int, str]) -> tuple[pd.DataFrame, list[str]] | None:
        """Read some columns of the next many rows, and the last of those rows whole.

        `types` has pandas' type for each column to keep. Unless each row is a line of `width` cells, this returns None
        and consumes nothing. pandas' parser is several times quicker than `csv`, but it pads short rows without a word,
        so it gets only text whose shape has been checked.
        """
        if self._waiting or width < 2 or self._delimiter == " " or not self._delimiter.isascii():
            return None
        text = self._stream.read(BULK_CHARACTERS) + self._stream.readline()
        data = (text.replace("\r\n", "\n") if "\r" in text else text).encode()
        lines = data.count(b"\n")
        marks = f'{self._delimiter}"\r\n\0'.encode()
        skeleton = data.translate(None, bytes(set(range(256)) - set(marks))).replace(b'""', b"")
        unquoted = re.sub(b'"[^"\n]*"', b"", skeleton)
        regular_line = marks[:1] * (width - 1) + b"\n"
        if data.endswith(b"\n") and unquoted == regular_line * lines:
            cells = self._parse(data, types)
            if len(cells) == lines and not _has_empty_row(cells):
                self._bulk_lines += lines
                last = data[data.rfind(b"\n", 0, -1) + 1 :].decode()
                return cells, next(csv.reader([last], delimiter=self._delimiter, skipinitialspace=True))
        self._waiting.extend(io.StringIO(text, newline=""))
        return None

    def _parse(self, data: bytes, types: dict[int, str]) -> pd.DataFrame:
        """Parse checked text with pandas. A float column that holds other cells too is kept as text."""
        try:
            return pd.read_csv(
                io.BytesIO(data),
                sep=self._delimiter,
                header=None,
                usecols=list(types),
                dtype=types,
                low_memory=False,
                na_filter=False,
                skipinitialspace=True,
            )[list(types)]
        except ValueError:  # in the end the rows are read one by one, where an error can name its line
            as_text = {index: "object" if kind == "float" else kind for index, kind in types.items()}
            return self._parse(data, as_text) if as_text != types else pd.DataFrame()

    def _lines(self) -> Iterator[str]:
        while line := self._waiting.popleft() if self._waiting else self._stream.readline():
            yield line

    def _holds_rows(self, row: list[str]) -> bool:
        """Whether a cell has a line as wide as the table, which is how a stray quotation mark shows."""
        widths = (line.count(self._delimiter) + 1 for cell in row for line in cell.splitlines()[1:])
        return len(row) > 2 and len(row) in widths


def _has_empty_row(cells: pd.DataFrame) -> bool:
    is_empty = np.ones(len(cells), dtype=bool)
    for column in cells.columns:
        is_empty = is_empty & (cells[column] == "").to_numpy()
        if not is_empty.any():
            return False
    return True


def _delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most rows one width. A comma loses ties, as it may be a decimal mark."""

    def agreement(delimiter: str) -> int:
        try:
            widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if row)
        except csv.Error:
            return 0
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        return count if width > 1 else 0

    best = max("\t;|,", key=agreement)
    if agreement(best):
        return best
    return " " if agreement(" ") and len(lines[0].split()) > 1 else ","
