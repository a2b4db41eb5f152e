"""A user's table and settings, checked once and made ready to compute on."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from thmm_torch.analysis import surroundings
from thmm_torch.analysis.settings import Settings
from thmm_torch.data.dataset import Dataset
from thmm_torch.data.exposure import ExposureScale
from thmm_torch.data.rows import Rows
from thmm_torch.data.surroundings import Surroundings
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.problem import Problem
from thmm_torch.geometry.scene import CLOSEST
from thmm_torch.inference.advice import FEWEST_ANIMALS
from thmm_torch.inference.choice import pipeline_for
from thmm_torch.inference.detection import nulls_of
from thmm_torch.inference.pipeline import Pipeline
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.thmm import THMM
from thmm_torch.reading.table import Source

_ROWS_A_PARAMETER = 2
_TRY_A_ZONE = (
    "This threshold knows only the nearest source, and counts a graze as much as a long stay. The sources are at hand, "
    "so threshold=thmm.Zone() would count the time spent near each, and its radius can depend on their speed and size."
)


@dataclass(frozen=True, eq=False)
class Setup:
    """A table's rows and a fit's settings, with the problem that they make."""

    rows: Rows
    settings: Settings
    problem: Problem
    unused_sources: str = ""  # a warning, if the table has sources that cannot be used in full
    given_sources: Any = None  # `fit`'s argument as plain values, or True if it held objects

    @classmethod
    def read(
        cls, data: Source, settings: Settings, compute: Compute, sources: Any = None, encoding: Encoding | None = None
    ) -> "Setup":
        """Read a table, find its sources, and learn an encoding from it unless one is given."""
        rows = settings.read_rows(data, sources)
        encoding = encoding or Encoding.learn(settings.model, rows.table, rows.timeline, settings.track, rows)
        found, warning = surroundings.find(data, sources, rows, encoding)
        setup = cls.of(rows, settings, compute, encoding, found)
        return replace(setup, unused_sources=warning, given_sources=_as_plain(sources))

    @classmethod
    def of(
        cls, rows: Rows, settings: Settings, compute: Compute, encoding: Encoding, found: Surroundings | None
    ) -> "Setup":
        if encoding.zones and found:
            rows = replace(rows, scene=found.scene)
        data = encoding.encode(rows.table, rows.order, rows.timeline, rows.scene)
        device = compute.home_device
        problem = Problem.of(THMM(encoding).to(device), data.to(device), compute, surroundings=found)
        return cls(rows, settings, settings.search.penalised(problem))

    @property
    def model(self) -> THMM:
        return self.problem.model

    @property
    def pipeline(self) -> Pipeline:
        settings = self.settings
        return pipeline_for(self.problem)(self.problem, [settings.seed], settings.search, settings.detection)

    @property
    def scale(self) -> ExposureScale:
        if self.model.encoding.scale is None:
            raise InputError("This is a plain HMM. Fit with threshold=thmm.Threshold(...) to study a threshold.")
        return self.model.encoding.scale

    @property
    def notes(self) -> list[str]:
        notes = [*self.rows.order.notes, *self.model.encoding.notes]
        found = self.problem.surroundings
        if found is not None and found.distance == CLOSEST and not self.model.encoding.zones:
            notes.append(_TRY_A_ZONE)
        return notes

    def encode(self, rows: Rows) -> Dataset:
        """Encode new data, scaled as the fitted data were."""
        data = self.model.encoding.encode(rows.table, rows.order, rows.timeline, rows.scene)
        return data.to(self.problem.data.device)

    def check_can_fit(self) -> None:
        problem = self.problem
        table = self.rows.table
        detection = self.settings.detection
        parameters = int(self.model.is_free.sum())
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
        animals = len(self.rows.timeline.names)
        if threshold.by_animal and animals < FEWEST_ANIMALS:
            raise InputError(
                f"threshold.by_animal needs {FEWEST_ANIMALS} or more animals, and {table.name} has {animals}. Name the "
                "column that tells them apart with animal= or track=."
            )
        needs_cuts = self.settings.search.protocol.scans or detection.test != "none"
        tested = self.pipeline.tested_problems() if needs_cuts else []
        if not all(step.cuts.possible.any() for step in tested):
            raise table.error(
                threshold.column,
                [],
                f"there are too few rows for any threshold to leave {threshold.min_rows} on each side",
                "Give more data, lower threshold.min_rows, or force fewer rows to baseline.",
            )
        detection.check_can_reject(problem)
        for step in tested if detection.null != "auto" else ():
            try:
                nulls_of(step, detection)
            except InputError as error:
                raise InputError(f"{error} {self.unused_sources}".strip()) from None


def _as_plain(sources: Any) -> Any:
    """Describe sources for the script that repeats a fit. As it runs beside the data, files go by their names."""

    def literal(value: Any) -> Any:
        if isinstance(value, os.PathLike) or (type(value) is str and Path(value).is_absolute()):
            return Path(value).name
        if type(value) in (str, int, bool, type(None)) or (type(value) is float and np.isfinite(value)):
            return value
        if isinstance(value, Mapping) and "type" not in value:  # which GeoJSON has
            return {key: literal(part) for key, part in value.items()}
        if isinstance(value, list | tuple):
            return [literal(part) for part in value]
        raise TypeError

    try:
        return literal(sources)
    except TypeError:
        return True
