"""The study's figures: those of the paper, and one on its false positives."""

import numpy as np
from matplotlib.figure import Figure

from experiments.paper_study import spurious
from experiments.paper_study.cells import Cell
from thmm_torch.studies.figures import COLOURS, draw_lambdas, draw_strips, panels
from thmm_torch.studies.tables import StudyTables

Studies = dict[Cell, StudyTables]


def draw_all(studies: Studies) -> dict[str, tuple[str, Figure]]:
    """By file name, a caption and a figure, for whichever have finished cells."""
    searched = {cell: tables for cell, tables in studies.items() if "beta0" in tables.datasets}

    def family(*names: str) -> list[Studies]:
        parts = [{cell: tables for cell, tables in searched.items() if cell.family == name} for name in names]
        return [part for part in parts if part]

    drawn = {}
    if lengths := family("1a", "1b"):
        drawn["beta0_lengths.png"] = "Estimates of beta0 in scenario 1", _beta0([_cells(part) for part in lengths])
    if pairs := {cell: tables for part in family("2a", "2b", "2c") for cell, tables in part.items()}:
        drawn["beta0_groups.png"] = "Estimates of beta0 in scenario 2", _beta0([_cells(pairs, g) for g in (0, 1)])
    if rare := family("rare"):
        drawn["beta0_rare.png"] = "Estimates of beta0 for the rare disturbance", _beta0([_cells(rare[0])])
    by_paper = [own for part in lengths if (own := {c: t for c, t in part.items() if "paper_lambda" in t.datasets})]
    if by_paper:
        drawn["lambda.png"] = "Estimates of lambda by the paper's rule", _lambdas(by_paper)
    if priors := by_precision(studies):
        drawn["prior.png"] = "Estimates under normal priors", _priors(priors)
    if null := undisturbed(studies):
        drawn["false_positives.png"] = "False positives of the paper's rule", _false_positives(null)
    return drawn


def by_precision(studies: Studies) -> dict[str, StudyTables]:
    """The prior-precision cells, and then the same data sets with no prior if those have been run."""
    cells = {f"{t.store.settings['prior_precision']:g}": t for cell, t in studies.items() if cell.family == "prior"}
    plain = [t for cell, t in studies.items() if cell.name == "1a-10000" and "paper_beta0" in t.datasets]
    return cells | {"none": plain[0]} if cells and plain else cells


def undisturbed(studies: Studies) -> Studies:
    """The cells with no true threshold at all, and the paper's starts to look at."""
    return {cell: tables for cell, tables in studies.items() if cell.family in ("1b", "2c") and len(tables.starts)}


def _cells(studies: Studies, group: int = 0) -> list[tuple[Cell, StudyTables, dict]]:
    return [(cell, tables, tables.truth["groups"][group]) for cell, tables in studies.items()]


def _beta0(rows: list[list[tuple[Cell, StudyTables, dict]]]) -> Figure:
    figure, axes = _grid([len(row) for row in rows])
    for line, row in zip(axes, rows, strict=True):
        for panel, (cell, tables, group) in zip(line, row, strict=False):
            own = tables.datasets[tables.datasets["group"] == group["group"]]
            rules = [rule.name for rule in tables.rules if f"{rule.name}_beta0" in own]
            values, detected = ({rule: own[f"{rule}_{name}"] for rule in rules} for name in ("beta0", "detected"))
            draw_strips(panel, values, detected, group["true_beta0"])
            panel.set_title(cell.name if group["group"] == "all" else f"{cell.name}, group {group['group']}")
            # A threshold near the covariate's least value has a huge beta0, which would flatten all the others.
            if (highest := max(column.max() for column in values.values())) > 20:
                panel.set_yscale("symlog", linthresh=1)
                panel.set_ylim(-0.1, 1.5 * highest)
        line[0].set_ylabel(r"$\hat\beta_0$")
    figure.supxlabel("filled: detected; dotted line: truth", fontsize="small")
    return figure


def _lambdas(rows: list[Studies]) -> Figure:
    figure, axes = _grid([len(row) for row in rows])
    for line, row in zip(axes, rows, strict=True):
        for panel, (cell, tables) in zip(line, row.items(), strict=False):
            draw_lambdas(panel, tables.datasets["paper_lambda"], tables.datasets["paper_detected"], COLOURS["paper"])
            panel.set_title(cell.name)
        line[0].set_ylabel("data sets")
    figure.supxlabel("grey: not detected", fontsize="small")
    return figure


def _priors(studies: dict[str, StudyTables]) -> Figure:
    first = next(iter(studies.values())).truth
    truths = {"beta0": first["groups"][0]["true_beta0"]} | first["emissions"]
    figure, axes = _grid([4, len(truths) - 4])
    detected = {label: tables.datasets["paper_detected"] for label, tables in studies.items()}
    for panel, (name, truth) in zip(axes.flat, truths.items(), strict=False):
        draw_strips(panel, {label: t.datasets[f"paper_{name}"] for label, t in studies.items()}, detected, truth)
        panel.set_title(name)
        panel.tick_params(axis="x", rotation=90)
    figure.supxlabel("prior precision; dotted line: truth", fontsize="small")
    return figure


def _false_positives(studies: Studies) -> Figure:
    figure, axes = panels(1, 2, (4.2, 3.0))
    by_starts, by_penalty = axes[0]
    for cell, tables in studies.items():
        counts = range(1, tables.store.settings["starts"] + 1)
        rates = [spurious.detection_chances(tables.starts, count).mean() for count in counts]
        by_starts.plot(counts, rates, label=cell.name)
        gains, penalties = spurious.best_open_gains(tables.starts), np.linspace(0, 15, 301)
        by_penalty.plot(penalties, (gains > penalties[:, None]).mean(1))
    by_starts.set(xlabel="starts", ylabel="false positive rate", ylim=(0, 1.02))
    by_starts.locator_params(axis="x", integer=True)
    by_penalty.set(xlabel="penalty (the rule's is 1 a group)", ylabel="share that gain more", ylim=(0, 1.02))
    by_penalty.axhline(0.05, color="black", linestyle=":", linewidth=1)
    figure.legend(frameon=False, loc="outside upper center", ncols=len(studies))
    return figure


def _grid(lengths: list[int]) -> tuple[Figure, np.ndarray]:
    """Panels in rows of these lengths."""
    figure, axes = panels(len(lengths), max(lengths), (2.4, 2.3))
    for line, length in zip(axes, lengths, strict=True):
        for unused in line[length:]:
            unused.set_visible(False)
    return figure, axes
