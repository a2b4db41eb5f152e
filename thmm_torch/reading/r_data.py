"""Data frames in R's .rds and .RData files. This needs the `formats` extra."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.extras import require
from thmm_torch.reading import files
from thmm_torch.reading.options import ReadOptions
from thmm_torch.reading.r_tables import RTable, as_table
from thmm_torch.reading.r_values import ATTRIBUTES, RValue

_MOST_BYTES = 1_000_000_000
_TABLES = ("data.frame", "sfc", "ltraj")
_SHAPES = re.compile(rb"sfc_(?!POINT)")  # how the class of a column of lines or polygons begins


def read_r_table(path: Path, options: ReadOptions, notes: list[str], max_bytes: int) -> pd.DataFrame:
    table = read_r(path, options, max_bytes)
    notes.extend(table.notes)
    if table.shapes is not None:
        notes.append(f"{path.name}: its geometry is lines or polygons, so it gives no columns of coordinates.")
    return table.frame


def holds_shapes(path: Path, options: ReadOptions) -> bool:
    """Tell whether the table is an `sf` one of lines or polygons. Most files need no parsing for that."""
    return bool(_SHAPES.search(_content(path, options, _MOST_BYTES))) and read_r(path, options).shapes is not None


def read_r(path: Path, options: ReadOptions, max_bytes: int = _MOST_BYTES) -> RTable:
    rdata = require("rdata", "formats")
    content = _content(path, options, max_bytes)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about parts of objects that are not used
            objects = _objects(rdata, content, path.stem, options.encoding)
    except Exception as error:  # the library has no error of its own, and a damaged file can raise any
        raise InputError(
            f"{path.name} cannot be read as R data ({type(error).__name__}: {error}). In R, save the table alone "
            "with saveRDS, or write it with write.csv or sf::st_write."
        ) from error
    tables = {name: value for name, value in objects if value.inherits(*_TABLES)}
    if not tables:
        raise InputError(f"{path.name} holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...).")
    frames = [name for name, value in tables.items() if not value.inherits("sfc") or name == options.sheet]
    table = as_table(tables[files.choose(frames or list(tables), "tables", path, options)], path.name, options.timezone)
    if len(table.frame) == 0:
        raise InputError(f"{path.name} has no rows.")
    return table


def _content(path: Path, options: ReadOptions, max_bytes: int) -> bytes:
    with files.open_bytes(path, options) as stream:
        content = stream.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise InputError(f"{path.name} unpacks to over {max_bytes / 1e9:g} GB, the limit. Save only the table, as CSV.")
    return content


def _objects(rdata: Any, content: bytes, name: str, encoding: str | None) -> list[tuple[str, RValue]]:
    """Return, with their names, a workspace's objects, the members of a saved list, or the one saved object."""
    is_workspace = content.startswith(b"RD")
    parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
    # R before 3.5 does not record the encoding.
    converter = _Converter(rdata, encoding or parsed.extra.encoding or "utf-8")
    if is_workspace:
        return [(tag, converter.value(node)) for tag, node in converter.pairs(parsed.object)]
    saved = converter.value(parsed.object)
    return [(name, saved)] if saved.inherits(*_TABLES) else saved.members()


class _Converter:
    """Turns what the library rdata parsed into `RValue`s.

    The library's own conversion stops at a factor with no levels, a repeated name and many a function.
    """

    def __init__(self, rdata: Any, encoding: str) -> None:
        self._convert_char = rdata.conversion.convert_char
        self._encoding = encoding

    def value(self, node: Any) -> RValue:
        kind = node.info.type.name
        if kind == "VEC":
            values: Any = [self.value(member) for member in node.value]
        elif kind == "STR":
            values = np.array([self._text(member) for member in node.value], dtype=object)
        else:
            values = node.value if kind in ("LGL", "INT", "REAL") else None
        attributes = {tag: self.value(part) for tag, part in self.pairs(node.attributes) if tag in ATTRIBUTES}
        return RValue(values, attributes)

    def pairs(self, node: Any) -> Iterator[tuple[Any, Any]]:
        """Yield the names and members of a pairlist."""
        while node is not None and node.tag is not None:
            symbol = node.tag.referenced_object or node.tag
            yield self._text(symbol.value), node.value[0]
            node = node.value[1]

    def _text(self, node: Any) -> str | None:
        text = self._convert_char(node, default_encoding=self._encoding)
        return text.decode(errors="replace") if isinstance(text, bytes) else text
