"""Finding the sources of a table again, and binding them to its rows."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.sources import CarriedSources, Sources
from thmm_torch.geometry.space import Earth, Plane, Space
from thmm_torch.options import check_keys
from thmm_torch.preparation.columns import Columns
from thmm_torch.preparation.exposure import read_land, read_sources
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.settings import Settings, exposure_options
from thmm_torch.preparation.source import is_described
from thmm_torch.reading.makers import maker_of
from thmm_torch.reading.table import Table, read_table

_POSITION_OPTIONS = ("lon", "lat", "x", "y", "crs")


def sources_file(table_path: str | os.PathLike) -> Path:
    """Name the file beside a table in which its sources are saved."""
    return Path(f"{Path(table_path).expanduser()}.sources.npz")


def find_sources(data: Any, sources: Any = None, *, time: Any = "auto", read: Any = None) -> Sources | None:
    """Return the sources that a table brings with it, or else read those given for it.

    Args:
        data: The table, as a DataFrame, a path or a `Table`.
        sources: `Sources`, a file of saved ones, anything that `prepare(sources=)` takes, or a mapping of that and
            the other options of `prepare` for sources, land and positions.
        time: The table's column of times, as for `prepare`.
        read: The reader options for `data`.
    """
    if sources is None:
        if isinstance(data, str | os.PathLike):
            return Sources.load(sources_file(data)) if sources_file(data).is_file() else None
        carried = getattr(data, "attrs", {}).get("sources")
        return carried.sources if isinstance(carried, CarriedSources) else None
    is_options = isinstance(sources, Mapping) and "type" not in sources and not is_described(sources)
    options = dict(sources) if is_options else {"sources": sources}
    check_keys("sources", options, [*_POSITION_OPTIONS, "units", *exposure_options()])
    position = {name: str(options[name]) for name in _POSITION_OPTIONS if options.get(name) not in (None, "auto")}
    saved = _saved(options.get("sources"))
    if saved is not None:
        given = [name for name, value in options.items() if value is not None]
        unused = [name for name in given if name not in ("sources", *_POSITION_OPTIONS)]
        if unused:
            raise InputError(f"sources.{unused[0]} would have no effect on sources that were read already.")
        return replace(saved, position=position) if position else saved
    settings = Settings.of(options)
    if not settings.sources:
        raise InputError("The options in sources name no source. Add one, as in {'sources': 'ais.csv'}.")
    table = _as_table(data, read)
    ledger = Ledger()
    space: Space = Plane(settings.units) if settings.units else Earth()
    points = _positions(table, position, space)
    times = _times(table, time)
    clock = np.arange(len(table)) if times is None else times.view(np.int64)
    rows = Positions(space, [""], times is not None, np.zeros(len(table), int), clock, points, pd.DataFrame())
    found, _ = read_sources(rows, read_land(space, settings, ledger), settings, ledger)
    return replace(found, position=position)


def read_scene(data: Any, sources: Sources, *, tracks: np.ndarray, time: Any = "auto", read: Any = None) -> Scene:
    """Bind sources to the rows of a table, in the table's order. `tracks` labels each row; the rest is as above."""
    table = _as_table(data, read)
    return Scene(sources, _positions(table, sources.position, sources.space), _times(table, time), tracks)


def _saved(sources: Any) -> Sources | None:
    if isinstance(sources, CarriedSources):
        return sources.sources
    if isinstance(sources, str | os.PathLike) and str(sources).lower().endswith(".npz"):
        return Sources.load(sources)
    return sources if isinstance(sources, Sources) else None


def _as_table(data: Any, read: Any) -> Table:
    return data if isinstance(data, Table) else read_table(data, read)


def _positions(table: Table, position: Mapping[str, str], space: Space) -> np.ndarray:
    columns = Columns(position, Ledger(), "sources.", maker=maker_of(table.columns))
    crs = position.get("crs")
    columns.find_position(table, projected=crs is not None or isinstance(space, Plane))
    if isinstance(space, Plane) and "lon" in columns.found:
        raise InputError(f"The sources lie on a plane, but {table.name} is read by longitude and latitude.")
    if isinstance(space, Earth) and "x" in columns.found and crs is None:
        raise InputError(
            f"{table.name} does not say what {columns.found['x']!r} and {columns.found['y']!r} measure. Give crs or "
            "units with the sources, as in sources={'sources': 'roads.gpkg', 'crs': 'EPSG:32617'}."
        )
    crs = crs if "x" in columns.found else None
    return columns.place(table, columns.coordinates(table), space, crs, "sources.crs")


def _times(table: Table, time: Any) -> np.ndarray | None:
    """Read a table's times. None if it has no dates, as when its time only numbers the rows."""
    columns = Columns({"time": time}, Ledger(), maker=maker_of(table.columns))
    if columns.find_time(table) is None or columns.time is None or not columns.time.dated:
        return None
    times = columns.times(table)
    if np.isnat(times).any():
        raise columns.time.no_time(table, np.isnat(times), "Fill it in or remove the row.")
    return times
