"""Whether the pseudo-residuals are standard normal, and independent within tracks."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from thmm_torch.analysis.fitted import HasView
from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import GREY, PALE, Plot
from thmm_torch.inference.uncertainty import Z_95
from thmm_torch.options import check_integer
from thmm_torch.report import words

_QUANTILES = 150
_FEWEST_PAIRS = 5
# From Paul Tol's muted colours, so that a stream is not taken for a state.
_COLOURS = ("#332288", "#CC6677", "#999933", "#44AA99", "#AA4499")
_MARKERS = "os^Dv<>"


@canvas.styled()
def residuals(result: HasView, stream: str | None = None, *, lags: int = 20) -> Plot:
    """Draw a normal QQ plot of the pseudo-residuals, and their autocorrelation within tracks.

    They are `result.residuals(spread_zeros=True)`. A lag needs five pairs of rows that lie so far apart in one track.
    The grey band is where 95% of the autocorrelations would fall by chance, for the stream with fewest pairs.

    Args:
        stream: Draw this one only.
        lags: The longest lag, in rows.
    """
    fit = result.view
    streams = canvas.chosen("stream", stream, list(fit.families))
    lags = check_integer("lags", lags, 1)
    table = fit.residuals(spread_zeros=True)
    order = fit.rows.order
    values = {name: table[name].to_numpy()[order.rows] for name in streams}
    styles: dict[str, dict[str, Any]] = {
        name: {"color": colour, "marker": marker, "ms": 3, "markeredgewidth": 0}
        for name, colour, marker in zip(streams, cycle(_COLOURS), cycle(_MARKERS))
    }
    legend = {
        words.name(fit, name): canvas.key(colour=style["color"], marker=style["marker"], ms=4)
        for name, style in styles.items()
    }
    notes = ["Where points would overlap, the QQ plot draws only some."] if fit.row_count > _QUANTILES else []
    figure, (left, right) = canvas.grid(2, legend, notes, size=(3.8, 3.0))
    _draw_quantiles(left, values, styles)
    _draw_autocorrelation(right, values, styles, np.repeat(np.arange(fit.track_count), np.diff(order.starts)), lags)
    return figure


def _draw_quantiles(axes: Axes, values: dict[str, np.ndarray], styles: dict[str, dict[str, Any]]) -> None:
    axes.axline((0, 0), slope=1, color=GREY, lw=0.8)
    for stream, residuals in values.items():
        ordered = np.sort(residuals[~np.isnan(residuals)])
        expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        kept = np.arange(len(ordered))
        if len(ordered) > _QUANTILES:  # even steps along the axis keep every point of the far tails
            steps = np.linspace(expected[0], expected[-1], _QUANTILES)
            kept = np.unique(np.searchsorted(expected, steps).clip(max=len(ordered) - 1))
        axes.plot(expected[kept], ordered[kept], ls="", label=stream, **styles[stream])
    canvas.name_axes(axes, "normal quantile", "pseudo-residual", "QQ plot")


def _draw_autocorrelation(
    axes: Axes, values: dict[str, np.ndarray], styles: dict[str, dict[str, Any]], track: np.ndarray, most: int
) -> None:
    lags = np.arange(1, min(most, max(np.bincount(track).max() - 1, 1)) + 1)
    counts = []
    for stream, residuals in values.items():
        correlation, pairs = np.array([_autocorrelation(residuals, track, lag) for lag in lags]).T
        axes.plot(lags, correlation, lw=0.8, label=stream, **styles[stream])
        counts.append(pairs)
    fewest = np.min(counts, 0)
    chance = np.where(fewest >= _FEWEST_PAIRS, Z_95 / np.sqrt(fewest.clip(min=1)), np.nan)
    axes.fill_between(lags, -chance, chance, color=PALE, lw=0, zorder=0)
    axes.axhline(0, color=GREY, lw=0.8, zorder=1)
    if np.max(counts) < _FEWEST_PAIRS:
        axes.text(0.5, 0.7, "The tracks are too short.", ha="center", transform=axes.transAxes)
    axes.set_xlim(0, lags[-1] + 1)
    axes.locator_params("x", integer=True)
    canvas.name_axes(axes, "lag, in time steps", "autocorrelation", "Within tracks")


def _autocorrelation(values: np.ndarray, track: np.ndarray, lag: int) -> tuple[float, int]:
    """Correlate the pairs of rows that lie this far apart in one track, and count them."""
    earlier = values[:-lag]
    later = values[lag:]
    paired = (track[:-lag] == track[lag:]) & ~np.isnan(earlier + later)
    pairs = int(paired.sum())
    if pairs < _FEWEST_PAIRS or not np.ptp(earlier[paired]) or not np.ptp(later[paired]):
        return np.nan, pairs
    return float(np.corrcoef(earlier[paired], later[paired])[0, 1]), pairs
