"""The one table reader. Cells are kept as the file spells them, and typed when a column is asked for."""

import copy
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.options import did_you_mean
from thmm_torch.reading import cells, files, frames, layers, layout, repeated_hour, times
from thmm_torch.reading.delimited import SAMPLE_ROWS
from thmm_torch.reading.names import name_key
from thmm_torch.reading.options import ReadOptions
from thmm_torch.reading.r_data import read_r_table
from thmm_torch.reading.times import Complaint

MAX_TEXT_BYTES = 1_000_000_000  # of a table that is read whole, whose cells take several times that in memory
CHUNK_ROWS = 100_000  # in each part of a long file: more takes more memory, and fewer more time


class Table:
    """A user's table, which knows where each row came from so that errors can point at it."""

    def __init__(
        self, name: str, block: layout.Block, options: ReadOptions, notes: Sequence[str] = (), spelled: bool = False
    ) -> None:
        self.name = name
        self.options = options
        self.notes = list(notes)  # what the reader passed over or assumed, as sentences for the user
        self.layer: layers.Layer | None = None  # the layer whose attributes these are, if any
        self.is_workbook = False  # whose dates are typed, and all come with a time of day
        self.stated_roles = block.cells.attrs.get("roles", {})  # headers by role, as an R object gives them
        self.columns = [str(header) for header in block.cells.columns]
        self._cells = block.cells.reset_index(drop=True).set_axis(self.columns, axis=1)
        self._row_names = block.cells.index if block.row_numbers is None else block.row_numbers
        self._decimal = block.decimal
        self._spelled = spelled  # every cell is text from a file
        self._missing = cells.MISSING | set(options.missing)

    def __len__(self) -> int:
        return len(self._cells)

    @property
    def unrepeated_columns(self) -> list[str]:
        """The headers that stand only once, and so can be asked for by name."""
        return [header for header in self.columns if self.columns.count(header) == 1]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The input's columns and rows. A column of a file becomes numbers only where that loses nothing."""
        if not self._spelled:
            return self._cells
        typed = {index: self._typed(self._cells.iloc[:, index]) for index in range(len(self.columns))}
        return pd.DataFrame(typed).set_axis(self.columns, axis=1)

    def find(self, column: str) -> str | None:
        """The header that a name stands for: itself, or the one that differs in case, spaces or punctuation."""
        name = str(column)
        for key in (str, lambda text: text.strip().casefold(), name_key):
            matches = [header for header in self.columns if key(header) == key(name)]
            if len(matches) > 1:
                raise InputError(
                    f"{self.name} has {len(matches)} columns that could be {name!r}: "
                    f"{', '.join(map(repr, matches))}. Give them different names."
                )
            if matches:
                return matches[0]
        return None

    def column(self, column: str) -> str:
        """As `find`, but a name that stands for no header is an error."""
        if (header := self.find(column)) is None:
            raise InputError(
                f"{self.name} has no column {column!r}.{did_you_mean(column, self.columns)} "
                f"Its columns are {', '.join(self.columns[:60])}."
            )
        return header

    def numbers(self, column: str) -> np.ndarray:
        """A column as float64, with NaN where it is missing."""
        values, unreadable = self._parse_numbers(self._series(column))
        if unreadable.any():
            prefix = self.options.prefix
            remedy = (
                f"Set {prefix}.decimal to '.' or ',' and remove any thousands separators."
                if re.fullmatch(r"[-+\d]*[.,][\d.,]+", str(self._series(column).iloc[unreadable.argmax()]).strip())
                else "Write a plain number without a unit, and remove any row of units. Leave a missing value "
                f"empty, or list its spelling in {prefix}.missing."
            )
            raise self.error(column, unreadable, "is not a number", remedy)
        if np.isinf(values).any():
            raise self.error(column, np.isinf(values), "is infinite", "Correct it, or leave the cell empty.")
        return values

    def is_numeric(self, column: str) -> bool:
        """Whether a column is meant as numbers, even if stray text or units keep `numbers` from reading it."""
        series = self._series(column)
        if isinstance(series.dtype, pd.CategoricalDtype):
            if not self._spelled:
                return False
            series = series.astype(object)
        if pd.api.types.is_numeric_dtype(series):
            return True
        values, unreadable = self._parse_numbers(series)
        if cells.any_zero_padded(series):
            return False
        if unreadable.sum() <= np.count_nonzero(~np.isnan(values)):
            return True
        spellings = [str(cell).strip() for cell in cells.distinct(series[unreadable])[1][:-1]]
        measured = [text for text in spellings if cells.NUMBER_WITH_UNIT.fullmatch(text)]
        # A few codes such as 1a, 2a and 2b are levels; many of them, or fractions, are measurements.
        return 2 * len(measured) > len(spellings) and (len(measured) > 12 or bool(set("".join(measured)) & set(".,")))

    def is_written(self, column: str) -> bool:
        """Whether a column's cells are spelled as the user wrote them, and are not typed values."""
        return not self.is_workbook and pd.api.types.infer_dtype(self._series(column).astype(object)) == "string"

    def text(self, column: str) -> np.ndarray:
        """A column as labels, with None where it is missing."""
        codes, labels = self.coded_text(column)
        return labels[codes]

    def coded_text(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """As `text`, but each row's code and the label of each code. Labels may repeat."""
        return self._labels(self._series(column))

    def levels(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's code, and the value of each code: floats if all that are known are numbers, or else text.

        Each different cell is read once. Values may repeat, or be missing.
        """
        series = self._series(column)
        codes, spellings = cells.distinct(series)
        if pd.api.types.is_numeric_dtype(series) and not pd.api.types.is_complex_dtype(series):
            values = np.append(spellings[:-1].astype(float), np.nan)
            return codes, np.where(np.isinf(values), np.nan, self._parse_numbers(pd.Series(values))[0])
        different = pd.Series(spellings, dtype=object)
        is_factor = isinstance(series.dtype, pd.CategoricalDtype) and not self._spelled
        if not is_factor and not cells.holds_words(spellings[:SAMPLE_ROWS], self._missing):
            values, unreadable = self._parse_numbers(different)
            is_unknown = all(cells.UNKNOWN.fullmatch(str(cell).strip()) for cell in spellings[unreadable])
            if is_unknown and not cells.any_zero_padded(different) and not (np.abs(values) >= 2**53).any():
                return codes, values
        own_codes, labels = self._labels(different)
        return codes, labels[own_codes]

    def times(self, column: str, clock: str | None = None, tracks: np.ndarray | None = None) -> np.ndarray:
        """A column as UTC datetime64[ns], with NaT where it is missing. `clock` names a column of times of day.

        `tracks` labels the rows that follow one another in time, so that their order can settle a repeated hour.
        """
        readings = self._readings(column) if clock is None else self._joined_times(column, clock)
        return repeated_hour.settle(readings, tracks, self.options, partial(self.error, clock or column))

    def with_options(self, options: ReadOptions) -> "Table":
        """The same cells, with other options for reading their times."""
        other = copy.copy(self)
        other.options = options
        return other

    def with_cells(self, column: str, values: np.ndarray) -> "Table":
        """The same table, with other cells in one column."""
        other = copy.copy(self)
        other._cells = self._cells.assign(**{self.column(column): pd.Series(values, dtype=object)})
        other.__dict__.pop("frame", None)
        return other

    def with_numbers(self, column: str, values: np.ndarray) -> "Table":
        """Add a column."""
        other = copy.copy(self)
        other.columns = [*self.columns, column]
        other._cells = self._cells.assign(**{column: values})
        if self._spelled:
            other.frame = self.frame.assign(**{column: values})
        else:
            other.__dict__.pop("frame", None)
        return other

    def error(self, column: str, rows: Any, problem: str, remedy: str) -> InputError:
        """The error for some rows (a mask or positions). `problem` follows the value: "is negative"."""
        given = np.atleast_1d(np.asarray(rows))
        positions = np.flatnonzero(given) if given.dtype == bool else np.unique(given)
        header = self.column(column)
        problem = problem.rstrip(".")
        if len(positions) == 0:
            return InputError(f"{self.name}, column {header!r}: {problem}. {remedy}")
        cell = self._cells[header].iloc[positions[0]]
        value = "an empty cell" if pd.isna(cell) is True or not str(cell).strip() else repr(str(cell)[:60])
        more = f" (and {len(positions) - 1:,} more)" if len(positions) > 1 else ""
        row = self._row_names[positions[0]]
        where = f"index {row}" if isinstance(self._row_names, pd.Index) else f"row {row}"
        return InputError(f"{self.name}, column {header!r}, {where}: {value} {problem}{more}. {remedy}")

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows (a mask or positions), which keep the row numbers that errors show."""
        numbers = None if isinstance(self._row_names, pd.Index) else self._row_names[rows]
        block = layout.Block(self._cells.iloc[rows].set_axis(self._row_names[rows]), numbers, self._decimal)
        taken = Table(self.name, block, self.options, self.notes, self._spelled)
        taken.is_workbook = self.is_workbook
        return taken

    def _readings(self, column: str) -> np.ndarray:
        """Return [rows, 2], as `times.to_utc` does."""
        series = self._series(column)
        complain = partial(self.error, column)
        if pd.api.types.is_datetime64_any_dtype(series):
            return times.to_utc(pd.DatetimeIndex(series), self.options, complain)
        if times.counts_from_epoch(self.options) and self.is_numeric(column):
            return times.from_numbers(self.numbers(column), self.options, complain)
        if not self.options.time_format and (stamps := times.plain_iso(series.to_numpy(dtype=object))) is not None:
            return times.to_utc(stamps, self.options, complain)
        return self._parse_times(series, self.options, complain)

    def _parse_times(self, series: pd.Series, options: ReadOptions, complain: Complaint) -> np.ndarray:
        codes, labels = self._labels(series)
        present = np.flatnonzero(pd.notna(labels))
        parsed = np.full((len(labels), 2), np.datetime64("NaT", "ns"))
        parsed[present] = times.from_text(
            labels[present], options, lambda bad, *words: complain(np.isin(codes, present[bad]), *words)
        )
        return parsed[codes]

    def _joined_times(self, column: str, clock: str) -> np.ndarray:
        """The date of one column at the time of day of another. Each is read alone, so errors name the right cell."""
        options = self.options
        dates = pd.Series(self.text(column), dtype=object)
        clocks = pd.Series(self.text(clock), dtype=object)
        if re.search("%[HIX]", options.time_format or ""):  # the pattern describes the two together
            joined = dates.str.removesuffix(" 00:00:00").str.cat(clocks, sep=" ")

            def complain(rows: np.ndarray, problem: str, remedy: str) -> InputError:
                return self.error(column, rows, f"with {clocks[rows.argmax()]!r} in {clock!r} {problem}", remedy)

            return self._parse_times(joined, options, complain)
        spellings = {
            text: text if times.COMPACT_TIME_OF_DAY.fullmatch(text) else times.time_of_day(text)
            for text in clocks.dropna().unique()
        }
        spelled = clocks.map(spellings).astype(object)
        if (unreadable := clocks.notna() & spelled.isna()).any():
            raise self.error(clock, unreadable, "is not a time of day", "Write it like 13:30 or 13:30:00.")
        on_the_wall = replace(options, timezone=None)
        if options.time_format:
            days = self.with_options(on_the_wall).times(column)
        else:
            distinct = dates.dropna().unique()
            local = dates.isin([text for text in distinct if times.is_local(text)])
            if local.any() and not options.timezone and not all(map(times.has_offset, spelled.dropna())):
                remedy = f"Set {options.prefix}.timezone to the zone of {clock!r}."
                raise self.error(column, local, "is not in UTC, and its time of day names no zone", remedy)
            dates = dates.map({text: times.date_part(text) for text in distinct})
            days = self._parse_times(dates, on_the_wall, partial(self.error, column))[:, 0]
        iso = pd.Series(np.datetime_as_string(days, "D"), dtype=object).where(~np.isnat(days))
        joined = iso.str.cat(spelled, sep=" ")
        return self._parse_times(joined, replace(options, time_format=None), partial(self.error, clock))

    def _series(self, column: str) -> pd.Series:
        return self._cells[self.column(column)]

    def _parse_numbers(self, series: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        return cells.parse_numbers(series, self._missing, self.options.decimal, self._decimal)

    def _labels(self, series: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        codes, spellings = cells.distinct(series)
        labels = [cells.label(cell, self._missing) for cell in spellings]
        return codes, np.array([text and cells.unescape(text) for text in labels] if self._spelled else labels, object)

    def _typed(self, series: pd.Series) -> pd.Series:
        if not self._parse_numbers(series.iloc[:SAMPLE_ROWS])[1].any():  # spares trying every cell of plain text
            values, unreadable = self._parse_numbers(series)
            present = ~np.isnan(values)
            if not unreadable.any() and cells.numbers_lose_nothing(series[present], values[present]):
                whole = present.all() and (values == np.round(values)).all()
                return pd.Series(values.astype(np.int64) if whole else values)
        codes, labels = self._labels(series)
        return pd.Series(labels[codes])


Source: TypeAlias = str | os.PathLike | pd.DataFrame | layers.Layer | Table
Selector: TypeAlias = Callable[[Table], Mapping[str, bool | None]]  # as `layout.Selector`


def read_table(source: Source, options: ReadOptions | Mapping[str, Any] | None = None) -> Table:
    """Read a CSV, TSV, compressed, Excel, Parquet, R, GPX or GIS file, or wrap a DataFrame. See docs/files.md."""
    (table,) = _read(source, ReadOptions.of(options), None, None)
    return table


def read_chunks(source: Source, options: ReadOptions, select: Selector) -> Iterator[Table]:
    """Read a file of any length a part at a time, keeping the columns that `select` picks on seeing the first rows.

    The last part carries the notes on the whole file.
    """
    return _read(source, options, select, CHUNK_ROWS)


def _read(source: Source, options: ReadOptions, select: Selector | None, size: int | None) -> Iterator[Table]:
    if isinstance(source, pd.DataFrame):
        source = Table("the DataFrame", layout.Block(frames.checked(source)), options)
    if isinstance(source, layers.Layer):
        source = _table_of_layer(source, options)
    if isinstance(source, Table):
        if select:
            select(source)
        yield source
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a file's path or a pandas DataFrame, not {type(source).__name__}.")
    path = files.existing_file(source)
    notes: list[str] = []
    pick = (lambda first_rows: select(Table(path.name, first_rows, options))) if select else None
    with files.reporting_damage(path, options):
        kind = files.file_format(path, options)
        notes += _about_unused_options(path, kind, options)
        if kind in layers.LAYER_FORMATS:
            layer = layers.read_layer(path, options)
            layer.notes.extend(notes)
            yield from _read(layer, options, select, size)
            return
        if kind == "r":
            frame = read_r_table(path, options, notes, MAX_TEXT_BYTES)
            whole = Table(path.name, layout.Block(frame, np.arange(1, len(frame) + 1)), options, notes)
            yield from _read(whole, options, select, size)
            return
        if kind == "parquet":
            for block in frames.parquet_blocks(path, pick, size):
                yield Table(path.name, block, options, notes)
            return
        with files.open_rows(path, kind, options, notes, None if size else MAX_TEXT_BYTES) as rows:
            for block in layout.blocks(rows, path.name, options, notes, pick, size):
                table = Table(path.name, block, options, notes, spelled=True)
                table.is_workbook = kind == "excel"
                yield table


def _about_unused_options(path: Path, kind: str, options: ReadOptions) -> list[str]:
    """Note the options that do not apply to a file. That is no error, as one set may serve several formats."""
    unused = []
    if options.layer is not None and kind != "gis":
        unused.append("layer")
    if options.column_names and kind not in ("text", "excel"):
        unused.append("column_names")
    return [f"{options.prefix}.{option} does not apply to {path.name}, and was not used for it." for option in unused]


def _table_of_layer(layer: layers.Layer, options: ReadOptions) -> Table:
    frame = frames.checked(layer.as_frame())
    row_numbers = np.arange(1, len(frame) + 1) if layer.is_file else None
    table = Table(layer.name, layout.Block(frame, row_numbers), options, layer.notes)
    table.layer = layer
    return table
