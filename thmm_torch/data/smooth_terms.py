"""What each `s(...)` of a formula becomes on a table: one or more smooths, or a random effect of the animals."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.data.formula import Design
from thmm_torch.data.smooth_syntax import SmoothCall, as_factor
from thmm_torch.data.splines import Spline
from thmm_torch.errors import InputError
from thmm_torch.reading import cells
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.reading.table import Table

_MOST_LEVELS = 60


class Variable(NamedTuple):
    """A covariate inside s(): a number, which may be computed, or a column of labels."""

    text: str
    design: Design | None = None
    column: str = ""
    levels: tuple[str, ...] = ()
    is_ordered: bool = False

    @classmethod
    def learn(cls, text: str, table: Table, saved: dict | None, as_labels: bool = False) -> "Variable":
        factor = as_factor(text)
        if saved and "terms" not in saved:
            return cls(text, None, table.column(factor.column), tuple(saved["levels"]))
        column = table.find(factor.column)
        if not saved and (as_labels or factor.is_stated or (column and not table.is_numeric(column))):
            column = table.column(factor.column)
            labels = table.text(column)
            levels = rank_labels(labels[pd.notna(labels)])[1]
            order = _stated_order(table, column)
            if order:
                levels = [level for level in dict.fromkeys(order) if level in levels]
            return cls(text, None, column, tuple(levels), factor.is_ordered or bool(order))
        design = Design.learn(f"~ I({text})", table, saved=saved)
        if len(design.names) != 1 or design.names[0].endswith("]"):  # which is how a level's name ends
            raise InputError(f"In s(), {text} must be one number a row. Make a column of it, and name that.")
        return cls(text, design)

    def to_saved(self) -> dict[str, Any]:
        return self.design.to_saved() if self.design else {"levels": list(self.levels)}

    def read(self, table: Table) -> np.ndarray:
        """Read the covariate [rows]: its numbers, or each label's position among the levels and -1 for a new one."""
        if self.design:
            return self.design.matrix(table)[:, 0] * self.design.sd[0] + self.design.centre[0]
        labels = table.text(self.column)
        missing = pd.isna(labels)
        if missing.any():
            raise table.error(self.column, missing, "is a missing covariate", "Fill it in, or remove those rows.")
        return pd.Index(self.levels, dtype=object).get_indexer(labels)


def _stated_order(table: Table, column: str) -> list[Any]:
    """Return the levels of an ordered factor, and none for any other column."""
    dtype = table.frame[column].dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return [cells.label(level, cells.MISSING) for level in dtype.categories]
    return []


@dataclass(frozen=True, eq=False)
class Smooth:
    """A spline of x, or a ridge on x's levels; times `by`, or on the rows of one of its levels."""

    label: str
    x: Variable
    spline: Spline | None
    by: Variable | None = None
    level: int | None = None
    by_scale: float = 1.0  # the root mean square of a numeric `by`, by which it is divided

    @property
    def weights(self) -> np.ndarray:
        return (self.spline.weights if self.spline else np.ones(len(self.x.levels))) / self.by_scale**2

    def basis(self, x: np.ndarray) -> np.ndarray:
        return self.spline.at(x) if self.spline else 1.0 * (x[:, None] == np.arange(len(self.x.levels)))

    def matrix(self, table: Table) -> np.ndarray:
        factor = np.ones(len(table)) if self.by is None else self.by.read(table)
        multiplier = factor / self.by_scale if self.level is None else factor == self.level
        return self.basis(self.x.read(table)) * multiplier[:, None]


class AnimalEffect(NamedTuple):
    """A random intercept, or a random slope of `by`. It has one column, whatever the number of animals."""

    label: str
    by: Variable | None
    by_scale: float

    def column(self, table: Table) -> np.ndarray:
        return np.ones(len(table)) if self.by is None else self.by.read(table) / self.by_scale


Term = Smooth | AnimalEffect


def learn_terms(call: SmoothCall, table: Table, animal: str | None, notes: list[str]) -> list[Term]:
    """Make the smooths or the random effect that one s() stands for.

    `animal` is the column that names the animals. What was assumed is added to `notes`.
    """
    x_text = call.arguments[0]
    by_text = call.by
    is_effect = False
    if call.kind == "re":
        # mgcv takes the grouping and a slope's covariate in either order.
        grouping = int(np.argmax([_rank_as_grouping(text, table, animal) for text in call.arguments]))
        x_text = call.arguments[grouping]
        is_effect = animal is not None and table.find(as_factor(x_text).column) == animal
        by_text = call.arguments[1 - grouping] if len(call.arguments) == 2 else by_text
    by = Variable.learn(by_text, table, None) if by_text else None
    by_scale = float(np.sqrt(np.mean(by.read(table) ** 2))) if by and by.design else 1.0
    if is_effect:
        if by and not by.design:
            raise InputError(
                f"In {call.full_label}, a random slope needs a number, and {by.text} holds labels. In its place, write "
                f"a comparison such as I(`{by.column}` == {by.levels[-1]!r}), or a column of 0 and 1."
            )
        return [AnimalEffect(call.full_label, by, by_scale)]
    x = Variable.learn(x_text, table, None, as_labels=call.kind == "re")
    if len(x.levels) > _MOST_LEVELS and call.kind == "re":
        remedy = f"If it names the animals, say so with animal={x.column!r}; any number of those will do."
        raise table.error(x.column, [], f"has {len(x.levels):,} levels, too many for {call.label}", remedy)
    spline = None if call.kind == "re" else _spline(call, x, by, table, notes)
    if by is None or by.design:
        return [Smooth(call.full_label, x, spline, by, by_scale=by_scale)]
    if len(by.levels) > _MOST_LEVELS or (by.is_ordered and len(by.levels) < 2):
        raise table.error(by.column, [], f"has {len(by.levels):,} level(s)", f"Take by= out of {call.label}.")
    if by.is_ordered:
        notes.append(
            f"{by.text} is an ordered factor, so {call.full_label} has no curve for its first level, {by.levels[0]}. "
            f"Beside {call.label}, the other curves are differences from that level's."
        )
    levels = range(1 if by.is_ordered else 0, len(by.levels))
    return [_of_level(call, x, spline, by, level) for level in levels]


def terms_to_saved(terms: list[Term]) -> dict[str, Any]:
    """Describe the terms of one call."""
    first = terms[0]
    saved: dict[str, Any] = {"by": first.by and first.by.to_saved(), "by_text": first.by and first.by.text}
    saved["by_scale"] = first.by_scale
    if isinstance(first, AnimalEffect):
        return saved
    saved |= {"x": first.x.to_saved(), "x_text": first.x.text} | (first.spline.to_saved() if first.spline else {})
    if first.by and not first.by.design:
        saved["curves"] = [
            {"level": term.level} | (term.spline.to_saved() if term.spline and term.spline is not first.spline else {})
            for term in terms
            if isinstance(term, Smooth)
        ]
    return saved


def terms_from_saved(call: SmoothCall, table: Table, saved: dict[str, Any]) -> list[Term]:
    by = Variable.learn(saved["by_text"], table, saved["by"]) if saved["by_text"] else None
    if "x" not in saved:
        return [AnimalEffect(call.full_label, by, saved["by_scale"])]
    x = Variable.learn(saved["x_text"], table, saved["x"])
    spline = None if call.kind == "re" else Spline.from_saved(saved, call.kind == "cc")
    if by is None or by.design:
        return [Smooth(call.full_label, x, spline, by, by_scale=saved["by_scale"])]
    # Unless it says otherwise, every level has a curve, and each curve has the first one's basis.
    curves = saved.get("curves") or [{"level": level} for level in range(len(by.levels))]
    splines = [Spline.from_saved(curve, call.kind == "cc") if "knots" in curve else spline for curve in curves]
    return [_of_level(call, x, basis, by, curve["level"]) for curve, basis in zip(curves, splines, strict=True)]


def _of_level(call: SmoothCall, x: Variable, spline: Spline | None, by: Variable, level: int) -> Smooth:
    return Smooth(f"{call.full_label}[{by.levels[level]}]", x, spline, by, level)


def _rank_as_grouping(text: str, table: Table, animal: str | None) -> int:
    """Rank an argument of s() by how likely it is to be the grouping: the animal, then labels, then numbers."""
    factor = as_factor(text)
    column = table.find(factor.column)
    if column is None:
        return 0
    if column == animal:
        return 3
    return 1 if table.is_numeric(column) and not factor.is_stated else 2


def _spline(call: SmoothCall, x: Variable, by: Variable | None, table: Table, notes: list[str]) -> Spline:
    if x.design is None:
        remedy = f'For a random effect, add bs="re"; for a time, write s(hour({x.text})).'
        raise table.error(x.column, [], f"holds labels, and {call.label} needs numbers", remedy)
    values = x.read(table).round(10)
    distinct = len(Spline.places(values, call.period))
    if distinct < call.k:
        remedy = f"Set k={distinct} or less."
        if distinct < call.fewest_knots:
            remedy = f"That is too few for any curve: in place of the smooth, write I({x.text})."
        raise InputError(
            f"{call.label} has k={call.k}, but {x.text} has only {len(np.unique(values))} distinct values. {remedy}"
        )
    if call.kind == "cc" and call.period:
        notes.append(f"The cyclic smooth {call.full_label} has a period of {call.period:g}.")
    elif call.kind == "cc":
        notes.append(
            f"The cyclic smooth {call.full_label} took its period, {np.ptp(values):g}, from the range of the data, so "
            f"{values.min():g} and {values.max():g} are one point of the cycle. If they are not, add period= to it, "
            "such as period=12 for months or period=24 for hours."
        )
    return Spline.learn(values, call.kind, call.k, call.period, is_centred=by is None or by.design is None)
