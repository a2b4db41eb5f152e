"""A zone's radius against each of its covariates, over the values that were seen."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from thmm_torch.analysis.fitted import FittedModel, HasView
from thmm_torch.data.plain_names import plain_name
from thmm_torch.data.radius import APPROACHING
from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import ACCENT, INK, TINT, Plot
from thmm_torch.errors import InputError
from thmm_torch.report import words, zone_words
from thmm_torch.report.plots.titles import group_title

_POINTS = 60


def panels_of(fit: FittedModel) -> list[tuple[str, str]]:
    """List each detected zone with each covariate of its radius. A speed comes first."""
    panels = []
    for design, is_on in zip(fit.zones, fit.findings.final.on, strict=False):
        names = [name for name in design.formula.typical if design.formula.covariates.of_rows.get(name) != "time"]
        names.sort(key=lambda name: plain_name(name) != "speed")
        panels += [(design.zone.group, name) for name in names if is_on]
    return panels


@canvas.styled()
def radius(result: HasView, covariate: str | None = None, *, zone: str | None = None) -> Plot:
    """Draw a zone's radius against each covariate, with 95% intervals. The others are a typical source's.

    Args:
        covariate: Draw this one only.
        zone: Draw this one only.
    """
    fit = result.view
    if not (panels := panels_of(fit)):
        raise InputError(
            "No detected zone has a radius that varies. Fit one such as Zone(radius='~ log(speed_knots)')."
        )
    zones = canvas.chosen("zone", zone, list(dict.fromkeys(name for name, _ in panels)))
    panels = [panel for panel in panels if panel[0] in zones]
    spelt = {name.lower(): name for _, name in panels}
    wanted = covariate and spelt.get(str(covariate).lower(), covariate)
    covariates = canvas.chosen("covariate", wanted, list(spelt.values()))
    panels = [panel for panel in panels if panel[1] in covariates]
    legend = {"estimate": canvas.key(ACCENT), "95% interval": Patch(color=TINT)}
    legend["typical source"] = canvas.key(INK, marker="o", ms=4)
    figure, places = canvas.grid(len(panels), legend, size=(4.4, 3.0), columns=2)
    for axes, (group, name) in zip(places, panels, strict=True):
        _draw(axes, fit, group, name)
        axes.set_ylim(bottom=0)
        unit = words.exposure_unit(fit)
        canvas.show_in(axes.yaxis, unit)
        across = zone_words.covariate_unit(fit, name).heading(words.name(fit, name))
        canvas.name_axes(axes, across, unit.heading("range"), group_title(fit, group))
    return figure


def _draw(axes: Axes, fit: FittedModel, group: str, name: str) -> None:
    formula = fit.zones[fit.scale.groups.index(group)].formula
    typical = formula.typical[name]
    if formula.is_number(name) and name != APPROACHING and name not in formula.levels:
        lowest, highest = formula.seen[name]
        values = np.linspace(lowest, highest, _POINTS)
        table = fit.radius(pd.DataFrame({name: values}), group)
        axes.fill_between(values, table["lower"], table["upper"], color=TINT, lw=0, label="limits")
        axes.plot(values, table["estimate"].to_numpy(), color=ACCENT, label="estimate")
    else:
        levels = formula.levels.get(name, ["0", "1"])
        table = fit.radius(pd.DataFrame({name: levels}), group)
        axes.vlines(table.index, table["lower"], table["upper"], color=TINT, lw=14, label="limits")
        axes.plot(table["estimate"].to_numpy(), ls="", marker="_", ms=14, mew=1.5, color=ACCENT, label="estimate")
        canvas.name_levels(
            axes, ["no", "yes"] if name == APPROACHING else [words.kind_name(fit, name, x) for x in levels]
        )
        typical = levels.index(f"{typical:.15g}" if formula.is_number(name) else typical)
    axes.plot(typical, fit.radius(None, group)["estimate"].item(), marker="o", ms=4, color=INK, label="typical")
