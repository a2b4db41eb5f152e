"""One input of sources, with a name and options of its own."""

import os
from collections.abc import Mapping
from typing import Any

from thmm_torch.errors import InputError
from thmm_torch.options import check_keys

_PREFIXED = (
    *("columns", "keep", "read", "crs", "drop_where", "static", "events"),
    *("max_gap", "window", "max_speed_kmh", "max_silence"),
)
# Each option of a `Source`, and the option of `prepare` that it stands in for.
OPTIONS = {name: f"source_{name}" for name in _PREFIXED} | {"coverage": "coverage", "coverage_box": "coverage_box"}


class Source:
    """An input of `prepare(sources=[...])` that is read in its own way.

    Args:
        path: A file, a table, a layer or a list of these, such as daily files.
        name: What a `Zone` calls these sources. The default is the file's name.
        **options: Any `source_*` option of `prepare` without its prefix, and `coverage` and `coverage_box`. They are
            for this input alone. An option that is left out has the value that `prepare` was given.

    Examples:
        >>> ships = thmm.Source("ais.csv", name="ships", static="vessels.csv", drop_where="length < 20")
        >>> shots = thmm.Source("shots.csv", events=True, read={"timezone": "Europe/Oslo"})
        >>> table = thmm.prepare("movebank.csv", interval="30min", sources=[ships, shots])
    """

    def __init__(self, path: Any, name: str | None = None, **options: Any) -> None:
        if prefixed := [key for key in options if key.removeprefix("source_") in _PREFIXED and key not in OPTIONS]:
            raise InputError(f"In a Source, {prefixed[0]} is called {prefixed[0].removeprefix('source_')}.")
        check_keys("Source", options, OPTIONS)
        if name is not None and (not isinstance(name, str) or not name.strip()):
            raise InputError(f"The name of a Source must be text, such as 'ships', not {name!r}.")
        parts = list(path) if isinstance(path, list | tuple) else [path]
        if not parts or any(part is None or is_described(part) for part in parts):
            raise InputError("A Source takes a file, a table, a layer or a list of these, and no other Source.")
        self.path = path
        self.name = name
        self.options = options

    def __repr__(self) -> str:
        shown = os.fspath(self.path) if isinstance(self.path, str | os.PathLike) else ...
        given = {"name": self.name, **self.options}
        return f"Source({shown!r}, {', '.join(f'{key}={value!r}' for key, value in given.items())})"


def is_described(item: Any) -> bool:
    """Whether an item of `sources` is a `Source`, or the mapping that stands for one in YAML. GeoJSON has a type."""
    return isinstance(item, Source) or (isinstance(item, Mapping) and "path" in item and "type" not in item)


def as_source(item: Any) -> Source:
    return item if isinstance(item, Source) else Source(**item)
