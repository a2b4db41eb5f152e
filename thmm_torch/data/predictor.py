"""A whole formula: its ordinary terms, its penalised smooths, and the random effects of the animals.

Its matrix has the columns of those in that order. Each smooth or random effect has a smoothing parameter lambda, and
costs lambda / 2 times the sum of its squared coefficients, each with a weight.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.data.formula import Design, check_independent
from thmm_torch.data.smooth_syntax import SmoothCall, separate
from thmm_torch.data.splines import Spline
from thmm_torch.errors import InputError
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.reading.table import Table

_MOST_LEVELS, _MOST_COLUMNS = 60, 120


class Variable(NamedTuple):
    """A covariate inside s(): a number, which may be computed, or a column of labels."""

    text: str
    design: Design | None = None
    column: str = ""
    levels: tuple[str, ...] = ()

    @classmethod
    def learn(cls, text: str, table: Table, saved: dict | None, as_labels: bool = False) -> "Variable":
        column = table.find(text.strip("`"))
        if saved and "levels" in saved and "terms" not in saved:
            return cls(text, None, table.column(text.strip("`")), tuple(saved["levels"]))
        if not saved and (as_labels or (column and not table.is_numeric(column))):
            labels = table.text(column := table.column(text.strip("`")))
            return cls(text, None, column, tuple(rank_labels(labels[pd.notna(labels)])[1]))
        design = Design.learn(f"~ I({text})", table, saved=saved)
        if len(design.names) != 1 or "label" in design.kinds.values():
            raise InputError(f"In s(), {text} must be one number a row.")
        return cls(text, design)

    def to_saved(self) -> dict[str, Any]:
        return self.design.to_saved() if self.design else {"levels": list(self.levels)}

    def read(self, table: Table) -> np.ndarray:
        """[rows] the numbers, or each label's position among the levels and -1 for a new one."""
        if self.design:
            return self.design.matrix(table)[:, 0] * self.design.sd[0] + self.design.centre[0]
        if (missing := pd.isna(labels := table.text(self.column))).any():
            raise table.error(self.column, missing, "is a missing covariate", "Fill it in, or remove those rows.")
        return pd.Index(self.levels, dtype=object).get_indexer(labels)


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
        return (
            self.basis(self.x.read(table))
            * (factor / self.by_scale if self.level is None else factor == self.level)[:, None]
        )


class AnimalEffect(NamedTuple):
    """A random intercept, or a random slope of `by`. It has one column, whatever the number of animals."""

    label: str
    by: Variable | None
    by_scale: float

    def column(self, table: Table) -> np.ndarray:
        return np.ones(len(table)) if self.by is None else self.by.read(table) / self.by_scale


@dataclass(frozen=True, eq=False)
class Predictor:
    formula: str
    ordinary: Design
    smooths: list[Smooth]
    effects: list[AnimalEffect]

    @classmethod
    def learn(
        cls, formula: str, table: Table, animal: str | None, fixed: Collection[str] = (), saved: dict | None = None
    ) -> "Predictor":
        """`animal` is the column that names them. `saved`, from `to_saved`, overrules the table."""
        rest, calls = separate(formula)
        ordinary = Design.learn(rest, table, fixed, saved)
        terms = [
            term
            for k, call in enumerate(calls)
            for term in _learn_terms(call, table, animal, saved["smooths"][k] if saved else None)
        ]
        smooths = [term for term in terms if isinstance(term, Smooth)]
        predictor = cls(formula, ordinary, smooths, [term for term in terms if isinstance(term, AnimalEffect)])
        if calls and not saved:
            predictor._check(table)
        return predictor

    @property
    def penalised(self) -> list[Smooth | AnimalEffect]:
        return [*self.smooths, *self.effects]

    def _check(self, table: Table) -> None:
        labels = [term.label for term in self.penalised]
        if len(set(labels)) < len(labels) or len(self.names) > _MOST_COLUMNS:
            raise InputError(
                f"The formula {self.formula!r} repeats a smooth, or has over {_MOST_COLUMNS} coefficients. Simplify it."
            )
        unpenalised = np.flatnonzero(self.weights == 0)
        check_independent(self.formula, table, [self.names[k] for k in unpenalised], self.matrix(table)[:, unpenalised])

    def to_saved(self) -> dict[str, Any]:
        calls, terms = separate(self.formula)[1], self.penalised
        saved = []
        for call in calls:
            term = next(own for own in terms if own.label == _label(call) or own.label.startswith(_label(call) + "["))
            own = {"by": term.by and term.by.to_saved(), "by_scale": term.by_scale, "by_text": term.by and term.by.text}
            if isinstance(term, Smooth):
                own |= {"x": term.x.to_saved(), "x_text": term.x.text}
                own |= {
                    name: getattr(term.spline, name).tolist() for name in ("knots", "values", "weights") if term.spline
                }
            saved.append(own)
        return self.ordinary.to_saved() | {"smooths": saved}

    @cached_property
    def names(self) -> list[str]:
        """Of the columns that have one coefficient for all animals."""
        return self.ordinary.names + [f"{own.label}.{k + 1}" for own in self.smooths for k in range(len(own.weights))]

    @cached_property
    def weights(self) -> np.ndarray:
        """[names] in the penalty."""
        return np.concatenate([np.zeros(len(self.ordinary.names)), *(own.weights for own in self.smooths)])

    @cached_property
    def smooth_of_column(self) -> np.ndarray:
        """[names] and -1 for an ordinary term."""
        sizes = [len(self.ordinary.names), *(len(own.weights) for own in self.smooths)]
        return np.repeat(np.arange(-1, len(self.smooths)), sizes)

    @property
    def is_empty(self) -> bool:
        return not (self.names or self.effects)

    @cached_property
    def covariates(self) -> dict[str, str]:
        """The table's columns that it reads, but for the animal's, each with its kind: "number", "time" or "label"."""
        variables = [own.x for own in self.smooths] + [own.by for own in self.penalised if own.by]
        designs = [self.ordinary, *(own.design for own in variables if own.design)]
        kinds = {column: design.kinds[alias] for design in designs for alias, column in design.columns.items()}
        return kinds | {own.column: "label" for own in variables if not own.design}

    def matrix(self, table: Table) -> np.ndarray:
        """[rows, names + effects] in the table's order."""
        columns = [own.matrix(table) for own in self.smooths] + [own.column(table)[:, None] for own in self.effects]
        return np.hstack([self.ordinary.matrix(table), *columns]) if columns else self.ordinary.matrix(table)


def _label(call: SmoothCall) -> str:
    return call.label + (f":{call.by}" if call.by else "")


def _learn_terms(call: SmoothCall, table: Table, animal: str | None, saved: dict | None) -> list[Smooth | AnimalEffect]:
    x_text, by_text, is_effect = call.arguments[0], call.by, False
    if saved:
        x_text, by_text, is_effect = saved.get("x_text"), saved["by_text"], "x" not in saved  # type: ignore[assignment]
    elif call.kind == "re":
        # mgcv takes the grouping and a slope's covariate in either order.
        found = [table.find(text.strip("`")) for text in call.arguments]
        rank = [0 if name is None else 3 if name == animal else 1 if table.is_numeric(name) else 2 for name in found]
        grouping = int(np.argmax(rank))
        x_text, is_effect = call.arguments[grouping], found[grouping] == animal and animal is not None
        by_text = call.arguments[1 - grouping] if len(found) == 2 else by_text
    by = Variable.learn(by_text, table, saved and saved["by"]) if by_text else None
    by_scale = saved["by_scale"] if saved else float(np.sqrt(np.mean(by.read(table) ** 2))) if by and by.design else 1.0
    if is_effect:
        if by and not by.design:
            raise InputError(
                f"In {_label(call)}, a random slope needs a number, and {by.column} holds labels. Code it 0 and 1."
            )
        return [AnimalEffect(_label(call), by, by_scale)]
    x = Variable.learn(x_text, table, saved and saved["x"], as_labels=call.kind == "re")
    spline = None if call.kind == "re" else _spline(call, x, by, table, saved)
    if len(x.levels) > _MOST_LEVELS:
        remedy = f"If it names the animals, say so with animal={x.column!r}; any number of those will do."
        raise table.error(x.column, [], f"has {len(x.levels):,} levels, too many for {call.label}", remedy)
    if by is None or by.design:
        return [Smooth(_label(call), x, spline, by, by_scale=by_scale)]
    return [Smooth(f"{_label(call)}[{name}]", x, spline, by, level) for level, name in enumerate(by.levels)]


def _spline(call: SmoothCall, x: Variable, by: Variable | None, table: Table, saved: dict | None) -> Spline:
    if saved:
        knots, values, weights = (np.array(saved[name], dtype=float) for name in ("knots", "values", "weights"))
        return Spline(knots, values, call.kind == "cc", weights)
    if x.design is None:
        raise table.error(
            x.column,
            [],
            f"holds labels, and {call.label} needs numbers",
            'For a random effect, add bs="re"; for a time, write s(hour(time)).',
        )
    values = x.read(table).round(10)
    if (distinct := len(np.unique(values)) + (call.period is not None)) < call.k:
        raise InputError(
            f"{call.label} has k={call.k}, but {x.text} has too few distinct values. Set k={distinct} or less."
        )
    return Spline.learn(values, call.kind, call.k, call.period, is_centred=by is None or by.design is None)
