"""Sources that were read once, and give the exposure at any positions and times."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from thmm_torch.errors import InputError
from thmm_torch.geometry import planar, storage
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.arrays import Record, intersection, nanoseconds, union, within
from thmm_torch.geometry.attributes import Attribute, Labels
from thmm_torch.geometry.fixed import Fixed, Outline
from thmm_torch.geometry.moving import Reports
from thmm_torch.geometry.nearest import Nearest, nearest
from thmm_torch.geometry.paths import Paths
from thmm_torch.geometry.space import Earth, Plane, Space
from thmm_torch.geometry.windows import Steps, Windows
from thmm_torch.options import did_you_mean
from thmm_torch.reading.names import name_key

UNNAMED = "sources"


@dataclass(frozen=True, eq=False)
class Input(Record):
    """One input's share of the sources. Its fixed features and its reports follow those of the input before it."""

    features: int  # how many stand still
    reports: int
    periods: np.ndarray | None  # its own coverage, as in `Sources`
    box: np.ndarray | None
    attributes: Mapping[str, Attribute]  # of its fixed features, and then its reports


@dataclass(frozen=True, eq=False, repr=False)
class Sources(Record):
    """The sources of disturbance of a study, with the land between them and the animals."""

    space: Space
    fixed: Fixed | None = None
    reports: Reports | None = None
    land: Areas | None = None
    periods: np.ndarray | None = None  # [periods, 2]: the first and last times covered, or None for all times
    box: np.ndarray | None = None  # the west, south, east and north of the area covered
    max_distance_km: float | None = None
    steps: Steps | None = None  # of the table that was prepared, so that a row keeps its neighbours after a filter
    position: Mapping[str, str] = field(default_factory=dict)  # the options of `prepare` that find a table's positions
    user_columns: Sequence[str] = ()  # the table's columns that have a name of ours, but hold something else
    inputs: Mapping[str, Input] = field(default_factory=dict, metadata={"format": 2})  # none is one unnamed input

    @classmethod
    def on_plane(
        cls,
        *,
        points: Any = (),
        lines: Sequence[Any] = (),
        on: Any = None,
        voyages: Sequence[tuple[Any, Any]] = (),
        coverage: Any = None,
        max_distance_km: float | None = None,
        name: str | None = None,
        timetables: Sequence[Any] | None = None,
        attributes: Mapping[str, Any] | None = None,
    ) -> "Sources":
        """Make sources on a plane in km. Times are datetime64 or nanoseconds.

        Args:
            points: The places [points, 2] of sources that stand still.
            lines: The vertices [vertices, 2] of each line that stands still.
            on: The starts and ends [periods, 2] of the times at which all of those are there. None is always.
            voyages: For each moving source, its rising times [reports] and its places [reports, 2].
            coverage: The first and last times [periods, 2] that the sources cover. None is all times.
            max_distance_km: A source further away is out of range.
            name: What the sources are called, as an input.
            timetables: In place of `on`, the same for each point and then each line.
            attributes: By name, one entry for each point, line and voyage, in that order. An entry is a number or a
                text, or a sequence with one for each of that source's periods or reports. None and NaN are unknown.
        """
        space = Plane("km")
        shapes = [*np.reshape(points, (-1, 1, 2)), *(np.reshape(line, (-1, 2)) for line in lines)]
        prefix = f"{name} " if name else ""
        fixed = None
        reports = None
        shape = np.empty(0, dtype=np.int64)
        voyage = np.empty(0, dtype=np.int64)
        if shapes:
            fixed, shape = planar.fixed_sources(space, shapes, on, timetables, prefix)
        if len(voyages):
            reports, voyage = planar.moving_sources(space, voyages, prefix)
        covered = None if coverage is None else union(nanoseconds(coverage).reshape(-1, 2))
        sources = cls(space, fixed, reports, periods=covered, max_distance_km=max_distance_km)
        if not name and not attributes:
            return sources
        source_of_feature = np.append(shape, len(shapes) + voyage)
        columns = planar.attribute_columns(attributes or {}, source_of_feature, len(shapes) + len(voyages))
        return sources.as_input(name or UNNAMED, columns)

    def as_input(self, name: str, attributes: Labels) -> "Sources":
        """Return these sources as one input. Each attribute has a value for each fixed feature, then each report."""
        compact = {key: Attribute.of(column) for key, column in attributes.items()}
        return replace(self, inputs={name: self._whole(compact)})

    @classmethod
    def join(cls, parts: Sequence["Sources"]) -> "Sources":
        """Put the inputs of several sources together. The result covers the times and the area that all of them do."""
        first = parts[0]
        if len(parts) == 1:
            return first
        if any(part.space != first.space or part.max_distance_km != first.max_distance_km for part in parts):
            raise InputError("Sources can be joined only if they lie in one space and have one max_distance_km.")
        names = [name for part in parts for name in part.names]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two inputs are called {repeated[0]!r}. Give each a name of its own.")
        fixed = [part.fixed for part in parts if part.fixed]
        reports = [part.reports for part in parts if part.reports]
        periods = [part.periods for part in parts if part.periods is not None]
        return replace(
            first,
            fixed=Fixed.join(fixed) if fixed else None,
            reports=Reports.join(reports) if reports else None,
            land=next((part.land for part in parts if part.land), None),
            periods=reduce(intersection, periods) if periods else None,
            box=next((part.box for part in parts if part.box is not None), None),
            inputs={name: one for part in parts for name, one in part._inputs.items()},
        )

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Sources":
        """Open a file that `save` wrote."""
        return storage.load(path, cls, (Earth, Plane, Fixed, Outline, Reports, Areas, Steps, Input, Attribute))

    def save(self, path: str | os.PathLike) -> None:
        """Write an npz file, which holds no pickle."""
        storage.save(self, path)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for name, values in storage.flatten(self).items():
            digest.update(f"{name} {values.dtype.str} {values.shape}".encode())
            digest.update(np.ascontiguousarray(values).data)
        return digest.hexdigest()[:32]

    def __repr__(self) -> str:
        return f"Sources({len(self.fixed or ()):,} fixed, {len(self.reports or ()):,} reports of moving ones)"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sources":
        return self

    @property
    def has_timetable(self) -> bool:
        return bool(self.reports) or (self.fixed is not None and bool(self.fixed.comes_and_goes.any()))

    @property
    def names(self) -> list[str]:
        """The names of the inputs, in order."""
        return list(self._inputs)

    def named(self, name: str) -> "Sources":
        """Return one input alone, with its own coverage."""
        if name not in self._inputs:
            raise InputError(
                f"No input is called {name!r}.{did_you_mean(name, self.names)} The sources are {', '.join(self.names)}."
            )
        return self if len(self._inputs) == 1 else self._alone[name]

    @property
    def label_names(self) -> list[str]:
        """`source` and the attributes that are columns of the prepared table."""
        kinds = [kind for kind in (self.fixed, self.reports) if kind is not None]
        return list(dict.fromkeys(["source", *(name for kind in kinds for name in kind.labels)]))

    @property
    def attribute_names(self) -> list[str]:
        """The attributes that some input has, as the first of those spells them."""
        names: dict[str, str] = {}
        for name in (*self.label_names[1:], *(name for one in self.inputs.values() for name in one.attributes)):
            names.setdefault(name_key(name), name)
        return list(names.values())

    def find_attribute(self, name: str) -> str | None:
        """Return the attribute that a name stands for, whatever its case, spaces and punctuation."""
        return next((own for own in ("source", *self.attribute_names) if name_key(own) == name_key(name)), None)

    def covers(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Mark the rows whose exposure the sources tell."""
        known = ~np.isnan(points).any(axis=1)
        x, y = points.T
        for box in (self.box, *(one.box for one in self.inputs.values())):
            if box is not None:
                west, south, east, north = box
                known &= (x >= west) & (x <= east) if west <= east else (x >= west) | (x <= east)
                known &= (y >= south) & (y <= north)
        if self.periods is not None:
            known &= within(self.periods, times)
        return known

    def nearest(self, windows: Windows) -> Nearest:
        """Find the nearest source of each row, on the host."""
        return self.nearest_to(Paths([windows]))

    def nearest_to(self, paths: Paths, with_places: bool = True) -> Nearest:
        """Find the nearest source of each path, at any distance. Reports are numbered after the fixed features."""
        if not self.reports:
            return self.fixed.nearest_to(paths) if self.fixed else Nearest.none(len(paths), paths.xp)
        moving = nearest(self.reports.chains(paths.windows.step), paths, with_places or bool(self.fixed))
        if not self.fixed:
            return moving
        found = self.fixed.nearest_to(paths)
        found.improve(paths.xp.arange(len(paths)), replace(moving, feature=moving.feature + len(self.fixed)), paths.xp)
        return found

    def label(self, name: str, feature: np.ndarray) -> np.ndarray:
        """Return the name or an attribute of each feature that `nearest` found, which is missing for -1.

        The values are floats with NaN if every input that has the attribute holds numbers, and else text with None.
        """
        if self.find_attribute(name) is None:
            raise InputError(
                f"The sources have no attribute {name!r}.{did_you_mean(name, self.attribute_names)} "
                f"They have {', '.join(self.attribute_names) or 'none'}."
            )
        stretches = self._stretches(name_key(name))
        as_text = name == "source" or any(attribute.is_text for attribute, _, _ in stretches)
        values = np.full(len(feature), None if as_text else np.nan)
        for attribute, own, shift in stretches:
            rows = np.flatnonzero((feature >= own.start) & (feature < own.stop))
            values[rows] = attribute.at(feature[rows] - own.start + shift, as_text)
        return values

    def _stretches(self, key: str) -> list[tuple[Attribute, range, int]]:
        """List where an attribute is held: a column, the features that it is of, and the first one's place in it."""
        stretches = []
        for kind, first in ((self.fixed, 0), (self.reports, len(self.fixed or ()))):
            for name, column in kind.labels.items() if kind else ():
                if name_key(name) == key:
                    stretches.append((Attribute.of(column, in_runs=False), range(first, first + len(column)), 0))
        for one, features, reports in self._shares():
            for name, attribute in one.attributes.items():
                if name_key(name) == key:
                    after_fixed = range(len(self.fixed or ()) + reports.start, len(self.fixed or ()) + reports.stop)
                    stretches += [(attribute, features, 0), (attribute, after_fixed, one.features)]
        return stretches

    def _whole(self, attributes: Mapping[str, Attribute]) -> Input:
        return Input(len(self.fixed or ()), len(self.reports or ()), self.periods, self.box, attributes)

    @property
    def _inputs(self) -> Mapping[str, Input]:
        return self.inputs or {UNNAMED: self._whole({})}

    def _shares(self) -> Iterator[tuple[Input, range, range]]:
        """Yield each input, with its ranges of `fixed` and of `reports`."""
        features = reports = range(0)
        for one in self._inputs.values():
            features = range(features.stop, features.stop + one.features)
            reports = range(reports.stop, reports.stop + one.reports)
            yield one, features, reports

    @cached_property
    def _alone(self) -> dict[str, "Sources"]:
        """Each input by itself. They are kept, since each builds search trees of its own."""
        return {
            name: replace(
                self,
                fixed=self.fixed.part(features.start, features.stop) if self.fixed and features else None,
                reports=self.reports.part(reports.start, reports.stop) if self.reports and reports else None,
                periods=one.periods,
                box=one.box,
                inputs={name: one},
            )
            for name, (one, features, reports) in zip(self.names, self._shares(), strict=True)
        }


class CarriedSources(str):
    """The fingerprint of some sources, which brings them along in a table's `attrs`. To JSON it is plain text."""

    sources: Sources

    def __new__(cls, sources: Sources) -> "CarriedSources":
        carried = super().__new__(cls, sources.fingerprint)
        carried.sources = sources
        return carried

    def __deepcopy__(self, memo: dict[int, Any]) -> "CarriedSources":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return CarriedSources, (self.sources,)
