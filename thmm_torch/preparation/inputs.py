"""Sorting the items of `sources` into inputs, each with its settings and a name."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import PurePath
from typing import Any

from thmm_torch.errors import InputError
from thmm_torch.geometry.sources import UNNAMED
from thmm_torch.preparation.settings import Settings, as_list
from thmm_torch.preparation.source import OPTIONS, Source, as_source, is_described


@dataclass(frozen=True)
class Batch:
    """The files that are read together: those of one `Source`, or all that are in none."""

    settings: Settings  # whose `sources` are the files
    places: list[int]  # of each file's item in the user's list
    source: Source | None = None

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if self.source is None or "source_" not in str(error):
                raise
            raise InputError(f"{error} (In a Source, options go without source_.)") from error


def batches(settings: Settings) -> list[Batch]:
    found = []
    plain = [place for place, item in enumerate(settings.sources) if not is_described(item)]
    if plain:
        found.append(Batch(replace(settings, sources=[settings.sources[place] for place in plain]), plain))
    for place, item in enumerate(settings.sources):
        if is_described(item):
            source = as_source(item)
            with Batch(settings, [], source).naming_errors():
                own = _own_settings(source, settings)
            found.append(Batch(own, [place] * len(own.sources), source))
    names = [batch.source.name for batch in found if batch.source and batch.source.name]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two sources are called {repeated[0]!r}. Name them apart, or list both files in one Source.")
    return found


def _own_settings(source: Source, shared: Settings) -> Settings:
    given = {OPTIONS[name]: value for name, value in source.options.items()}
    checked = Settings.of({"sources": source.path, **given})
    own = {name: getattr(checked, name) for name in ("sources", *given)}
    own["source_columns"] = shared.source_columns | checked.source_columns
    stated = {name: getattr(checked.source_read, name) for name in source.options.get("read") or ()}
    own["source_read"] = replace(shared.source_read, **stated)
    return replace(shared, **own)


def kept_names(settings: Settings) -> list[str]:
    """List the columns that any input keeps for the table."""
    if not settings.sources:
        return []
    return list(dict.fromkeys(name for batch in batches(settings) for name in batch.settings.source_keep))


def input_files(settings: Settings) -> list[Any]:
    return [
        item
        for batch in batches(settings)
        for item in (*batch.settings.sources, *as_list(batch.settings.source_static))
    ]


def usual_name(items: Sequence[Any]) -> str:
    """Name an input after its file, or after how the names of its files begin."""
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return UNNAMED
    stems = [re.sub(r"(\.[A-Za-z]\w*)+$", "", PurePath(item).name) for item in items]
    if len(stems) == 1:
        return stems[0] or UNNAMED
    words = zip(*(re.split(r"[\W_\d]+", stem) for stem in stems), strict=False)
    shared = [group[0] for group in takewhile(lambda group: len(set(group)) == 1, words)]
    return "_".join(filter(None, shared)) or UNNAMED


def unused_name(name: str, taken: set[str]) -> str:
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return name if name not in taken else next(other for other in numbered if other not in taken)
