"""Whether the points of a layer are the reports of sources that move, or places that stand still."""

import re

import numpy as np
import pandas as pd

from thmm_torch.preparation.columns import Columns
from thmm_torch.reading import clocks
from thmm_torch.reading.delimited import SAMPLE_ROWS
from thmm_torch.reading.names import letters
from thmm_torch.reading.table import Table

_SOUNDS_LIKE_TIME = re.compile(r"^ts?$|epoch|unix|time|tmst|date|hour|seconds?$")
_OF_VOYAGES = ("mmsi", "coordTimes", "coordinateProperties")  # the last two hold the times of a GeoJSON line
_UNIX_SECONDS = (8e8, 4e9)  # the years 1995 to 2096


def holds_reports(table: Table, columns: Columns) -> bool:
    """Say whether a layer of points is to be read like a table, which follows its sources or asks for a column."""
    if columns.declined("time"):
        return False
    plain = [time.date for time in clocks.plain_times(table)]
    if parts := clocks.time_in_parts(table, None):
        plain += parts.headers
    labels = pd.Series(columns.labels(table, "id"), dtype=object)
    changing = [header for header in _time_like(table) + plain if _changes(table, header, labels)]
    precise = [h for h in changing if clocks.holds_dates(table, h) and not clocks.is_bare_date(table, h)]
    if "id" not in columns.found and not columns.declined("id"):
        return bool(set(plain) & set(changing if parts and parts.clock else precise))
    is_ais = letters(columns.found.get("id", "")) == "mmsi" and labels.dropna().duplicated().any()
    return bool(is_ais or precise or set(plain) & set(changing))


def about_standing_still(table: Table, columns: Columns) -> list[str]:
    """Warn of sources that stand still, though a column may be their time."""
    if columns.declined("time"):
        return []
    remedy = "If that is right, set source_columns.time to None (null on the command line)."
    remedy += " If they move, give them as points, and name their time and their label in source_columns."
    remedy += " If they come and go, name their start and end there, or set source_events."
    labels = pd.Series(columns.labels(table, "id"), dtype=object)
    for header in _time_like(table) if "id" in columns.found else []:
        if label := _changes(table, header, labels):
            return [
                f"{table.name} has {label!r} at several values of {header!r}, yet its sources stand still. {remedy}"
            ]
    precise = (time.date for time in clocks.plain_times(table) if time.dated and not time.bare)
    if sign := next(filter(None, [*precise, *map(table.find, _OF_VOYAGES)]), None):
        return [f"The sources of {table.name} stand still at all times, though it has {sign!r}. {remedy}"]
    return []


def _changes(table: Table, header: str, labels: pd.Series) -> str | None:
    """Find a label whose rows differ in a column."""
    pairs = pd.DataFrame({"label": labels, "value": table.text(header)}).dropna().drop_duplicates()
    return next(iter(pairs["label"][pairs["label"].duplicated()]), None)


def _time_like(table: Table) -> list[str]:
    """List the columns that may hold a time, by their header or their cells."""
    head = table.take(np.arange(min(len(table), SAMPLE_ROWS)))

    def counts_seconds(header: str) -> bool:
        values = pd.to_numeric(pd.Series(head.text(header), dtype=object), errors="coerce")
        return any(values.between(*np.multiply(_UNIX_SECONDS, scale)).all() for scale in (1, 1000))

    return [
        header
        for header in table.unrepeated_columns
        if _SOUNDS_LIKE_TIME.search(letters(header))
        or clocks.holds_dates(head, header)
        or clocks.holds_times_of_day(head, header)
        or counts_seconds(header)
    ]
