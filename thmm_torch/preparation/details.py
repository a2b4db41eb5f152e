"""What a source's table says besides its place and time: the attributes, and the rows that the user's rules drop."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.attributes import Labels, as_labels, recoded, unknown_labels
from thmm_torch.options import did_you_mean
from thmm_torch.preparation import static
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.quality import Rule
from thmm_torch.preparation.settings import Settings, as_list
from thmm_torch.preparation.timetables import Timetable, TimetableFinder
from thmm_torch.reading import clocks
from thmm_torch.reading.names import letters, name_key
from thmm_torch.reading.table import Table, read_table

_NO_ATTRIBUTES = ("time", "clock", "start", "end", "lon", "lat", "x", "y", "east_west", "north_south", "segment")
_MANY_REPORTS = 50_000  # among so many, a text or a whole number that never repeats only names its row


class Details:
    """Finds timetables and attributes. A column that the user names need only be in one of the tables."""

    def __init__(self, settings: Settings, timed: bool, ledger: Ledger) -> None:
        self.settings = settings
        self.ledger = ledger
        self.timetables = TimetableFinder(settings, timed, ledger)
        self.rules = [Rule.of(text) for text in settings.source_drop_where]
        # By how a message names each option, the column that no table has shown yet.
        self.missing = {f"source_keep has {name!r}": name for name in settings.source_keep}
        self.missing |= {self._option(role): self.named(role) for role in settings.source_columns if self.named(role)}
        self.missing |= {f"source_drop_where has '{rule}'": rule.column for rule in self.rules}
        self.asked = set(self.missing)
        self.headers: dict[str, None] = {}
        self._spellings = {name_key(name): name for name in ("source", *settings.source_keep)}
        self._registers = [static.read_register(one, settings.source_read) for one in as_list(settings.source_static)]
        for register in self._registers:
            self._see(register)

    def named(self, role: str) -> Any:
        name = self.settings.source_columns.get(role, "auto")
        return None if name == "auto" else name

    def has(self, table: Table, role: str) -> bool:
        """Say whether the table has the column that the user names for a role."""
        return bool(self.named(role)) and all(map(table.find, as_list(self.named(role))))

    def find(self, table: Table, role: str) -> bool:
        """As `has`, for a column that is then used."""
        if found := self.has(table, role):
            self.mark_used([role])
        return found

    def mark_used(self, roles: Iterable[str]) -> None:
        for role in roles:
            self.missing.pop(self._option(role), None)

    def timetable(self, table: Table) -> Timetable:
        named = {role: self.named(role) for role in ("start", "end", "duration") if self.find(table, role)}
        if self.settings.source_events:
            self.mark_used(["time"])
        return self.timetables.find(table, named)

    def wanted_headers(self, table: Table) -> dict[str, str]:
        """Find the columns that are kept for the table, and those of the rules."""
        self._see(table)
        found = {}
        for name in self.settings.source_keep:
            if header := table.find(name):
                found[f"keep {name}"] = header
        for name in self.settings.source_keep:
            if not any(one.find(name) for one in (table, *self._registers)):
                self.ledger.note(f"{table.name} has no column {name!r}, so it is missing for those sources.")
        for rule in self.rules:
            if header := table.find(rule.column):
                found[f"rule {rule}"] = header
        return found

    def attribute_headers(self, table: Table, found: dict[str, str]) -> list[str]:
        """List the columns that describe a source: all but those of its place and its times."""
        taken = {header for role, header in found.items() if role.startswith((*_NO_ATTRIBUTES, "keep "))}
        keys = [name_key(header) for header in table.columns]
        head = clocks.first_rows(table)
        return [
            header
            for header, key in zip(table.columns, keys, strict=True)
            if header not in taken and key != "source" and keys.count(key) == 1 and not clocks.holds_dates(head, header)
        ]

    def labels(self, table: Table, names: pd.Categorical, headers: list[str]) -> Labels:
        """Return the names and the attributes of each row. A header that turns out to name rows leaves `headers`."""
        labels = {"source": names}
        for name in self.settings.source_keep:
            if table.find(name) is None:
                labels[name] = unknown_labels(len(table))
            else:
                labels[name] = as_labels(table.numbers(name) if table.is_numeric(name) else table.text(name))
        for header in list(headers):
            codes, values = table.levels(header)
            if len(values) > len(table) >= _MANY_REPORTS and (values.dtype == object or not np.any(values % 1 > 0)):
                self.ledger.note(f"{header!r} of {table.name} differs in every row, and was not kept as an attribute.")
                headers.remove(header)
            else:
                labels[self._spelled(header)] = recoded(codes, values)
        return labels

    def dropped(self, table: Table) -> dict[str, np.ndarray]:
        """Mark, by rule, the rows to drop."""
        headers = {rule: table.find(rule.column) for rule in self.rules}
        return {str(rule): rule.rows(table, header) for rule, header in headers.items() if header}

    def dropped_by_attributes(self, labels: Labels) -> dict[str, np.ndarray]:
        """As `dropped`, for rows whose attributes have been completed from other rows or files."""
        reasons = {}
        for rule in self.rules:
            name = self._spellings.get(name_key(rule.column))
            if name in labels and len(levels := labels[name].categories):
                meets = rule.rows(read_table(pd.DataFrame({name: levels})), name)
                reasons[str(rule)] = np.append(meets, False)[labels[name].codes]
        return reasons

    def with_registers(self, labels: Labels) -> Labels:
        """Complete the attributes from the tables of `source_static`."""
        for register in self._registers:
            labels = static.with_register(labels, register, self._spelled, self.ledger)
        return labels

    def _see(self, table: Table) -> None:
        self.headers |= dict.fromkeys(table.columns)
        for option, name in list(self.missing.items()):
            if not option.startswith("source_columns") and table.find(name):
                del self.missing[option]

    def _spelled(self, header: str) -> str:
        """The name of a header's attribute, so that files that spell the header differently still fill one."""
        return self._spellings.setdefault(name_key(header), header)

    def _option(self, role: str) -> str:
        return f"source_columns.{role} is {self.named(role)!r}"


def refuse_missing(inputs: list[Details]) -> None:
    """Refuse an option whose column is in none of the inputs that it is for."""
    for details in inputs:
        for option, name in details.missing.items():
            sharing = [other for other in inputs if option in other.asked]
            if any(option not in other.missing for other in sharing):
                continue
            headers = list(dict.fromkeys(header for other in sharing for header in other.headers))
            if any(letters(str(name)) == letters(header) for header in headers):
                raise InputError(
                    f"{option}, but it cannot be used. Lines, polygons and sources with a start or an end stand "
                    "still, and only points can move. Leave it out, or name the column as start or end."
                )
            raise InputError(
                f"{option}, but no source has such a column.{did_you_mean(str(name), headers)} "
                f"Their columns are {', '.join(headers[:60]) or 'none'}."
            )
