"""A whole formula: its ordinary terms, its penalised smooths, and the random effects of the animals.

Its matrix has the columns of those in that order. Each smooth or random effect has a smoothing parameter lambda, and
costs lambda / 2 times the sum of its squared coefficients, each with a weight.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from thmm_torch.data.formula import Design
from thmm_torch.data.smooth_syntax import separate
from thmm_torch.data.smooth_terms import AnimalEffect, Smooth, Term, learn_terms, terms_from_saved, terms_to_saved
from thmm_torch.errors import InputError
from thmm_torch.reading.table import Table

_MOST_COLUMNS = 120  # each costs a parameter for every move, and the optimiser's matrices grow with their square
_REPEATED = 1e-7  # what is left of a function of mean square 1, beside others, if they hold it already


@dataclass(frozen=True, eq=False)
class Predictor:
    formula: str
    ordinary: Design
    terms_of_calls: list[list[Term]]  # what each s() became
    notes: list[str] = field(default_factory=list)  # what was assumed, as sentences for the user

    @classmethod
    def learn(
        cls, formula: str, table: Table, animal: str | None, fixed: Collection[str] = (), saved: dict | None = None
    ) -> "Predictor":
        """Compile a formula with its smooths and random effects, and learn them from a table.

        `animal` is the column that names the animals. `saved`, from `to_saved`, overrules the table.
        """
        rest, calls = separate(formula)
        ordinary = Design.learn(rest, table, fixed, saved)
        if saved:
            terms = [terms_from_saved(call, table, saved["smooths"][k]) for k, call in enumerate(calls)]
            return cls(formula, ordinary, terms)
        notes: list[str] = []
        predictor = cls(formula, ordinary, [learn_terms(call, table, animal, notes) for call in calls], notes)
        predictor._check_size()
        return predictor._identifiable(table) if calls else predictor

    @cached_property
    def smooths(self) -> list[Smooth]:
        return [term for terms in self.terms_of_calls for term in terms if isinstance(term, Smooth)]

    @cached_property
    def effects(self) -> list[AnimalEffect]:
        return [term for terms in self.terms_of_calls for term in terms if isinstance(term, AnimalEffect)]

    @property
    def penalised(self) -> list[Term]:
        return [*self.smooths, *self.effects]

    def _check_size(self) -> None:
        labels = [term.label for term in self.penalised]
        if repeated := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f"The formula {self.formula!r} repeats a smooth, {repeated[0]}. Keep one.")
        if len(self.names) > _MOST_COLUMNS:
            raise InputError(
                f"The formula {self.formula!r} has {len(self.names)} coefficients, and the limit is {_MOST_COLUMNS}. "
                "Give its smooths a lower k, or leave some out."
            )

    def _identifiable(self, table: Table) -> "Predictor":
        """Take from each smooth with `by` the constant or line that other terms hold, which mgcv does by pivoting.

        These parts have no penalty, so the fit is the same whichever term keeps them.
        """
        held = np.column_stack([np.ones(len(table)), self.ordinary.matrix(table)])  # [rows, unpenalised columns]
        trimmed = {}
        notes = list(self.notes)
        for smooth in sorted(self.smooths, key=lambda smooth: smooth.by is not None):
            if smooth.spline is None or (smooth.weights > 0).all():
                continue
            unpenalised = smooth.matrix(table)[:, smooth.weights == 0]
            residuals = unpenalised - held @ np.linalg.lstsq(held, unpenalised, rcond=None)[0]
            _, sizes, directions = np.linalg.svd(residuals / np.sqrt(len(table)), full_matrices=False)
            new = directions[sizes > _REPEATED].T  # [unpenalised functions, those that add something]
            held = np.hstack([held, unpenalised @ new])
            if (sizes > _REPEATED).all():
                continue
            if smooth.by is None:
                raise InputError(
                    f"In {table.name}, the straight part of {smooth.label} in {self.formula!r} repeats the terms "
                    f"before it. A smooth includes a line, so remove the other term in {smooth.x.text}, or the smooth."
                )
            trimmed[smooth.label] = replace(smooth, spline=smooth.spline.with_unpenalised(new))
            notes.append(f"{smooth.label} leaves out a constant or a straight line that other terms hold already.")
        terms = [[trimmed.get(term.label, term) for term in terms] for terms in self.terms_of_calls]
        return replace(self, terms_of_calls=terms, notes=notes)

    def to_saved(self) -> dict[str, Any]:
        return self.ordinary.to_saved() | {"smooths": [terms_to_saved(terms) for terms in self.terms_of_calls]}

    @cached_property
    def names(self) -> list[str]:
        """The names of the columns that have one coefficient for all animals."""
        of_smooths = [f"{term.label}.{k + 1}" for term in self.smooths for k in range(len(term.weights))]
        return self.ordinary.names + of_smooths

    @cached_property
    def weights(self) -> np.ndarray:
        """Each column's weight in the penalty, as [names]."""
        return np.concatenate([np.zeros(len(self.ordinary.names)), *(term.weights for term in self.smooths)])

    @cached_property
    def smooth_of_column(self) -> np.ndarray:
        """Which smooth each column belongs to, as [names], with -1 for an ordinary term."""
        sizes = [len(self.ordinary.names), *(len(term.weights) for term in self.smooths)]
        return np.repeat(np.arange(-1, len(self.smooths)), sizes)

    @property
    def is_empty(self) -> bool:
        return not (self.names or self.effects)

    @cached_property
    def covariates(self) -> dict[str, str]:
        """The table's columns that it reads, but for the animal's, each with its kind: "number", "time" or "label"."""
        variables = [smooth.x for smooth in self.smooths] + [term.by for term in self.penalised if term.by]
        designs = [self.ordinary, *(variable.design for variable in variables if variable.design)]
        kinds = {column: design.kinds[alias] for design in designs for alias, column in design.columns.items()}
        return kinds | {variable.column: "label" for variable in variables if not variable.design}

    def matrix(self, table: Table) -> np.ndarray:
        """The design matrix [rows, names + effects], in the table's order."""
        columns = [term.matrix(table) for term in self.smooths] + [term.column(table)[:, None] for term in self.effects]
        return np.hstack([self.ordinary.matrix(table), *columns]) if columns else self.ordinary.matrix(table)
