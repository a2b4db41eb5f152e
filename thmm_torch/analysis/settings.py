"""All that decides a result, apart from the data and the machine."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.combinations import refuse_conflicts
from thmm_torch.data.rows import RowOptions, Rows
from thmm_torch.errors import InputError
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.model.reading import read_rows
from thmm_torch.model.spec import ModelSpec
from thmm_torch.options import build, listed, settle_integer
from thmm_torch.reading.table import Source


@dataclass(frozen=True)
class Settings:
    """All the options of a fit that decide its result. `thmm_torch.fit` explains them."""

    model: ModelSpec
    search: SearchSettings = field(default_factory=SearchSettings)
    detection: DetectionSettings = field(default_factory=DetectionSettings)
    track: str | None = None
    time: str | Sequence[str] | None = "auto"
    read: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 1
    animal: str | None = "auto"

    def __post_init__(self) -> None:
        for name, kind in (("model", ModelSpec), ("search", SearchSettings), ("detection", DetectionSettings)):
            object.__setattr__(self, name, build(kind, name, getattr(self, name)))
        object.__setattr__(self, "read", self.read or {})
        settle_integer(self, "seed", 0)
        if not isinstance(self.animal, str | None):
            raise InputError(f"animal is {self.animal!r}; give a column's name, 'auto' or None.")
        refuse_conflicts(self.model.chosen | self.search.chosen | self.detection.chosen)

    @property
    def row_options(self) -> RowOptions:
        return RowOptions(self.track, self.time, self.animal, self.read)

    def read_rows(self, source: Source, sources: Any = None) -> Rows:
        """Read a table, and put its rows in fitting order."""
        return read_rows(source, self.row_options, self.model.threshold, sources)

    def to_plain(self) -> dict[str, Any]:
        """Describe them in JSON's types, from which `Settings(**plain)` gives them again."""
        parts = {"model": self.model.to_plain(), "search": asdict(self.search), "detection": asdict(self.detection)}
        others = {name: getattr(self, name) for name in ("track", "time", "read", "seed", "animal")}
        return json.loads(json.dumps(parts | others, default=_as_json))


def _as_json(value: Any) -> Any:
    """Turn NumPy's numbers, and mappings and lists of any kind, into JSON's types."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else list(value)


def check_state_names(names: Sequence[str], states: int) -> tuple[str, ...]:
    given = listed(names)
    labels = tuple(given) if pd.api.types.is_list_like(given) and not isinstance(given, Mapping | set) else ()
    are_text = all(isinstance(name, str) and name.strip() for name in labels)
    if not are_text or not len(labels) == len(set(labels)) == states:
        raise InputError(f"The states' names are {names!r}; give a list of {states} different names, as text.")
    return labels
