"""The order in which a table's rows are fitted, and where one track ends and the next begins."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.reading.clocks import SHARED_DATES, TimeColumns, is_filled, named_time, pairing_advice, plain_times
from thmm_torch.reading.names import USUAL_NAMES, about_look_alikes, name_key
from thmm_torch.reading.table import Table

GAP_STEPS = 1.5  # from here on a step is nearer to two usual steps than to one
UNEVEN_SHARE = 0.01  # a step this much off the usual one gets a note; less would remark on the jitter of a tag's clock


@dataclass(frozen=True)
class RowOrder:
    rows: np.ndarray  # positions in the table, in fitting order
    starts: np.ndarray  # [tracks + 1] offsets into `rows`
    labels: list[str]  # each track's label; the pieces of a split track share one
    time: str | None  # a header, or `[date, clock]` for two that their names do not pair
    notes: list[str]

    def label_of_row(self) -> np.ndarray:
        """Each row's track label, in the table's order, as [rows]."""
        labels = np.empty(len(self.rows), dtype=object)
        labels[self.rows] = np.repeat(np.array(self.labels, dtype=object), np.diff(self.starts))
        return labels


@dataclass(frozen=True)
class _Clock:
    columns: TimeColumns
    values: np.ndarray  # int64 nanoseconds if `dated`, else the user's numbers
    dated: bool

    @property
    def column(self) -> str:
        return self.columns.date

    def name_in(self, table: Table) -> str:
        """The name by which `named_time` finds these columns again."""
        headers = self.columns.headers
        return self.column if named_time(table, self.column).headers == headers else f"[{', '.join(headers)}]"

    def span(self, length: float) -> str:
        return describe_duration(length / 1e9) if self.dated else f"{length:g}"


def describe_duration(seconds: float) -> str:
    units = (("d", 86400), ("h", 3600), ("min", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= size), ("s", 1))
    return f"{seconds / size:.4g} {unit}"


def natural_order(label: str) -> tuple[list[str | int], str]:
    """A sorting key by which A2 comes before A10."""
    parts = re.split(r"(\d{1,99})", label)  # text and digits by turns
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label


def rank_labels(labels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's rank among the distinct labels, and those labels, in natural order."""
    codes, distinct = pd.factorize(labels)
    names = sorted(distinct, key=natural_order)
    return pd.Index(names, dtype=object).get_indexer(distinct)[codes], names


def order_rows(table: Table, track: str | None, time: str | Sequence[str] | None = "auto") -> RowOrder:
    """Sort each track by time and split it at gaps. With `time=None`, rows keep the order of the file.

    `time="auto"` uses a column plainly named as a time, if it can order the rows. The notes begin with the reader's.
    A date and a time of day are named as a pair.
    """
    notes = list(table.notes)
    labels = np.full(len(table), "1", dtype=object) if track is None else table.text(track)
    if track is not None and (unlabelled := pd.isna(labels)).any():
        raise table.error(track, unlabelled, "names no track", "Give every row its track's label, or remove the row.")
    ranks, names = rank_labels(labels)
    notes += about_look_alikes(names, f"column {track!r} of {table.name}", "tracks")
    if time == "auto":
        clock = _find_clock(table, ranks, notes)
    else:
        clock = None if time is None else _read_clock(table, named_time(table, time), ranks)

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
    return RowOrder(rows.astype(np.int64), starts, track_labels, clock.name_in(table) if clock else None, notes)


def row_times(table: Table, order: RowOrder) -> tuple[np.ndarray, bool] | None:
    """Each row's time in fitting order, and whether it is dated: int64 nanoseconds if so, else the user's numbers."""
    if order.time is None:
        return None
    clock = _read_clock(table, named_time(table, order.time), order.label_of_row())
    return clock.values[order.rows], clock.dated


def _read_clock(table: Table, time: TimeColumns, tracks: np.ndarray) -> _Clock:
    dated = time.dated or bool(time.clock or table.options.time_format) or not table.is_numeric(time.date)
    values = time.read(table, tracks) if dated else table.numbers(time.date)
    if (missing := np.isnan(values)).any():
        remedy = "Fill it in or remove the row, or set time to None (null on the command line) to use the file's order."
        raise time.no_time(table, missing, remedy)
    return _Clock(time, values.view(np.int64) if dated else values, dated)


def _find_clock(table: Table, ranks: np.ndarray, notes: list[str]) -> _Clock | None:
    """Find a column that can order each track's rows, with a note on any that looks like one and cannot."""
    candidates = plain_times(table)
    for time in candidates:
        # One of the plainest names is surely meant as the time: it may hold numbers, and a fault in it is an error.
        if name_key(time.date) in USUAL_NAMES["time"]:
            usable = time.dated or (is_filled(table, time.date) and table.is_numeric(time.date))
            if usable:
                clock = _read_clock(table, time, ranks)
                if _can_order(clock, ranks):
                    return clock
        elif time.dated:
            try:
                clock = _read_clock(table, time, ranks)
            except InputError as error:
                notes.append(f"{time.date!r} was not used to order the rows. {error}")
                continue
            if not pd.DataFrame({"track": ranks, "time": clock.values}).duplicated().any():
                return clock
    if candidates:
        notes.append(
            f"Column {candidates[0].date!r} of {table.name} does not give each row of a track its own moment, so rows "
            "were taken in file order and gaps were not looked for. Name a time column to have both checked."
        )
    return None


def _can_order(clock: _Clock, ranks: np.ndarray) -> bool:
    """Whether a column can order each track's rows.

    It cannot if it is plainly something else: a day shared by many rows, an hour of the day, a duration.
    """
    within = np.diff(np.sort(ranks)) == 0
    as_filed = np.diff(clock.values[np.argsort(ranks, kind="stable")])[within]
    as_sorted = np.diff(clock.values[np.lexsort((clock.values, ranks))])[within]
    if not within.any():
        return True
    coarse = np.mean(as_sorted == 0) > SHARED_DATES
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
        remedy = (
            "Remove duplicate rows, name the track column, or set time to None (null on the command line) "
            "to use the file's order."
        )
        if clock.columns.bare:
            remedy = f"{pairing_advice(table, clock.columns, 'time')} If there is none, {remedy[0].lower()}{remedy[1:]}"
        raise table.error(clock.column, rows[1:][repeated], "repeats a time within its track", remedy)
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
