"""Reading the animals' fixes, and dropping those that the export itself marks as unusable."""

import os
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import runs
from thmm_torch.geometry.attributes import Labels, as_labels
from thmm_torch.geometry.space import Earth, Plane, Space
from thmm_torch.preparation import accuracy, quality
from thmm_torch.preparation.columns import Columns, refuse_beyond
from thmm_torch.preparation.labelling import warn_of_unused_labels
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.paths import Sightings
from thmm_torch.preparation.settings import Settings, as_list
from thmm_torch.preparation.space import about_overruled_system, is_projected
from thmm_torch.reading import clocks, date_parts
from thmm_torch.reading.names import about_look_alikes
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.reading.table import Table

MAX_FIXES = 10_000_000
_FAR_FROM_ORIGIN_DEGREES = 5  # an animal that comes nearer to 0, 0 than this may really have been there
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
    segment: np.ndarray | None = None  # of a GPX track; no step joins two segments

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
            segment=None if self.segment is None else self.segment[rows],
        )


def file_labels(sources: list[Any]) -> list[str]:
    """Name the animal of each table, for tables with no column of animals: by its file, or else by its number."""
    paths = [PurePath(s if isinstance(s, str | os.PathLike) else str(n)) for n, s in enumerate(sources, 1)]
    stems = [path.stem for path in paths]
    return stems if len(set(stems)) == len(stems) else [path.as_posix() for path in paths]


def read_fixes(source: Any, settings: Settings, ledger: Ledger) -> Positions:
    """Read one table of fixes, or a list of them."""
    frame, readers = _usable_rows(as_list(source), settings, ledger)
    name = readers[0].name if len(readers) == 1 else "the list of tables"
    if frame.empty:
        raise InputError(f"{name} has no usable fix.\n{ledger}")
    animal, names = rank_labels(frame["track"].to_numpy(dtype=object))
    ledger.warn(*about_look_alikes(names, name, "animals"))
    timed = "time" in frame
    fixes = Positions(
        readers[0].space,
        names,
        timed,
        animal,
        frame["time"].to_numpy().view(np.int64) if timed else np.arange(len(frame)),
        frame[["east", "north"]].to_numpy(),
        pd.DataFrame({name: frame[f"keep {name}"] for name in settings.keep}, index=frame.index),
        frame["class"].fillna(accuracy.NO_CLASS).to_numpy(dtype=object) if "class" in frame else None,
        frame[list(accuracy.ELLIPSE)].to_numpy() if accuracy.ELLIPSE[0] in frame else None,
        readers[0].columns.found.get("track"),
        pd.factorize(frame["segment"])[0] if "segment" in frame else None,
    )
    order = np.lexsort((_likely_error(fixes), fixes.time, fixes.animal))
    fixes = fixes.take(order)
    others = dict.fromkeys(header for reader in readers for header in reader.columns.others)
    unused: Labels = {name: as_labels(frame[f"other {name}"].to_numpy(dtype=object)[order]) for name in others}
    if unused:
        warn_of_unused_labels(Sightings(fixes.animal, fixes.time, fixes.points), unused, fixes.space, ledger)
    if not timed:
        return fixes
    fixes = fixes.take(ledger.sift("fixes", len(fixes), {"failed fix at 0, 0": _at_origin(fixes)}))
    if len(fixes) == 0:
        raise InputError(f"{name} has no usable fix.\n{ledger}")
    repeated = np.append(False, (np.diff(fixes.animal) == 0) & (np.diff(fixes.time) == 0))
    moved = repeated & np.append(False, np.diff(fixes.points, axis=0).any(axis=1))
    if moved.any() and settings.track == "auto" and not any("track" in reader.columns.found for reader in readers):
        raise InputError(
            f"{name} has two places at {pd.Timestamp(fixes.time[moved][0])}, so it may hold several animals. "
            "Name their column with track=..., or set track to None (null on the command line) if there is one."
        )
    reasons = {
        "same time as the fix before, other place": moved,
        "duplicate": repeated,
        "over a year from the animal's other fixes": quality.strays(fixes.animal, fixes.time, names, ledger),
    }
    return fixes.take(ledger.sift("fixes", len(fixes), reasons))


def _usable_rows(sources: list[Any], settings: Settings, ledger: Ledger) -> tuple[pd.DataFrame, list["_FixReader"]]:
    if not sources:
        raise InputError("No table of fixes was given. Name a file, or a list with at least one.")
    rules = quality.QualityRules(settings.drop_where)
    numeric = dict[str, bool]()
    labels: list[Any] = file_labels(sources) if len(sources) > 1 else [None]
    readers = [_FixReader(settings, ledger, rules, numeric, label) for label in labels]
    parts = []
    size = 0
    for source, reader in zip(sources, readers, strict=True):
        for table in reader.columns.read(source, settings.read, reader.recognise):
            reader.check_like(readers[0])
            ledger.note(*table.notes)
            parts.append(reader.usable(table))
            size += len(parts[-1])
            refuse_beyond(MAX_FIXES, size, f"The fixes of {table.name}", "Prepare a few animals at a time.")
    rules.report(ledger)
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True), readers


class _FixReader:
    """The reader of one table. `file_label` names its animal if it is one of several tables and has no such column."""

    def __init__(
        self,
        settings: Settings,
        ledger: Ledger,
        rules: quality.QualityRules,
        numeric: dict[str, bool],
        file_label: str | None,
    ) -> None:
        self.settings = settings
        self.ledger = ledger
        self.rules = rules
        self.numeric = numeric
        roles = ("track", "time", "lon", "lat", "x", "y", "location_class")
        named = {role: getattr(settings, role) for role in roles}
        if settings.error_ellipse != "auto":
            named |= dict(zip(accuracy.ELLIPSE, settings.error_ellipse or [None] * 3, strict=True))
        self.columns = Columns(named, ledger, file_label=file_label)
        self.space: Space = Earth()
        self.name = ""

    def check_like(self, first: "_FixReader") -> None:
        if (self.columns.time is None) != (first.columns.time is None):
            raise InputError(f"Only one of {first.name} and {self.name} has times. Give both the same columns.")

    def recognise(self, table: Table) -> None:
        """Find the columns in a table's first rows, and refuse options that do not suit them."""
        settings = self.settings
        columns = self.columns
        self.name = table.name
        if table.layer and (larger := table.layer.count_larger()):
            raise InputError(
                f"{table.name} holds {larger:,} line(s), polygon(s) or group(s) of points, but a fix is "
                f"one point. Export the points alone, or choose their layer with {table.options.prefix}.layer."
            )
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
        if table.layer and "x" in columns.found:
            self.ledger.warn(*about_overruled_system(table.layer, settings.crs, self.space, "crs"))
        if columns.find_time(table) is None:
            needs = ("interval", "skip_first", "max_speed_kmh", "max_gap", "summaries")
            if need := next((name for name in needs if getattr(settings, name)), None):
                raise columns.absent(table, f"the time, which {need} needs", "time")
            self.ledger.note(f"{table.name} has no time column, so its rows are taken as regular and in order.")
        if columns.find_animal(table) is None and not columns.declined("track"):
            self.ledger.note(f"{table.name} is taken as one animal. If it holds several, name their column with track.")
            if columns.file_label:
                self.ledger.note("Each such table is an animal of its own. If all are one animal's, set track to None.")
        columns.find(table, "segment")
        accuracy.find_classes(table, columns)
        if settings.method == "crw":
            accuracy.find_ellipses(table, columns)
        self.ledger.note(columns.describe(table))
        columns.find_marks(table)
        self.rules.find(table, columns)
        if columns.maker.sensor_rows or (settings.summaries and not settings.sensor):
            self.ledger.expect("fixes", "no coordinates")
        if "track" not in columns.found and not columns.declined("track"):
            columns.others = _could_label(table, set(columns.found.values()))
        columns.found |= {f"keep {name}": table.column(name) for name in settings.keep}

    def usable(self, table: Table) -> pd.DataFrame:
        """Read a part of the table, without the rows that are unusable."""
        columns = self.columns
        found = columns.found
        self.ledger.count("fixes", "read", len(table))
        coordinates = columns.coordinates(table)
        part = pd.DataFrame({"track": columns.labels(table, "track")})
        if "segment" in found:
            part["segment"] = f"{columns.file_label} " + pd.Series(table.text(found["segment"]), dtype=object)
        reasons = columns.marked(table)
        if "time" in found:  # without times, only the empty row shows that a step is missing
            reasons["no coordinates"] = np.isnan(coordinates).any(axis=1)
        else:
            self.ledger.count("fixes", "kept without coordinates", np.isnan(coordinates).any(axis=1))
        if columns.maker.undeployed_rows:
            reasons["tag on no animal"] = part["track"].isna().to_numpy()
        if "location_class" in found:
            classes = accuracy.read_classes(table, columns)
            part["class"] = classes
            invalid = [label for label in classes.unique() if accuracy.argos_class(label) == "Z"]
            reasons["location class Z"] = classes.isin(invalid).to_numpy()
        kept = self.ledger.sift("fixes", len(table), reasons | self.rules.dropped(table, columns))
        table = table.take(kept)
        part = part[kept].reset_index(drop=True)
        self.rules.count_doubtful(table, columns)

        if part["track"].hasnans:
            remedy = "Fill it in, remove the row, or name another column with track=..."
            raise table.error(found["track"], part["track"].isna(), "names no animal", remedy)
        part[["east", "north"]] = columns.place(table, coordinates[kept], self.space, self.settings.crs, "crs")
        if columns.time:
            part["time"] = columns.times(table, part["track"].to_numpy())
            if part["time"].hasnans:
                raise columns.time.no_time(table, part["time"].isna().to_numpy(), "Fill it in or remove the row.")
            columns.refuse_shared_dates(table, part[["track", "time", "east", "north"]], "track")
        if accuracy.ELLIPSE[0] in found:
            part[list(accuracy.ELLIPSE)] = accuracy.read_ellipses(table, columns)
        for header in columns.others:
            part[f"other {header}"] = table.text(header)
        for name in self.settings.keep:
            part[f"keep {name}"] = self._kept_column(table, name)
        return part

    def _kept_column(self, table: Table, name: str) -> pd.Series:
        """Read a kept column as numbers or as labels, as the first part of the file that has any values shows."""
        labels = pd.Series(table.text(name), dtype=object)
        if labels.notna().any() and not self.numeric.setdefault(name, table.is_numeric(name)):
            return labels
        return pd.Series(table.numbers(name))


def _could_label(table: Table, used: set[str]) -> list[str]:
    """List the unused columns of text or whole numbers whose first rows repeat."""
    head = clocks.first_rows(table)
    headers = []
    for header in table.unrepeated_columns:
        if header not in used and not clocks.holds_dates(head, header):
            values = head.levels(header)[1]
            if 2 * len(values) <= len(head) and (values.dtype == object or not np.any(values % 1 > 0)):
                headers.append(header)
    return [header for header in headers if not date_parts.unit_of(header)]


def _likely_error(fixes: Positions) -> np.ndarray:
    """Each fix's likely error in km, by which one is chosen among fixes of one time."""
    errors = np.full(len(fixes), np.nan)
    if fixes.location_class is not None:
        codes, labels = pd.factorize(fixes.location_class)
        errors = np.array([accuracy.usual_error_km(label) for label in labels])[codes]
    if fixes.ellipses is not None:
        errors = np.where(np.isnan(fixes.ellipses[:, 0]), errors, np.hypot(*fixes.ellipses[:, :2].T) / np.sqrt(2))
    return np.nan_to_num(errors, nan=_UNKNOWN_ERROR_KM)


def _at_origin(fixes: Positions) -> np.ndarray:
    """Mark the fixes at 0, 0, which many tags write for a failed one, unless the animal lives near there."""
    zero = (np.count_nonzero(fixes.points, axis=1) == 0) & isinstance(fixes.space, Earth)
    for rows in runs(fixes.animal):
        others = fixes.points[rows][~zero[rows]]
        if len(others) and np.abs(others).max(axis=1).min() < _FAR_FROM_ORIGIN_DEGREES:
            zero[rows] = False
    return zero
