"""Summaries of a faster sensor over each step, such as the greatest depth."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import runs
from thmm_torch.preparation.columns import Columns, refuse_beyond
from thmm_torch.preparation.fixes import Positions, file_labels
from thmm_torch.preparation.ledger import Ledger, listed
from thmm_torch.preparation.settings import HOUR, Settings, as_list
from thmm_torch.reading.names import DEVICE_NAMES, letters, look_alikes
from thmm_torch.reading.table import Table

MAX_READINGS = 50_000_000
STATISTICS = ("max", "min", "mean", "median", "sum", "sd", "count", "energy_mean")
_LONGER = 5  # times an animal's other long silences, in rows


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
    """Summarise the sensor over the step that leaves each row: from its time up to, but not including, the next."""
    wanted = parse_summaries(settings.summaries)
    measured = list(dict.fromkeys(column for _, column in wanted.values()))
    ends = _step_ends(rows, track, settings.interval)
    parts = []
    size = 0
    sources = settings.sensor or as_list(data)
    for source, file_label in zip(sources, file_labels(sources), strict=True):
        if settings.sensor:
            columns = Columns(settings.sensor_columns, ledger, "sensor_columns.")
        else:
            columns = Columns({"track": settings.track, "time": settings.time}, ledger)
            columns.file_label = file_label if len(sources) > 1 else None
        for part in _readings(source, columns, rows, ends, measured, settings):
            parts.append(part)
            size += len(part)
            refuse_beyond(MAX_READINGS, size, "The sensor's readings", "Prepare a few animals at a time.")
    if size == 0:
        raise InputError(f"No reading of the sensor falls within a track. Check its labels and time zone.\n{ledger}")
    used = ledger.counts["sensor"]["used"]
    ledger.expect("sensor", "no value")
    ledger.warn_of_losses("sensor", "readings", used, "Check that the labels and the time zone are those of the fixes.")
    readings = pd.concat(parts)
    by_row = readings.groupby(level=0)
    summaries = pd.DataFrame(index=range(len(rows)))
    for name, (statistic, column) in wanted.items():
        counts = by_row[column].count().reindex(summaries.index, fill_value=0)
        if statistic == "count":
            summaries[name] = counts.where(_was_recording(counts.to_numpy(), rows, name, ledger))
        elif statistic == "energy_mean":  # of decibels
            summaries[name] = 10 * np.log10((10 ** (readings[column] / 10)).groupby(level=0).mean())
        else:  # the sum of no readings is unknown, not zero
            summaries[name] = by_row[column].agg("std" if statistic == "sd" else statistic).where(counts > 0)
        ledger.count("rows", f"without a reading for {name}", int((counts == 0).sum()))
    return summaries


def _was_recording(counts: np.ndarray, rows: Positions, name: str, ledger: Ledger) -> np.ndarray:
    """Mark the rows from each animal's first reading to its last, where no reading is a count of zero.

    A long silence between them may be a fault or a response, so it is only warned of.
    """
    recording = np.zeros(len(counts), dtype=bool)
    odd = []
    for own in runs(rows.animal):
        read = own.start + np.flatnonzero(counts[own])
        if len(read):
            recording[read[0] : read[-1] + 1] = True
        silences = np.sort(np.append(np.diff(read) - 1, [1, 1]))
        if silences[-1] > _LONGER * np.quantile(silences[silences > 0][:-1], 0.9):
            odd.append(rows.names[rows.animal[own.start]])
    if not recording.all():
        ledger.note(f"{name} is missing, not 0, before an animal's first reading and after its last.")
    if odd:
        ledger.warn(
            f"The sensor of {listed(odd)} has a silence far longer than its others, in which {name} is 0. If the "
            "recorder was off, make those rows missing."
        )
    return recording


def _step_ends(rows: Positions, track: np.ndarray, interval: int | None) -> np.ndarray:
    if interval:
        return rows.time + interval
    steps = np.diff(rows.time)
    within = np.diff(track) == 0
    usual = int(np.median(steps[within])) if within.any() else 1
    return rows.time + np.append(np.where(within, steps, usual), usual)


def _readings(
    source: Any, columns: Columns, rows: Positions, ends: np.ndarray, measured: list[str], settings: Settings
) -> Iterator[pd.DataFrame]:
    """The readings of one file, a part at a time, indexed by the row whose step holds them."""
    ledger = columns.ledger
    options = settings.sensor_read if settings.sensor else settings.read
    whole_days = not np.any(np.append(rows.time, ends) % (24 * HOUR))  # then a bare date does tell the step

    names = list(rows.names)  # as this file calls the animals

    def recognise(table: Table) -> None:
        if columns.find_time(table, "reading_time") is None:
            raise columns.absent(table, "the time", "time")
        if columns.find_animal(table, rows.names) is None and len(rows.names) > 1 and settings.sensor:
            if not columns.declined("track"):
                raise columns.absent(table, "the animal (None or null says that it serves all animals)", "track")
            ledger.note(f"The readings of {table.name} serve all animals.")
        if settings.sensor:
            ledger.note(columns.describe(table))
            if alias := _alias(table, columns, rows):
                ledger.note(f"The readings of {alias!r} in {table.name} were taken as those of the one animal.")
                names[0] = alias
        columns.find_marks(table, of_positions=False)
        columns.found |= {f"measure {name}": table.column(name) for name in measured}

    for table in columns.read(source, options, recognise):
        ledger.note(*table.notes)
        ledger.count("sensor", "read", len(table))
        labels = columns.labels(table, "track")
        stamps = columns.times(table, labels)
        animal = np.zeros(len(table), dtype=np.int64)
        if "track" in columns.found or columns.file_label:
            animal = pd.Index(names, dtype=object).get_indexer(labels)
            _warn_of_near_misses(table, set(labels[animal < 0]) - {None}, rows.names, ledger)
            readings_of = {index: np.flatnonzero(animal == index) for index in np.unique(animal[animal >= 0])}
        else:
            readings_of = dict.fromkeys(range(len(names)), np.arange(len(table)))
        reading, row = _steps_of_readings(stamps.view(np.int64), readings_of, rows, ends)
        values = pd.DataFrame({name: table.numbers(name) for name in measured})
        reasons = {
            "no value": values.isna().all(axis=1).to_numpy(),
            **columns.marked(table),
            "no time": np.isnat(stamps),
            "animal has no fixes": animal < 0,
            "outside the tracks": np.bincount(reading, minlength=len(table)) == 0,
        }
        if not whole_days and columns.time and columns.time.bare:
            labelled = np.where(animal < 0, -1 - np.arange(len(table)), animal)  # no two strangers share a label
            readings = pd.DataFrame({"animal": labelled, "time": stamps})
            columns.refuse_shared_dates(table, readings.assign(row=readings.index), "track")
        kept = ledger.sift("sensor", len(table), reasons)
        ledger.count("sensor", "used", kept)
        yield values.iloc[reading].set_axis(row)[kept[reading]]


def _steps_of_readings(
    times: np.ndarray, readings_of: dict[int, np.ndarray], rows: Positions, ends: np.ndarray
) -> np.ndarray:
    """Return [2, pairs]: readings, and the rows whose steps hold them. `readings_of` lists them for each animal."""
    pairs = [np.empty((2, 0), dtype=np.int64)]
    for animal, readings in readings_of.items():
        low, high = np.searchsorted(rows.animal, [animal, animal + 1])
        latest = low + np.searchsorted(rows.time[low:high], times[readings], side="right") - 1
        within = (latest >= low) & (times[readings] < ends[latest])
        pairs.append(np.stack([readings[within], latest[within]]))
    return np.hstack(pairs)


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
