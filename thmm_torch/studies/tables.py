"""A finished study as tables. All but `cost` are the same however the study was split."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.studies.rules import PLAIN, RULES, Rule
from thmm_torch.studies.shards import Record, Store
from thmm_torch.studies.study import dataset_seed

# The summary's columns that are logged, and can be an objective. Those of beta0 alone are not in the user's units.
_OF_A_GROUP = ("detection_rate", "place_rate", "median", "bias", "spread", "beta0_bias", "beta0_spread", "coverage")
METRICS = (*_OF_A_GROUP, "seconds")
_PRIMARY_COLUMNS = ("estimate", "detected", "p_value", "p_place", "beta0", "lambda", "lower", "upper", "covered")


def rate(name: str, outcomes: Any) -> dict[str, float]:
    """A share, and its Monte Carlo standard error."""
    values = np.asarray(outcomes, dtype=float)
    share = values.mean() if len(values) else np.nan
    return {name: share, f"{name}_se": np.sqrt(share * (1 - share) / max(len(values), 1))}


def accuracy(prefix: str, estimates: Any, truth: float) -> dict[str, float]:
    """Bias and standard deviation, and their Monte Carlo standard errors. NaN estimates are left out."""
    values = np.asarray(estimates, dtype=float)
    values = values[~np.isnan(values)]
    count = len(values)
    spread = np.nan
    spread_se = np.nan
    if count > 1:
        spread = values.std(ddof=1)
        # From the fourth moment, since estimates of a threshold have tails far heavier than a normal's.
        fourth = ((values - values.mean()) ** 4).mean()
        variance = max(fourth - spread**4 * (count - 3) / (count - 1), 0) / count
        spread_se = np.sqrt(variance) / (2 * spread) if spread else 0.0
    bias = values.mean() - truth if count else np.nan
    figures = {"bias": bias, "bias_se": spread / np.sqrt(max(count, 1)), "spread": spread, "spread_se": spread_se}
    return {f"{prefix}{name}": value for name, value in figures.items()}


def _covered(lower: np.ndarray, upper: np.ndarray, truth: Any) -> Any:
    covered = pd.array((lower <= truth) & (truth <= upper), dtype="boolean")
    covered[np.isnan(lower + truth)] = pd.NA
    return covered


class StudyTables:
    """A study's tables, with every rule that is finished for all the data sets, whichever run asked for it."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.truth = store.request["truth"]
        self._steps = {step for step, items in store.finished().items() if items.issuperset(store.items)}
        self._records: dict[str, list[Record]] = {}
        self.rules = [rule for rule in RULES.values() if self._has(rule)]

    @cached_property
    def datasets(self) -> pd.DataFrame:
        """A row for each data set and group: the primary rule's findings, then every rule's own."""
        groups = pd.DataFrame(self.truth["groups"]).astype({"truth": float})
        items = self.store.items
        frame = pd.DataFrame({"dataset": items}).merge(groups, how="cross")
        by_rule = {rule.name: self._columns(rule, frame["truth"].to_numpy()) for rule in self.rules}
        primary = by_rule[self.rules[-1].name]
        columns = {name: frame[name] for name in ("dataset", "group", "truth")}
        columns |= {name: primary[name] for name in _PRIMARY_COLUMNS if name in primary}
        for name in ("true_beta0", "rows_disturbed"):
            columns[name] = frame[name] if self._shares_exposure else self._column(PLAIN, name)
        columns["seed"] = self._by_row([dataset_seed(self.store.settings["seed"], dataset) for dataset in items])
        columns["null_log_likelihood"] = self._column(PLAIN, "log_likelihood")
        columns |= {f"{rule}_{name}": values for rule, found in by_rule.items() for name, values in found.items()}
        return pd.DataFrame(columns)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each rule and group. The detection rate is power where there is a truth, else false positives."""
        frame = self.datasets
        rows = []
        for rule in self.rules:
            alarms = frame[frame["truth"].isna()].groupby("dataset")[f"{rule.name}_detected"].any()
            for group in self.truth["groups"]:
                of_group = frame[frame["group"] == group["group"]]
                row = {"rule": rule.name, **group, "datasets": len(of_group)}
                row |= rate("detection_rate", of_group[f"{rule.name}_detected"]) | rate("any_false_positive", alarms)
                if not self._shares_exposure:
                    row["rows_disturbed"] = of_group["rows_disturbed"].mean()
                if rule.test != "none":
                    row["null"] = "+".join(sorted(set(of_group[f"{rule.name}_null"].dropna())))
                p_place = of_group.get(f"{rule.name}_p_place")
                if p_place is not None:
                    row |= rate("place_rate", p_place <= self.store.settings["alpha"])
                is_real = group["truth"] is not None
                if is_real and rule.final_step in self._steps:
                    row |= accuracy("", of_group[f"{rule.name}_estimate"], group["truth"])
                    row["median"] = of_group[f"{rule.name}_estimate"].dropna().median()
                    if self._shares_exposure:  # else each data set's beta0 has a scale of its own
                        row |= accuracy("beta0_", of_group[f"{rule.name}_beta0"], group["true_beta0"])
                if is_real and rule.limits_step in self._steps:
                    row |= rate("coverage", of_group[f"{rule.name}_covered"].dropna())
                    for name in self.truth.get("response", ()):
                        row |= rate(f"{name}_coverage", of_group[f"{rule.name}_{name}_covered"].dropna())
                rows.append(row)
        return pd.DataFrame(rows).astype({"truth": float})

    @property
    def metrics(self) -> dict[str, float]:
        """The summary's figures as `rule/name/group`, and the time for one data set as `rule/seconds`."""
        values = {
            f"{row['rule']}/{name}/{row['group']}": row[name]
            for row in self.summary.to_dict("records")
            for name in _OF_A_GROUP
            if not pd.isna(row.get(name))
        }
        return values | {f"{row.name}/seconds": row.seconds for row in self.cost.itertuples() if row.kind == "rule"}

    @cached_property
    def emissions(self) -> pd.DataFrame:
        """A row for each rule and emission parameter."""
        once = self.datasets.drop_duplicates("dataset")
        rows = []
        for rule, (name, truth) in product(self.rules, self.truth["emissions"].items()):
            if f"{rule.name}_{name}" in once:
                errors = once[f"{rule.name}_{name}"] - truth
                if name in self.truth.get("angles", ()):  # pi and -pi are one direction
                    errors = (errors + np.pi) % (2 * np.pi) - np.pi
                rows.append({"rule": rule.name, "parameter": name, "truth": truth} | accuracy("", errors, 0))
        return pd.DataFrame(rows)

    @cached_property
    def cost(self) -> pd.DataFrame:
        """The time for one data set: of each step, of each rule as if it were run alone, and of all that was run."""
        by_step = {
            step: pd.DataFrame(record["cost"] for record in self._read(step)).mean() for step in sorted(self._steps)
        }
        parts = [("step", step, [step]) for step in by_step]
        parts += [("rule", rule.name, rule.steps(rule.final_step in self._steps)) for rule in self.rules]
        return pd.DataFrame(
            {"kind": kind, "name": name}
            | {unit: sum(by_step[step][unit] for step in steps) for unit in ("seconds", "cpu_seconds")}
            | {"threads": max(by_step[step]["threads"] for step in steps)}
            for kind, name, steps in [*parts, ("total", "all", list(by_step))]
        )

    @cached_property
    def starts(self) -> pd.DataFrame:
        """Where each of the paper's starts ended: its gain over the plain HMM, its score, and if any gate opens."""
        step = RULES["paper"].search_step
        rows = []
        for dataset, record in enumerate(self._read(step) if step in self._steps else []):
            by_start = zip(record["gain"], record["rank_score"], record["opens"], strict=True)
            for start, (gain, score, opens) in enumerate(by_start):
                ended = {"gain": gain, "rank_score": score, "opens": any(opens)}
                rows.append({"dataset": dataset, "start": start, **ended})
        return pd.DataFrame(rows)

    @property
    def _shares_exposure(self) -> bool:
        return self.truth["groups"][0]["true_beta0"] is not None

    def _has(self, rule: Rule) -> bool:
        if rule.final_step in self._steps:
            return True
        # A test that was run without any search stands for the rule of its name.
        searched = any(other.test == rule.test and other.final_step in self._steps for other in RULES.values())
        asked = rule.name == rule.test and rule.test_step in self._steps
        return asked and not searched

    def _columns(self, rule: Rule, truth: np.ndarray) -> dict[str, Any]:
        """A rule's findings, as columns of `datasets`."""
        columns: dict[str, Any] = dict.fromkeys(("estimate", "detected", "p_value"), np.full(len(truth), np.nan))
        if rule.test != "none":
            columns |= {name: self._column(rule.test_step, name) for name in ("p_value", "joint_p_value")}
            columns["detected"] = columns["p_value"] <= self.store.settings["alpha"]
            tests = self._read(rule.test_step)
            columns["null"] = self._by_row([record.get("null") for record in tests])  # earlier releases kept none
            if any("p_place" in record for record in tests):
                untested = [np.nan] * len(self.truth["groups"])
                columns["p_place"] = self._by_row([record.get("p_place", untested) for record in tests])
        if rule.final_step in self._steps:
            names = ("estimate", "detected", "beta0", "lambda", "log_likelihood", "gain")
            columns |= {name: self._column(rule.final_step, name) for name in names}
            emissions = pd.DataFrame(record["emissions"] for record in self._read(rule.final_step))
            columns |= {str(name): self._by_row(values) for name, values in emissions.items()}
        if rule.limits_step in self._steps:
            lower = self._column(rule.limits_step, "lower")
            upper = self._column(rule.limits_step, "upper")
            columns |= {"lower": lower, "upper": upper, "covered": _covered(lower, upper, truth)}
            found = [record.get("response", {}) for record in self._read(rule.limits_step)]
            for name in dict.fromkeys([*self.truth.get("response", ()), *(name for entry in found for name in entry)]):
                figures = np.array([entry.get(name, [np.nan] * 3) for entry in found])  # [data sets, 3]
                estimate, lower, upper = map(self._by_row, figures.T)
                covered = _covered(lower, upper, self.truth.get("response", {}).get(name, np.nan))
                columns |= {name: estimate, f"{name}_lower": lower, f"{name}_upper": upper, f"{name}_covered": covered}
        return columns

    def _column(self, step: str, name: str) -> np.ndarray:
        return self._by_row([record[name] for record in self._read(step)])

    def _by_row(self, values: Any) -> np.ndarray:
        """Spread values [data sets] or [data sets, G] over the rows of `datasets`."""
        shape = len(self.store.items), len(self.truth["groups"])
        return np.broadcast_to(np.asarray(values).reshape(shape[0], -1), shape).ravel()

    def _read(self, step: str) -> list[Record]:
        if step not in self._records:
            records = self.store.read(step, self.store.items)
            self._records[step] = [{k: v for k, v in record.items() if k != "fits"} for record in records]
        return self._records[step]
