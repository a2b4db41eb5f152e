"""What the data show with no model: behaviour around close encounters, and time spent near the sources."""

from matplotlib.ticker import PercentFormatter

from thmm_torch.analysis.fitted import HasView
from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import ACCENT, GREY, Plot
from thmm_torch.errors import InputError
from thmm_torch.report import words
from thmm_torch.report.plots.titles import group_title
from thmm_torch.wording import Unit, counted

_SIZE = (4.4, 3.0)
_DRAW_COLOUR = "#BBBBBB"


@canvas.styled()
def encounters(result: HasView, stream: str | None = None) -> Plot:
    """Draw each stream's mean around the peak of a spell beyond the threshold, beside that of 19 null draws.

    With no threshold detected, the best candidate serves. The plot spans 8 rows on each side, or twice the duration of
    a lingering response, up to 60. An angle is averaged as its cosine, and a category as the share of its first level.
    For a known source that cannot be re-timed the draws are decoys, since an animal turns back nearest to those too.

    Args:
        stream: Draw this one only.
    """
    fit = result.view
    streams = canvas.chosen("stream", stream, list(fit.families))
    found = fit.encounters
    if not found.seen:
        raise InputError("No row lies beyond the threshold, so there are no encounters to draw.")
    seconds = fit.rows.timeline.step_seconds
    unit = Unit.of_time(found.lags[-1] * seconds) if seconds else Unit("time steps")
    lags = found.lags * (seconds or 1) * unit.factor
    peak = "closest approach" if fit.scale.threshold.is_distance else "highest level"
    legend = {counted(found.seen, "encounter"): canvas.key(ACCENT), found.draws_name: canvas.key(_DRAW_COLOUR)}
    figure, places = canvas.grid(len(streams), legend, size=(3.5, 2.7))
    for axes, name in zip(places, streams, strict=True):
        label, means = found.means[name]
        axes.axvline(0, color=GREY, lw=0.6, linestyle=":")
        axes.plot(lags, means[1:].T, color=_DRAW_COLOUR, lw=0.6)
        axes.plot(lags, means[0], color=ACCENT, lw=1.8, label="the data")
        canvas.show_in(axes.yaxis, words.unit(fit, name))
        canvas.name_axes(axes, f"{unit.name} from the {peak}", f"{label} {words.heading(fit, name)}")
    return figure


@canvas.styled()
def avoidance(result: HasView) -> Plot:
    """Draw the time spent within each distance of a source, as a share of that with the sources re-timed."""
    fit = result.view
    whole = fit.avoidance()
    parts = dict(list(whole.groupby("zone", sort=False))) if fit.zones else {"": whole}
    legend = {"observed": canvas.key(ACCENT), "expected": canvas.key(GREY, linestyle=":")}
    figure, places = canvas.grid(len(parts), legend, size=_SIZE, columns=2)
    for axes, (zone, table) in zip(places, parts.items(), strict=True):
        axes.axhline(1, color=GREY, lw=0.8, linestyle=":")
        axes.plot(*table[["distance", "ratio"]].to_numpy().T, color=ACCENT, marker="o", ms=3, label="observed")
        axes.set_ylim(0, 1.15 * max(1, table["ratio"].max()))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        canvas.use_log_scale(axes)
        title = f"over all distances, p = {table['p_value'].iloc[0]:.2g}"
        title = group_title(fit, zone, title) if zone else title
        unit = words.exposure_unit(fit)
        canvas.show_in(axes.xaxis, unit)
        canvas.name_axes(axes, unit.heading("within this distance"), "time, against expected", title)
    return figure
