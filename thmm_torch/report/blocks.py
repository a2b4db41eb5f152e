"""The parts that a page is made of. They hold plain text, which the template escapes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.wording import number

MISSING = "\N{EN DASH}"


@dataclass(frozen=True)
class Image:
    address: str  # a data URL
    width: int  # CSS pixels
    height: int
    scrolls: bool  # on a narrow screen, where its labels could not be read if it shrank


@dataclass(frozen=True)
class Cells:
    header: list[str]
    rows: list[list[str]]
    is_numeric: list[bool]  # by column
    nested: frozenset[int] = frozenset()  # the rows that are a part of one above

    @classmethod
    def of(cls, frame: pd.DataFrame, formats: Mapping[str, Callable[[Any], str]] | None = None) -> "Cells":
        """Write a table as text, without any column that is empty throughout."""
        texts = {
            name: [_text(value, (formats or {}).get(name)) for value in frame[name].tolist()] for name in frame.columns
        }
        kept = [name for name, column in texts.items() if set(column) - {"", MISSING}]
        rows = [list(row) for row in zip(*(texts[name] for name in kept), strict=True)]
        return cls([str(name) for name in kept], rows, [frame[name].dtype.kind in "if" for name in kept])

    def lines(self) -> list[str]:
        """Lay the table out as plain text."""
        rows = [["  " * (k in self.nested) + first, *rest] for k, (first, *rest) in enumerate(self.rows)]
        columns = []
        for cells, is_numeric in zip(zip(self.header, *rows, strict=True), self.is_numeric, strict=True):
            width = max(map(len, cells))
            columns.append([cell.rjust(width) if is_numeric else cell.ljust(width) for cell in cells])
        return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]


@dataclass(frozen=True)
class Block:
    """A heading, how to read what follows, and any of the rest."""

    title: str
    caption: str = ""
    sentences: Sequence[str] = ()
    images: Sequence[Image] = ()
    cells: Cells | None = None
    code: str = ""
    prose: Sequence[str] = ()  # paragraphs


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]


def _text(value: Any, style: Callable[[Any], str] | None) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return MISSING
    if style:
        return style(value)
    return number(value) if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else str(value)
