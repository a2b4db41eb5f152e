"""The threshold covariate: from the user's column to an exposure in [0, 1], and back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.options import check_choice, check_integer, check_number
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.reading.table import Table

_MOST_GROUPS = 12


@dataclass(frozen=True)
class Threshold:
    """Which covariate switches behaviour between the baseline and the disturbed regime.

    Args:
        column: The covariate.
        disturbed: "above" for an exposure or a temperature, "below" for a distance. A missing distance means that
            no source was in range.
        by: A column whose levels each get their own threshold.
        baseline_beyond: Rows at this value, or further from disturbance, are baseline whatever the threshold.
        baseline_quantile: The same cutoff, given as a quantile of the column.
        min_rows: The fewest rows that the global search leaves on each side of a threshold.
    """

    column: str
    disturbed: str = "above"
    by: str | None = None
    baseline_beyond: float | None = None
    baseline_quantile: float | None = None
    min_rows: int = 30

    def __post_init__(self) -> None:
        check_choice("threshold.disturbed", self.disturbed, ("above", "below"))
        check_integer("threshold.min_rows", self.min_rows, 1)
        if self.baseline_beyond is not None and self.baseline_quantile is not None:
            raise InputError("Give threshold.baseline_beyond or threshold.baseline_quantile, not both.")
        if self.baseline_beyond is not None:
            check_number("threshold.baseline_beyond", self.baseline_beyond, 0 if self.is_distance else -np.inf)
        if self.baseline_quantile is not None:
            check_number("threshold.baseline_quantile", self.baseline_quantile, 0, 1)

    @property
    def is_distance(self) -> bool:
        return self.disturbed == "below"


class Exposure(NamedTuple):
    value: np.ndarray  # [rows] scaled; 0 with no source in range
    group: np.ndarray  # [rows] the row's group, or -1 with no source in range


@dataclass(frozen=True, eq=False)
class ExposureScale:
    """Each group's min-max scaling, learned once on the fitted data."""

    threshold: Threshold
    groups: list[str]
    lowest: np.ndarray  # [groups] of the column, or of its inverse
    span: np.ndarray  # [groups]
    nearest: float  # the smallest positive distance, which stands in for a distance of 0
    cutoff: float | None  # in the user's units
    notes: list[str]

    @classmethod
    def learn(cls, threshold: Threshold, table: Table) -> "ExposureScale":
        values, labels = _read(threshold, table)
        present, column = ~np.isnan(values), threshold.column
        if len(np.unique(values[present])) < 2:
            remedy = "A threshold needs rows on both sides of it: choose a column that varies."
            raise table.error(column, [], "is constant" if present.any() else "is empty", remedy)
        groups = rank_labels(labels[present])[1]
        if len(groups) > _MOST_GROUPS:
            remedy = f"threshold.by takes a column of at most {_MOST_GROUPS} categories."
            raise table.error(str(threshold.by), [], f"has {len(groups):,} levels", remedy)
        notes, nearest = [], float(values[values > 0].min()) if threshold.is_distance else 0.0
        if not present.all():
            notes.append(f"{(~present).sum():,} rows have no {column}, which is taken to mean no source in range.")
        if threshold.by and (absent := sorted(set(labels[pd.notna(labels)]) - set(groups))):
            listed = ", ".join(absent[:_MOST_GROUPS]) + (" and others" if len(absent) > _MOST_GROUPS else "")
            notes.append(f"These levels of {threshold.by} never have a {column}, and so no threshold: {listed}.")
        if threshold.is_distance and (zeros := (values == 0).sum()):
            notes.append(f"{zeros:,} rows have a {column} of 0; they count as at the nearest other, {nearest:g}.")
        raw = _raw(threshold, values, nearest)
        # As in the paper, a group's column is 0 on the rows of other groups and with no source in range.
        columns = [np.where(present & (labels == group), raw, 0.0) for group in groups]
        lowest, span = np.min(columns, 1), np.ptp(columns, 1)
        cutoff = threshold.baseline_beyond
        if threshold.baseline_quantile is not None:
            cutoff = float(np.quantile(values[present], threshold.baseline_quantile))
        if cutoff is not None and not (values < cutoff if threshold.is_distance else values > cutoff).any():
            remedy = f"Move it into the column's range, {np.nanmin(values):g} to {np.nanmax(values):g}."
            raise table.error(column, [], f"the baseline cutoff {cutoff:g} forces every row to baseline", remedy)
        return cls(threshold, groups, lowest, np.where(span > 0, span, 1.0), nearest, cutoff, notes)

    def apply(self, table: Table) -> Exposure:
        values, labels = _read(self.threshold, table)
        present = ~np.isnan(values)
        group = np.where(present, pd.Index(self.groups, dtype=object).get_indexer(labels), -1)
        if (unseen := present & (group < 0)).any():
            remedy = f"The fit has thresholds for {', '.join(self.groups)} only."
            raise table.error(str(self.threshold.by), unseen, "was not in the fitted data", remedy)
        scaled = (_raw(self.threshold, values, self.nearest) - self.lowest[group]) / self.span[group]
        return Exposure(np.where(present, scaled, 0.0), group)

    def to_exposure(self, values: np.ndarray | float) -> np.ndarray:
        """The user's units to [..., groups] on each group's scale."""
        return (_raw(self.threshold, np.asarray(values, dtype=float), self.nearest) - self.lowest) / self.span

    def to_user(self, exposure: np.ndarray, group: int | slice = slice(None)) -> np.ndarray:
        """Scaled exposures, [..., groups] unless one group is named, to the user's units."""
        raw = exposure * self.span[group] + self.lowest[group]
        with np.errstate(divide="ignore"):
            return 1 / raw if self.threshold.is_distance else raw

    def floor(self, cutoff: float | None) -> np.ndarray:
        """[groups] the exposure at or under which a cutoff forces a row to baseline."""
        return np.full(len(self.groups), -np.inf) if cutoff is None else self.to_exposure(cutoff)


def _raw(threshold: Threshold, values: np.ndarray, nearest: float) -> np.ndarray:
    return 1 / np.where(values == 0, nearest, values) if threshold.is_distance else values


def _read(threshold: Threshold, table: Table) -> tuple[np.ndarray, np.ndarray]:
    column = threshold.column
    values = table.numbers(column)
    if (known := table.find("exposure_known")) and (unknown := ~_is_true(table.text(known))).any():
        remedy = "Unknown exposure is not the absence of a source. Prepare the table with unknown_exposure='drop'."
        raise table.error(known, unknown, "marks a time that the sources do not cover", remedy)
    if threshold.is_distance and (values < 0).any():
        remedy = "disturbed='below' is for distances. For another quantity, negate the column and use 'above'."
        raise table.error(column, values < 0, "is negative", remedy)
    if not threshold.is_distance and np.isnan(values).any():
        remedy = "Fill it in, with 0 if it means no exposure. Only a distance (disturbed='below') may be missing."
        raise table.error(column, np.isnan(values), "is a missing threshold covariate", remedy)
    if threshold.by is None:
        return values, np.full(len(table), "all", dtype=object)
    labels = table.text(threshold.by)
    if (unlabelled := pd.isna(labels) & ~np.isnan(values)).any():
        raise table.error(threshold.by, unlabelled, "names no group", f"Fill it in wherever {column} has a value.")
    return values, labels


def _is_true(labels: np.ndarray) -> np.ndarray:
    return pd.Series(labels, dtype=object).str.lower().isin(["true", "1"]).to_numpy()
