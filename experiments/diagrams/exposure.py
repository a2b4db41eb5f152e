"""Pictures of how an exposure is measured, and of how animals may respond to it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from experiments.diagrams.style import BLUE, ORANGE, PALE_ORANGE, SOURCE, THRESHOLD_KM, blank
from experiments.scenarios import built_in_scenario
from thmm_torch.drawing.canvas import GREY, INK, PALE
from thmm_torch.geometry import Scene, Sources
from thmm_torch.geometry.arrays import SECOND
from thmm_torch.geometry.scene import CLOSEST, DISTANCE

_KM = np.linspace(0.01, 10, 500)
_MINUTE = 60 * SECOND
_FIX_MINUTES = np.array([-30, 0, 30])
_FIXES = np.array([[-0.9, 2.0], [0.0, 1.7], [0.9, 1.3]])  # km
_SHIP_KM_A_MINUTE, _ABREAST_MINUTE = 0.4, 11  # 13 knots
_KINDS = {
    "step": ("Sharp", "the default"),
    "gradual": ("Gradual", 'shape="gradual"'),
    "spread": ("By animal", "by_animal=True"),
    "faster": ("A changed behaviour", 'affects=["step"]'),
    "linger": ("Lingering", "lingers=True"),
}


def kinds_of_response() -> Figure:
    """The panels have the numbers of the built-in scenarios `gradual`, `spread`, `faster` and `linger`."""
    figure = blank(8.2)
    panels = figure.subplot_mosaic([["step", "gradual"], ["spread", "faster"], ["linger", "linger"]])
    _draw_chance(panels["step"], _KM < THRESHOLD_KM)
    slope = built_in_scenario("gradual").slope
    _draw_chance(panels["gradual"], 1 / (1 + (_KM / THRESHOLD_KM) ** slope))

    thresholds = stats.lognorm(built_in_scenario("spread").animal_sd, scale=THRESHOLD_KM)
    for threshold in thresholds.ppf(np.linspace(0.08, 0.92, 6)):
        panels["spread"].plot([0, threshold, threshold, _KM[-1]], [1, 1, 0, 0], color=GREY, linewidth=0.8)
    panels["spread"].text(7.2, 0.6, "One\nanimal", color=GREY, size=11)
    _draw_chance(panels["spread"], thresholds.sf(_KM))

    _draw_faster_steps(panels["faster"])
    _draw_lingering(panels["linger"])
    for name, (title, option) in _KINDS.items():
        panels[name].set_title(title, weight="bold", pad=24)
        panels[name].annotate(option, (0, 1), (0, 7), "axes fraction", "offset points", family="monospace", size=12)
    return figure


def _draw_chance(axes: Axes, chance: np.ndarray) -> None:
    axes.fill_between(_KM[::5], chance[::5], color=PALE_ORANGE, linewidth=0)
    axes.plot(_KM, chance, color=INK, linewidth=2)
    axes.set(xlabel="Distance, km", ylabel="Chance of response")
    axes.set(xlim=(0, _KM[-1]), ylim=(0, 1.05), xticks=[0, 3, 6, 9], yticks=[0, 0.5, 1], yticklabels=["0", "½", "1"])


def _draw_faster_steps(axes: Axes) -> None:
    stream, steps = built_in_scenario("faster").streams["step"], np.linspace(0, 5.5, 100)
    shape = stream["parameters"]["shape"][-1]
    baseline, disturbed = (
        stats.gamma.pdf(steps, shape, scale=stream[regime]["mean"][-1] / shape)
        for regime in ("parameters", "disturbed")
    )
    axes.fill_between(steps, disturbed, color=PALE_ORANGE, linewidth=0)
    axes.plot(steps, disturbed, color=INK, linewidth=2)
    axes.plot(steps, baseline, color=BLUE, linestyle="--")
    axes.text(1.7, 0.48, "Baseline", color=BLUE)
    axes.text(2.6, 0.26, "Disturbed")
    axes.set(xlabel="Step length, km", ylabel="Density")
    axes.set(xlim=(0, steps[-1]), ylim=(0, 0.6), yticks=[])


def _draw_lingering(axes: Axes) -> None:
    hours = np.arange(0, 36, 0.25)
    distance = np.hypot(1.0, hours - 10)
    first, last = hours[distance < THRESHOLD_KM][[0, -1]]
    end = last + built_in_scenario("linger").duration
    axes.axvspan(first, end, color=PALE_ORANGE, linewidth=0)
    axes.plot(hours, distance, color=BLUE)
    axes.axhline(THRESHOLD_KM, color=GREY, linewidth=0.6)
    axes.annotate("", (end, 3), (last, 3), arrowprops={"arrowstyle": "<|-|>", "color": INK, "shrinkA": 0, "shrinkB": 0})
    axes.text((last + end) / 2, 1.3, "duration", ha="center")
    axes.text(first + 0.4, 7.6, "Disturbed")
    axes.set(xlabel="Hours", ylabel="Distance, km")
    axes.set(xlim=(0, 30), ylim=(0, 9.5), yticks=[0, 3, 6, 9])


def closest_approach() -> Figure:
    minutes = np.linspace(-30, 30, 241)
    ship = np.column_stack([_SHIP_KM_A_MINUTE * (minutes - _ABREAST_MINUTE), np.zeros(len(minutes))])
    animal = np.column_stack([np.interp(minutes, _FIX_MINUTES, axis) for axis in _FIXES.T])
    distance = np.linalg.norm(ship - animal, axis=1)
    sources = Sources.on_plane(voyages=[((minutes * _MINUTE).astype(np.int64), ship)])
    measured = Scene(sources, _FIXES, _FIX_MINUTES * _MINUTE, np.zeros(3)).measure([DISTANCE, CLOSEST])
    at_the_fix, closest = measured.iloc[1]
    now, nearest = len(minutes) // 2, distance.argmin()

    figure = blank(5.8)
    chart, graph = figure.subplots(2, height_ratios=[1, 1.25])
    chart.annotate("", (9.2, 0), (-6.5, 0), arrowprops={"arrowstyle": "-|>", "color": SOURCE})
    chart.plot(*ship[[now, nearest, -1]].T, ">", color=SOURCE, markersize=11)
    chart.plot(*_FIXES.T, "o-", color=INK)
    chart.plot(*np.transpose([animal[now], ship[now]]), color=BLUE, linestyle="--", linewidth=2, zorder=1)
    chart.plot(*np.transpose([animal[nearest], ship[nearest]]), color=ORANGE, linewidth=3.5, zorder=1)
    chart.text(0, 2.5, "The animal's three fixes", ha="center")
    chart.text(-2.9, 1.1, f"{at_the_fix:.1f} km", color=BLUE, ha="right")
    chart.text(0.7, 0.4, f"{closest:.1f} km")
    for row, label in ((now, "Ship at 12:00"), (nearest, f"12:{minutes[nearest]:02.0f}"), (-1, "12:30")):
        chart.text(ship[row, 0], -1.0, label, color=SOURCE, ha="center")
    chart.set(xlim=(-6.8, 9.4), ylim=(-1.5, 3.3), aspect="equal", title="A ship passes between two fixes")
    chart.set_axis_off()

    graph.axvspan(-15, 15, color=PALE, alpha=0.6, linewidth=0)
    graph.text(0, 15.5, "Half a step either\nside of the fix", ha="center", va="center")
    graph.plot(minutes, distance, color=GREY)
    graph.plot(_FIX_MINUTES, measured[DISTANCE], "o", color=BLUE, markersize=9, clip_on=False)
    graph.plot(minutes[nearest], closest, "D", color=ORANGE, markersize=9, markeredgecolor=INK)
    graph.text(1, at_the_fix + 0.8, DISTANCE, color=BLUE)
    graph.text(minutes[nearest] - 3.5, closest - 1, CLOSEST, ha="right")
    graph.set_xticks(_FIX_MINUTES, ["11:30", "12:00", "12:30"])
    graph.set(
        xlim=(-31, 31), ylim=(0, 18), ylabel="Distance to the ship, km", title="The two distances of the 12:00 fix"
    )
    return figure
