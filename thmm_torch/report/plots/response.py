"""What the response looks like: its dose-response curve, each animal's threshold, and the test behind it."""

import numpy as np
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from thmm_torch.analysis.fitted import FittedModel, HasView
from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import ACCENT, GREY, INK, PALE, TINT, Plot
from thmm_torch.errors import InputError
from thmm_torch.inference.nulls.base import NULLS
from thmm_torch.report import words
from thmm_torch.report.methods import statistic_name
from thmm_torch.report.plots.smooths import how_animals_differ
from thmm_torch.report.plots.titles import group_title

_SIZE = (4.4, 3.0)
_POINTS = 400
_RUG = 150
_MOST_NAMED = 30


@canvas.styled()
def dose_response(result: HasView, group: object = None) -> Plot:
    """Draw the chance of a response against the exposure, with 95% intervals, over a rug of the data.

    Args:
        group: Draw this one only.
    """
    fit = result.view
    threshold = fit.scale.threshold
    detected = fit.thresholds.set_index("group")["detected"]
    groups = [name for name in canvas.chosen("group", group, fit.scale.groups) if detected[name]]
    if not groups:
        raise InputError("No response was detected here, so there is no curve to draw.")
    at = (np.geomspace if threshold.is_distance else np.linspace)(*fit.observed_range(), _POINTS)
    table = fit.dose_response(at)
    values = fit.rows.table.numbers(threshold.column)[fit.rows.order.rows]
    group_of_row = fit.group_of_row()
    legend = {"estimate": canvas.key(ACCENT), "95% interval": Patch(color=TINT), "data": canvas.key(GREY, marker="|")}
    figure, places = canvas.grid(len(groups), legend, size=_SIZE, columns=2)
    for axes, name in zip(places, groups, strict=True):
        curve = table[table["group"] == name]
        seen = np.sort(values[group_of_row == fit.scale.groups.index(name)])
        axes.fill_between(
            at, curve["lower"].to_numpy(float), curve["upper"].to_numpy(float), color=TINT, lw=0, label="limits"
        )
        axes.plot(at, curve["probability"].to_numpy(float), color=ACCENT, label="estimate")
        rug = seen[canvas.evenly(len(seen), _RUG)].clip(at[0])
        axes.plot(rug, np.full(len(rug), -0.05), ls="", marker="|", ms=5, color=GREY, alpha=0.5, label="data")
        axes.set_ylim(-0.09, 1.03)
        axes.set_yticks([0, 0.5, 1])
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if threshold.is_distance:
            canvas.use_log_scale(axes)
        canvas.show_in(axes.xaxis, words.exposure_unit(fit))
        canvas.name_axes(axes, words.exposure_heading(fit), fit.gate.share_of, group_title(fit, name))
    return figure


@canvas.styled()
def animals(result: HasView, group: object = None) -> Plot:
    """Draw each animal's own threshold with its 95% interval, or else its random effects or its mixture.

    Args:
        group: Draw this one only.
    """
    fit = result.view
    threshold = fit.settings.model.threshold
    population = fit.thresholds.set_index("group")
    if threshold is None or not fit.gate.latent:
        return how_animals_differ(fit)
    groups = [name for name in canvas.chosen("group", group, fit.scale.groups) if population["detected"][name]]
    if not groups:
        raise InputError("No response was detected here, so the animals have no thresholds.")
    table = fit.animals.dropna(subset=["lower"])
    tallest = min(int(table["group"].value_counts().max()), _MOST_NAMED)
    outward = "<" if threshold.is_distance else ">"
    legend = {"estimate": canvas.key(INK, marker="o", ms=3.5), "bound only": canvas.key(GREY, marker=outward, ms=4)}
    legend["median animal"] = canvas.key(ACCENT)
    figure, places = canvas.grid(len(groups), legend, size=(4.4, 1.4 + 0.14 * tallest), columns=2)
    for axes, name in zip(places, groups, strict=True):
        ranked = table[table["group"] == name]
        is_open_below = ranked["lower"].isin([0, -np.inf])
        ranked = ranked.assign(
            at=ranked["estimate"].fillna(ranked["upper"].where(is_open_below, ranked["lower"])), below=is_open_below
        )
        ranked = ranked.sort_values("at").reset_index(drop=True)
        known = ranked[ranked["estimate"].notna()]
        bounded = ranked[ranked["estimate"].isna()]
        axes.hlines(known.index, known["lower"], known["upper"], color=INK, lw=1)
        axes.plot(known["estimate"].to_numpy(), known.index, ls="", marker="o", ms=3.5, color=INK, label="estimate")
        for marker, rows in (("<", bounded[bounded["below"]]), (">", bounded[~bounded["below"]])):
            axes.plot(rows["at"].to_numpy(), rows.index, ls="", marker=marker, ms=4, color=GREY, label="bound")
        axes.axvline(population["estimate"][name], color=ACCENT, lw=1.2, label="median animal")
        shown = canvas.evenly(len(ranked), _MOST_NAMED)
        axes.set_yticks(shown, [canvas.literal(canvas.short(label, 8)) for label in ranked["animal"][shown]], size=6.5)
        if threshold.is_distance:
            canvas.use_log_scale(axes)
        canvas.show_in(axes.xaxis, words.exposure_unit(fit))
        canvas.name_axes(axes, words.exposure_heading(fit, "threshold in "), "", group_title(fit, name))
    return figure


@canvas.styled()
def null_distribution(result: HasView, hypothesis: str | None = None, *, decoys: bool = False) -> Plot:
    """Draw the test's statistic in the data, against its draws under the null hypothesis.

    Args:
        hypothesis: One of `result.tests["null_hypothesis"]`, to draw it alone.
        decoys: Draw the test against decoys, which gives `p_place`.
    """
    fit = result.view
    tests = fit.findings.tests.set_index("null_hypothesis")
    draws = fit.findings.null_draws
    if decoys:
        tests = fit.findings.place_tests.set_index("null_hypothesis")
        draws = fit.findings.place_draws
        if draws.empty:
            raise InputError(
                "This fit has no decoys. They are for a tested fit whose sources are known and stand still."
            )
    if draws.empty:
        raise InputError(
            "This fit has no null draws: it was not tested, or was saved without them. Fit it with test='lr'."
        )
    names = canvas.chosen("hypothesis", hypothesis, list(tests.index))
    figure, places = canvas.grid(
        len(names), {"null draws": Patch(color=PALE), "the data": canvas.key(ACCENT)}, columns=2, size=_SIZE
    )
    for axes, name in zip(places, names, strict=True):
        test = tests.loc[name]
        values = draws["statistic"][draws["null_hypothesis"] == name].to_numpy(float)
        values = values[np.isfinite(values)]
        edges = np.histogram_bin_edges(values, int(np.clip(2 * np.sqrt(len(values)), 5, 30)))
        axes.stairs(
            np.histogram(values, edges)[0], edges, fill=True, color=PALE, edgecolor=GREY, lw=0.6, label="null draws"
        )
        if np.isfinite(test["statistic"]):
            axes.axvline(test["statistic"], color=ACCENT, lw=1.5, label="the data")
        axes.locator_params("y", integer=True)
        statistic = statistic_name(fit, test["null"])
        drawn = NULLS[test["null"]].draws_name
        evidence = f"{'against decoys, p' if decoys else 'p'} = {test['p_value']:.2g}"
        canvas.name_axes(
            axes, statistic, drawn, f"{canvas.short(_hypothesis_name(fit, name), 22 if decoys else 38)}: {evidence}"
        )
    return figure


def _hypothesis_name(fit: FittedModel, hypothesis: str) -> str:
    """Put a null hypothesis in the reader's words for its groups."""
    for group in fit.scale.groups:
        if hypothesis == f"none in group {group}, given the rest":
            return words.group_name(fit, group)
    for group in fit.scale.groups if fit.zones else ():
        hypothesis = hypothesis.replace(group, words.zone_name(fit, group))
    return hypothesis
