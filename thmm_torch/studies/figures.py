"""Small figures of a study, and of a sweep of studies."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thmm_torch.drawing.canvas import literal
from thmm_torch.reading.writing import atomic_write
from thmm_torch.studies.rules import RULES
from thmm_torch.studies.tables import StudyTables

# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = dict(zip(RULES, ("#D55E00", "#56B4E9", "#E69F00", "#CC79A7", "#009E73", "#0072B2"), strict=True))
_DOTS_AN_INCH = 90


def panels(rows: int, columns: int, size: tuple[float, float] = (3.0, 2.6)) -> tuple[Figure, np.ndarray]:
    """A figure and its axes [rows, columns]. `size` is that of one panel, in inches."""
    figure = Figure(figsize=(size[0] * columns + 0.4, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=_DOTS_AN_INCH)


def draw_strips(axes: Axes, values: Mapping[str, Any], detected: Mapping[str, Any], truth: float | None) -> None:
    """Draw a strip of points for each label, filled where detected, and a dotted line at the truth."""
    for place, (label, column) in enumerate(values.items()):
        heights = np.asarray(column, dtype=float)
        found = np.asarray(detected[label], dtype=bool)
        across = place + np.linspace(-0.3, 0.3, len(heights) + 2)[1:-1]
        colour = COLOURS.get(label, COLOURS["paper"])
        axes.scatter(across[found], heights[found], s=9, color=colour, linewidths=0)
        axes.scatter(across[~found], heights[~found], s=9, facecolors="none", edgecolors="0.55", linewidths=0.6)
    if truth is not None:
        axes.axhline(truth, color="black", linestyle=":", linewidth=1)
    axes.set_xticks(range(len(values)), list(values))
    axes.set_xlim(-0.6, len(values) - 0.4)


def draw_lambdas(axes: Axes, strengths: Any, detected: Any, colour: str) -> None:
    """Draw a histogram of log lambda, in colour where a threshold was detected."""
    logs = np.log10(np.asarray(strengths, dtype=float).clip(1e-100, 1e100))
    found = np.asarray(detected, dtype=bool)
    axes.hist([logs[found], logs[~found]], bins=20, stacked=True, color=[colour, "0.7"])
    axes.set_xlabel(r"$\log_{10}\hat\lambda$")
    axes.locator_params(axis="x", nbins=4)
    axes.locator_params(axis="y", integer=True)


def study_figures(tables: StudyTables) -> dict[str, Figure]:
    """Draw a study's figures, by file name. A study of tests alone has only the figure of p-values."""
    frame = tables.datasets
    groups = tables.truth["groups"]
    figures = {}
    searched = [rule.name for rule in tables.rules if f"{rule.name}_beta0" in frame]
    tested = [rule.name for rule in tables.rules if rule.test != "none"]
    parts = [frame[frame["group"] == group["group"]] for group in groups]
    titles = [literal(f"group {group['group']}") if len(groups) > 1 else "" for group in groups]
    if searched:
        figures["estimates.png"], axes = panels(2, len(groups), (3.6, 2.4))
        for g, (group, rows) in enumerate(zip(groups, parts, strict=True)):
            detected = {rule: rows[f"{rule}_detected"] for rule in searched}
            for row, (name, truth) in enumerate((("estimate", "truth"), ("beta0", "true_beta0"))):
                draw_strips(axes[row, g], {rule: rows[f"{rule}_{name}"] for rule in searched}, detected, group[truth])
            axes[0, g].set(title=titles[g], ylabel=literal(f"threshold of {tables.truth['column']}"))
            axes[1, g].set_ylabel(r"$\hat\beta_0$")
        figures["estimates.png"].supxlabel("filled: detected; dotted line: truth", fontsize="small")
        figures["lambda.png"], axes = panels(1, len(searched))
        for panel, rule in zip(axes[0], searched, strict=True):
            by_dataset = frame.groupby("dataset")
            draw_lambdas(
                panel, by_dataset[f"{rule}_lambda"].first(), by_dataset[f"{rule}_detected"].any(), COLOURS[rule]
            )
            panel.set(title=rule, ylabel="data sets")
    if tested:
        figures["p_values.png"], axes = panels(1, len(groups), (3.6, 3.0))
        for panel, rows, title in zip(axes[0], parts, titles, strict=True):
            for rule in tested:
                p_values = np.sort(rows[f"{rule}_p_value"].dropna())
                shares = np.arange(len(p_values) + 2).clip(max=len(p_values)) / len(rows)
                panel.step([0, *p_values, 1], shares, where="post", color=COLOURS[rule], label=rule)
            panel.plot([0, 1], [0, 1], color="black", linestyle=":", linewidth=1)
            panel.set(title=title, xlabel="p-value", ylabel="share of data sets at or under it")
            panel.legend(frameon=False, loc="lower right")
    return figures


def sweep_figure(summary: pd.DataFrame, naming: list[str]) -> Figure:
    """Draw each study's detection rates, with two standard errors on each side. `naming` columns label the studies."""
    several = summary.groupby("study")["group"].transform("nunique") > 1
    studies = summary[naming].apply(lambda row: ", ".join(f"{key}={x}" for key, x in row.dropna().items()), axis=1)
    labels = studies.str.removeprefix("study=") + (", group " + summary["group"]).where(several, "")
    places, names = pd.factorize(labels)
    width = 4.0 + 0.085 * max(map(len, names))
    figure, axes = panels(1, 1, (width, min(1.2 + 0.32 * len(names), 100)))
    panel = axes[0, 0]
    rules = list(summary["rule"].unique())
    for rule, shift in zip(rules, np.linspace(-0.4, 0.4, len(rules) + 2)[1:-1], strict=True):
        is_rule = (summary["rule"] == rule).to_numpy()
        rates = summary["detection_rate"][is_rule]
        errors = 2 * summary["detection_rate_se"][is_rule]
        panel.errorbar(rates, places[is_rule] + shift, xerr=errors, fmt="o", ms=4, color=COLOURS[rule], label=rule)
    panel.set_yticks(range(len(names)), [literal(name) for name in names])
    panel.set(xlim=(-0.03, 1.03), ylim=(len(names) - 0.5, -0.5), xlabel="detection rate")
    figure.legend(frameon=False, loc="outside upper right", ncols=len(rules))
    return figure
