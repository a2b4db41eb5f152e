"""Which column is which: by its usual name, or by the one that the user gives."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.space import Earth, Space
from thmm_torch.preparation.coordinates import holds_hemispheres, signed_degrees
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.local_time import check_zone
from thmm_torch.preparation.space import about_utm_zones, to_lonlat, utm_zone_column, utm_zones
from thmm_torch.reading import clocks
from thmm_torch.reading.layers import is_layer, read_layer
from thmm_torch.reading.makers import Maker, maker_of
from thmm_torch.reading.names import FROM_GEOMETRY, UNITS, USUAL_NAMES, letters
from thmm_torch.reading.table import ReadOptions, Table, read_chunks

_NUMERIC_ROLES = ("lon", "lat", "x", "y", "measure")
_REPEATING_ROLES = ("id", "mmsi", "message_type")
_HEMISPHERES = {"lon": "east_west", "lat": "north_south"}
_SHAPEFILE_LETTERS = 10  # the length to which a shapefile cuts its headers
_FEWEST_COUNTED = 3  # fewer rows with different labels may well be as many animals


@dataclass
class Columns:
    """The headers of one file by role. `named` holds the user's choices, and `prefix` is how options spell them."""

    named: Mapping[str, Any]
    ledger: Ledger
    prefix: str = ""
    found: dict[str, str] = field(default_factory=dict)
    maker: Maker = field(default_factory=Maker)
    time: clocks.TimeColumns | None = None
    file_label: str | None = None  # what the file is called, if it is one of several
    others: list[str] = field(default_factory=list)  # headers with no role, to be read as levels
    _utm_zones: set[int] = field(default_factory=set)  # that the rows have stated so far
    _pairing: str = ""

    def find(self, table: Table, role: str) -> str | None:
        """Find the header that has a role, and remember it in `found`."""
        name = self.named.get(role, "auto")
        if name == "auto":
            header = next(self.candidates(table, role), None)
        else:
            header = None if name is None else table.column(name)
        if header:
            self.found[role] = header
        return header

    def candidates(self, table: Table, role: str) -> Iterator[str]:
        """The headers that could have a role, best first: the maker's, then the usual ones."""
        for name in (*self.maker.columns.get(role, ()), *USUAL_NAMES.get(role, ())):
            if header := table.find(name) or spelled_like(table, name, UNITS.get(role, ())):
                yield header

    def find_animal(self, table: Table, known: list[str] | None = None) -> str | None:
        """Find the column of animals, passing over what plainly labels none. `known` are the labels to look for."""
        if self.named.get("track", "auto") != "auto":
            return self.find(table, "track")
        usable = []
        for header in self._animal_candidates(table):
            labels = pd.Series(table.text(header), dtype=object)
            if known is not None and labels.isin(known).any():
                usable = [header]
                break
            if letters(header) == "id" and len(labels) >= _FEWEST_COUNTED and labels.nunique() == len(labels):
                self.ledger.note(
                    f"{header!r} of {table.name} differs in every row, so it was not taken as the animal. "
                    f"If it is, set {self.prefix}track={header!r}."
                )
            elif labels.notna().any() or self.maker.undeployed_rows:
                usable.append(header)
                if known is None:
                    break
        # An empty column is the last resort, so that the error can point at it.
        empty = (header for header in self._animal_candidates(table) if not clocks.is_filled(table, header))
        chosen = usable[0] if usable else next(empty, None)
        if chosen:
            self.found["track"] = chosen
            if len(chosen) == _SHAPEFILE_LETTERS and table.find(f"{chosen[:-2]}_1"):
                raise self.absent(table, "the animal, since several headers were cut to the same letters", "track")
        return chosen

    def find_source(self, table: Table) -> str | None:
        """Find the sources' labels. An `id` that counts the reports, or a `source` that names their feed, gives way."""
        header = self.find(table, "id")
        if not header or letters(header) not in ("id", "source") or self.named.get("id", "auto") != "auto":
            return header
        if any(time.dated and not time.bare for time in clocks.plain_times(table)):
            labels = {other: pd.Series(table.text(other)).dropna() for other in self.candidates(table, "id")}
            repeating = [other for other in labels if labels[other].duplicated().any()]
            if letters(header) == "source":
                repeating.sort(key=lambda other: -labels[other].nunique())
            self.found["id"] = next(iter(repeating), header)
        return self.found["id"]

    def labels(self, table: Table, role: str) -> np.ndarray:
        """Give each row's label. A file of a list lends its name to unlabelled rows and to numbered tracks."""
        if role not in self.found:
            label = self.file_label if self.file_label and not self.declined(role) else "1"
            return np.full(len(table), label, dtype=object)
        labels = table.text(self.found[role])
        if self.file_label and self.maker.numbered_tracks:
            numbered = pd.Series(labels, dtype=object).str.fullmatch(r"[1-9]\d?", na=False).to_numpy()
            labels[numbered] = f"{self.file_label} " + labels[numbered]
        return labels

    def _animal_candidates(self, table: Table) -> Iterator[str]:
        """Yield the headers that could name the animal, best first.

        A name for the animal itself beats the maker's for the tag. Where the maker has one, `id` is never it.
        """
        usual = USUAL_NAMES["track"]
        of_maker = [name for name in self.maker.columns.get("track", ()) if spelled_like(table, name)]
        before = usual[: usual.index("id")]
        after = usual[usual.index("id") + bool(of_maker) :]
        return filter(None, (table.find(name) or spelled_like(table, name) for name in (*before, *of_maker, *after)))

    def declined(self, role: str) -> bool:
        return self.named.get(role, "auto") is None

    def absent(self, table: Table, what: str, *roles: str) -> InputError:
        """Make the error for a column that was not found."""
        options = " and ".join(f"{self.prefix}{role}=..." for role in roles)
        return InputError(
            f"{table.name} has no column that is plainly {what}. Name it with {options} "
            f"Its columns are {', '.join(table.columns[:60])}."
        )

    def find_time(self, table: Table, role: str = "time") -> str | None:
        """Find the time, which may be spread over a date and a time of day. `role` picks among the maker's times."""
        name = self.named.get("time", "auto")
        if name is None:
            return None
        guessed = name == "auto"
        if guessed:
            names = (*self.maker.columns.get(role, ()), *self.maker.columns.get("time", ()))
            name = next(filter(None, (spelled_like(table, header) for header in names)), None)
        time = clocks.named_time(table, name) if name else next(iter(clocks.plain_times(table)), None)
        if time is None or time.bare or not time.dated:
            parts = clocks.time_in_parts(table, time)
            if parts and (guessed or (time is not None and not time.parts and time.date in parts.headers)):
                time = parts
        self.time = time
        if time is None:
            if any(clocks.holds_dates(table, header) for header in table.unrepeated_columns):
                what = "the time, though some hold dates (None or null says that none is)"
                if self.prefix == "source_columns.":  # where None would make a source that comes and goes stay for ever
                    what = (
                        "the time, though some hold dates. If the sources come and go, name source_columns.start and "
                        "source_columns.end. If they are always there, set source_columns.time to None (null). If they "
                        "move, they need a time"
                    )
                raise self.absent(table, what, "time")
            return None
        self.found |= {"time": time.date} | ({"clock": time.clock} if time.clock else {})
        self.found |= {unit: header for unit, header in time.parts if header not in (time.date, time.clock)}
        check_zone(table, time, guessed, self.ledger)
        return time.date

    def find_marks(self, table: Table, of_positions: bool = True) -> None:
        """Find the columns in which the maker marks rows as unusable, and perhaps positions as failed."""
        names = [name for _, name, _ in self.maker.unusable]
        if of_positions:
            names += [name for _, name, _ in self.maker.failed]
        if self.maker.overruled_by and spelled_like(table, self.maker.overruled_by):
            names = [self.maker.overruled_by]
        for name in names:
            if header := spelled_like(table, name):
                self.found[f"mark {name}"] = header

    def marked(self, table: Table) -> dict[str, np.ndarray]:
        """The rows that the maker marks as unusable, by reason."""
        reasons: dict[str, np.ndarray] = {}
        labels = cache(lambda header: pd.factorize(table.text(header)))
        for reason, name, mark in (*self.maker.unusable, *self.maker.failed):
            if (header := self.found.get(f"mark {name}")) is None:
                continue
            if isinstance(mark, bool):
                rows = table.numbers(header) == mark
            else:
                codes, texts = labels(header)
                rows = np.array([*(bool(re.fullmatch(mark, text, re.IGNORECASE)) for text in texts), False])[codes]
            reasons[reason] = rows | reasons.get(reason, False)
        return reasons

    def find_position(self, table: Table, projected: bool) -> None:
        """Find longitude and latitude, or x and y if the user names those or says that they are projected."""
        chosen = {role for role in ("lon", "lat", "x", "y") if self.named.get(role, "auto") not in ("auto", None)}
        pairs = [("lon", "lat"), ("x", "y")]
        if chosen & {"x", "y"} or (projected and not chosen):
            pairs.reverse()
        for pair in pairs[: 1 if chosen else 2]:
            if all([self.find(table, role) for role in pair]):  # noqa: C419 - a misspelt second name must raise
                if self.found[pair[0]].startswith(FROM_GEOMETRY):
                    self.ledger.warn(
                        f"The points of {table.name} are not where its columns of coordinates say. The points were "
                        f"used. To use the columns, name them as {self.prefix}{pair[0]} and {self.prefix}{pair[1]}."
                    )
                elif "lon" in pair:
                    self._find_hemispheres(table)
                elif header := utm_zone_column(table):
                    self.found["utm_zone"] = header
                return
            self.found = {role: header for role, header in self.found.items() if role not in pair}
        raise self.absent(table, "a coordinate", *pairs[0])

    def _find_hemispheres(self, table: Table) -> None:
        """Find the columns of hemispheres: by name, or by their letters if one follows each of the two coordinates."""
        beside = {}
        for axis, role in _HEMISPHERES.items():
            named = (letters(self.found[axis]) + ending for ending in ("ns", "ew", "dir", "hem", "hemisphere"))
            after = table.columns[table.columns.index(self.found[axis]) + 1 :][:1]
            for header in [*self.candidates(table, role), *filter(None, (spelled_like(table, n) for n in named))]:
                # `SN` may be a serial number, while `N/S` may be empty until the first good fix.
                if holds_hemispheres(table, header, axis) or ("/" in header and not clocks.is_filled(table, header)):
                    self.found.setdefault(role, header)
            if after and table.columns.count(after[0]) == 1 and holds_hemispheres(table, after[0], axis):
                beside[role] = after[0]
        if len(beside) == len(_HEMISPHERES):
            self.found |= beside

    def describe(self, table: Table) -> str:
        layout = f" ({self.maker.name})" if self.maker.name else ""
        roles = ", ".join(f"{role}={header}" for role, header in self.found.items())
        return f"Columns of {table.name}{layout}: {roles}."

    def times(self, table: Table, labels: np.ndarray | None = None) -> np.ndarray:
        assert self.time is not None
        return self.time.read(table, labels)

    def refuse_shared_dates(self, table: Table, rows: pd.DataFrame, label_role: str) -> None:
        """Stop if the time is a bare date that many different rows of one label share.

        `rows` has the label and the time first, and then whatever tells a new row from a duplicate.
        """
        if self.time is None or not self.time.bare:
            return
        shared = (rows.iloc[:, :2].duplicated() & ~rows.duplicated() & rows.iloc[:, 1].notna()).to_numpy()
        if shared.sum() <= clocks.SHARED_DATES * len(rows):
            return
        if self.time.parts or clocks.is_bare_date(table, self.time.date, len(table)):
            remedy = self._pairing
            if label_role not in self.found:
                remedy += f" If the rows are of several labels, name their column with {self.prefix}{label_role}=..."
            raise table.error(self.time.date, shared, "is a date with no time of day, which other rows share", remedy)

    def coordinates(self, table: Table) -> np.ndarray:
        found = self.found
        if "lon" not in found:
            return np.column_stack([table.numbers(header) for header in self._axes()])
        return np.column_stack([signed_degrees(table, found[a], found.get(h), a) for a, h in _HEMISPHERES.items()])

    def place(self, table: Table, points: np.ndarray, space: Space, crs: Any, crs_option: str) -> np.ndarray:
        """The file's coordinates as points of the space. Those that are NaN stay so."""
        if header := self.found.get("utm_zone"):
            self._utm_zones |= utm_zones(table, header)
            self.ledger.warn(*about_utm_zones(self._utm_zones, table.name, header, crs))
        if not isinstance(space, Earth):
            return points
        first, second = self._axes()
        present = ~np.isnan(points).any(axis=1)
        if crs is not None:
            points = to_lonlat(points, crs, crs_option)
        remedy = (
            "Check that the coordinates are not swapped. If they are projected, name them as "
            f"{self.prefix}x and {self.prefix}y and set {crs_option}."
        )
        lon, lat = points.T
        bad_latitude = present & ~(np.abs(lat) <= 90)
        if bad_latitude.any():
            raise table.error(second, bad_latitude, "gives no latitude between -90 and 90", remedy)
        bad_longitude = present & ~((lon >= -180) & (lon <= 360))
        if bad_longitude.any():
            raise table.error(first, bad_longitude, "gives no longitude between -180 and 360", remedy)
        return np.where(present[:, None], np.column_stack([np.where(lon > 180, lon - 360, lon), lat]), np.nan)

    def read(self, source: Any, options: ReadOptions, recognise: Callable[[Table], None]) -> Iterator[Table]:
        """The parts of a file, with only the columns that `recognise` finds in its first rows."""

        def select(first_rows: Table) -> dict[str, bool | None]:
            self.maker = maker_of(first_rows.columns)
            self._take_stated_roles(first_rows)
            recognise(first_rows)
            if self.time and self.time.bare:  # later parts lack the columns that the advice looks at
                self._pairing = clocks.pairing_advice(first_rows, self.time, f"{self.prefix}time")
            uses: dict[str, bool | None] = dict.fromkeys(self.others)
            for role, header in self.found.items():
                uses[header] = None if role in _REPEATING_ROLES else role.startswith(_NUMERIC_ROLES)
            return uses

        if not isinstance(source, str | os.PathLike) and is_layer(source, options):
            source = read_layer(source, options)
        return read_chunks(source, options, select)

    def _take_stated_roles(self, table: Table) -> None:
        """Take the track and time that a table of move2 or amt states, unless the user names others."""
        stated = dict(table.stated_roles)
        if "track" in stated:
            stated["id"] = stated["track"]
        self.named = {**self.named} | {role: stated[role] for role in stated if self.named.get(role, "auto") == "auto"}

    def _axes(self) -> tuple[str, str]:
        roles = ("lon", "lat") if "lon" in self.found else ("x", "y")
        return self.found[roles[0]], self.found[roles[1]]


def spelled_like(table: Table, name: str, units: tuple[str, ...] = ()) -> str | None:
    """The header with the letters and digits of a name, which one of the units may follow."""
    spellings = {letters(name) + unit for unit in ("", *units)}
    header = next((header for header in table.columns if letters(header) in spellings), None)
    return header and table.column(header)


def refuse_beyond(limit: int, rows: int, what: str, remedy: str) -> None:
    if rows > limit:
        raise InputError(f"{what} come to {rows:,} or more, and the limit is {limit:,}. {remedy}")
