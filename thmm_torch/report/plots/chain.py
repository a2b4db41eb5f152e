"""The hidden chain by regime: how states follow each other, and the time spent in each."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from thmm_torch.analysis.fitted import FittedModel, HasView
from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import GREY, STATE_COLOURS, Plot
from thmm_torch.errors import InputError
from thmm_torch.options import check_integer
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.report import words

_POINTS = 49
_FEWEST_FOR_A_CURVE = 7
_LINES = ("-", "--")  # by regime
_DARK_STATES = (3, 4, 7)


class _Sweep(NamedTuple):
    """Values of a covariate, and where they lie on the x axis: along it, or as levels at 0, 1, ..."""

    name: str
    at: dict[str, Any]
    x: np.ndarray
    levels: list[str]


@canvas.styled()
def transitions(result: HasView, covariate: str | None = None, *, from_state: int | None = None) -> Plot:
    """Transition probabilities by regime against a covariate, with 95% intervals and a panel for each present state.

    A number runs from its 1% to its 99% quantile. A factor, or a number with up to six values, has a point a level. A
    time runs through the hours of a day in UTC if the formula has `hour()`, or else through the days of the year.

    Args:
        covariate: One of the transitions' formula; by default its first. The others stay at their mean or commonest
            value, and times are averaged over. With no covariates, the regimes are set side by side.
        from_state: Draw this panel only.
    """
    fit = result.view
    states = fit.settings.model.states
    if states == 1:
        raise InputError("A model with one state has no transitions. Fit it with states=2 or more.")
    sources = range(states) if from_state is None else [check_integer("from_state", from_state, 1, states) - 1]
    sweep = _sweep(fit, covariate)
    table = fit.parameters.transitions(sweep.at, pooled=True)
    regimes = list(table["regime"].unique())
    # [points, regimes, from, to, estimate and limits]
    values = table[["estimate", "lower", "upper"]].to_numpy().reshape(-1, len(regimes), states, states, 3)
    if not sweep.at:
        sweep = _Sweep("", {}, np.arange(len(regimes)), regimes)
        values = values.swapaxes(0, 1)

    legend = canvas.state_keys(
        [f"to {label}" for label in fit.state_labels], **({"marker": "o", "ms": 4} if sweep.levels else {})
    )
    if values.shape[1] > 1:
        styles = [_marker(r, GREY) if sweep.levels else {"linestyle": _LINES[r]} for r in range(2)]
        legend |= {name: canvas.key(GREY, **style) for name, style in zip(regimes, styles, strict=True)}
    figure, places = canvas.grid(len(sources), legend)
    for axes, source in zip(places, sources, strict=True):
        _draw_moves(axes, sweep, values[:, :, source])
        canvas.name_axes(axes, sweep.name, "probability", f"From {fit.state_labels[source]}")
    return figure


def covariates(fit: FittedModel) -> list[str]:
    """List the columns in the transitions' formula."""
    return list(fit.transition_covariates)


def _sweep(fit: FittedModel, covariate: str | None) -> _Sweep:
    kinds = fit.transition_covariates
    table = fit.rows.table
    if not kinds:
        if covariate is not None:
            raise InputError(f"The transitions have no covariates. Fit with transitions='~ {covariate}' to draw it.")
        return _Sweep("", {}, np.zeros(1), [])
    column = canvas.chosen("covariate", covariate and (table.find(covariate) or covariate), covariates(fit))[0]
    if kinds[column] == "time":
        return _sweep_time(column, table.times(column), fit.settings.model.transitions)
    name = words.heading(fit, column)
    if kinds[column] == "label":
        levels = rank_labels(table.text(column))[1]
        return _Sweep(name, {column: levels}, np.arange(len(levels)), levels)
    values = table.numbers(column)
    if len(distinct := np.unique(values)) < _FEWEST_FOR_A_CURVE:
        return _Sweep(name, {column: distinct}, np.arange(len(distinct)), [f"{value:g}" for value in distinct])
    low, high = np.quantile(values, [0.01, 0.99])  # a few far values would take most of the axis
    x = np.linspace(low, high, _POINTS) if low < high else np.linspace(distinct[0], distinct[-1], _POINTS)
    return _Sweep(name, {column: x}, x, [])


def _sweep_time(column: str, times: np.ndarray, formula: str) -> _Sweep:
    """Go through one day if the formula has the hour, or else through the days of the year."""
    moments = pd.DatetimeIndex(np.unique(times))
    by_hour = bool(re.search(r"\bhour\s*\(", formula))
    clock = moments - moments.floor("D")
    measure = np.asarray(clock / pd.Timedelta(hours=1) if by_hour else moments.day_of_year, dtype=float)
    # Values that occur in the data are sure to be within any spline's knots.
    distinct, first = np.unique(measure, return_index=True)
    kept = canvas.evenly(len(distinct), _POINTS)
    at = moments[len(moments) // 2].floor("D") + clock[first[kept]] if by_hour else moments[first[kept]]
    return _Sweep("hour of the day, UTC" if by_hour else "day of the year", {column: at}, distinct[kept], [])


def _marker(regime: int, colour: str) -> dict[str, Any]:
    return {"marker": "os"[regime], "ms": 4.5, "markerfacecolor": (colour, "white")[regime]}


def _draw_moves(axes: Axes, sweep: _Sweep, values: np.ndarray) -> None:
    """Draw one state's moves, from values [points, regimes, to, estimate and limits]."""
    _, regimes, states, _ = values.shape
    for regime, target in np.ndindex(regimes, states):
        estimate, lower, upper = values[:, regime, target].T
        colour = STATE_COLOURS[target]
        label = f"to state {target + 1}" + (", disturbed" if regime else "")
        if sweep.levels:
            x = sweep.x + 0.6 * ((target * regimes + regime + 0.5) / (states * regimes) - 0.5)
            axes.vlines(x, lower, upper, color=colour, lw=1.2)
            axes.plot(x, estimate, ls="", color=colour, label=label, **_marker(regime, colour))
        else:
            axes.fill_between(sweep.x, lower, upper, color=colour, alpha=0.16, lw=0)
            axes.plot(sweep.x, estimate, color=colour, linestyle=_LINES[regime], label=label)
    if sweep.levels:
        canvas.name_levels(axes, sweep.levels)
    else:
        axes.margins(x=0)
    axes.set_ylim(-0.02, 1.02)
    axes.set_yticks([0, 0.5, 1])


@canvas.styled()
def time_budget(result: HasView) -> Plot:
    """Draw the share of rows decoded to each state, in all rows and in each regime."""
    fit = result.view
    budget = fit.time_budget()
    states = fit.settings.model.states
    regimes = list(budget["regime"].unique())
    shares, rows = (budget[column].to_numpy().reshape(-1, states) for column in ("share", "rows"))
    legend = canvas.state_keys(fit.state_labels, marker="s", ms=7)
    figure, (axes,) = canvas.grid(1, legend, size=(4.4, 0.85 + 0.55 * len(regimes)))
    for state, (share, left) in enumerate(zip(shares.T, (shares.cumsum(1) - shares).T, strict=True)):
        bars = axes.barh(range(len(regimes)), share, 0.72, left, color=STATE_COLOURS[state], label=f"state {state + 1}")
        colour = "white" if state in _DARK_STATES else "black"
        for bar, value in zip(bars, share, strict=True):
            if value >= 0.08:
                x, y = bar.get_center()
                axes.text(x, y, f"{value:.0%}", ha="center", va="center", size=8, color=colour)
    axes.set_yticks(range(len(regimes)), [f"{name}\n{n:,}" for name, n in zip(regimes, rows.sum(1), strict=True)])
    axes.tick_params("y", length=0)
    axes.invert_yaxis()
    axes.set_xlim(0, 1)
    axes.set_xticks([0, 0.5, 1])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    canvas.name_axes(axes, "share of time steps", "")
    return figure
