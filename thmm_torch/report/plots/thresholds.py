"""How well the data place each threshold: its profile likelihood, and its bootstrap distribution."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from thmm_torch.analysis.fitted import FittedModel, HasView
from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import ACCENT, GREY, INK, PALE, TINT, Plot
from thmm_torch.errors import InputError
from thmm_torch.report import words
from thmm_torch.report.plots.titles import group_title

_SIZE = (4.4, 3.0)
_OPTIMUM: dict[str, Any] = {"marker": "o", "markerfacecolor": "none", "ms": 5, "markeredgewidth": 1}
_OPTIMUM_COLOUR = "#0072B2"


@canvas.styled()
def profile(result: HasView, group: object = None, *, curve: pd.DataFrame | None = None) -> Plot:
    """Draw the gain in log-likelihood over the plain HMM at each threshold, with the limits and rival optima.

    Args:
        group: Draw this one only.
        curve: A table from `result.profile(points=...)`. The default is `result.profile()`, which for
            `method="paper"` must first refit the model at every point.
    """
    fit = result.view
    groups = _groups(fit, group)
    curve = fit.profile() if curve is None else curve
    if not isinstance(curve, pd.DataFrame) or not {"group", "threshold", "log_likelihood"} <= set(curve.columns):
        raise InputError("curve must be a table from result.profile(), without cutoffs.")
    sound = fit.findings.optima[~fit.findings.optima["collapsed"] & (not (fit.findings.is_a_curve or fit.zones))]
    curves = {name: curve[curve["group"] == name] for name in groups}
    optima = {name: sound.dropna(subset=[f"threshold[{name}]"]) for name in groups}
    groups = [name for name in groups if len(curves[name]) or len(optima[name])]
    if not groups:
        raise InputError("The fit has no threshold here to draw. The note in result.thresholds says why.")

    rows = fit.thresholds.set_index("group").loc[groups]
    legend: dict[str, Artist] = {"profile": canvas.key(INK)} if len(curve) else {}
    legend |= {"optima": canvas.key(_OPTIMUM_COLOUR, **_OPTIMUM)} if len(sound) else {}
    legend |= _estimate_keys(rows, rows["detected"])
    figure, places = canvas.grid(len(groups), legend, size=_SIZE, columns=2)
    for axes, (name, row) in zip(places, rows.iterrows(), strict=True):
        points = curves[name]
        rivals = optima[name]
        if len(points):
            gain = points["log_likelihood"].to_numpy(float) - fit.findings.plain.log_likelihood
            axes.plot(points["threshold"].to_numpy(float), gain, color=INK, lw=1.2, label="profile")
            if row["detected"]:
                cut = gain.max() - fit.threshold_drop(name)
                axes.axhline(cut, color=GREY, lw=0.8, linestyle=":", label="cut")
        at = rivals[f"threshold[{name}]"]
        gains = rivals["log_likelihood"] - fit.findings.plain.log_likelihood
        axes.plot(at.to_numpy(), gains.to_numpy(), ls="", color=_OPTIMUM_COLOUR, label="optima", **_OPTIMUM)
        _mark_estimate(axes, row, row["detected"])
        if _is_wide(fit, np.append(points["threshold"].to_numpy(float), at)):
            canvas.use_log_scale(axes)
        title = group_title(fit, name, "" if row["detected"] else "not detected")
        _name_axes(axes, fit, "log-likelihood gain", title)
    return figure


@canvas.styled()
def bootstrap(result: HasView, group: object = None) -> Plot:
    """Draw the threshold in each replicate of the last `result.bootstrap()`, with its percentile limits.

    Args:
        group: Draw this one only.
    """
    fit = result.view
    groups = _groups(fit, group)
    if fit.bootstrap_draws is None or fit.bootstrap_limits is None:
        raise InputError("This fit has no bootstrap yet. Run result.bootstrap(200) first.")
    draws = fit.bootstrap_draws[np.isfinite(fit.bootstrap_draws["estimate"])]
    groups = [name for name in groups if (draws["group"] == name).any()]
    if not groups:
        raise InputError("No replicate has a threshold here. See the detection rate in result.bootstrap_limits.")

    rows = fit.bootstrap_limits.set_index("group").loc[groups]
    detected = fit.thresholds.set_index("group")
    legend: dict[str, Artist] = {"detected": Patch(color=GREY)}
    legend |= {} if draws["detected"][draws["group"].isin(groups)].all() else {"not detected": Patch(color=PALE)}
    legend |= _estimate_keys(rows, detected["detected"][groups])
    figure, places = canvas.grid(len(groups), legend, size=_SIZE, columns=2)
    for axes, (name, row) in zip(places, rows.iterrows(), strict=True):
        replicates = draws[draws["group"] == name]
        values = replicates["estimate"].to_numpy(float)
        bars = int(np.clip(2 * np.sqrt(len(replicates)), 5, 40))
        is_wide = _is_wide(fit, values)
        edges = np.geomspace(values.min(), values.max(), bars + 1) if is_wide else np.histogram_bin_edges(values, bars)
        axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=PALE, label="all")
        axes.stairs(
            np.histogram(values[replicates["detected"]], edges)[0], edges, fill=True, color=GREY, label="detected"
        )
        _mark_estimate(axes, row, detected["detected"][name])
        if is_wide:
            canvas.use_log_scale(axes)
        axes.locator_params("y", integer=True)
        rate = f"detected in {row['detection_rate']:.0%} of {row['replicates']:,}"
        _name_axes(axes, fit, "replicates", group_title(fit, name, rate))
    return figure


def _groups(fit: FittedModel, group: object) -> list[str]:
    return canvas.chosen("group", group, fit.scale.groups)  # a plain HMM has no scale, and says so


def _estimate_keys(rows: pd.DataFrame, detected: pd.Series) -> dict[str, Artist]:
    has_estimate = rows["estimate"].notna()
    keys = [
        ("estimate", canvas.key(ACCENT), (has_estimate & detected).any()),
        ("best candidate", canvas.key(ACCENT, linestyle="--"), (has_estimate & ~detected).any()),
        ("95% interval", Patch(color=TINT), rows["lower"].notna().any()),
    ]
    return {name: key for name, key, is_drawn in keys if is_drawn}


def _mark_estimate(axes: Axes, row: pd.Series, detected: bool) -> None:
    if np.isfinite(row["estimate"]):
        axes.axvline(row["estimate"], color=ACCENT, lw=1.2, linestyle="-" if detected else "--", label="estimate")
    if np.isfinite(row["upper"] - row["lower"]):
        axes.axvspan(row["lower"], row["upper"], color=TINT, lw=0, zorder=0, label="limits")


def _is_wide(fit: FittedModel, values: np.ndarray) -> bool:
    """Tell whether these are distances so spread that the near ones, which matter most, need a log scale."""
    return fit.scale.threshold.is_distance and 0 < 8 * values.min() < values.max()


def _name_axes(axes: Axes, fit: FittedModel, height: str, title: str) -> None:
    unit = words.exposure_unit(fit)
    canvas.show_in(axes.xaxis, unit)
    across = unit.heading("a typical source's range") if fit.zones else words.exposure_heading(fit, "threshold in ")
    canvas.name_axes(axes, across, height, title)
