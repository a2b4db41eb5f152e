"""A user's table and settings, checked once and made ready to compute on."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.data.dataset import Dataset
from thmm_torch.data.threshold import ExposureScale
from thmm_torch.errors import InputError
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.search import restrained
from thmm_torch.fitting.settings import Compute, SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.spec import ModelSpec
from thmm_torch.model.thmm import THMM
from thmm_torch.options import build, check_integer
from thmm_torch.reading.ordering import RowOrder, order_rows, rank_labels
from thmm_torch.reading.table import Source, Table, read_table

_ROWS_A_PARAMETER = 2


@dataclass(frozen=True)
class Settings:
    """All that decides a result, apart from the data and the machine."""

    model: ModelSpec
    search: SearchSettings = field(default_factory=SearchSettings)
    detection: DetectionSettings = field(default_factory=DetectionSettings)
    track: str | None = None
    time: str | None = "auto"
    read: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 1

    def __post_init__(self) -> None:
        for name, kind in (("model", ModelSpec), ("search", SearchSettings), ("detection", DetectionSettings)):
            object.__setattr__(self, name, build(kind, name, getattr(self, name)))
        object.__setattr__(self, "read", self.read or {})
        check_integer("seed", self.seed, 0)

    def to_plain(self) -> dict[str, Any]:
        """JSON's types, from which `Settings(**plain)` gives this again."""
        parts = {"model": self.model.to_plain(), "search": asdict(self.search), "detection": asdict(self.detection)}
        plain = {**parts, "track": self.track, "time": self.time, "read": self.read, "seed": self.seed}
        return json.loads(json.dumps(plain, default=_as_json))


def _as_json(value: Any) -> Any:
    """NumPy's numbers, and mappings and lists of any kind."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else list(value)


@dataclass(frozen=True, eq=False)
class Rows:
    """A table, and the order in which its rows are fitted."""

    table: Table
    order: RowOrder
    index: pd.Index  # a DataFrame's own, so that results line up with it

    @classmethod
    def read(cls, source: Source, settings: Settings) -> "Rows":
        table = read_table(source, settings.read)
        index = source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(len(table))
        return cls(table, order_rows(table, settings.track, settings.time), index)

    def in_input_order(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        back = np.argsort(self.order.rows)
        return pd.DataFrame({name: values[back] for name, values in columns.items()}, index=self.index)

    def unit_of_track(self, column: str | None) -> np.ndarray:
        """[tracks] from 0: each track's label, or its value in a column such as the animal."""
        if column is None:
            return rank_labels(np.array(self.order.labels, dtype=object))[0]
        labels, starts = self.table.text(column)[self.order.rows], self.order.starts
        if (odd := pd.isna(labels) | (labels != np.repeat(labels[starts[:-1]], np.diff(starts)))).any():
            remedy = "Whole tracks are resampled, so each must belong to one unit."
            raise self.table.error(column, self.order.rows[odd], "is missing or changes within a track", remedy)
        return rank_labels(labels[starts[:-1]])[0]


@dataclass(frozen=True, eq=False)
class Setup:
    rows: Rows
    settings: Settings
    problem: Problem

    @classmethod
    def of(cls, rows: Rows, settings: Settings, compute: Compute) -> "Setup":
        encoding = Encoding.learn(settings.model, rows.table)
        data, device = encoding.encode(rows.table, rows.order), compute.home_device
        problem = Problem(THMM(encoding).to(device), data.to(device), compute)
        return cls(rows, settings, restrained(problem, settings.search))

    @property
    def model(self) -> THMM:
        return self.problem.model

    @property
    def scale(self) -> ExposureScale:
        if self.model.encoding.scale is None:
            raise InputError("This is a plain HMM. Fit with threshold=thmm.Threshold(...) to study a threshold.")
        return self.model.encoding.scale

    @property
    def notes(self) -> list[str]:
        return [*self.rows.order.notes, *self.model.encoding.notes]

    def encode(self, rows: Rows) -> Dataset:
        """New data, scaled as the fitted data were."""
        return self.model.encoding.encode(rows.table, rows.order).to(self.problem.data.device)

    def check_can_fit(self) -> None:
        problem, table = self.problem, self.rows.table
        parameters = int(self.model.held.isnan().sum())
        streams = [problem.data.observations[stream][0] for stream in self.model.encoding.families]
        observed = int(np.any([~x.isnan().cpu().numpy() for x in streams], 0).sum())
        if observed < _ROWS_A_PARAMETER * parameters:
            raise InputError(
                f"{table.name} has too few rows: {observed} with observations, for {parameters} parameters. Give at "
                f"least {_ROWS_A_PARAMETER * parameters}, and far more for a useful fit, or use fewer states or terms."
            )
        if self.model.spec.states > 1 and len(problem.data.tracks) == problem.data.tracks.rows:
            remedy = "Transitions need consecutive rows: name the column that labels each animal's track."
            raise table.error(str(self.settings.track), [], "every track has one row only", remedy)
        if not self.model.groups:
            return
        threshold = self.scale.threshold
        needs_cuts = self.settings.search.method == "global" or self.settings.detection.test != "none"
        if needs_cuts and not problem.cuts.possible.any():
            raise table.error(
                threshold.column,
                [],
                f"there are too few rows for any threshold to leave {threshold.min_rows} on each side",
                "Give more data, lower threshold.min_rows, or force fewer rows to baseline.",
            )
        self.settings.detection.check_can_reject(problem)

    def fingerprint(self) -> str:
        data = self.problem.data
        digest = hashlib.sha256(json.dumps([self.settings.to_plain(), self.problem.compute.precision]).encode())
        for tensor in (*data.observations.values(), *data.designs.values(), data.exposure, data.group):
            digest.update(tensor.cpu().numpy().tobytes())
        digest.update(data.tracks.starts.tobytes())
        return digest.hexdigest()
