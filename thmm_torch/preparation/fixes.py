"""Reading the animals' fixes, and dropping those that the export itself marks as unusable."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.preparation import accuracy
from thmm_torch.preparation.columns import Columns, refuse_beyond
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.settings import Settings
from thmm_torch.preparation.space import Earth, Plane, Space, is_projected
from thmm_torch.reading.names import about_look_alikes
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.reading.table import Table

MAX_FIXES = 10_000_000
_FAR_FROM_ORIGIN_DEGREES = 5
_UNKNOWN_ERROR_KM = 1.0  # ranks a fix of no class below Argos' classes 3 to 1, and above those that promise nothing


@dataclass(frozen=True)
class Positions:
    """Places of animals, sorted by animal and time: the fixes, and later the rows of the result."""

    space: Space
    names: list[str]
    timed: bool
    animal: np.ndarray  # index into `names`
    time: np.ndarray  # int64 nanoseconds; the row's position in the file if not `timed`
    points: np.ndarray
    extra: pd.DataFrame  # the columns that travel with each row
    location_class: np.ndarray | None = None
    ellipses: np.ndarray | None = None  # as `accuracy.read_ellipses` gives them
    label_column: str | None = None  # the header that named the animals

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: np.ndarray) -> "Positions":
        return replace(
            self,
            animal=self.animal[rows],
            time=self.time[rows],
            points=self.points[rows],
            extra=self.extra.iloc[rows].reset_index(drop=True),
            location_class=None if self.location_class is None else self.location_class[rows],
            ellipses=None if self.ellipses is None else self.ellipses[rows],
        )


def runs(labels: np.ndarray) -> list[slice]:
    """The stretches of equal, neighbouring labels."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return list(map(slice, edges[:-1], edges[1:])) if len(labels) else []


def read_fixes(source: Any, settings: Settings, ledger: Ledger) -> Positions:
    reader = _FixReader(settings, ledger)
    parts, size = [], 0
    for table in reader.columns.read(source, settings.read, reader.recognise):
        ledger.note(*table.notes)
        parts.append(reader.usable(table))
        size += len(parts[-1])
        refuse_beyond(MAX_FIXES, size, f"The fixes of {table.name}", "Prepare a few animals at a time.")
    frame = pd.concat(parts, ignore_index=True)
    if frame.empty:
        raise InputError(f"{table.name} has no usable fix.\n{ledger}")
    animal, names = rank_labels(frame["track"].to_numpy(dtype=object))
    ledger.warn(*about_look_alikes(names, table.name, "animals"))
    timed = "time" in reader.columns.found
    fixes = Positions(
        reader.space,
        names,
        timed,
        animal,
        frame["time"].to_numpy().view(np.int64) if timed else np.arange(len(frame)),
        frame[["east", "north"]].to_numpy(),
        pd.DataFrame({name: frame[f"keep {name}"] for name in settings.keep}, index=frame.index),
        frame["class"].to_numpy(dtype=object) if "class" in frame else None,
        frame[list(accuracy.ELLIPSE)].to_numpy() if accuracy.ELLIPSE[0] in frame else None,
        reader.columns.found.get("track"),
    )
    fixes = fixes.take(np.lexsort((_likely_error(fixes), fixes.time, fixes.animal)))
    if not timed:
        return fixes
    fixes = fixes.take(ledger.sift("fixes", len(fixes), {"failed fix at 0, 0": _at_origin(fixes)}))
    repeated = np.append(False, (np.diff(fixes.animal) == 0) & (np.diff(fixes.time) == 0))
    moved = repeated & np.append(False, np.diff(fixes.points, axis=0).any(axis=1))
    if moved.any() and "track" not in reader.columns.found and not reader.columns.declined("track"):
        raise InputError(
            f"{table.name} has two places at {pd.Timestamp(fixes.time[moved][0])}, so it may hold several animals. "
            "Name their column with track=..., or set track to None (null on the command line) if there is one."
        )
    reasons = {"same time as the fix before, other place": moved, "duplicate": repeated}
    return fixes.take(ledger.sift("fixes", len(fixes), reasons))


class _FixReader:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self.settings, self.ledger = settings, ledger
        roles = ("track", "time", "lon", "lat", "x", "y", "location_class")
        named = {role: getattr(settings, role) for role in roles}
        if settings.error_ellipse != "auto":
            named |= dict(zip(accuracy.ELLIPSE, settings.error_ellipse or [None] * 3, strict=True))
        self.columns = Columns(named, ledger)
        self.space: Space = Earth()
        self.numeric: dict[str, bool] = {}

    def recognise(self, table: Table) -> None:
        settings, columns = self.settings, self.columns
        columns.find_position(table, projected=settings.crs is not None or settings.units is not None)
        if "x" in columns.found and settings.crs is None:
            if settings.units is None:
                raise InputError(
                    f"{table.name} does not say what {columns.found['x']!r} and {columns.found['y']!r} measure. Set "
                    "crs, such as crs=EPSG:32617, or units=m or units=km. Name degrees as lon and lat."
                )
            self.space = Plane(settings.units)
        elif "lon" in columns.found and (settings.units or (settings.crs and is_projected(settings.crs, "crs"))):
            raise InputError(f"crs and units describe x and y, but {table.name} is read by longitude and latitude.")
        if columns.find_time(table) is None:
            needs = ("interval", "skip_first", "max_speed_kmh", "max_gap", "summaries")
            if need := next((name for name in needs if getattr(settings, name)), None):
                raise columns.absent(table, f"the time, which {need} needs", "time")
            self.ledger.note(f"{table.name} has no time column, so its rows are taken as regular and in order.")
        if columns.find_animal(table) is None and not columns.declined("track"):
            self.ledger.note(f"{table.name} is taken as one animal. If it holds several, name their column with track.")
        accuracy.find_classes(table, columns)
        if settings.method == "crw":
            accuracy.find_ellipses(table, columns)
        self.ledger.note(columns.describe(table))
        columns.find_marks(table)
        if columns.maker.sensor_rows or (settings.summaries and not settings.sensor):
            self.ledger.expect("fixes", "no coordinates")
        columns.found |= {f"keep {name}": table.column(name) for name in settings.keep}

    def usable(self, table: Table) -> pd.DataFrame:
        columns, found = self.columns, self.columns.found
        self.ledger.count("fixes", "read", len(table))
        coordinates = columns.coordinates(table)
        part = pd.DataFrame({"track": table.text(found["track"]) if "track" in found else "1"}, range(len(table)))
        reasons = columns.marked(table)
        if "time" in found:  # without times, only the empty row shows that a step is missing
            reasons["no coordinates"] = np.isnan(coordinates).any(axis=1)
        else:
            self.ledger.count("fixes", "kept without coordinates", np.isnan(coordinates).any(axis=1))
        if columns.maker.undeployed_rows:
            reasons["tag on no animal"] = part["track"].isna().to_numpy()
        if "location_class" in found:
            part["class"] = classes = accuracy.read_classes(table, columns)
            invalid = [label for label in classes.unique() if accuracy.argos_class(label) == "Z"]
            reasons["location class Z"] = classes.isin(invalid).to_numpy()
        kept = self.ledger.sift("fixes", len(table), reasons)
        table, part = table.take(kept), part[kept].reset_index(drop=True)

        if part["track"].hasnans:
            remedy = "Fill it in, remove the row, or name another column with track=..."
            raise table.error(found["track"], part["track"].isna(), "names no animal", remedy)
        part[["east", "north"]] = columns.place(table, coordinates[kept], self.space, self.settings.crs, "crs")
        if columns.time:
            part["time"] = columns.times(table)
            if part["time"].hasnans:
                raise columns.time.no_time(table, part["time"].isna().to_numpy(), "Fill it in or remove the row.")
            columns.refuse_shared_dates(table, part[["track", "time", "east", "north"]], "track")
        if accuracy.ELLIPSE[0] in found:
            part[list(accuracy.ELLIPSE)] = accuracy.read_ellipses(table, columns)
        for name in self.settings.keep:
            part[f"keep {name}"] = self._kept_column(table, name)
        return part

    def _kept_column(self, table: Table, name: str) -> pd.Series:
        """Numbers or labels, as the first part of the file that has any values shows."""
        labels = pd.Series(table.text(name), dtype=object)
        if labels.notna().any() and not self.numeric.setdefault(name, table.is_numeric(name)):
            return labels
        return pd.Series(table.numbers(name))


def _likely_error(fixes: Positions) -> np.ndarray:
    """In km, to choose among fixes of one time. Ties keep the file's order."""
    errors = np.full(len(fixes), np.nan)
    if fixes.location_class is not None:
        codes, labels = pd.factorize(fixes.location_class)
        errors = np.array([accuracy.usual_error_km(label) for label in labels])[codes]
    if fixes.ellipses is not None:
        errors = np.where(np.isnan(fixes.ellipses[:, 0]), errors, np.hypot(*fixes.ellipses[:, :2].T) / np.sqrt(2))
    return np.nan_to_num(errors, nan=_UNKNOWN_ERROR_KM)


def _at_origin(fixes: Positions) -> np.ndarray:
    """Many tags write 0, 0 for a failed fix. It is a real place only for an animal that lives near it."""
    zero = (np.count_nonzero(fixes.points, axis=1) == 0) & isinstance(fixes.space, Earth)
    for rows in runs(fixes.animal):
        others = fixes.points[rows][~zero[rows]]
        if len(others) and np.abs(others).max(axis=1).min() < _FAR_FROM_ORIGIN_DEGREES:
            zero[rows] = False
    return zero
