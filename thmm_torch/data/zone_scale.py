"""What each zone learns from its sources before fitting, and the passages of those sources as tensors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset, GateData
from thmm_torch.data.exposure import NO_SOURCE, UNKNOWN, Exposure, ExposureScale
from thmm_torch.data.radius import Covariates, RadiusFormula
from thmm_torch.data.timeline import Timeline
from thmm_torch.data.zone import Zone, Zones
from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import ranges
from thmm_torch.geometry.passages import Passages
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.traffic import Traffic
from thmm_torch.reading.table import Table
from thmm_torch.wording import counted, joined

NEAREST_KM = 1e-5  # a distance of 0 has no log
# The reach is as far as keeps this many legs near a row, which is about a dozen vessels. The test's time goes with it.
_MOST_PAIRS_A_ROW = 40
# Each pair takes about half a kB while a zone learns, so a long table looks less far: down to about three vessels.
_MOST_PAIRS = 1_000_000
_FEWEST_PAIRS_A_ROW = 10
_SAMPLED_ROWS = 1000  # from which the reach is chosen
_REACH_RATIO = 1.3  # between the reaches that are tried: a smaller one comes nearer that limit, in more tries
# Reports are thinned if there would be more passages than this, since each evaluation of a fit looks at them all.
_MOST_PASSAGES = 1_000_000
_FEWEST_LEGS_A_STEP = 2
_MOST_LEGS_A_STEP = 256
_MOST_NAMED = 5
LONGEST_DURATION = 200  # steps, of a zone's lingering; each animal adds so many places to the axis of time


class PassageTensors(NamedTuple):
    """One zone's passages [P], from the nearest. See `Passages` for the fields."""

    row: Tensor
    log_near: Tensor
    log_far: Tensor
    along_ratio: Tensor
    near_time: Tensor
    duration: Tensor
    terms: Tensor  # [P, K] of the radius
    is_filled: Tensor  # whether its source has an unknown attribute

    @classmethod
    def of(cls, passages: Passages, terms: np.ndarray, is_filled: np.ndarray) -> "PassageTensors":
        order = np.argsort(passages.near, kind="stable")
        logs = (np.log(distance.clip(min=NEAREST_KM)) for distance in (passages.near, passages.far))
        arrays = passages.row, *logs, passages.along_ratio, passages.near_time, passages.duration, terms, is_filled
        return cls(*(torch.from_numpy(array[order]) for array in arrays))

    def select(self, which: Tensor | slice) -> "PassageTensors":
        if isinstance(which, Tensor) and which.dtype == torch.int64:  # three times as quick as indexing
            return PassageTensors(*(tensor.index_select(0, which) for tensor in self))
        return PassageTensors(*(tensor[which] for tensor in self))


@dataclass(frozen=True, eq=False)
class ZoneData:
    """The data of the zones' gate."""

    passages: tuple[PassageTensors, ...]  # by zone
    unknown: tuple[str, ...]  # by zone, a sentence on the sources whose attributes were filled in, if any were
    of_rows: tuple[pd.DataFrame, ...]  # by zone, the table's covariates of the radius
    moment: Tensor  # [rows] on one axis of time, along which a response can linger
    moments: int

    @classmethod
    def of(
        cls,
        passages: tuple[PassageTensors, ...],
        unknown: tuple[str, ...],
        of_rows: tuple[pd.DataFrame, ...],
        timeline: Timeline,
    ) -> "ZoneData":
        moment = timeline.moments(LONGEST_DURATION)
        on_device = torch.from_numpy(moment).to(passages[0].row.device)
        return cls(passages, unknown, of_rows, on_device, int(moment.max()) + 1)

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "ZoneData":
        moved = (
            PassageTensors(*(x.to(device, dtype if x.is_floating_point() else None) for x in of_zone))
            for of_zone in self.passages
        )
        return replace(self, passages=tuple(moved), moment=self.moment.to(device))

    def take(self, rows: Tensor, timeline: Timeline) -> "ZoneData":
        passages = tuple(_on_rows(of_zone, rows) for of_zone in self.passages)
        of_rows = tuple(frame.iloc[rows.cpu().numpy()] for frame in self.of_rows)
        return self.of(passages, self.unknown, of_rows, timeline)

    def tensors(self) -> list[Tensor]:
        """List what identifies these data. That is only the rows, as distances may differ between processors."""
        return [of_zone.row.sort().values for of_zone in self.passages]


def zone_data(data: Dataset) -> ZoneData:
    assert isinstance(data.gate_data, ZoneData)
    return data.gate_data


def _on_rows(passages: PassageTensors, rows: Tensor) -> PassageTensors:
    """Give new row k the passages of `rows[k]`."""
    wanted = rows.cpu().numpy()
    by_row = np.argsort(wanted, kind="stable")
    own_rows = passages.row.cpu().numpy()
    first = np.searchsorted(wanted[by_row], own_rows, "left")
    stop = np.searchsorted(wanted[by_row], own_rows, "right")
    passage, place = ranges(first, stop - first)
    chosen = passages.select(torch.from_numpy(passage).to(rows.device))
    return chosen._replace(row=torch.from_numpy(by_row[place]).to(rows.device))


def scene_of(zone: Zone, scene: Scene) -> Scene:
    """Keep only the zone's own sources."""
    sources = scene.sources if zone.name is None else scene.sources.named(zone.name)
    return scene if sources is scene.sources else replace(scene, sources=sources)


def unknown_in(zones: Zones, scene: Scene) -> np.ndarray:
    """Mark the rows [rows] that have no position, or that some zone's sources do not cover."""
    is_unknown = np.zeros(len(scene), dtype=bool)
    for zone in zones.zones:
        is_unknown |= ~np.isin(np.arange(len(scene)), scene_of(zone, scene).known)
    return is_unknown


@dataclass(frozen=True, eq=False)
class ZoneDesign:
    """What one zone has learned."""

    zone: Zone
    formula: RadiusFormula
    reach: float  # km; no source counts from further away
    nearest: float  # km; the closest that any source came
    legs_a_step: int  # to which the reports are thinned

    @classmethod
    def learn(cls, zone: Zone, table: Table, rows: np.ndarray, scene: Scene) -> "ZoneDesign":
        """Learn a zone's reach and formula from a scene. `rows` are the table's, in the order of the scene."""
        scene = scene_of(zone, scene)
        covariates = Covariates.find(zone.radius, scene, table)
        coarse = _traffic(zone, covariates, scene, legs_a_step=1)
        reach = _reach(coarse, scene)
        passages = coarse.passages(scene.windows, reach)
        met = len(np.unique(passages.row))
        if met < zone.min_rows:
            raise InputError(
                f"The sources of the zone {zone.group!r} are in range on {met} rows of {table.name}, and it needs "
                f"{zone.min_rows}. Check their times and positions with thmm.plots.inputs, or lower min_rows."
            )
        of_rows = covariates.of_table(table, rows[scene.known[passages.row]])
        frame = covariates.gather(coarse, passages.leg, passages.approaching, of_rows)
        source = pd.factorize(scene.sources.label("source", coarse.legs.feature))[0][passages.leg]
        formula = RadiusFormula.learn(zone.radius, covariates, frame, source)
        nearest = max(float(passages.near.min()), reach * 1e-4)
        return cls(zone, formula, reach, nearest, _legs_a_step(coarse, len(passages.row)))

    def to_saved(self) -> dict[str, Any]:
        sizes = {"reach": self.reach, "nearest": self.nearest, "legs_a_step": self.legs_a_step}
        return {"formula": self.formula.to_saved(), **sizes}

    @classmethod
    def from_saved(cls, zone: Zone, saved: Mapping[str, Any]) -> "ZoneDesign":
        formula = RadiusFormula.from_saved(zone.radius, saved["formula"])
        return cls(zone, formula, saved["reach"], saved["nearest"], saved["legs_a_step"])

    def traffic(self, own_scene: Scene, legs_a_step: int) -> Traffic:
        return _traffic(self.zone, self.formula.covariates, own_scene, legs_a_step)

    def encode(self, scene: Scene, of_rows: pd.DataFrame) -> tuple[PassageTensors, str]:
        """Find the passages in a scene. Also return a sentence on any attributes that were filled in."""
        scene = scene_of(self.zone, scene)
        traffic = self.traffic(scene, self.legs_a_step)
        passages = traffic.passages(scene.windows, self.reach)
        passages = passages._replace(row=scene.known[passages.row])
        frame = self.formula.covariates.gather(traffic, passages.leg, passages.approaching, of_rows.iloc[passages.row])
        frame, is_unknown = self.formula.filled(frame)
        is_filled = is_unknown.any(axis=1).to_numpy(bool)
        names = scene.sources.label("source", traffic.legs.feature[np.unique(passages.leg[is_filled])])
        sentence = self._about_unknown(list(dict.fromkeys(names)), is_unknown.columns[is_unknown.any()].tolist())
        return PassageTensors.of(passages, self.formula.terms(frame), is_filled), sentence

    def _about_unknown(self, sources: list[str], columns: list[str]) -> str:
        if not sources:
            return ""
        named = ", ".join(map(str, sources[:_MOST_NAMED])) + (" and others" if sources[_MOST_NAMED:] else "")
        typical = [self.formula.typical[name] for name in columns]
        values = joined([f"{value:g}" if isinstance(value, float) else value for value in typical])
        return (
            f"The {' or '.join(columns)} of {counted(len(sources), 'source')} within reach ({named}) is missing or "
            f"unknown to the fit, at least at times, and was taken to be the typical {values}."
        )


def _traffic(zone: Zone, covariates: Covariates, scene: Scene, legs_a_step: int) -> Traffic:
    if not (scene.sources.fixed or scene.sources.reports) or not len(scene.known):
        raise InputError(f"The zone {zone.group!r} has no source at the times and places of these rows.")
    land = None if zone.through_land else scene.sources.land
    return Traffic(scene.sources, scene.steps.usual, legs_a_step, covariates.of_sources, land)


def _reach(coarse: Traffic, scene: Scene) -> float:
    """Choose how far to look: at every source, unless that would be a crowd."""
    windows = scene.windows.take(np.arange(0, len(scene.known), len(scene.known) // _SAMPLED_ROWS + 1))
    corners = np.vstack([windows.embedded[0], coarse.legs.origin])
    whole = float(np.linalg.norm(np.ptp(corners, axis=0))) + float(windows.reach.max())
    furthest = min(whole, scene.sources.max_distance_km or np.inf)
    reach = min(max(float(np.median(windows.reach)), furthest * 1e-3), furthest)
    most_a_row = np.clip(_MOST_PAIRS / len(scene.known), _FEWEST_PAIRS_A_ROW, _MOST_PAIRS_A_ROW)
    while reach < furthest and coarse.pairs_a_row(windows, reach * _REACH_RATIO) <= most_a_row:
        reach *= _REACH_RATIO
    return min(reach, furthest)


def _legs_a_step(coarse: Traffic, coarse_passages: int) -> int:
    """Choose how far to thin the reports. All are kept if the passages would still be few enough."""
    reports = len(coarse.sources.reports or ())
    if coarse_passages * reports / len(coarse.legs.feature) <= _MOST_PASSAGES:
        return _MOST_LEGS_A_STEP
    # With one leg a step, a source makes about three passages a row. Each further leg adds one.
    return int(np.clip(3 * _MOST_PASSAGES / coarse_passages - 2, _FEWEST_LEGS_A_STEP, _MOST_LEGS_A_STEP))


@dataclass(frozen=True, eq=False)
class ZoneScale(ExposureScale):
    """The scale of zones. The exposure is the inverse of a distance in km, so beta is a typical source's radius."""

    designs: tuple[ZoneDesign, ...] = ()

    @classmethod
    def of(cls, zones: Zones, designs: list[ZoneDesign], notes: list[str]) -> "ZoneScale":
        groups = [zone.group for zone in zones.zones]
        nearest = min(design.nearest for design in designs)
        return cls(
            zones, groups, np.zeros(len(groups)), np.ones(len(groups)), nearest, None, 1.0, notes, tuple(designs)
        )

    @classmethod
    def learn_in(cls, zones: Zones, table: Table, rows: np.ndarray, scene: Scene) -> "ZoneScale":
        designs = [ZoneDesign.learn(zone, table, rows, scene) for zone in zones.zones]
        return cls.of(zones, designs, _notes(zones, designs, scene))

    def to_saved(self) -> dict[str, Any]:
        return {"zones": [design.to_saved() for design in self.designs]}

    @classmethod
    def from_saved(cls, threshold: Any, saved: dict[str, Any]) -> "ZoneScale":
        pairs = zip(threshold.zones, saved["zones"], strict=True)
        return cls.of(threshold, [ZoneDesign.from_saved(zone, learned) for zone, learned in pairs], [])

    def encode(
        self, table: Table, rows: np.ndarray, timeline: Timeline, scene: Scene | None
    ) -> tuple[Exposure, GateData]:
        """Give the exposure of the table's `rows`, and each zone's passages.

        A row's exposure, which plots show, is its closest approach in the zone where that is most unusual.
        """
        if scene is None:
            raise InputError(f"A zone needs the sources, and {table.name} brings none. Give a table from `prepare`.")
        assert isinstance(self.threshold, Zones)
        of_rows = tuple(design.formula.covariates.of_table(table, rows) for design in self.designs)
        encoded = [design.encode(scene, frame) for design, frame in zip(self.designs, of_rows, strict=True)]
        passages, unknown = zip(*encoded, strict=True)
        closest = np.full((len(passages), len(rows)), np.inf)
        for of_zone, found in zip(closest, passages, strict=True):
            np.minimum.at(of_zone, found.row.numpy(), found.log_near.exp().numpy())
        ranks = np.where(np.isinf(closest), np.inf, closest.argsort(1, kind="stable").argsort(1))
        group = ranks.argmin(0)
        distance = closest[group, np.arange(len(rows))].clip(min=self.nearest)
        group[np.isinf(distance)] = NO_SOURCE
        group[unknown_in(self.threshold, scene)] = UNKNOWN
        exposure = Exposure(np.where(group >= 0, 1 / distance, 0.0), group)
        return exposure, ZoneData.of(passages, unknown, of_rows, timeline)


def _notes(zones: Zones, designs: list[ZoneDesign], scene: Scene) -> list[str]:
    notes = []
    if unknown := int(unknown_in(zones, scene).sum()):
        notes.append(
            f"On {unknown:,} rows the position or the sources are unknown. Each starts a new track, so that the change "
            "of state into it counts for neither regime."
        )
    names = [zone.name for zone in zones.zones]
    left_out = [name for name in scene.sources.names if name not in names]
    if left_out and names != [None]:
        notes.append(f"There is no zone for {joined(left_out)}, so the fit takes no account of it.")
    if len({zone.affects for zone in zones.zones}) > 1:
        notes.append(f"The zones share one disturbed regime, so each affects {joined(list(zones.affects))}.")
    for design in designs:
        whose = zones.whose(design.zone.group)
        if scene.sources.land and not design.zone.through_land:
            notes.append(f"Land between an animal and a source blocks the zone{whose}.")
        if design.legs_a_step < _MOST_LEGS_A_STEP:
            notes.append(
                f"The traffic{whose} is dense, so each source kept at most {design.legs_a_step} reports a step."
            )
        for name in design.formula.with_zeros:
            notes.append(
                f"In the radius{whose}, a {name} of 0 counts as the lowest other, {design.formula.least[name]:g}."
            )
    return notes
