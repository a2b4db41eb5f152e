"""Where the table is among a file's rows: its header, and which rows hold data."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.reading.cells import MISSING, NUMBER, decimal_mark, unescape
from thmm_torch.reading.delimited import SAMPLE_ROWS, DelimitedRows
from thmm_torch.reading.makers import HEADER_ROW_SETTING, LABEL_SETTING, TITLE_OF_REPORT
from thmm_torch.reading.options import ReadOptions
from thmm_torch.reading.times import has_date

_BATCH_ROWS = 2000  # read one by one, before reading in bulk is tried again
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


@dataclass(frozen=True)
class Block:
    cells: pd.DataFrame
    row_numbers: np.ndarray | None = None  # as a spreadsheet shows them
    decimal: str | None = None


# Given the first rows, names the columns to keep, each with whether it is wanted only as numbers. None says that its
# cells repeat, so that it is cheapest as categories.
Selector = Callable[[Block], Mapping[str, bool | None]]


def blocks(
    rows: Iterator[list[str]],
    name: str,
    options: ReadOptions,
    notes: list[str],
    select: Selector | None,
    size: int | None,
) -> Iterator[Block]:
    """The data rows, about `size` at a time, or all at once."""
    ragged = not isinstance(rows, DelimitedRows)  # a workbook leaves out the empty cells that end a row
    head = list(islice(rows, SAMPLE_ROWS + (options.header_row or 0)))
    settings = _report_settings(head)
    headerless = options.header_row == 0 or (options.header_row is None and bool(options.column_names))
    position = -1 if headerless else _header_position(head, name, options, ragged, settings.get(HEADER_ROW_SETTING, ""))
    sample = [row for row in head[position + 1 :] if not _is_empty(row)]
    if not sample and len(head) < SAMPLE_ROWS:
        raise InputError(f"{name} has a header but no rows of data. Export it again.")
    if headerless or options.column_names:
        headers = _given_headers(sample, name, options, ragged)
    else:
        headers = _headers(head[position], sample, ragged)
    if above := sum(not _is_empty(row) for row in head[: max(position, 0)]):
        notes.append(f"{name}: the header is row {position + 1}; {above} row(s) of text above it were passed over.")
    decimal = decimal_mark(cell.strip() for row in sample for cell in row)
    types = dict.fromkeys(range(len(headers)), "object")
    # The label above a report's table becomes a column, so that it can name the animal.
    has_label = settings.get(LABEL_SETTING) and LABEL_SETTING not in headers
    label = {LABEL_SETTING: settings[LABEL_SETTING]} if has_label else {}
    if select:
        first_rows = pd.DataFrame([(row + [""] * len(headers))[: len(headers)] for row in sample], columns=headers)
        wanted = select(Block(first_rows.assign(**label), decimal=decimal))
        type_of = {
            True: "float" if (options.decimal or decimal) == "." else "object",
            False: "object",
            None: "category",
        }
        types = {headers.index(header): type_of[use] for header, use in wanted.items() if header not in label}
    body = _Body(name, options, len(headers), ragged, _only_measurements(sample))

    parts: list[tuple[pd.DataFrame, np.ndarray]] = []
    held = 0

    def joined() -> Block:
        columns = {index: _joined_column([cells[index] for cells, _ in parts], types[index]) for index in types}
        cells = pd.DataFrame(columns, copy=False)
        numbers = np.concatenate([numbers for _, numbers in parts])
        return Block(cells.set_axis([headers[index] for index in types], axis=1).assign(**label), numbers, decimal)

    for part in body.parts(head[position + 1 :], position + 2, rows, types):
        if size and held >= size:
            yield joined()
            parts = []
            held = 0
        parts.append(part)
        held += len(part[1])
    body.finish(notes)
    yield joined()


def _joined_column(parts: list[pd.Series], kind: str) -> pd.Series:
    if kind != "category":
        return pd.concat(parts, ignore_index=True)
    coded = [part.astype("category").array for part in parts]
    new_codes, levels = pd.factorize(np.concatenate([part.categories.to_numpy(object) for part in coded]))
    offsets = np.cumsum([0, *(len(part.categories) for part in coded)])
    codes = [new_codes[offset:][part.codes] for part, offset in zip(coded, offsets, strict=False)]
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), pd.Index(levels, dtype=object), validate=False))


class _Body:
    """Sorts the rows under the header into data, padding and faults."""

    def __init__(self, name: str, options: ReadOptions, width: int, ragged: bool, keep_empty: bool) -> None:
        self.name = name
        self.options = options
        self.width = width
        self.ragged = ragged
        self.keep_empty = keep_empty
        self.waiting: list[int] = []  # empty rows, which count only if data follows
        self.inner_empty: list[int] = []
        self.last: tuple[int, list[str]] | None = None

    def parts(
        self, batch: list[list[str]], number: int, rows: Iterator[list[str]], types: dict[int, str]
    ) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        """The kept columns and the row numbers of `batch`, which starts at row `number`, and of the rows after it."""
        kept = list(types)
        while batch:
            data, numbers = self._data_rows(batch, number)
            all_cells = np.array(data, dtype=object).reshape(-1, self.width)
            yield pd.DataFrame(all_cells[:, kept], columns=kept, dtype=object), numbers
            number += len(batch)
            while isinstance(rows, DelimitedRows) and not self.waiting and (bulk := rows.bulk(self.width, types)):
                cells, last_row = bulk
                yield cells, np.arange(number, number + len(cells))
                number += len(cells)
                self.last = (number - 1, last_row)
            batch = list(islice(rows, _BATCH_ROWS))

    def _data_rows(self, batch: list[list[str]], first: int) -> tuple[list[list[str]], np.ndarray]:
        data = []
        numbers = []
        for number, row in enumerate(batch, first):
            if _is_empty(row):
                if len(row) >= self.width or self.width == 1 or self.ragged:
                    self.waiting.append(number)
            elif not _is_comment(row, self.width):
                if self.waiting:
                    self.inner_empty += self.waiting
                    if self.keep_empty:
                        data += [[""] * self.width] * len(self.waiting)
                        numbers += self.waiting
                    self.waiting = []
                data.append(row if len(row) == self.width else self._fitted(row, number))
                numbers.append(number)
                self.last = (number, row)
        return data, np.array(numbers, dtype=np.int64)

    def _fitted(self, row: list[str], number: int) -> list[str]:
        if not _is_empty(row[self.width :]) or (len(row) < self.width and not self.ragged):
            prefix = self.options.prefix
            raise InputError(
                f"{self.name}, row {number}: it has {len(row)} cell(s) but the header has {self.width} "
                f"({', '.join(row)[:60]!r}). Mend or remove the row, and put quotation marks round cells that hold "
                f"the delimiter. If the layout was misjudged, set {prefix}.delimiter or {prefix}.header_row."
            )
        return (row + [""] * self.width)[: self.width]

    def finish(self, notes: list[str]) -> None:
        if self.last is None:
            raise InputError(f"{self.name} has a header but no rows of data. Export it again.")
        number, row = self.last
        words = [cell.strip() for cell in row if cell.strip() and not NUMBER.fullmatch(cell.strip())]
        if len(words) == 1 and _TOTAL.fullmatch(words[0]):
            raise InputError(f"{self.name}, row {number}: {words[0]!r} marks a summary, not data. Remove the row.")
        if self.inner_empty:
            fate = "kept as missing observations" if self.keep_empty else "passed over"
            notes.append(
                f"{self.name}: {len(self.inner_empty)} empty row(s), first row {self.inner_empty[0]}, were {fate}."
            )


def _is_empty(row: list[str]) -> bool:
    return not "".join(row).strip()


def _is_comment(row: list[str], width: int) -> bool:
    return row[0].startswith("```") or (row[0].startswith("#") and len(row) < width)


def _only_measurements(sample: list[list[str]]) -> bool:
    """Whether a table has no label or time column. In such a one, a row of empty cells is a missing observation."""

    def is_measurement(column: tuple[str, ...]) -> bool:
        filled = [cell.strip() for cell in column if cell.strip() not in MISSING]
        return all(NUMBER.fullmatch(cell) for cell in filled) and not (filled and all(map(str.isdigit, filled)))

    columns = list(zip(*sample, strict=False))
    return len(columns) == 1 or all(map(is_measurement, columns))


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if not _is_empty(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _report_settings(head: list[list[str]]) -> dict[str, str]:
    """The names and values that a maker's report lists above its table."""
    if not head or head[0][:1] != [TITLE_OF_REPORT]:
        return {}
    return {row[0]: row[1].strip() for row in head if len(row) > 1}


def _header_position(head: list[list[str]], name: str, options: ReadOptions, ragged: bool, stated: str) -> int:
    """Find the header: the row with the most different words, of those that fit the table's width."""
    if all(map(_is_empty, head)):
        raise InputError(f"{name} is empty. Export it again.")
    if options.header_row:
        if options.header_row > len(head) or _is_empty(head[options.header_row - 1]):
            raise InputError(f"{name}, row {options.header_row} is empty. Correct {options.prefix}.header_row.")
        return options.header_row - 1
    # Only the width is taken from the row that a report states, since an edit above the table moves its header.
    width = _usual_width(head[int(stated) - 1 :] if stated.isdecimal() and int(stated) <= len(head) else head)

    def merit(position: int) -> tuple[int, bool, int]:
        row = head[position]
        cells = {cell.strip() for cell in row} - MISSING
        words = [cell for cell in cells if not NUMBER.fullmatch(cell) and not has_date(cell) and cell[:3] != "```"]
        fits = ragged or (len(row) >= width - 1 and _is_empty(row[width:]))
        followed = position + 1 < len(head) and not _is_empty(head[position + 1])
        return len(words) if fits else 0, followed, -position

    position = max(range(len(head)), key=merit)
    if merit(position)[0] == 0 or _is_data(head[position]):
        raise InputError(
            f"{name} has no row of column names that fits its {width} column(s). Name the columns with "
            f"{options.prefix}.column_names=[...], or set {options.prefix}.header_row or {options.prefix}.delimiter."
        )
    return position


def _is_data(row: list[str]) -> bool:
    """Whether a row holds data, not names.

    A header may name some columns by years or codes, but not half of them by dates and fractions.
    """
    cells = [cell.strip() for cell in row if cell.strip()]
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    dates = [cell for cell in cells if cell[0].isdigit() and has_date(cell)]
    return 2 * len(numbers + dates) >= len(cells) and bool(dates or not all(map(str.isdigit, numbers)))


def _given_headers(sample: list[list[str]], name: str, options: ReadOptions, ragged: bool) -> list[str]:
    """The user's names for the columns, or else their numbers."""
    if not sample:
        raise InputError(f"{name} has no rows of data. Export it again.")
    width = max(map(len, sample)) if ragged else _usual_width(sample)
    names = list(options.column_names) or [f"column_{number + 1}" for number in range(width)]
    if len(names) > width or not all(_is_empty(row[len(names) : width]) for row in sample):
        raise InputError(f"{options.prefix}.column_names has {len(names)} names, but {name} has {width} column(s).")
    return names


def _headers(row: list[str], sample: list[list[str]], ragged: bool) -> list[str]:
    names = [unescape(cell.strip()) for cell in row]
    if not ragged and len(names) > 1 and _usual_width(sample) == len(names) + 1:
        ends_in_data = any(not _is_empty(data[len(names) :]) for data in sample)
        if ends_in_data and len({data[0] for data in sample}) == len(sample):
            names.insert(0, "")  # R's write.table gives its row names no header
    while not names[-1] and all(_is_empty(data[len(names) - 1 :]) for data in sample):
        names.pop()
    return [name or f"column_{number}" for number, name in enumerate(names, 1)]
