"""Pictures of what the test compares the data with. The shifts, re-timings and decoys are drawn as in a fit."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from experiments.diagrams.style import BLUE, ORANGE, PALE_ORANGE, SOURCE, THRESHOLD_KM, blank
from thmm_torch.data.timeline import Timeline
from thmm_torch.drawing.canvas import GREY, INK, TINT
from thmm_torch.geometry import Change, Scene, Sources
from thmm_torch.geometry.arrays import HOUR
from thmm_torch.geometry.scene import DISTANCE
from thmm_torch.inference.shift_draws import Shifter
from thmm_torch.inference.shifts import ShiftPlan

_HOURS, _ROWS_AN_HOUR = 48, 4
_CLOCK = np.arange(_HOURS * _ROWS_AN_HOUR) / _ROWS_AN_HOUR  # in hours
_SHIP_HOURS = np.array([4.5, 10.0, 21.5, 37.0])  # when each passes the animal's stretch of the lane
_HALF_LANE_KM, _HALF_VOYAGE_HOURS = 12.0, 4.0
_NEAR_ROAD_KM = 1.0


def shifts() -> Figure:
    distance = 7 + 1.2 * np.sin(_CLOCK / 1.9) + 0.7 * np.sin(_CLOCK / 0.8)
    for hour, width, depth in ((8, 2.6, 0.85), (19, 1.6, 0.8), (39, 3.2, 0.9)):
        distance *= 1 - depth * np.exp(-(((_CLOCK - hour) / width) ** 2))
    timeline = Timeline.untimed(np.zeros(len(_CLOCK), dtype=int), ["whale"])
    plan = ShiftPlan.of(-distance, np.ones(len(_CLOCK), dtype=bool), timeline, alpha=0.05)
    is_travelling = _travelling(distance, unprompted_hour=28)

    figure = blank(5.6)
    panels = figure.subplots(3, sharex=True)
    _draw_record(panels[0], "Real data", distance, is_travelling)
    source_rows = Shifter(plan, torch.device("cpu")).draws(plan.lags(seed=3, numbers=range(2))).numpy()
    for number, (axes, source_row) in enumerate(zip(panels[1:], source_rows, strict=True)):
        _draw_record(axes, f"Shift {number + 1}", distance[source_row], is_travelling)
        moved_by = _CLOCK[source_row.argmin()]
        axes.annotate("", (moved_by, 10.6), (0, 10.6), arrowprops={"arrowstyle": "-|>", "color": BLUE, "shrinkA": 0})
        axes.text(moved_by, 10.5, f"distances {moved_by:.0f} hours later", color=BLUE, size=12, va="center")
    panels[-1].set_xlabel("Hours")
    figure.legend(handles=_record_key(), loc="outside upper center", ncols=3)
    return figure


def retiming() -> Figure:
    # The animal drifts towards the lane, which lies along y = 0, and away again.
    track = np.column_stack([(_CLOCK - 24) / 14 + np.sin(_CLOCK / 2.5) / 3, 2.7 + 2.1 * np.sin(_CLOCK / 5.4 - 2.3)])
    lane = np.array([[-_HALF_LANE_KM, 0], [_HALF_LANE_KM, 0]])
    voyages = [(_nanoseconds(hour + _HALF_VOYAGE_HOURS * np.array([-1, 1])), lane) for hour in _SHIP_HOURS]
    sources = Sources.on_plane(voyages=voyages, coverage=[0, _HOURS * HOUR])
    scene = Scene(sources, track, _nanoseconds(_CLOCK), np.zeros(len(track)))
    is_travelling = _travelling(_distances(scene, None), unprompted_hour=27)

    figure = blank(5.8)
    panels = figure.subplots(3, sharex=True)
    titles = ("Real data", "Re-timing 1", "Re-timing 2")
    for axes, title, change in zip(panels, titles, [None, *scene.retimings(2, seed=2)], strict=True):
        _draw_record(axes, title, _distances(scene, change), is_travelling)
        axes.plot(_CLOCK, track[:, 1], color=GREY, linestyle=":")
        times = _nanoseconds(_SHIP_HOURS)
        if change is not None:
            times = change.cycle.moved(times, change.units)
        for ship, hour in zip("ABCD", times / HOUR, strict=True):
            box = {"boxstyle": "circle,pad=0.15", "color": SOURCE}
            axes.text(hour, 10.2, ship, color="white", size=11, weight="bold", ha="center", va="center", bbox=box)
    panels[-1].set_xlabel("Hours")
    ships = Line2D([], [], color=SOURCE, marker="o", markersize=12, linestyle="", label="A ship passes")
    to_lane = Line2D([], [], color=GREY, linestyle=":", label="Distance to the lane")
    figure.legend(handles=[*_record_key("Distance to a ship"), ships, to_lane], loc="outside upper center", ncols=2)
    return figure


def decoys() -> Figure:
    rng = np.random.default_rng(4)
    road = np.array([[-5.0, -2.6], [-1.5, -1.8], [1.0, 0.4], [4.6, 1.2]])
    radius, bearing = 5.7 * np.sqrt(rng.random(220)), rng.uniform(0, 2 * np.pi, 220)
    fixes = radius[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])
    scene = Scene(Sources.on_plane(lines=[road]), fixes, None, np.zeros(len(fixes)))
    is_travelling = rng.random(len(fixes)) < np.where(_distances(scene, None) < _NEAR_ROAD_KM, 0.85, 0.1)

    figure = blank(6.7)
    titles = ("The real road", "Decoy 1", "Decoy 2", "Decoy 3")
    changes = [Change(), *scene.decoys(3, seed=1)]
    for axes, title, change in zip(figure.subplots(2, 2).flat, titles, changes, strict=True):
        placed = change.on_the_ground(scene.sources.space.embed(road))[:, :2]
        axes.plot(*placed.T, color=TINT, linewidth=30, solid_capstyle="round", zorder=0)
        axes.plot(*placed.T, color=SOURCE, linewidth=2.5)
        axes.plot(*fixes[~is_travelling].T, "o", color=BLUE, markersize=3)
        axes.plot(*fixes[is_travelling].T, "^", color=ORANGE, markersize=6)
        share = is_travelling[_distances(scene, change) < _NEAR_ROAD_KM].mean()
        axes.set(xlim=(-6.5, 6.5), ylim=(-6, 6), xticks=[], yticks=[], aspect="equal")
        axes.set_title(f"{title}\n{share:.0%} travelling near it", weight="bold" if change is changes[0] else "normal")
        axes.spines[:].set_visible(True)
    key = [
        Line2D([], [], color=ORANGE, marker="^", markersize=8, linestyle="", label="Travelling"),
        Line2D([], [], color=BLUE, marker="o", markersize=5, linestyle="", label="Foraging"),
        Patch(color=TINT, label=f"Within {_NEAR_ROAD_KM:g} km"),
    ]
    figure.legend(handles=key, loc="outside upper center", ncols=3)
    return figure


def _nanoseconds(hours: np.ndarray) -> np.ndarray:
    return (hours * HOUR).astype(np.int64)


def _distances(scene: Scene, change: Change | None) -> np.ndarray:
    return scene.measure([DISTANCE], change)[DISTANCE].to_numpy()


def _travelling(distance: np.ndarray, unprompted_hour: float) -> np.ndarray:
    """The animal travels from a row after a source comes close until an hour after it leaves, and once unprompted."""
    was_close = np.any([np.roll(distance < THRESHOLD_KM, lag) for lag in range(1, _ROWS_AN_HOUR + 1)], axis=0)
    return was_close | (np.abs(_CLOCK - unprompted_hour) < 1)


def _draw_record(axes: Axes, title: str, distance: np.ndarray, is_travelling: np.ndarray) -> None:
    """Draw a distance over the behaviour, and say how well they line up."""
    is_close = distance < THRESHOLD_KM
    axes.fill_between(_CLOCK, 0, 9.2, where=is_travelling, color=PALE_ORANGE, linewidth=0)
    axes.plot(_CLOCK, np.where(distance < 9.2, distance, np.nan), color=BLUE, linewidth=1.5)
    axes.plot(_CLOCK[is_close], distance[is_close], "o", color=INK, markersize=3.5)
    axes.axhline(THRESHOLD_KM, color=GREY, linewidth=0.6)
    axes.set(xlim=(0, _HOURS), ylim=(0, 11.5), xticks=range(0, _HOURS + 1, 12), yticks=[0, 3, 6, 9], ylabel="km")
    weight = "bold" if title == "Real data" else "normal"
    axes.set_title(f"{title}: travelling at {is_travelling[is_close].mean():.0%} of close fixes", weight=weight)


def _record_key(distance_label: str = "Distance") -> list[Line2D | Patch]:
    return [
        Patch(color=PALE_ORANGE, label="Travelling"),
        Line2D([], [], color=BLUE, label=distance_label),
        Line2D([], [], color=INK, marker="o", markersize=4, linestyle="", label=f"Fix within {THRESHOLD_KM:g} km"),
    ]
