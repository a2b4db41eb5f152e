"""A zone's formula for the log radius, and the covariates that it takes from the sources and from the table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.data.formula import Design, covariates_of
from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.traffic import Traffic
from thmm_torch.reading.names import name_key
from thmm_torch.reading.table import Table, read_table

SPEED = "speed_knots"
APPROACHING = "approaching"
_MOST_LEVELS = 60  # of a factor, each of which must be among the passages that are learned from
_MOST_LEARNED = 20_000  # passages; more would hardly change a formula's scaling


class Covariates(NamedTuple):
    """The columns that a formula reads, by where they come from."""

    of_sources: list[str]
    worked_out: list[str]
    of_rows: dict[str, str]  # with the kind of each: "number", "time" or "label"

    @classmethod
    def find(cls, formula: str, scene: Scene, table: Table) -> "Covariates":
        """Sort a formula's columns. A source's own comes before one that is worked out, and that before the table's."""
        attributes = ["source", *scene.sources.attribute_names]
        names: dict[str, str] = {}
        for name in (*attributes, SPEED, APPROACHING, *table.columns):
            names.setdefault(name_key(name), name)
        every_column = pd.DataFrame(0.0, [0], list(names.values()))
        offered = RadiusFormula.as_table(every_column, "The zone, with its sources and the table,")
        used = covariates_of(formula, offered)
        of_sources = [name for name in used if name in attributes]
        worked_out = [name for name in used if name in (SPEED, APPROACHING) and name not in of_sources]
        of_rows = [name for name in used if name not in of_sources + worked_out]
        if derived := [name for name in of_rows if name in scene.derived]:
            raise InputError(
                f"The radius {formula!r} uses {derived[0]}, which describes only the nearest source. Use the sources' "
                f"own columns, which are {', '.join([*attributes[1:], SPEED, APPROACHING])}."
            )
        kinds = {name: used[name] or ("number" if table.is_numeric(name) else "label") for name in of_rows}
        return cls(of_sources, worked_out, kinds)

    def of_table(self, table: Table, rows: np.ndarray) -> pd.DataFrame:
        """Read the table's own covariates on some rows."""
        columns = {}
        for name, kind in self.of_rows.items():
            values: Any = {"number": table.numbers, "time": table.times, "label": table.text}[kind]
            columns[name] = values(name)[rows]
            missing = pd.isna(columns[name])
            if missing.any():
                remedy = "A zone's radius needs it on every row: fill it in, or remove those rows or that term."
                raise table.error(name, rows[missing], "is a missing covariate", remedy)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))

    def gather(self, traffic: Traffic, leg: np.ndarray, approaching: np.ndarray, of_rows: pd.DataFrame) -> pd.DataFrame:
        """Tabulate the covariates of some passages, given the table's on the row of each."""
        columns = {name: traffic.sources.label(name, traffic.legs.feature[leg]) for name in self.of_sources}
        worked_out = {SPEED: traffic.legs.speed_knots[leg], APPROACHING: approaching.astype(float)}
        columns |= {name: worked_out[name] for name in self.worked_out}
        columns |= {name: of_rows[name].to_numpy() for name in self.of_rows}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(leg)))


@dataclass(frozen=True, eq=False)
class RadiusFormula:
    """A compiled formula for the log radius.

    Its terms are scaled, and are all 0 for a typical source, so the intercept is that source's log radius.
    """

    design: Design
    covariates: Covariates
    typical: dict[str, Any]  # the median of the sources' medians, or the commonest label
    seen: dict[str, list[Any]]  # each number's lowest and highest value, or a label's levels
    least: dict[str, float]  # for a column whose log is taken, the lowest positive value, which stands in for 0
    with_zeros: tuple[str, ...] = ()  # those of them in which it did, when the formula was learned

    @classmethod
    def learn(cls, formula: str, covariates: Covariates, frame: pd.DataFrame, source: np.ndarray) -> "RadiusFormula":
        """Learn from the covariates of the passages within reach, and whose each is."""
        typical = {}
        seen = {}
        least = {}
        for name, values in frame.items():
            if values.isna().all():
                raise InputError(f"The radius {formula!r} needs {name}, which no source within reach has. Remove it.")
            typical[name], seen[name] = typical_and_seen(values, source)
            if _takes_log(formula, name) and values.dtype.kind == "f" and (values > 0).any():
                least[name] = float(values[values > 0].min())
                seen[name][0] = least[name]
                typical[name] = max(typical[name], least[name])
        if APPROACHING in covariates.worked_out:
            typical[APPROACHING] = 1.0
        if not seen:
            return cls(Design.learn(formula, cls.as_table(frame)), covariates, typical, seen, least)
        unscaled = cls(Design.learn("~ 1", cls.as_table(frame)), covariates, typical, seen, least)
        distinct = unscaled.filled(frame)[0].drop_duplicates()
        labels = [name for name in distinct if distinct[name].nunique() <= _MOST_LEVELS]
        is_kept = np.arange(len(distinct)) % (len(distinct) // _MOST_LEARNED + 1) == 0
        for name in labels:
            is_kept |= ~distinct[name].duplicated().to_numpy()
        design = Design.learn(formula, cls.as_table(distinct[is_kept]), rotates=False)
        return cls(design, covariates, typical, seen, least, tuple(name for name in least if (frame[name] == 0).any()))

    def to_saved(self) -> dict[str, Any]:
        learned = {"typical": self.typical, "seen": self.seen, "least": self.least}
        return {"design": self.design.to_saved(), "covariates": self.covariates._asdict(), **learned}

    @classmethod
    def from_saved(cls, formula: str, saved: Mapping[str, Any]) -> "RadiusFormula":
        example = cls.as_table(pd.DataFrame(saved["typical"], index=[0]))
        design = Design.learn(formula, example, saved=saved["design"])
        return cls(design, Covariates(**saved["covariates"]), saved["typical"], saved["seen"], saved["least"])

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels of each covariate that the formula takes as a factor."""
        return {self.design.columns[alias]: labels for alias, labels in self.design.levels.items()}

    def is_number(self, name: str) -> bool:
        return isinstance(self.typical[name], float)

    def filled(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Give each unknown value the typical one. Return the covariates, and where that was done."""
        is_unknown = frame.isna()
        for name in set(self.levels) & set(self.covariates.of_sources):
            is_unknown[name] |= ~pd.Series(self.as_table(frame[[name]]).text(name)).isin(self.levels[name]).to_numpy()
        filled = frame.copy()
        for name in is_unknown.columns[is_unknown.any()]:
            filled[name] = frame[name].mask(is_unknown[name], self.typical[name])
        for name, least in self.least.items():
            filled[name] = filled[name].mask(filled[name] == 0, least)
        return filled, is_unknown

    def within_seen(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Bring numbers into the ranges that the fitted sources had."""
        return frame.assign(**{name: frame[name].clip(*self.seen[name]) for name in frame if self.is_number(name)})

    def terms(self, frame: pd.DataFrame) -> np.ndarray:
        """Turn complete covariates into the scaled terms [rows, K]."""
        if not self.names or not len(frame):
            return np.zeros((len(frame), len(self.names)))
        return self.design.matrix(self.as_table(frame)) - self._of_typical

    @cached_property
    def _of_typical(self) -> np.ndarray:
        return self.design.matrix(self.as_table(pd.DataFrame(self.typical, index=[0])))

    @staticmethod
    def as_table(frame: pd.DataFrame, name: str = "the sources within reach") -> Table:
        table = read_table(frame if frame.shape[1] else pd.DataFrame({"none": [0]}), {"timezone": "UTC"})
        table.name = name
        return table


def _takes_log(formula: str, column: str) -> bool:
    arguments = re.findall(r"\blog(?:10|2)?\(\s*`?([^()`]+?)`?\s*\)", formula)
    return any(name_key(text) == name_key(column) and not re.search(r"[+*/]", text) for text in arguments)


def typical_and_seen(values: pd.Series, source: np.ndarray) -> tuple[Any, list[Any]]:
    """Find a covariate's typical value and its range or levels. Each source counts once, however long it stays."""
    if values.dtype.kind == "M":
        times = [pd.Timestamp(time).isoformat() for time in values.quantile([0.5, 0, 1], "lower")]
        return times[0], times[1:]
    if values.dtype.kind == "f":
        medians = values.groupby(source).quantile(0.5, interpolation="lower")
        return float(medians.quantile(0.5, interpolation="lower")), [float(values.min()), float(values.max())]
    counts = pd.DataFrame({"source": source, "label": values}).dropna().drop_duplicates()["label"].value_counts()
    labels = sorted(counts.index)
    return str(max(labels, key=counts.get)), labels
