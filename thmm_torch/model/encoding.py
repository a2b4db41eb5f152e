"""What a model learns from its data before fitting, and how any table then becomes tensors."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.combinations import in_use, refuse_conflicts
from thmm_torch.data.dataset import Dataset, Exposures
from thmm_torch.data.exposure import NO_SOURCE, UNKNOWN, ExposureScale
from thmm_torch.data.predictor import Predictor
from thmm_torch.data.rows import Rows
from thmm_torch.data.threshold import TRANSITIONS, Threshold
from thmm_torch.data.timeline import Timeline
from thmm_torch.data.tracks import Tracks
from thmm_torch.data.zone import Zones
from thmm_torch.data.zone_scale import ZoneDesign, ZoneScale
from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import Scene
from thmm_torch.model.families import Family, as_family, describe_family
from thmm_torch.model.families.zero_mass import WithZeroMass, has_one_mass, with_masses, without_masses
from thmm_torch.model.grids import Grids
from thmm_torch.model.spec import ModelSpec
from thmm_torch.options import check_choice
from thmm_torch.reading.ordering import RowOrder
from thmm_torch.reading.table import Table


@dataclass(frozen=True, eq=False)
class Encoding:
    """What a model learned from its data: scalings, categories and zero masses. Resamples and new data reuse them."""

    spec: ModelSpec
    families: dict[str, Family]  # by stream
    designs: dict[str, Predictor]  # by formula
    scale: ExposureScale | None
    grids: Grids
    animals: list[str]
    animal_column: str | None  # None if they are the tracks' labels
    notes: list[str]
    example: pd.DataFrame  # one row of the formulas' covariates, from which `from_saved` can compile them again

    @classmethod
    def learn(
        cls, spec: ModelSpec, table: Table, timeline: Timeline, track: str | None = None, rows: Rows | None = None
    ) -> "Encoding":
        """Learn from a table. Zones also need its `rows`, which place it among the sources."""
        notes: list[str] = []
        if spec.known_states:
            table.column(spec.known_states)
        families = {stream: _adapted(family, table, stream, notes) for stream, family in spec.streams.items()}
        # A fixed coefficient's name ends in its term, which may itself hold dots.
        fixed = [str(name).split(".", parts)[-1] for name in spec.fixed for parts in range(str(name).count(".") + 1)]
        animal = timeline.column or (track and table.column(track))
        designs = {formula: Predictor.learn(formula, table, animal, fixed) for formula in spec.formulas}
        notes += dict.fromkeys(note for design in designs.values() for note in design.notes)
        effects = [effect for design in designs.values() for effect in design.effects]
        animals = len(timeline.names)
        refuse_conflicts(spec.chosen | in_use(random_effect=effects and effects[0].label))
        if (effects and animals < 2) or animals < spec.mixtures:
            raise InputError(
                f"{effects[0].label if effects else f'mixtures={spec.mixtures}'} needs more animals than the {animals} "
                f"in {table.name}. Name the column that tells them apart with animal= or track=."
            )
        example = _example(designs, table)
        if spec.threshold is None:
            return cls(
                spec, families, designs, None, Grids([], [], []), timeline.names, timeline.column, notes, example
            )
        named = [f"{stream}.{name}" for stream, family in families.items() for name in family.parameters()]
        for name in spec.threshold.affects:
            check_choice("A name in threshold.affects", name, [TRANSITIONS, *families, *named])
        scale: ExposureScale
        if isinstance(spec.threshold, Zones):
            assert rows is not None and rows.scene is not None
            scale = ZoneScale.learn_in(spec.threshold, table, rows.order.rows, rows.scene)
            grids = Grids.of_durations(timeline.rows_of_animal)
        else:
            scale = ExposureScale.learn(spec.threshold, table)
            grids = Grids.learn(scale.apply(table), scale.floor(scale.cutoff), timeline.rows_of_animal)
        return cls(spec, families, designs, scale, grids, timeline.names, timeline.column, notes + scale.notes, example)

    def to_saved(self) -> dict[str, Any]:
        families = {
            stream: describe_family(without_masses(family))
            | {"zero_mass": isinstance(family, WithZeroMass), "one_mass": has_one_mass(family)}
            for stream, family in self.families.items()
        }
        designs = {formula: design.to_saved() for formula, design in self.designs.items()}
        exposure = self.scale and self.scale.to_saved()
        return {
            "families": families,
            "formulas": designs,
            "exposure": exposure,
            "grids": asdict(self.grids),
            "animals": self.animals,
            "animal_column": self.animal_column,
        }

    @classmethod
    def from_saved(cls, spec: ModelSpec, table: Table, saved: dict[str, Any]) -> "Encoding":
        families = {}
        for stream in spec.streams:
            options = dict(saved["families"][stream])
            has_zeros = options.pop("zero_mass")
            has_ones = options.pop("one_mass", False)
            families[stream] = with_masses(as_family(stream, options), has_zeros, has_ones)
        designs = {
            formula: Predictor.learn(formula, table, None, saved=saved["formulas"][formula])
            for formula in spec.formulas
        }
        kind_of_scale = ZoneScale if isinstance(spec.threshold, Zones) else ExposureScale
        scale = kind_of_scale.from_saved(spec.threshold, saved["exposure"]) if spec.threshold else None
        grids = Grids(**saved["grids"])
        example = _example(designs, table)
        return cls(spec, families, designs, scale, grids, saved["animals"], saved["animal_column"], [], example)

    @property
    def zones(self) -> tuple[ZoneDesign, ...]:
        return self.scale.designs if isinstance(self.scale, ZoneScale) else ()

    def with_response(self, threshold: Threshold, grids: Grids | None = None) -> "Encoding":
        """Return the encoding of another kind of response to the same covariate."""
        assert self.scale is not None
        spec = replace(self.spec, threshold=threshold)
        scale = replace(self.scale, threshold=threshold)
        return replace(self, spec=spec, scale=scale, grids=grids or self.grids)

    def affected(self, stream: str) -> list[str]:
        """The stream's parameters that the disturbed regime changes."""
        affects = self.spec.threshold.affects if self.spec.threshold else ()
        return [
            name for name in self.families[stream].parameters() if stream in affects or f"{stream}.{name}" in affects
        ]

    def fitted_animals(self, timeline: Timeline) -> np.ndarray:
        """Find each of some data's animals among the fitted ones. A new one comes one past them."""
        known = {name: k for k, name in enumerate(self.animals)}
        is_comparable = (timeline.column is None) == (self.animal_column is None)
        return np.array([known.get(name, len(known)) if is_comparable else len(known) for name in timeline.names])

    def encode(self, table: Table, order: RowOrder, timeline: Timeline, scene: Scene | None = None) -> Dataset:
        """Turn a table into tensors, in fitting order. Zones also need its scene, in that order."""

        def ordered(values: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(values[order.rows]))

        exposure = np.zeros(len(table))
        group = np.full(len(table), NO_SOURCE)
        gate_data = None
        if self.scale:
            (exposure, group), gate_data = self.scale.encode(table, order.rows, timeline, scene)
        observations = {}
        for stream in self.families:
            # Where the regime is unknown, so is the distribution of a stream that it affects.
            is_unusable = (group == UNKNOWN) & bool(self.affected(stream))
            values = ordered(self._read(table, stream))
            observations[stream] = values.masked_fill(torch.from_numpy(is_unusable), torch.nan)[None]
        column = self.spec.known_states
        if column:
            observations[column] = ordered(self._read_known_states(table, column))[None]
        data = Dataset(
            Tracks(order.starts),
            timeline,
            observations,
            {formula: ordered(design.matrix(table)) for formula, design in self.designs.items()},
            Exposures(torch.from_numpy(exposure)[None], torch.from_numpy(group).long()[None]),
            torch.from_numpy(self.scale.floor(self.scale.cutoff) if self.scale else np.zeros(0)),
            torch.ones(1, len(order.labels), dtype=torch.float64),
            torch.from_numpy(self.fitted_animals(timeline)[timeline.animal[order.starts[:-1]]]),
            gate_data,
        )
        if column and table.find(column):
            self._check_known_moves(table, order, data, column)
        return data

    def _read(self, table: Table, stream: str) -> np.ndarray:
        family = self.families[stream]
        values = family.read(table, stream).astype(float)
        remedy = "Leave it empty, or fit again with these rows included."
        if family.support.zero_mass and (values == 0).any():
            raise table.error(stream, values == 0, "is impossible, as the fitted data had no zeros", remedy)
        if without_masses(family).support.one_mass and not has_one_mass(family) and (values == 1).any():
            raise table.error(stream, values == 1, "is impossible, as the fitted data had no ones", remedy)
        return values

    def _read_known_states(self, table: Table, column: str) -> np.ndarray:
        """Read the known states, from 0 and with NaN where unknown. New data need not have the column."""
        if not table.find(column):
            return np.full(len(table), np.nan)
        values = table.numbers(column)
        states = self.spec.states
        wrong = ~np.isnan(values) & ~np.isin(values, np.arange(1, states + 1))
        if wrong.any():
            raise table.error(column, wrong, "is not a state", f"Give 1 to {states}, or leave it empty if unknown.")
        return values - 1

    def _check_known_moves(self, table: Table, order: RowOrder, data: Dataset, column: str) -> None:
        known = data.observations[column][0].numpy()
        states = self.spec.states
        rows = np.flatnonzero(~np.isnan(known))
        state = known[rows].astype(int)
        track = data.tracks.track_of_row.numpy()[rows]
        allowed = np.eye(states)
        for move in self.spec.moves:
            allowed[move] = 1
        reachable = np.array([np.linalg.matrix_power(allowed, steps) > 0 for steps in range(states + 1)])
        impossible = ~reachable[np.minimum(np.diff(rows), states), state[:-1], state[1:]] & (np.diff(track) == 0)
        if impossible.any():
            problem = "cannot follow the known state before it without a forbidden transition"
            raise table.error(column, order.rows[rows[1:][impossible]], problem, "Correct it, or allow the transition.")


def _example(designs: dict[str, Predictor], table: Table) -> pd.DataFrame:
    first = table.take(np.arange(1))
    readers: dict[str, Any] = {"number": first.numbers, "label": first.text, "time": first.times}
    kinds = {column: kind for design in designs.values() for column, kind in design.covariates.items()}
    values = {column: readers[kind](column) for column, kind in kinds.items()}
    texts = {column: x.astype(str) if kinds[column] == "time" else x for column, x in values.items()}
    return pd.DataFrame(texts, index=[0])


def _adapted(family: Family, table: Table, stream: str, notes: list[str]) -> Family:
    """Fit a family to its column: give it its categories or scale, and masses for any exact zeros and ones."""
    family = family.adapted(table, stream)
    values = family.read(table, stream)
    has_zeros = family.support.zero_mass and (values == 0).any()
    has_ones = family.support.one_mass and (values == 1).any()
    usable = values[~np.isnan(values) & ~(has_zeros & (values == 0)) & ~(has_ones & (values == 1))]
    if has_ones and len(np.unique(usable)) < 2:
        raise table.error(stream, [], "has next to no values between 0 and 1", "Use the 'bernoulli' family.")
    if len(np.unique(usable)) < 2:
        problem = "has one value only" if len(usable) else "has no usable values"
        raise table.error(stream, [], problem, "It says nothing about states: remove it from streams.")
    if has_zeros:
        notes.append(f"{stream} has {(values == 0).sum():,} exact zero(s), so each state has a zero_mass for it.")
    if has_ones:
        notes.append(f"{stream} has {(values == 1).sum():,} exact one(s), so each state has a one_mass for it.")
    family = with_masses(family, has_zeros, has_ones)
    if not isinstance(family.formulas, dict):
        raise InputError(f"streams.{stream}.formulas must map parameters to formulas, such as {{'mean': '~ depth'}}.")
    for parameter in family.formulas:
        check_choice(f"The parameter in streams.{stream}.formulas", parameter, list(family.parameters()))
    return family
