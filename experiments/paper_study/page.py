"""The study's Markdown tables. Every ± is one Monte Carlo standard error."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.paper_study import plots, published, spurious
from experiments.paper_study.cells import Cell
from thmm_torch.reading.writing import atomic_write
from thmm_torch.studies import figures
from thmm_torch.studies.rules import RULES
from thmm_torch.studies.tables import StudyTables, accuracy

Studies = dict[Cell, StudyTables]
Row = dict[str, Any]
_NAMES = {"paper": "Paper's rule", "score": "Score test", "lr": "Likelihood ratio test"}


def write_page(studies: Studies, folder: Path) -> Path:
    main = {cell: tables for cell, tables in studies.items() if cell.family != "prior"}
    sections = {
        "Sizes": _sizes(studies),
        "False positives": _detection(main, real=False),
        "Power": _detection(main, real=True),
        "Bias of beta0": _beta0(main, "bias", published.BETA0_BIAS),
        "Standard deviation of beta0": _beta0(main, "spread", published.BETA0_SPREAD),
        "Coverage of the 95% profile limits, where a threshold is detected": _coverage(main),
        "Bias of the emissions": _emissions(main),
        "Bias under a normal prior, by the paper's rule": _priors(studies),
        "CPU seconds for one data set, with all its starts": _cost(main),
        "Cost of the whole study": _total_cost(studies),
        "False positives of the paper's rule, by the number of starts": _by_starts(main),
        "What the spurious optima gain in log-likelihood": _gains(main),
    }
    parts = ["Every ± is one Monte Carlo standard error."]
    parts += [f"## {title}\n\n{_markdown(rows)}" for title, own in sections.items() if (rows := list(own))]
    for name, (caption, figure) in plots.draw_all(studies).items():
        figures.save(figure, folder / name)
        parts.append(f"![{caption}]({name})")
    with atomic_write(folder / "tables.md") as temporary:
        temporary.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return folder / "tables.md"


def _markdown(rows: list[Row]) -> str:
    columns = [name for name in dict.fromkeys(name for row in rows for name in row) if any(r.get(name) for r in rows)]
    lines = [columns, ["---"] * len(columns), *([str(row.get(name, "")) for name in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _with_error(row: Any, name: str, digits: int) -> str:
    return "" if pd.isna(row.get(name)) else f"{row[name]:.{digits}f} ± {row[f'{name}_se']:.{digits}f}"


def _groups(studies: Studies, real: bool) -> Iterable[tuple[Cell, Row, dict[str, Row]]]:
    """Each group with a true threshold, or each without: its cell, its first columns, and its summary by rule."""
    for cell, tables in studies.items():
        for group in tables.truth["groups"]:
            if (group["truth"] is not None) == real:
                rows = tables.summary[tables.summary["group"] == group["group"]].to_dict("records")
                yield cell, {"Cell": cell.name, "Group": group["group"]}, {row["rule"]: row for row in rows}


def _by_rule(rules: dict[str, Row], name: str, digits: int) -> Row:
    return {label: _with_error(rules.get(rule, {}), name, digits) for rule, label in _NAMES.items()}


def _sizes(studies: Studies) -> Iterable[Row]:
    cells: dict[tuple, list[str]] = {}
    for cell, tables in studies.items():
        settings, rules = tables.store.settings, ", ".join(rule.name for rule in tables.rules)
        size = len(tables.store.items), settings["starts"], settings["replicates"], str(settings["seed"]), rules
        cells.setdefault(size, []).append(cell.name)
    for size, names in cells.items():
        columns = ("Cells", "Data sets", "Starts", "Replicates of a test", "Seed", "Rules")
        yield dict(zip(columns, (", ".join(names), *size), strict=True))


def _detection(studies: Studies, real: bool) -> Iterable[Row]:
    for cell, row, rules in _groups(studies, real):
        key = cell.name, row["Group"]
        row["Published lasso"] = published.LASSO_DETECTION.get(key, "")
        row["Published BLRT"] = published.BLRT_DETECTION.get(key, "")
        yield row | _by_rule(rules, "detection_rate", 2)
    for cell, tables in studies.items():
        if not real and cell.family == "2c":
            rules = {row["rule"]: row for row in tables.summary.to_dict("records")}
            yield {"Cell": cell.name, "Group": "either"} | _by_rule(rules, "any_false_positive", 2)


def _beta0(studies: Studies, name: str, printed: dict[str, str]) -> Iterable[Row]:
    for cell, row, rules in _groups(studies, real=True):
        if any((ours := _by_rule(rules, f"beta0_{name}", 4)).values()):
            truth = next(iter(rules.values()))["true_beta0"]
            yield row | {"True beta0": f"{truth:.3f}", "Published": printed.get(cell.name, "")} | ours


def _coverage(studies: Studies) -> Iterable[Row]:
    for _, row, rules in _groups(studies, real=True):
        if any((ours := _by_rule(rules, "coverage", 2)).values()):
            yield row | ours


def _emission_biases(tables: StudyTables, rule: str) -> Row:
    own = [row for row in tables.emissions.to_dict("records") if row["rule"] == rule]
    return {row["parameter"]: _with_error(row, "bias", 3) for row in own}


def _emissions(studies: Studies) -> Iterable[Row]:
    for cell, tables in studies.items():
        if cell.family in ("1a", "1b") and len(tables.emissions):
            printed = {name: by_cell[cell.name] for name, by_cell in published.EMISSION_BIAS.items()}
            yield {"Cell": cell.name, "By": "Published"} | printed
            for rule in dict.fromkeys(("paper", tables.rules[-1].name)):
                if ours := _emission_biases(tables, rule):
                    yield {"Cell": cell.name, "By": _NAMES.get(rule, rule)} | ours


def _priors(studies: Studies) -> Iterable[Row]:
    for precision, tables in plots.by_precision(studies).items():
        beta0 = accuracy("", tables.datasets["paper_beta0"], tables.truth["groups"][0]["true_beta0"])
        yield {"Precision": precision, "beta0": _with_error(beta0, "bias", 4)} | _emission_biases(tables, "paper")


def _cost(studies: Studies) -> Iterable[Row]:
    for cell, tables in studies.items():
        seconds = tables.cost[tables.cost["kind"] == "rule"].set_index("name")["cpu_seconds"]
        yield {
            "Cell": cell.name,
            "Published lasso, minutes a run": published.LASSO_MINUTES.get(cell.name, ""),
            "Published BLRT, minutes a run": published.BLRT_MINUTES.get(cell.name, ""),
        } | {label: f"{seconds[rule]:.2f}" if rule in seconds else "" for rule, label in _NAMES.items()}


def _total_cost(studies: Studies) -> Iterable[Row]:
    """Steps that rules share count once, for the first."""
    steps = pd.concat(
        tables.cost[tables.cost["kind"] == "step"].assign(datasets=len(tables.store.items))
        for tables in studies.values()
    )
    counted: set[str] = set()
    parts = {
        f"{'and the ' if k else 'The '}{label.lower()}": RULES[r].steps() for k, (r, label) in enumerate(_NAMES.items())
    }
    for label, own in (parts | {"and the profile limits": [rule.limits_step for rule in RULES.values()]}).items():
        added = steps[steps["name"].isin(set(own) - counted)]
        if own[-1] in set(steps["name"]) or (len(added) and label not in parts):
            counted |= set(own)
            so_far = steps[steps["name"].isin(counted)]
            yield {
                "Work": label,
                "CPU minutes added": f"{added['cpu_seconds'] @ added['datasets'] / 60:.1f}",
                "CPU minutes in all": f"{so_far['cpu_seconds'] @ so_far['datasets'] / 60:.1f}",
                "Elapsed minutes, summed over processes": f"{so_far['seconds'] @ so_far['datasets'] / 60:.1f}",
            }


def _by_starts(studies: Studies) -> Iterable[Row]:
    for cell, tables in plots.undisturbed(studies).items():
        printed = [published.LASSO_DETECTION[cell.name, group["group"]] for group in tables.truth["groups"]]
        row = {"Cell": cell.name, "Published": ", ".join(printed)}
        for count in spurious.start_counts(tables.store.settings["starts"]):
            # The bias from 0 is the mean.
            row[str(count)] = _with_error(accuracy("", spurious.detection_chances(tables.starts, count), 0), "bias", 2)
        yield row


def _gains(studies: Studies) -> Iterable[Row]:
    for cell, tables in plots.undisturbed(studies).items():
        starts, penalty = tables.starts, len(tables.truth["groups"])
        gains = spurious.best_open_gains(starts)
        found = gains[np.isfinite(gains)]
        quartiles = np.quantile(found, [0.25, 0.5, 0.75]) if len(found) else found
        yield {
            "Cell": cell.name,
            "Starts that end with a gate open": f"{starts['opens'].mean():.2f}",
            "Data sets with such a start": f"{len(found)} of {len(gains)}",
            "Quartiles of their best gain": ", ".join(f"{gain:.1f}" for gain in quartiles),
            "Penalty": penalty,
            "Data sets that gain more": f"{(gains > penalty).sum()}",
            "Penalty that 5% would exceed": f"{max(np.quantile(gains, 0.95, method='higher'), 0):.1f}",
        }
