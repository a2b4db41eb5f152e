"""Fixes of doubtful quality: those that the user's rules drop, and those that lie far from the rest in time."""

import operator
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import DAY
from thmm_torch.preparation.columns import Columns, spelled_like
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.reading.cells import NUMBER
from thmm_torch.reading.table import Table

_COMPARISONS = {"<=": operator.le, ">=": operator.ge, "!=": operator.ne, "==": operator.eq}
_COMPARISONS |= {"<": operator.lt, ">": operator.gt, "=": operator.eq}
_RULE = re.compile(rf"\s*(.+?)\s*({'|'.join(_COMPARISONS)})\s*(\S.*?)\s*")
_YEAR = 366 * DAY
_MOST_STRAYS = 2  # more fixes together may be a track
_SMALL_SHARE = 0.1  # of an animal's largest group of fixes; a smaller group a year from it is warned of


@dataclass(frozen=True)
class Rule:
    """A comparison of a column with a number or a text, such as `Residual > 35`. An empty cell never meets it."""

    column: str
    sign: str
    value: str

    @classmethod
    def of(cls, text: str) -> "Rule":
        parts = _RULE.fullmatch(text)
        if not parts or (parts[2][0] in "<>" and not NUMBER.fullmatch(parts[3])):
            raise InputError(
                f"Each rule of drop_where must look like 'Residual > 35' or 'Fix Type = 2D', not {text!r}. "
                "Numbers take <, <=, >, >=, = and !=; text takes = and !=."
            )
        return cls(parts[1], parts[2], parts[3].strip("'\""))

    def __str__(self) -> str:
        return f"{self.column} {self.sign} {self.value}"

    def rows(self, table: Table, header: str) -> np.ndarray:
        compare = _COMPARISONS[self.sign]
        if NUMBER.fullmatch(self.value) and (self.sign[0] in "<>" or table.is_numeric(header)):
            values = table.numbers(header)
            return compare(values, float(self.value.replace(",", "."))) & ~np.isnan(values)
        codes, labels = pd.factorize(table.text(header))
        return np.array([*(compare(label.casefold(), self.value.casefold()) for label in labels), False])[codes]


class QualityRules:
    """The user's rules, which drop fixes, and the makers', which only count them."""

    def __init__(self, drop_where: list[str]) -> None:
        self.chosen = [Rule.of(text) for text in drop_where]
        self.matches: Counter[Rule] = Counter()
        self.doubtful: Counter[Rule] = Counter()

    def find(self, table: Table, columns: Columns) -> None:
        """Find the columns of the rules. A rule of the user's on a column takes the place of the maker's."""
        find = table.find if columns.file_label else table.column  # of a list of tables, one with the column is enough
        headers = {rule: find(rule.column) for rule in self.chosen}
        chosen = {f"rule {rule}": header for rule, header in headers.items() if header}
        for rule in map(Rule.of, columns.maker.doubtful):
            if (header := spelled_like(table, rule.column)) and header not in chosen.values():
                columns.found[f"doubt {rule}"] = header
        columns.found |= chosen

    def dropped(self, table: Table, columns: Columns) -> dict[str, np.ndarray]:
        headers = {rule: columns.found.get(f"rule {rule}") for rule in self.chosen}
        rows = {rule: rule.rows(table, header) for rule, header in headers.items() if header}
        self.matches.update({rule: int(mask.sum()) for rule, mask in rows.items()})
        return {str(rule): mask for rule, mask in rows.items()}

    def count_doubtful(self, table: Table, columns: Columns) -> None:
        for rule in map(Rule.of, columns.maker.doubtful):
            header = columns.found.get(f"doubt {rule}")
            if header and (not NUMBER.fullmatch(rule.value) or table.is_numeric(header)):
                self.doubtful[Rule(header, rule.sign, rule.value)] += int(rule.rows(table, header).sum())

    def report(self, ledger: Ledger) -> None:
        if unused := [rule for rule in self.chosen if rule not in self.matches]:
            raise InputError(f"drop_where has '{unused[0]}', but no table of fixes has a column {unused[0].column!r}.")
        ledger.note(*(f"No fix has {rule} (drop_where)." for rule in self.chosen if not self.matches[rule]))
        if doubtful := +self.doubtful:
            counts = "; ".join(f"{count:,} with {rule}" for rule, count in doubtful.items())
            ledger.warn(
                f"Fixes of doubtful quality were kept: {counts}. They can be far off. "
                f"To drop them, set drop_where={[str(rule) for rule in (*self.chosen, *doubtful)]}."
            )


def strays(animal: np.ndarray, time: np.ndarray, names: list[str], ledger: Ledger) -> np.ndarray:
    """Mark a fix or two that lie over a year from all the others of their animal, as when a tag's clock is not set.

    The fixes are sorted by animal and time. A larger group that is a small part of the animal's is only warned of.
    """
    group = np.append(0, np.cumsum((np.diff(animal) != 0) | (time[1:] - _YEAR > time[:-1])))
    sizes = np.bincount(group)
    first = np.flatnonzero(np.diff(group, prepend=-1))
    largest = pd.Series(sizes).groupby(animal[first]).transform("max").to_numpy()
    is_small = sizes <= _SMALL_SHARE * largest
    is_stray = (sizes <= _MOST_STRAYS) & (largest > 2 * sizes)
    for groups, fate in ((is_stray, "dropped"), (is_small & ~is_stray, "kept")):
        listed = [
            f"{size:,} of {names[animal[row]]!r} from {pd.Timestamp(time[row]):%Y-%m-%d}"
            for row, size in zip(first[groups][:10], sizes[groups], strict=False)
        ]
        if listed:
            ledger.warn(
                f"{sizes[groups].sum():,} fix(es) lie over a year from the rest of their animal's, and were {fate}: "
                f"{'; '.join(listed)}. Check their dates."
            )
    return is_stray[group]
