"""The threshold covariate: from the user's column to an exposure in [0, 1], and back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.data.dataset import ByRow, GateData
from thmm_torch.data.threshold import Threshold
from thmm_torch.data.timeline import Timeline
from thmm_torch.geometry.scene import Scene
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.reading.table import Table

# In place of a group.
NO_SOURCE = -1
UNKNOWN = -2
_MOST_GROUPS = 12
# Where there is mostly no sound, a threshold may lie this share of the levels' range under the lowest of them.
_MARGIN_UNDER_LEVELS = 0.05


class Exposure(NamedTuple):
    value: np.ndarray  # [rows] scaled; 0 with no source in range
    group: np.ndarray  # [rows] the row's group, NO_SOURCE or UNKNOWN


@dataclass(frozen=True, eq=False)
class ExposureScale:
    """Each group's min-max scaling, learned once on the fitted data."""

    threshold: Threshold
    groups: list[str]
    lowest: np.ndarray  # [groups] of the column, or of its inverse
    span: np.ndarray  # [groups]
    nearest: float  # the smallest positive distance, which stands in for a distance of 0
    cutoff: float | None  # in the user's units
    level_sd: float  # the unit in which a curve over levels is fitted
    notes: list[str] = field(default_factory=list)

    @classmethod
    def learn(cls, threshold: Threshold, table: Table) -> "ExposureScale":
        values, labels = _read(threshold, table)
        present = ~np.isnan(values)
        column = threshold.column
        is_experiment = not threshold.is_distance and threshold.missing == "no_source" and not present.all()
        if len(np.unique(values[present])) < (1 if is_experiment else 2):
            remedy = "A threshold needs rows on both sides of it: choose a column that varies."
            raise table.error(column, [], "is constant" if present.any() else "is empty", remedy)
        groups = rank_labels(labels[present])[1]
        if len(groups) > _MOST_GROUPS:
            remedy = f"threshold.by takes a column of at most {_MOST_GROUPS} categories."
            raise table.error(str(threshold.by), [], f"has {len(groups):,} levels", remedy)
        notes = []
        nearest = float(values[values > 0].min()) if threshold.is_distance else 0.0
        if not present.all() and threshold.missing == "unknown":
            notes.append(
                f"{(~present).sum():,} rows have no {column}, which is taken as unknown. Each starts a new track, so "
                "that the change of state into it counts for neither regime."
            )
        elif not present.all():
            notes.append(f"{(~present).sum():,} rows have no {column}, which is taken to mean no source in range.")
        absent = sorted(set(labels[pd.notna(labels)]) - set(groups)) if threshold.by else []
        if absent:
            listed = ", ".join(absent[:_MOST_GROUPS]) + (" and others" if len(absent) > _MOST_GROUPS else "")
            notes.append(f"These levels of {threshold.by} never have a {column}, and so no threshold: {listed}.")
        zeros = (values == 0).sum()
        if threshold.is_distance and zeros:
            notes.append(f"{zeros:,} rows have a {column} of 0; they count as at the nearest other, {nearest:g}.")
        raw = _raw(threshold, values, nearest)
        # As in the paper, a group's column is 0 on the rows of other groups and with no source in range.
        columns = [np.where(present & (labels == group), raw, 0.0) for group in groups]
        lowest = np.min(columns, 1)
        span = np.ptp(columns, 1)
        if not threshold.is_distance and not present.all():  # 0 is a level like any other, and no stand-in for none
            levels = [raw[present & (labels == group)] for group in groups]
            margins = [_MARGIN_UNDER_LEVELS * np.ptp(of_group) or 1.0 for of_group in levels]
            lowest = np.array([of_group.min() for of_group in levels]) - margins
            span = np.array([of_group.max() for of_group in levels]) - lowest
        cutoff = threshold.baseline_beyond
        if threshold.baseline_quantile is not None:
            cutoff = float(np.quantile(values[present], threshold.baseline_quantile))
        if cutoff is not None and not (values < cutoff if threshold.is_distance else values > cutoff).any():
            remedy = f"Move it into the column's range, {np.nanmin(values):g} to {np.nanmax(values):g}."
            raise table.error(column, [], f"the baseline cutoff {cutoff:g} forces every row to baseline", remedy)
        level_sd = float(values[present].std()) or 1.0
        return cls(threshold, groups, lowest, np.where(span > 0, span, 1.0), nearest, cutoff, level_sd, notes)

    def to_saved(self) -> dict[str, Any]:
        scaling = {"groups": self.groups, "lowest": self.lowest.tolist(), "span": self.span.tolist()}
        return scaling | {"nearest": self.nearest, "cutoff": self.cutoff, "level_sd": self.level_sd}

    @classmethod
    def from_saved(cls, threshold: Threshold, saved: dict[str, Any]) -> "ExposureScale":
        arrays: dict[str, Any] = {name: np.array(saved[name], dtype=float) for name in ("lowest", "span")}
        return cls(threshold, **saved | arrays)

    def apply(self, table: Table) -> Exposure:
        values, labels = _read(self.threshold, table)
        present = ~np.isnan(values)
        group = np.where(present, pd.Index(self.groups, dtype=object).get_indexer(labels), NO_SOURCE)
        unseen = present & (group < 0)
        if unseen.any():
            remedy = f"The fit has thresholds for {', '.join(self.groups)} only."
            raise table.error(str(self.threshold.by), unseen, "was not in the fitted data", remedy)
        scaled = (_raw(self.threshold, values, self.nearest) - self.lowest[group]) / self.span[group]
        group[~present] = UNKNOWN if self.threshold.missing == "unknown" else NO_SOURCE
        return Exposure(np.where(present, scaled, 0.0), group)

    def encode(
        self, table: Table, rows: np.ndarray, timeline: Timeline, scene: Scene | None
    ) -> tuple[Exposure, GateData | None]:
        """Give the exposure of the table's `rows`, and whatever else the gate reads. A scene has those rows."""
        value, group = self.apply(table)
        exposure = Exposure(value[rows], group[rows])
        if self.threshold.error is None:
            return exposure, None
        errors = _position_errors(self.threshold.error, self.threshold.column, table, group >= 0)
        return exposure, ByRow(torch.from_numpy(errors[rows])[None])

    def unscaled(self, exposure: np.ndarray, group: np.ndarray) -> np.ndarray:
        """The level or the inverse distance, on which groups can be compared; minus infinity with no source."""
        index = group.clip(min=0)
        return np.where(group >= 0, exposure * self.span[index] + self.lowest[index], -np.inf)

    def to_exposure(self, values: np.ndarray | float) -> np.ndarray:
        """Turn values in the user's units into exposures [..., groups], on each group's scale."""
        return (_raw(self.threshold, np.asarray(values, dtype=float), self.nearest) - self.lowest) / self.span

    def in_groups(self, values: Tensor, group: Tensor) -> Tensor:
        """Do as `to_exposure` for values that are each in one group, on their device."""
        raw = 1 / values.masked_fill(values == 0, self.nearest) if self.threshold.is_distance else values
        return (raw - raw.new_tensor(self.lowest).take(group)) / raw.new_tensor(self.span).take(group)

    def to_user(self, exposure: np.ndarray, group: int | slice = slice(None)) -> np.ndarray:
        """Turn exposures, [..., groups] unless one group is named, into the user's units."""
        raw = exposure * self.span[group] + self.lowest[group]
        with np.errstate(divide="ignore"):
            return 1 / raw if self.threshold.is_distance else raw

    def floor(self, cutoff: float | None) -> np.ndarray:
        """The exposure at or under which a cutoff forces a row to baseline, as [groups]."""
        return np.full(len(self.groups), -np.inf) if cutoff is None else self.to_exposure(cutoff)


def _raw(threshold: Threshold, values: np.ndarray, nearest: float) -> np.ndarray:
    return 1 / np.where(values == 0, nearest, values) if threshold.is_distance else values


def unknown_rows(threshold: Threshold, table: Table) -> np.ndarray:
    """Mark the rows [rows], in the table's order, whose exposure is unknown."""
    return np.isnan(_read(threshold, table)[0]) if threshold.missing == "unknown" else np.zeros(len(table), dtype=bool)


def _position_errors(error: str | float, column: str, table: Table, has_source: np.ndarray) -> np.ndarray:
    """Read the position errors [rows] in the table's order, with 0 on the rows that have no distance."""
    if not isinstance(error, str):
        return np.where(has_source, error, 0.0)
    errors = np.where(has_source, table.numbers(error), 0.0)
    if np.isnan(errors).any():
        remedy = f"Fill it in wherever {column} has a value, with 0 for an exact position."
        raise table.error(error, np.isnan(errors), "is a missing position error", remedy)
    if (errors < 0).any():
        raise table.error(error, errors < 0, "is negative", "Give a standard deviation, of 0 or more.")
    return errors


def _read(threshold: Threshold, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Read the threshold's column, and each row's group."""
    column = threshold.column
    values = table.numbers(column)
    known = table.find("exposure_known")
    unknown = ~is_true(table.text(known)) if known else np.zeros(len(table), dtype=bool)
    if known and unknown.any():
        remedy = (
            "Unknown exposure is not the absence of a source. Prepare the table with unknown_exposure='drop'; or, if "
            "every empty cell means unknown, set threshold.missing='unknown'."
        )
        if threshold.missing != "unknown":
            raise table.error(known, unknown, "marks a time that the sources do not cover", remedy)
        values = np.where(unknown, np.nan, values)
    if threshold.is_distance and (values < 0).any():
        remedy = "disturbed='below' is for distances. For another quantity, negate the column and use 'above'."
        raise table.error(column, values < 0, "is negative", remedy)
    if not (threshold.is_distance or threshold.lingers or threshold.missing == "unknown") and np.isnan(values).any():
        remedy = (
            "Fill it in, with 0 if it means no exposure, or set threshold.missing='unknown'. For an experiment with "
            "no sound on those rows, set threshold.lingers=True."
        )
        raise table.error(column, np.isnan(values), "is a missing threshold covariate", remedy)
    if threshold.by is None:
        return values, np.full(len(table), "all", dtype=object)
    labels = table.text(threshold.by)
    unlabelled = pd.isna(labels) & ~np.isnan(values)
    if unlabelled.any():
        raise table.error(threshold.by, unlabelled, "names no group", f"Fill it in wherever {column} has a value.")
    return values, labels


def is_true(labels: np.ndarray) -> np.ndarray:
    return pd.Series(labels, dtype=object).str.lower().isin(["true", "1", "1.0"]).to_numpy()
