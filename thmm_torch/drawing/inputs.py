"""A picture of what `prepare` read: where and when the animals and the sources were."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from thmm_torch.drawing import canvas, geography, presence
from thmm_torch.drawing.canvas import ACCENT, GREY, INK, PALE, STATE_COLOURS, Plot
from thmm_torch.errors import InputError
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import Earth, Plane
from thmm_torch.preparation.scenes import find_sources, read_scene
from thmm_torch.reading.table import Table, read_table

_ANIMALS = STATE_COLOURS[3]
_INPUT_COLOURS = (STATE_COLOURS[4], STATE_COLOURS[2], ACCENT, STATE_COLOURS[0], INK, STATE_COLOURS[5])
_MOST_ROWS = 30_000  # that the map draws
_MOST_LEGS = 30_000
_FEW_LEGS = 500
_SAMPLE = 20_000  # of the sources' places, among which the nearest is sought
# In inches.
_WIDTH = 9.0
_LEFT = 1.7
_RIGHT = 0.3
_MAP_HEIGHT = 5.0
_STRIP_HEIGHT = 0.2
_AXIS_HEIGHT = 0.55


@dataclass(frozen=True)
class _Animals:
    """The rows, in order of track and time."""

    points: np.ndarray  # [rows, 2]
    times: np.ndarray | None  # [rows] nanoseconds
    track: np.ndarray
    name: np.ndarray
    is_on_earth: bool


@canvas.styled()
def inputs(table: Any) -> Plot:
    """Draw what was read: tracks, sources and land on a map, and rows, sources and coverage on a timeline.

    The map widens to take in each input's nearest source, and draws at most 30,000 rows and as many legs of each input.
    The timeline has a strip for each of up to 12 animals, and for each of up to 6 sources of an input. Where there are
    more, the height of one strip shows how many were there.

    Args:
        table: A table from `prepare`, the file that `thmm prepare` wrote, or a fit to one.
    """
    data = table.view.data() if hasattr(type(table), "summary") else table
    sources = find_sources(data)
    animals = _read_animals(read_table(data), sources)
    named = {name: sources.named(name) for name in sources.names} if sources else {}
    colours = {name: _INPUT_COLOURS[place % len(_INPUT_COLOURS)] for place, name in enumerate(named)}
    legend: dict[str, Artist] = {"animals": canvas.key(_ANIMALS)}
    legend |= {f"{name} ": canvas.key(colour, lw=2) for name, colour in colours.items()}  # apart from our own keys
    if sources and sources.land:
        legend["land"] = geography.land_key()
    if any(one.box is not None for one in named.values()):
        legend["area covered"] = canvas.key(GREY, linestyle="--", lw=1)
    timeline = None
    if animals.times is not None:
        timeline = presence.Timeline.around(animals.times)
        timeline.add_animals(animals.times, animals.track, animals.name, _ANIMALS)
        for name, one in named.items():
            timeline.add_input(name, one, colours[name])
        if sources:
            timeline.add_coverage(sources)
        if timeline.has_unknown:
            legend["exposure unknown"] = Patch(color=PALE)
    notes = [] if sources else ["This table brings no sources. A merge or a new file loses any that it had."]
    timeline_height = _STRIP_HEIGHT * timeline.height + _AXIS_HEIGHT if timeline else 0.0
    figure, (chart,) = canvas.grid(1, legend, notes, size=(_WIDTH, _MAP_HEIGHT + timeline_height + 0.7))
    bottom = chart.get_position().y0 * figure.get_figheight() - 0.15
    _place(chart, bottom + timeline_height + 0.1, _MAP_HEIGHT)
    _draw_map(chart, animals, sources, named, colours)
    if timeline:
        strips = figure.add_axes((0, 0, 1, 1))
        _place(strips, bottom + 0.1, timeline_height - _AXIS_HEIGHT)
        timeline.draw(strips)
    return figure


def _read_animals(table: Table, sources: Sources | None) -> _Animals:
    track = table.text("ID") if table.find("ID") else np.full(len(table), "all")
    name = table.text("animal") if table.find("animal") else track
    if sources is None:
        if not any(table.find(x) and table.find(y) for x, y in (("lon", "lat"), ("x", "y"))):
            raise InputError(f"{table.name} has no lon and lat, nor x and y. Give a table as `prepare` returns it.")
        sources = Sources(Earth() if table.find("lon") else Plane("km"))
    scene = read_scene(table, sources, tracks=track)
    times = None if scene.times is None else scene.times.astype("datetime64[ns]").view(np.int64)
    codes = pd.factorize(track)[0]
    order = np.argsort(codes, kind="stable") if times is None else np.lexsort((times, codes))
    if np.isnan(scene.points).any(axis=1).all():
        raise InputError(f"No row of {table.name} has a position, so there is nothing to draw.")
    times = None if times is None else times[order]
    return _Animals(scene.points[order], times, codes[order], name[order], isinstance(sources.space, Earth))


def _place(axes: Axes, bottom: float, height: float) -> None:
    """Both are in inches."""
    whole = axes.figure.bbox.height / axes.figure.dpi
    axes.set_position((_LEFT / _WIDTH, bottom / whole, (_WIDTH - _LEFT - _RIGHT) / _WIDTH, height / whole))


def _draw_map(
    axes: Axes, animals: _Animals, sources: Sources | None, named: dict[str, Sources], colours: dict[str, str]
) -> None:
    rows = np.flatnonzero(~np.isnan(animals.points).any(axis=1))
    points = animals.points[rows]
    aspect = 1.0
    if animals.is_on_earth:
        if np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 1:  # across the date line
            points[:, 0] %= 360
        aspect = 1 / max(math.cos(math.radians(points[:, 1].mean())), 0.05)
    nearest = [_nearest_place(one, points, aspect) for one in named.values()]
    east, north = np.concatenate([points, *nearest]).T
    corners = geography.view_around(east, north, aspect)
    # A wild fix stays, since the steps to it and from it are the longest.
    longest = np.argsort(np.hypot(*np.diff(points, axis=0).T) * (np.diff(animals.track[rows]) == 0))[-100:]
    shown = np.unique(np.concatenate([canvas.evenly(len(rows), _MOST_ROWS), longest, longest + 1]))
    breaks = np.flatnonzero(np.diff(animals.track[rows[shown]])) + 1
    path = np.insert(points[shown], breaks, np.nan, axis=0)
    axes.plot(*path.T, color=_ANIMALS, lw=0.5, marker=".", ms=1, alpha=0.6, rasterized=True, zorder=3, label="animals")
    if sources and sources.land:
        geography.draw_land(axes, sources.space, sources.land, corners)
    for name, one in named.items():
        _draw_input(axes, one, corners, name, colours[name])
    axes.set(xlim=corners[:, 0], ylim=corners[:, 1])
    axes.set_aspect(aspect, adjustable="box")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.yaxis.set_label_coords(-0.12, 0.5)
    axes.xaxis.set_label_coords(0.5, -0.05)
    canvas.name_axes(axes, *(("longitude", "latitude") if animals.is_on_earth else ("x", "y")))


def _nearest_place(sources: Sources, points: np.ndarray, aspect: float) -> np.ndarray:
    """Return a place [1 or 0, 2] of the sources that is about the nearest to the animals' centre."""
    centre = (points.min(0) + points.max(0)) / 2
    samples = [vertices[canvas.evenly(len(vertices), _SAMPLE)] for vertices, _ in geography.chains_of(sources)]
    places = np.concatenate([np.empty((0, 2)), *samples])
    if isinstance(sources.space, Earth):
        places[:, 0] = geography.beside(places[:, 0], centre[0])
    return places[np.argsort(np.hypot(*((places - centre) * [1, aspect]).T))[:1]]


def _draw_input(axes: Axes, sources: Sources, corners: np.ndarray, name: str, colour: str) -> None:
    centre = corners.mean(0)
    for vertices, joined in geography.chains_of(sources):
        legs = geography.legs_near(sources.space, vertices, joined, centre, np.ptp(corners, axis=0) / 2, _MOST_LEGS)
        is_point = (legs[:, 0] == legs[:, 1]).all(1)
        is_busy = len(legs) > _FEW_LEGS
        style: dict[str, Any] = {"color": colour, "rasterized": is_busy, "label": name, "zorder": 2 if is_busy else 4}
        lines = np.pad(legs[~is_point], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        axes.plot(*lines.T, lw=0.7 if is_busy else 1.2, alpha=0.6 if is_busy else 0.9, **style)
        axes.plot(*legs[is_point, 0].T, ls="", marker="^", ms=1.5 if is_busy else 6, **style)
    if sources.box is not None:
        west, south, east, north = sources.box
        width = east - west
        if isinstance(sources.space, Earth):
            width = width + 360 * (width < 0)
            west = geography.beside(west + width / 2, centre[0]) - width / 2
        axes.add_artist(Rectangle((west, south), width, north - south, fill=False, ec=colour, ls="--", lw=1))
