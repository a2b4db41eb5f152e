"""Which column is which: by its usual name, or by the one that the user gives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thmm_torch.errors import InputError
from thmm_torch.preparation.space import Earth, Space, to_lonlat
from thmm_torch.reading.names import USUAL_NAMES
from thmm_torch.reading.ordering import holds_dates, holds_times_of_day
from thmm_torch.reading.table import ReadOptions, Table, read_chunks

_NUMERIC_ROLES = ("lon", "lat", "x", "y", "measure")


@dataclass
class Columns:
    """The headers of one file by role. `named` holds the user's choices, and `prefix` is how options spell them."""

    named: Mapping[str, Any]
    prefix: str = ""
    found: dict[str, str] = field(default_factory=dict)

    def find(self, table: Table, role: str, usual: Sequence[str] = ()) -> str | None:
        name = self.named.get(role, "auto")
        if name == "auto":
            header = next(filter(None, map(table.find, usual or USUAL_NAMES[role])), None)
        else:
            header = None if name is None else table.column(name)
        if header:
            self.found[role] = header
        return header

    def declined(self, role: str) -> bool:
        return self.named.get(role, "auto") is None

    def absent(self, table: Table, what: str, *roles: str) -> InputError:
        options = " and ".join(f"{self.prefix}{role}=..." for role in roles)
        return InputError(
            f"{table.name} has no column that is plainly {what}. Name it with {options} "
            f"Its columns are {', '.join(table.columns[:60])}."
        )

    def find_time(self, table: Table) -> str | None:
        """The time, which may be spread over a date and a time of day."""
        time, date, clock = self.find(table, "time"), table.find("date"), table.find("time")
        apart = date and clock and time in (date, clock) and holds_times_of_day(table, clock)
        if date and clock and apart:
            self.found |= {"time": date, "clock": clock}
        if time is None and not self.declined("time") and any(holds_dates(table, c) for c in table.columns):
            raise self.absent(table, "the time, though some hold dates (None or null says that none is)", "time")
        return self.found.get("time")

    def find_position(self, table: Table, projected: bool) -> None:
        """Longitude and latitude, unless the user names x and y or says that the coordinates are projected."""
        chosen = {role for role in ("lon", "lat", "x", "y") if self.named.get(role, "auto") not in ("auto", None)}
        pairs = [("lon", "lat"), ("x", "y")]
        if chosen & {"x", "y"} or (projected and not chosen):
            pairs.reverse()
        for pair in pairs[: 1 if chosen else 2]:
            if all([self.find(table, role) for role in pair]):  # noqa: C419 - a misspelt second name must raise
                return
            self.found = {role: header for role, header in self.found.items() if role not in pair}
        raise self.absent(table, "a coordinate", *pairs[0])

    def describe(self, table: Table) -> str:
        return f"Columns of {table.name}: {', '.join(f'{role}={header}' for role, header in self.found.items())}."

    def times(self, table: Table) -> np.ndarray:
        return table.times(self.found["time"], self.found.get("clock"))

    def coordinates(self, table: Table) -> np.ndarray:
        return np.column_stack([table.numbers(header) for header in self._axes()])

    def place(self, table: Table, points: np.ndarray, space: Space, crs: Any, crs_option: str) -> np.ndarray:
        """The file's coordinates as points of the space. Those that are NaN stay so."""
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
        if (off := present & ~(np.abs(lat) <= 90)).any():
            raise table.error(second, off, "gives no latitude between -90 and 90", remedy)
        if (off := present & ~((lon >= -180) & (lon <= 360))).any():
            raise table.error(first, off, "gives no longitude between -180 and 360", remedy)
        return np.where(present[:, None], np.column_stack([np.where(lon > 180, lon - 360, lon), lat]), np.nan)

    def read(self, source: Any, options: ReadOptions, recognise: Callable[[Table], None]) -> Iterator[Table]:
        """The parts of a file, with only the columns that `recognise` finds in its first rows."""

        def select(first_rows: Table) -> dict[str, bool]:
            recognise(first_rows)
            return {header: role.startswith(_NUMERIC_ROLES) for role, header in self.found.items()}

        return read_chunks(source, options, select)

    def _axes(self) -> tuple[str, str]:
        roles = ("lon", "lat") if "lon" in self.found else ("x", "y")
        return self.found[roles[0]], self.found[roles[1]]


def refuse_beyond(limit: int, rows: int, what: str, remedy: str) -> None:
    if rows > limit:
        raise InputError(f"{what} come to {rows:,} or more, and the limit is {limit:,}. {remedy}")
