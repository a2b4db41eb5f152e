"""The order in which a table's rows are fitted, and where one track ends and the next begins."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from thmm_torch.reading.table import Table
from thmm_torch.reading.times import TIME_OF_DAY, has_date

TIME_NAMES = ("timestamp", "datetime", "time", "date")
GAP_STEPS = 1.5  # from here on a step is nearer to two usual steps than to one
UNEVEN_SHARE = 0.01


@dataclass(frozen=True)
class RowOrder:
    rows: np.ndarray  # positions in the table, in fitting order
    starts: np.ndarray  # [tracks + 1] offsets into `rows`
    labels: list[str]  # each track's label; the pieces of a split track share one
    time: str | None
    notes: list[str]


@dataclass(frozen=True)
class _Clock:
    column: str
    values: np.ndarray  # int64 nanoseconds if `dated`, else the user's numbers
    dated: bool

    def span(self, length: float) -> str:
        return describe_duration(length / 1e9) if self.dated else f"{length:g}"


def describe_duration(seconds: float) -> str:
    unit, size = next((pair for pair in (("d", 86400), ("h", 3600), ("min", 60)) if seconds >= pair[1]), ("s", 1))
    return f"{seconds / size:.4g} {unit}"


def natural_order(label: str) -> tuple[list[str | int], str]:
    """A sorting key by which A2 comes before A10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d{1,99})", label))], label


def rank_labels(labels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's rank among the distinct labels, and those labels, in natural order."""
    codes, distinct = pd.factorize(labels)
    names = sorted(distinct, key=natural_order)
    return pd.Index(names, dtype=object).get_indexer(distinct)[codes], names


def order_rows(table: Table, track: str | None, time: str | None = "auto") -> RowOrder:
    """Sort each track by time and split it at gaps. With `time=None`, rows keep the order of the file.

    `time="auto"` uses a column plainly named as a time, if it can order the rows. The notes begin with the reader's.
    """
    notes = list(table.notes)
    labels = np.full(len(table), "1", dtype=object) if track is None else table.text(track)
    if track is not None and (unlabelled := pd.isna(labels)).any():
        raise table.error(track, unlabelled, "names no track", "Give every row its track's label, or remove the row.")
    ranks, names = rank_labels(labels)
    if time == "auto":
        clock = _find_clock(table, ranks, notes)
    else:
        clock = None if time is None else _read_clock(table, table.column(time))

    if clock is None:
        appearance = pd.factorize(ranks)[0]
        rows = np.argsort(appearance, kind="stable")
        breaks = np.diff(ranks[rows]) != 0
        if (np.diff(appearance) < 0).any():
            notes.append(
                f"The tracks of {table.name} are interleaved. Each track's rows were gathered in file order; "
                "name a time column if that is not their order in time."
            )
    else:
        rows = np.lexsort((clock.values, ranks))
        breaks = _breaks(table, clock, rows, np.diff(ranks[rows]) == 0, notes)
    starts = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(rows)]]).astype(np.int64)
    track_labels = [names[rank] for rank in ranks[rows[starts[:-1]]]]
    return RowOrder(rows.astype(np.int64), starts, track_labels, clock.column if clock else None, notes)


def row_times(table: Table, order: RowOrder) -> tuple[np.ndarray, bool] | None:
    """Each row's time in fitting order, and whether it is dated: int64 nanoseconds if so, else the user's numbers."""
    if order.time is None:
        return None
    time = table.find("time") if order.time == table.find("date") else None
    clock = _read_clock(table, order.time, time if time and holds_times_of_day(table, time) else None)
    return clock.values[order.rows], clock.dated


def _share(table: Table, column: str, test: Callable[[str], object]) -> float:
    """The share of a column's filled cells that pass a test, judged on its first thousand rows."""
    filled = [text for text in table.take(np.arange(min(len(table), 1000))).text(column) if text is not None]
    return sum(bool(test(text)) for text in filled) / max(len(filled), 1)


def holds_dates(table: Table, column: str) -> bool:
    return _share(table, column, has_date) > 0.5


def holds_times_of_day(table: Table, column: str) -> bool:
    return _share(table, column, TIME_OF_DAY.fullmatch) > 0.5


def _read_clock(table: Table, column: str, time_of_day: str | None = None) -> _Clock:
    dated = bool(table.options.time_format) or holds_dates(table, column) or not table.is_numeric(column)
    values = table.times(column, time_of_day) if dated else table.numbers(column)
    if (missing := np.isnan(values)).any():
        remedy = "Fill it in or remove the row, or set time to None (null on the command line) to use the file's order."
        raise table.error(column, missing, "gives no time", remedy)
    return _Clock(column, values.view(np.int64) if dated else values, dated)


def _find_clock(table: Table, ranks: np.ndarray, notes: list[str]) -> _Clock | None:
    candidates = [header for name in TIME_NAMES if (header := table.find(name))]
    time_of_day = next((column for column in candidates if holds_times_of_day(table, column)), None)
    dated = [column for column in candidates if holds_dates(table, column)]
    counted = [c for c in candidates if c not in dated and _share(table, c, bool) and table.is_numeric(c)]
    for column in dated + counted:
        clock = _read_clock(table, column, time_of_day if column in dated and column == table.find("date") else None)
        if _can_order(clock, ranks):
            return clock
    if candidates:
        notes.append(
            f"Column {candidates[0]!r} of {table.name} does not give each row of a track its own moment, so rows "
            "were taken in file order and gaps were not looked for. Name a time column to have both checked."
        )
    return None


def _can_order(clock: _Clock, ranks: np.ndarray) -> bool:
    """False for a column that is plainly something else: a day shared by many rows, an hour of the day, a duration."""
    within = np.diff(np.sort(ranks)) == 0
    as_filed = np.diff(clock.values[np.argsort(ranks, kind="stable")])[within]
    as_sorted = np.diff(clock.values[np.lexsort((clock.values, ranks))])[within]
    if not within.any():
        return True
    coarse = np.mean(as_sorted == 0) > 0.2
    if (as_filed >= 0).all():
        return not coarse
    if clock.dated:
        return True  # the file's order is wrong too, so repeated times are an error
    wraps_at_midnight = clock.values.min() >= 0 and clock.values.max() <= 24 and np.ptp(as_filed % 24) < 1e-3
    usual = np.median(as_sorted)
    regular = np.mean(np.abs(as_sorted - usual) <= 0.25 * usual) >= 0.5
    return bool(regular and not coarse and not (wraps_at_midnight and as_filed[0] % 24 <= 12))


def _breaks(table: Table, clock: _Clock, rows: np.ndarray, within: np.ndarray, notes: list[str]) -> np.ndarray:
    """Whether a new track begins after each row of the sorted table."""
    steps = np.diff(clock.values[rows])
    if (repeated := within & (steps == 0)).any():
        raise table.error(
            clock.column,
            rows[1:][repeated],
            "repeats a time within its track",
            "Remove duplicate rows, name the track column, or set time to None (null on the command line) "
            "to use the file's order.",
        )
    if not within.any():
        return ~within
    if (within & (np.diff(rows) < 0)).any():
        notes.append(f"The rows of {table.name} were put in order of {clock.column!r} within each track.")
    usual = np.quantile(steps[within], 0.5, method="lower")
    gaps = within & (steps > GAP_STEPS * usual)
    uneven = within & ~gaps & (np.abs(steps - usual) > UNEVEN_SHARE * usual)
    if gaps.any():
        notes.append(
            f"Tracks were split at {gaps.sum():,} gap(s) in {clock.column!r} of up to {clock.span(steps[gaps].max())}; "
            f"the usual step is {clock.span(usual)}."
        )
    if uneven.any():
        notes.append(
            f"{uneven.sum():,} of {within.sum():,} steps in {clock.column!r} are uneven: from "
            f"{clock.span(steps[uneven].min())} to {clock.span(steps[uneven].max())}, where {clock.span(usual)} is "
            "usual. The model takes all steps as equal; `prepare` puts fixes on a regular grid."
        )
    return ~within | gaps
