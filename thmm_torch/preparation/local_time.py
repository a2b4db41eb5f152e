"""What `prepare` says when a column of times may not be in the zone in which it is read."""

import re
from collections.abc import Iterator

from thmm_torch.errors import InputError
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.reading import zones
from thmm_torch.reading.clocks import TimeColumns, first_cells
from thmm_torch.reading.points import usual_column
from thmm_torch.reading.table import Table

_UTC = re.compile(r"(etc/)?(utc|gmt|z)?[+-]?[0:.]*", re.IGNORECASE)


def check_zone(table: Table, time: TimeColumns, guessed: bool, ledger: Ledger) -> None:
    """Refuse local time of an unknown zone in a column that was only guessed, and warn of any other doubt."""
    option = f"{table.options.prefix}.timezone"
    where = f"{table.name}, column {time.date!r}"
    remedy = f"Set {option} to its zone, such as America/Iqaluit, or to UTC."
    if table.options.timezone and time.zone != "utc":
        ledger.zones.setdefault((option, table.options.timezone), table.name)
    if time.zone == "utc":
        if table.options.timezone not in (None, "UTC"):
            ledger.warn(
                f"{where} is in UTC by its header or its maker's rule, so {option} was not applied. "
                "If you converted it to local time, rename the column and name it as the time."
            )
    elif not time.lacks_zone(table):
        return
    elif time.fixed_zone:
        said = f"{where} was read as {time.fixed_zone} all year, by its header."
        if any(map(zones.abbreviation, time.headers)):
            ledger.warn(f"{said} If its clock changes in summer, set {option}, such as America/Anchorage.")
        else:
            ledger.note(said)
    elif time.zone == "local":
        problem = f"{where}: by its header it holds local time, or some zone other than UTC."
        if guessed:
            raise InputError(f"{problem} {remedy}")
        ledger.warn(f"{problem} It was read as UTC. {remedy}")
    elif stated := next(_stated_zones(table), None):
        ledger.warn(f"{where} was read as UTC, though {stated[0]!r} says {stated[1]!r}. {remedy}")
    elif not str(table.options.time_format).startswith("unix"):
        ledger.zones.setdefault((option, None), table.name)


def _stated_zones(table: Table) -> Iterator[tuple[str, str]]:
    """Yield each column of time zones that has one other than UTC, with that zone."""
    usual = usual_column(table.columns, "zone")
    for header in table.unrepeated_columns:
        cells = dict.fromkeys(table.text(header) if header == usual else first_cells(table, header))
        others = [cell for cell in cells if cell and not _UTC.fullmatch(cell)]
        if others and (header == usual or all(zones.is_zone(cell, header) for cell in others)):
            yield header, others[0]


def warn_of_lone_zone(ledger: Ledger) -> None:
    """Warn of times that were read as UTC for want of a zone, while another input was given a local one."""
    local = [(option, zone) for option, zone in ledger.zones if zone and not _UTC.fullmatch(zone)]
    for (option, zone), name in ledger.zones.items():
        if local and zone is None:
            ledger.warn(
                f"The times of {name} name no time zone and were read as UTC, though {local[0][0]} is {local[0][1]}. "
                f"Each input has its own option: set {option} to that zone too, or to UTC."
            )
