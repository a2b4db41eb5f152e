"""Tracks coloured by their decoded states: on a map, or as a stream over time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch

from thmm_torch.analysis.fitted import FittedModel, HasView
from thmm_torch.drawing import canvas, geography
from thmm_torch.drawing.canvas import ACCENT, GREY, STATE_COLOURS, TINT, Plot
from thmm_torch.errors import InputError
from thmm_torch.geometry.space import Earth
from thmm_torch.model.families import Categorical
from thmm_torch.reading.names import USUAL_NAMES, name_key
from thmm_torch.report import words
from thmm_torch.report.plots.scenery import Scenery

_USUAL_KEYS = {role: [name_key(name) for name in names] for role, names in USUAL_NAMES.items()}
_MOST_ON_A_MAP = 20_000
_MOST_IN_A_PANEL = 600
_USUAL_PANELS = 3
_MOST_PANELS = 12
_SPARSE = 3000  # up to this many rows, single steps can be made out on a map
_MOST_AS_VECTORS = 1200  # more rows than this are lighter as a bitmap
_RING: dict[str, Any] = {"marker": "o", "markerfacecolor": "none", "ms": 5.5, "markeredgewidth": 0.6}


class _Track(NamedTuple):
    label: str
    rows: np.ndarray  # in fitting order; a track that was split at gaps is whole again


@canvas.styled()
def tracks(
    result: HasView, track: object = None, *, x: str | None = None, y: str | None = None, stream: str | None = None
) -> Plot:
    """Draw the most likely states, with disturbed rows marked: on a map if there are positions, or else over time.

    A map is thinned evenly above 20,000 rows. Across the date line, its longitudes run from 0 to 360. If the fit knows
    its sources, the map is in their coordinates. It then adds the land, traffic as a density, and each detected range:
    as an outline round fixed sources, and as one ring for each kind of moving source. Rows are then not marked.

    Over time, the first stream is drawn against the row's place in its track, with the line broken at gaps. Of a long
    track, the 600 rows are drawn in which the regimes are most evenly mixed.

    Args:
        track: A track's label, or a list of them. A map has all by default. Over time there can be 12, and by default
            they are the three with most rows in both regimes, or else the longest.
        x: With `y`, the columns of the map. Those named like lon and lat, x and y, or easting and northing are found,
            unless they are streams.
        stream: Draw this stream over time, even if there are positions.
    """
    fit = result.view
    if (x is None) != (y is None) or (x is not None and stream is not None):
        raise InputError("Give both x and y for a map, or stream to draw it over time.")
    selected = _select(fit, track)
    if stream is None and x is None and fit.surroundings:
        scene = fit.surroundings.scene
        return _map(fit, selected, scene.points, *scene.sources.space.axes)
    if stream is None and (columns := positions(fit) if x is None or y is None else (x, y)):
        points = np.column_stack([fit.rows.table.numbers(column)[fit.rows.order.rows] for column in columns])
        return _map(fit, selected, points, *columns)
    streams = canvas.chosen("stream", stream, list(fit.families))
    return _over_time(fit, selected, streams[0], _USUAL_PANELS if track is None else _MOST_PANELS)


def positions(fit: FittedModel) -> tuple[str, str] | None:
    """Find the table's columns of coordinates, if their names and values show them to be that."""
    table = fit.rows.table
    streams = {table.column(name) for name in fit.settings.model.streams}
    headers = {name_key(name): name for name in table.columns if name not in streams}
    for roles in (("lon", "lat"), ("x", "y")):
        x, y = (next((headers[key] for key in _USUAL_KEYS[role] if key in headers), None) for role in roles)
        try:
            if x and y and not np.isnan(table.numbers(x) + table.numbers(y)).all():
                return x, y
        except InputError:
            continue  # text such as 72°N, which the fit had no need to read
    return None


def _select(fit: FittedModel, track: object) -> list[_Track]:
    order = fit.rows.order
    spans: dict[str, list[int]] = {}
    for label, start, end in zip(order.labels, order.starts[:-1], order.starts[1:], strict=True):
        spans.setdefault(label, [start, end])[1] = end
    given: Any = spans if track is None else track if pd.api.types.is_list_like(track) else [track]
    labels = [canvas.as_label(label, spans) for label in given]
    if not labels or not set(labels) <= set(spans):
        raise InputError(f"track is {track!r}; give one or more of the labels, such as {', '.join(list(spans)[:5])}.")
    return [_Track(label, np.arange(*spans[label])) for label in labels]


def _map(fit: FittedModel, selected: list[_Track], points: np.ndarray, x: str, y: str) -> Plot:
    rows = np.concatenate([track.rows for track in selected])
    rows = rows[~np.isnan(points[rows]).any(1)]
    if not len(rows):
        raise InputError(f"No row of these tracks has both {x} and {y}. Name other columns, or a stream to draw.")
    notes = [f"{_MOST_ON_A_MAP:,} evenly spaced rows of {len(rows):,} are drawn."] if len(rows) > _MOST_ON_A_MAP else []
    rows = rows[canvas.evenly(len(rows), _MOST_ON_A_MAP)]
    east, north = points[rows].T
    is_in_degrees = name_key(x) in _USUAL_KEYS["lon"] and np.abs(north).max() <= 90
    aspect = 1 / max(math.cos(math.radians(north.mean())), 0.05) if is_in_degrees else 1.0
    if is_in_degrees and np.ptp(east % 360) < np.ptp(east) - 1:  # across the date line
        east = east % 360
    corners = geography.view_around(east, north, aspect)

    # The sources can be drawn only in their own coordinates.
    has_scenery = fit.surroundings and np.allclose(points, fit.surroundings.scene.points, 0, 1e-6, equal_nan=True)
    scenery = Scenery.around(fit, corners) if has_scenery else None
    is_ringed = fit.decoded.disturbed[rows] & (scenery is None)  # with scenery, rings would hide the ranges
    legend = canvas.state_keys(fit.state_labels, marker="o", ms=4)
    if is_ringed.any():
        legend["disturbed"] = canvas.key(ACCENT, **_RING)
    if scenery:
        legend |= scenery.legend
        notes += scenery.notes
    figure, (axes,) = canvas.grid(1, legend, notes, size=(7, 5.2))

    if len(rows) <= _SPARSE:
        _draw_states(axes, fit, rows, east, north, size=3)
        _colour_steps(axes, fit, rows, np.column_stack([east, north]))
    else:
        _draw_crowd(axes, fit, rows, east, north)
    axes.plot(east[is_ringed], north[is_ringed], ls="", color=ACCENT, label="disturbed", rasterized=True, **_RING)
    if scenery or is_in_degrees:
        geography.draw_scale_bar(axes, scenery.space if scenery else Earth(), corners)
    if scenery:
        scenery.draw(axes)
    axes.set(xlim=corners[:, 0], ylim=corners[:, 1], aspect=aspect)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.tick_params("y", labelrotation=90)
    for label in axes.get_yticklabels():
        label.set_verticalalignment("center")
    canvas.name_axes(axes, *_axis_names(fit, x, y, scenery))
    return figure


def _axis_names(fit: FittedModel, x: str, y: str, scenery: Scenery | None) -> tuple[str, str]:
    if scenery is None:
        return words.heading(fit, x), words.heading(fit, y)
    if isinstance(scenery.space, Earth):
        return "longitude", "latitude"
    return f"east ({scenery.space.units})", f"north ({scenery.space.units})"


def _colour_steps(axes: Axes, fit: FittedModel, rows: np.ndarray, points: np.ndarray) -> None:
    """Colour each step by the state of the row that it leaves."""
    steps = np.flatnonzero((np.diff(rows) == 1) & ~np.isin(rows[1:], fit.rows.order.starts))
    colours = [STATE_COLOURS[state] for state in fit.decoded.path[rows[steps]]]
    lines = [points[step : step + 2] for step in steps]
    axes.add_collection(
        LineCollection(lines, colors=colours, lw=0.6, zorder=1.5, rasterized=len(rows) > _MOST_AS_VECTORS)
    )


def _over_time(fit: FittedModel, selected: list[_Track], stream: str, most: int) -> Plot:
    disturbed = fit.decoded.disturbed
    family = fit.families[stream]
    values = fit.observations(stream)
    notes = []
    if len(selected) > most:
        # Those with most rows in their rarer regime show the contrast best.
        def interest(track: _Track) -> tuple[int, int]:
            return min(count := int(disturbed[track.rows].sum()), len(track.rows) - count), len(track.rows)

        which = "with most rows in both regimes" if disturbed.any() else "longest"
        notes.append(f"Of {len(selected):,} tracks, the {most} {which} are drawn.")
        selected = sorted(selected, key=interest, reverse=True)[:most]
    if any(len(track.rows) > _MOST_IN_A_PANEL for track in selected):
        notes.append(f"A long track is cut to a stretch of {_MOST_IN_A_PANEL} rows.")

    legend = canvas.state_keys(fit.state_labels, marker="o", ms=4)
    legend |= {"disturbed": Patch(color=TINT)} if disturbed.any() else {}
    figure, places = canvas.grid(len(selected), legend, notes, size=(9, 1.75 if len(selected) > 1 else 2.6), columns=1)
    for axes, track in zip(places, selected, strict=True):
        steps = _stretch(disturbed[track.rows])
        rows = track.rows[steps]
        _draw_states(axes, fit, rows, steps + 1.0, values[rows], size=5 if len(rows) < 200 else 3.2)
        runs = np.flatnonzero(np.diff(disturbed[rows], prepend=False, append=False)).reshape(-1, 2)
        spans = [(steps[first] + 0.5, end - first) for first, end in runs]
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=TINT, lw=0, zorder=0)
        axes.set_xlim(steps[0], steps[-1] + 2)
        axes.locator_params("x", integer=True)
        canvas.show_in(axes.yaxis, words.unit(fit, stream))
        if isinstance(family, Categorical):
            _name_categories(axes, family.levels)
        title = f"{fit.settings.track} {track.label}" if fit.settings.track else ""
        canvas.name_axes(
            axes, "time step" if axes is places[-1] else "", canvas.short(words.heading(fit, stream), 18), title
        )
    return figure


def _name_categories(axes: Axes, levels: Sequence[str]) -> None:
    shown = canvas.evenly(len(levels), 7)
    axes.set_yticks(shown, [canvas.literal(canvas.short(levels[code], 6)) for code in shown])


def _stretch(disturbed: np.ndarray) -> np.ndarray:
    """Choose the positions to draw of one track: the first run that has both regimes in the most even shares."""
    length = min(len(disturbed), _MOST_IN_A_PANEL)
    running = np.concatenate([[0], disturbed.cumsum()])
    return np.abs(running[length:] - running[:-length] - length / 2).argmin() + np.arange(length)


def _draw_states(axes: Axes, fit: FittedModel, rows: np.ndarray, x: np.ndarray, y: np.ndarray, size: float) -> None:
    """Draw points by state, on a line that breaks between tracks and at gaps."""
    are_many = len(rows) > _MOST_AS_VECTORS
    piece = np.searchsorted(fit.rows.order.starts, rows, side="right")
    breaks = np.flatnonzero(np.diff(piece)) + 1
    line = np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan)
    axes.plot(*line, color=GREY, lw=0.3, rasterized=are_many, zorder=1)
    for state in range(fit.settings.model.states):
        in_state = fit.decoded.path[rows] == state
        style: dict[str, Any] = {"ms": size, "markeredgewidth": 0, "rasterized": are_many}
        axes.plot(x[in_state], y[in_state], "o", color=STATE_COLOURS[state], label=f"state {state + 1}", **style)


def _draw_crowd(axes: Axes, fit: FittedModel, rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Draw many points in a shuffled order, so that no state covers the others."""
    order = np.random.default_rng(0).permutation(len(rows))
    colours = to_rgba_array(STATE_COLOURS)[fit.decoded.path[rows[order]]]
    axes.scatter(x[order], y[order], s=2.6, c=colours, linewidths=0, rasterized=True, zorder=2, label="states")
