"""Summaries of a faster sensor over each step, such as the greatest depth."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.preparation.columns import Columns, refuse_beyond
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.settings import HOUR, Settings
from thmm_torch.reading.names import DEVICE_NAMES, letters, look_alikes
from thmm_torch.reading.table import Table

MAX_READINGS = 50_000_000
STATISTICS = ("max", "min", "mean", "median", "sum", "sd", "count")


def parse_summaries(summaries: dict[str, Any]) -> dict[str, tuple[str, str]]:
    """Each new column's statistic and sensor column, from text such as max(depth) or max:depth."""
    parsed = {}
    for name, text in summaries.items():
        parts = re.fullmatch(r"\s*(\w+)\s*(?:\((.+)\)|:(.+))\s*", str(text))
        if not parts or parts[1] not in STATISTICS:
            raise InputError(
                f"summaries.{name} must look like max(depth) or max:depth, not {text!r}. "
                f"The statistics are {', '.join(STATISTICS)}."
            )
        parsed[name] = (parts[1], (parts[2] or parts[3]).strip())
    return parsed


def summarise(data: Any, rows: Positions, track: np.ndarray, settings: Settings, ledger: Ledger) -> pd.DataFrame:
    """A row's summary covers the step that leaves it: from its own time up to, but not including, the next."""
    wanted = parse_summaries(settings.summaries)
    measured = list(dict.fromkeys(column for _, column in wanted.values()))
    ends = _step_ends(rows, track, settings.interval)
    parts, size = [], 0
    for source in settings.sensor or [data]:
        for part in _readings(source, rows, ends, measured, settings, ledger):
            parts.append(part)
            size += len(part)
            refuse_beyond(MAX_READINGS, size, "The sensor's readings", "Prepare a few animals at a time.")
    if size == 0:
        raise InputError(f"No reading of the sensor falls within a track. Check its labels and time zone.\n{ledger}")
    ledger.count("sensor", "used", size)
    ledger.expect("sensor", "no value")
    ledger.warn_of_losses("sensor", "readings", size, "Check that the labels and the time zone are those of the fixes.")
    by_row = pd.concat(parts).groupby(level=0)
    summaries = pd.DataFrame(index=range(len(rows)))
    for name, (statistic, column) in wanted.items():
        counts = by_row[column].count().reindex(summaries.index, fill_value=0)
        # The sum of no readings is unknown, not zero.
        values = by_row[column].agg("std" if statistic == "sd" else statistic).reindex(summaries.index)
        summaries[name] = counts if statistic == "count" else values.where(counts > 0)
        ledger.count("rows", f"without a reading for {name}", int((counts == 0).sum()))
    return summaries


def _step_ends(rows: Positions, track: np.ndarray, interval: int | None) -> np.ndarray:
    if interval:
        return rows.time + interval
    steps, within = np.diff(rows.time), np.diff(track) == 0
    usual = int(np.median(steps[within])) if within.any() else 1
    return rows.time + np.append(np.where(within, steps, usual), usual)


def _readings(
    source: Any, rows: Positions, ends: np.ndarray, measured: list[str], settings: Settings, ledger: Ledger
) -> Iterator[pd.DataFrame]:
    """The readings of one file, a part at a time, indexed by the row whose step holds them."""
    if settings.sensor:
        columns, options = Columns(settings.sensor_columns, ledger, "sensor_columns."), settings.sensor_read
    else:
        columns, options = Columns({"track": settings.track, "time": settings.time}, ledger), settings.read
    whole_days = not np.any(np.append(rows.time, ends) % (24 * HOUR))  # then a bare date does tell the step

    names = list(rows.names)  # as this file calls the animals

    def recognise(table: Table) -> None:
        if columns.find_time(table, "reading_time") is None:
            raise columns.absent(table, "the time", "time")
        if columns.find_animal(table, rows.names) is None and len(rows.names) > 1:
            raise columns.absent(table, "the animal", "track")
        if settings.sensor:
            ledger.note(columns.describe(table))
            if alias := _alias(table, columns, rows):
                ledger.note(f"The readings of {alias!r} in {table.name} were taken as those of the one animal.")
                names[0] = alias
        columns.find_marks(table)
        columns.found |= {f"measure {name}": table.column(name) for name in measured}

    for table in columns.read(source, options, recognise):
        ledger.note(*table.notes)
        ledger.count("sensor", "read", len(table))
        stamps = columns.times(table)
        times, animal = stamps.view(np.int64), np.zeros(len(table), dtype=np.int64)
        if "track" in columns.found:
            labels = table.text(columns.found["track"])
            animal = pd.Index(names, dtype=object).get_indexer(labels)
            _warn_of_near_misses(table, set(labels[animal < 0]) - {None}, rows.names, ledger)
        row = np.full(len(table), -1)
        for index in np.unique(animal[animal >= 0]):
            own = animal == index
            low, high = np.searchsorted(rows.animal, [index, index + 1])
            latest = low + np.searchsorted(rows.time[low:high], times[own], side="right") - 1
            row[own] = np.where((latest >= low) & (times[own] < ends[latest]), latest, -1)
        values = pd.DataFrame({name: table.numbers(name) for name in measured}, index=row)
        reasons = {
            "no value": values.isna().all(axis=1).to_numpy(),
            **columns.marked(table),
            "no time": np.isnat(stamps),
            "animal has no fixes": animal < 0,
            "outside the tracks": row < 0,
        }
        if not whole_days and columns.time and columns.time.bare:
            readings = pd.DataFrame(
                {"animal": np.where(animal < 0, -1 - np.arange(len(table)), animal), "time": stamps}
            )
            columns.refuse_shared_dates(table, readings.assign(row=readings.index), "track")
        yield values[ledger.sift("sensor", len(table), reasons)]


def _alias(table: Table, columns: Columns, rows: Positions) -> str | None:
    """The one label of a sensor, if there is one animal and the fixes name it by a column that the sensor lacks."""
    if len(rows.names) > 1 or "track" not in columns.found or (rows.label_column and table.find(rows.label_column)):
        return None
    labels = set(table.text(columns.found["track"])) - {None}
    is_device = not rows.label_column or letters(columns.found["track"]) in map(letters, DEVICE_NAMES)
    return labels.pop() if is_device and len(labels) == 1 and labels != set(rows.names) else None


def _warn_of_near_misses(table: Table, strangers: set[str], animals: list[str], ledger: Ledger) -> None:
    for group in look_alikes([*animals, *sorted(strangers)]):
        if group[0] in animals and group[-1] in strangers:
            ledger.warn(
                f"The readings of {group[-1]!r} in {table.name} were dropped, since the fixes call no animal so. "
                f"If it is {group[0]!r}, spell the two alike."
            )
