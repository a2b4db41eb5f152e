"""What plans would change: each one's hours a day, and a map of where time is lost."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Patch

from thmm_torch.analysis.fitted import FittedModel, HasView
from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import ACCENT, GREY, PALE, STATE_COLOURS, Plot
from thmm_torch.forecast.cells import LOST, CostMap
from thmm_torch.forecast.forecaster import Forecaster, warn_again
from thmm_torch.geometry.space import Earth
from thmm_torch.report import words
from thmm_torch.wording import HOURS_A_DAY, Unit

_SHADES = LinearSegmentedColormap.from_list("lost", ["white", "#E39BB9", ACCENT, "#3A0E24"])
_UNTRACKED: dict[str, Any] = {"facecolor": "none", "edgecolor": "#AAAAAA", "hatch": "////", "linewidth": 0}
_MARGIN_CELLS = 2
_MINUTES_A_DAY = 60 * HOURS_A_DAY


@canvas.styled()
def plans(result: HasView, plans: Any, animals: str = "auto") -> Plot:
    """Draw each plan's change in the time spent in each state, with its 95% interval.

    Args:
        plans: As for `Result.compare`, or the table that it gave.
        animals: As for `Result.compare`.
    """
    fit = result.view
    table = plans if isinstance(plans, pd.DataFrame) else warn_again(Forecaster.of(fit).compare(plans, animals))
    names = list(dict.fromkeys(table["plan"]))
    states = fit.state_labels
    legend = canvas.state_keys(states, marker="o")
    height = 1.1 + len(names) * max(0.35, 0.14 * len(states))
    figure, (axes,) = canvas.grid(1, legend, table.attrs.get("notes", []), size=(5.4, height))
    left, bottom, width, tall = axes.get_position().bounds
    axes.set_position((left + 0.14, bottom, width - 0.14, tall))  # room for the plans' names
    axes.axvline(0, color=GREY, lw=0.8, linestyle=":")
    for state, rows in table.groupby("state"):
        level = rows["plan"].map(names.index).to_numpy(float) + 0.6 * ((state - 0.5) / len(states) - 0.5)
        colour = STATE_COLOURS[int(state) - 1]
        axes.hlines(level, rows["lower"].to_numpy(), rows["upper"].to_numpy(), color=colour, lw=1.6)
        axes.plot(rows["change"].to_numpy(), level, "o", color=colour, ms=5, label=f"state {state}")
    axes.set_yticks(range(len(names)), [canvas.literal(canvas.short(name, 20)) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    unit = words.time_share_unit(fit)
    canvas.show_in(axes.xaxis, Unit(factor=unit.factor / HOURS_A_DAY))
    canvas.name_axes(axes, f"change from today, in {unit.name}", "")
    return figure


def cost_map(
    result: HasView, plans: Any = None, cell_km: float | None = None, state: int | None = None, animals: str = "auto"
) -> Plot:
    """Map the time lost in each cell, today and under each plan. The arguments are those of `Result.map`."""
    cells = CostMap.of(Forecaster.of(result.view), plans, cell_km, state, animals)
    warn_again(cells.table)
    return draw_cells(result.view, cells)


@canvas.styled()
def draw_cells(fit: FittedModel, cells: CostMap) -> Plot:
    table = cells.table
    rings = cells.rings()
    is_tracked = table["tracked"].to_numpy()
    minutes = 60 * table[[LOST + name for name in cells.plans]].to_numpy().T
    most = max(float(minutes.max()), 1e-9)
    unit = words.time_share_unit(fit, most / _MINUTES_A_DAY)
    legend = {unit.amount(share * most / _MINUTES_A_DAY, 2): Patch(color=_SHADES(share)) for share in (0.25, 0.5, 1.0)}
    legend["no animal tracked"] = Patch(**_UNTRACKED)
    note = (
        f"Time that an animal loses from {fit.state_labels[cells.state]}, by the {cells.cell_km:g} km cell in which it "
        f"was disturbed. The animals were {table.attrs['animals']}."
    )
    figure, panels = canvas.grid(len(minutes), legend, [note], size=(3.9, 3.7), columns=2)
    aspect = 1.0
    if isinstance(cells.chart.space, Earth):
        longitude, latitude = cells.chart.points(np.zeros(1, complex))[0]
        rings[..., 0] = (rings[..., 0] - longitude + 180) % 360 + longitude - 180
        aspect = 1 / np.cos(np.radians(latitude))
    shown = rings[is_tracked | (minutes.max(0) > most / 50)].reshape(-1, 2)
    margin = _MARGIN_CELLS * np.ptp(rings[0], axis=0)
    west, south = shown.min(0) - margin
    east, north = shown.max(0) + margin
    for axes, name, lost in zip(panels, cells.plans, minutes, strict=True):
        colours = _SHADES(Normalize(0, most, clip=True)(lost))
        is_drawn = is_tracked | (lost > most / 50)
        # The hatching covers the whole view, and the cells with fixes cover the hatching.
        axes.add_collection(PolyCollection(rings[is_drawn & ~is_tracked], color=colours[is_drawn & ~is_tracked], lw=0))
        axes.fill([west, east, east, west], [south, south, north, north], zorder=1.5, **_UNTRACKED)
        axes.add_collection(PolyCollection(rings[is_tracked], color=colours[is_tracked], lw=0.3, zorder=2))
        axes.set(xlim=(west, east), ylim=(south, north), aspect=aspect)
        axes.spines[:].set(visible=True, color=PALE)
        title = f"{canvas.short(name, 18)}: {words.time_share_unit(fit).amount(lost.sum() / _MINUTES_A_DAY)}"
        canvas.name_axes(axes, *cells.chart.space.axes, title)
    return figure
