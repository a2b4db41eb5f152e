"""Each state's distribution of a stream, over the histogram of the data."""

import math
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from thmm_torch.analysis.fitted import FittedModel, HasView
from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import INK, PALE, STATE_COLOURS, Plot
from thmm_torch.model.families import Categorical, Family
from thmm_torch.model.families.base import ANGLE, BINARY
from thmm_torch.model.families.circular import wrapped
from thmm_torch.model.families.zero_mass import WithZeroMass, has_one_mass
from thmm_torch.report import words
from thmm_torch.wording import Unit

_POINTS = 200
_MOST_BARS = 40
_ROWS_AVERAGED = 400
_TAIL = 0.005
_SKEWED = 20  # a top this many times the median would leave half the data in a bar or two of a plain axis


class _Panel(NamedTuple):
    stream: str
    family: Family
    edges: np.ndarray  # [bars + 1]
    heights: np.ndarray  # [bars]
    points: np.ndarray  # [points]
    curves: np.ndarray  # [points, N], each scaled by its state's share of the rows
    is_log: bool  # whether the axis is logarithmic, and the densities those of log10
    notes: list[str]


@canvas.styled()
def densities(result: HasView, stream: str | None = None) -> Plot:
    """Draw each state's density, scaled by its share of the rows, and their sum, over the histogram of each stream.

    A long tail is cut at the 0.5% or 99.5% quantile, and exact zeros or ones are not drawn. A note under the plot
    counts the values beyond the axis, and gives those masses' observed and fitted shares. A positive stream whose 99.5%
    quantile is over 20 times its median gets a log axis, with the density of its `log10`. With an emission formula, a
    state's curve is averaged over the covariates of its rows. Categories and yes-or-no streams have stacked bars.

    Args:
        stream: Draw this one only.
    """
    fit = result.view
    streams = canvas.chosen("stream", stream, list(fit.families))
    panels = [_panel(fit, name) for name in streams]
    legend = canvas.state_keys(fit.state_labels)
    legend |= {"sum": canvas.key(INK, linestyle="--", lw=1), "data": Patch(color=PALE)}
    figure, places = canvas.grid(len(panels), legend, [note for panel in panels for note in panel.notes])
    for axes, panel in zip(places, panels, strict=True):
        _draw(axes, panel, words.name(fit, panel.stream), words.unit(fit, panel.stream))
    return figure


def _panel(fit: FittedModel, stream: str) -> _Panel:
    family = fit.families[stream]
    name = words.name(fit, stream)
    observed = fit.observations(stream)
    rows = np.flatnonzero(~np.isnan(observed))
    notes = []
    values = wrapped(observed[rows]) if family.support is ANGLE else observed[rows]
    if isinstance(family, WithZeroMass):
        fitted = _state_densities(fit, stream, rows, np.zeros(1)).sum()
        notes.append(f"Zeros of {name} (not drawn): {np.mean(values == 0):.1%}, fitted {fitted:.1%}.")
        values = values[values > 0]
    if has_one_mass(family):
        fitted = _state_densities(fit, stream, rows, np.ones(1)).sum()
        notes.append(f"Ones of {name} (not drawn): {np.mean(observed[rows] == 1):.1%}, fitted {fitted:.1%}.")
        values = values[values < 1]
    is_log = _is_positive(family) and bool(np.quantile(values, 1 - _TAIL) > _SKEWED * np.median(values))
    edges, points = _bars_and_points(family, values, is_log)
    counts = np.histogram(values, edges)[0]
    if beyond := len(values) - counts.sum():
        notes.append(f"{beyond:,} value(s) of {name} lie beyond the axis.")
    if family.formulas:
        notes.append(f"The curves of {name} are averaged over its covariates.")
    heights = counts / np.diff(np.log10(edges) if is_log else edges) / len(rows)
    curves = _state_densities(fit, stream, rows, points) * (points[:, None] * math.log(10) if is_log else 1)
    return _Panel(stream, family, edges, heights, points, curves, is_log, notes)


def _bars_and_points(family: Family, values: np.ndarray, is_log: bool) -> tuple[np.ndarray, np.ndarray]:
    """Choose the histogram's edges, and where to evaluate the densities."""
    bars = int(np.clip(math.sqrt(len(values)), 8, _MOST_BARS))
    if is_log:
        ends = np.quantile(values, _TAIL, method="lower"), values.max()
        return np.geomspace(*ends, bars + 1), np.geomspace(*ends, 2 * _POINTS)
    low, high = _range(family, values)
    if family.support.discrete:
        width = math.ceil((high - low + 1) / _MOST_BARS)
        edges = low - 0.5 + width * np.arange(math.ceil((high - low + 1) / width) + 1)
        return edges, low + canvas.evenly(int(high - low) + 1, _POINTS)
    # The data's own quantiles put points under a state that is narrow beside the range.
    crowded = np.quantile(values, np.linspace(0, 1, _POINTS // 2))
    points = np.union1d(np.linspace(low, high, _POINTS), crowded[(crowded > low) & (crowded < high)])
    return np.linspace(low, high, bars + 1), points[points > 0] if _is_positive(family) else points


def _range(family: Family, values: np.ndarray) -> tuple[float, float]:
    if family.support is ANGLE:
        return -math.pi, math.pi
    if isinstance(family, Categorical):
        return 0, len(family.levels) - 1
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
    # A long tail is cut, or the bulk of the data would fall in one bar.
    reach = 0.25 * (high - low) or math.inf
    low = values.min() if values.min() >= low - reach else low
    high = values.max() if values.max() <= high + reach else high
    starts_at_zero = (_is_positive(family) or family.support.discrete) and low < 0.25 * high
    return 0 if starts_at_zero else low, high


def _is_positive(family: Family) -> bool:
    return family.support.zero_mass or isinstance(family, WithZeroMass)


def _state_densities(fit: FittedModel, stream: str, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Give each state's density [points, N], times its mean probability on these rows."""
    chances = fit.decoded.probabilities[rows]
    by_row = fit.emission_parameters_by_row(stream)
    family = fit.families[stream]
    shares = chances.mean(0)
    # Covariates give each row its own density. A state's are averaged over rows taken as often as it holds them.
    count = _ROWS_AVERAGED if family.formulas or any(not x[0].equal(x[1]) for x in by_row.values()) else 1
    marks = (np.arange(count) + 0.5) / count
    running = chances.cumsum(0).T
    taken = torch.from_numpy(rows[np.column_stack([np.searchsorted(total, marks * total[-1]) for total in running])])
    regime = torch.from_numpy(fit.decoded.disturbed).long()[taken]
    state = torch.arange(taken.shape[1])
    parameters = {name: x[regime, taken, state] for name, x in by_row.items()}
    density = family.log_density(torch.tensor(points, dtype=torch.float64)[:, None, None], **parameters).exp()
    return density.mean(1).numpy() * shares


def _draw(axes: Axes, panel: _Panel, name: str, unit: Unit) -> None:
    family = panel.family
    total = panel.curves.sum(1)
    levels = family.levels if isinstance(family, Categorical) else ("0", "1") if family.support is BINARY else ()
    axes.stairs(panel.heights, panel.edges, fill=True, color=PALE)
    axes.set_xlim(panel.edges[0], panel.edges[-1])
    if levels:
        for state, bottom in enumerate((panel.curves.cumsum(1) - panel.curves).T):
            axes.bar(panel.points, panel.curves[:, state], 0.5, bottom, color=STATE_COLOURS[state])
        axes.hlines(total, panel.points - 0.4, panel.points + 0.4, color=INK, linestyle="--", lw=1)
        canvas.name_levels(axes, levels)
    else:
        marker = "o" if family.support.discrete and len(panel.points) <= _MOST_BARS else ""
        for state, curve in enumerate(panel.curves.T):
            axes.plot(panel.points, curve, color=STATE_COLOURS[state], marker=marker, ms=3, label=f"state {state + 1}")
        axes.plot(panel.points, total, color=INK, linestyle="--", lw=1, label="sum")
        if family.support.discrete:
            axes.locator_params("x", integer=True)
    if panel.is_log:
        canvas.use_log_scale(axes)
    if family.support is ANGLE:
        axes.set_xticks([-math.pi, 0, math.pi], ["\N{MINUS SIGN}π", "0", "π"])
    # A density may have no bound at zero, or in a collapsed state.
    tallest = panel.heights.max()
    axes.set_ylim(0, 1.06 * np.clip(np.nanmax(total, initial=0), tallest, 1.6 * tallest))
    measure = "probability" if family.support.discrete else "density of log10" if panel.is_log else "density"
    canvas.show_in(axes.xaxis, unit)
    canvas.show_in(axes.yaxis, Unit(factor=1 if panel.is_log else 1 / unit.factor))
    canvas.name_axes(axes, unit.heading(name), measure)
