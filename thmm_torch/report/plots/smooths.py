"""Smooth terms with their bands, and how the animals differ."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.patches import Patch

from thmm_torch.analysis.fitted import FittedModel, HasView
from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import ACCENT, GREY, INK, STATE_COLOURS, TINT, Plot
from thmm_torch.errors import InputError

_MOST_NAMED = 30


@canvas.styled()
def smooths(result: HasView, term: str | None = None) -> Plot:
    """Draw each smooth on the scale of its link, with a pointwise 95% band, in a panel for each move or state.

    Args:
        term: One of `result.smooths["term"]`, to draw it alone.
    """
    fit = result.view
    table = fit.smooth_curves()
    edf = fit.findings.smooths.set_index(["term", "parameter"])["edf"]
    table = table[table["term"].isin(canvas.chosen("term", term, list(table["term"].unique())))]
    panels = list(table.groupby(["term", "parameter"], sort=False))
    figure, places = canvas.grid(len(panels), {"estimate": canvas.key(ACCENT), "95% band": Patch(color=TINT)})
    for axes, ((name, parameter), curve) in zip(places, panels, strict=True):
        estimate, lower, upper = (curve[column].to_numpy(float) for column in ("estimate", "lower", "upper"))
        if isinstance(curve["x"].iloc[0], str):
            axes.vlines(np.arange(len(curve)), lower, upper, color=ACCENT, lw=1)
            axes.plot(estimate, ls="", marker="o", ms=3.5, color=ACCENT, label="estimate")
            canvas.name_levels(axes, list(curve["x"]))
        else:
            axes.fill_between(curve["x"].to_numpy(float), lower, upper, color=TINT, lw=0, label="band")
            axes.plot(curve["x"].to_numpy(float), estimate, color=ACCENT, label="estimate")
            axes.margins(x=0)
        axes.axhline(0, color=GREY, lw=0.6, zorder=0)
        canvas.name_axes(axes, name, "effect on the link's scale", f"{parameter}, edf {edf[name, parameter]:.1f}")
    return figure


def random_effects(fit: FittedModel) -> Plot:
    panels = list(fit.findings.animal_effects.groupby(["term", "parameter"], sort=False))
    animals = len(fit.rows.timeline.names)
    legend = {"estimate and 95% limits": canvas.key(INK, marker="o", ms=3, linestyle="-")}
    figure, places = canvas.grid(len(panels), legend, size=(3.5, 1.4 + 0.13 * min(animals, _MOST_NAMED)))
    for axes, ((term, parameter), effects) in zip(places, panels, strict=True):
        effects = effects.sort_values("estimate")
        shown = canvas.evenly(animals, _MOST_NAMED)
        axes.hlines(
            np.arange(animals), effects["lower"], effects["upper"], color=INK, lw=1 if animals <= _MOST_NAMED else 0.4
        )
        axes.plot(
            effects["estimate"].to_numpy(), np.arange(animals), ls="", marker="o", ms=3, color=INK, label="estimate"
        )
        axes.axvline(0, color=GREY, lw=0.6, zorder=0)
        axes.set_yticks(
            shown, [canvas.literal(canvas.short(name, 8)) for name in effects["animal"].iloc[shown]], size=6.5
        )
        canvas.name_axes(axes, "difference from the population", "", f"{term}: {parameter}")
    return figure


def mixtures(fit: FittedModel) -> Plot:
    table = fit.animals.drop_duplicates("animal").sort_values("mixture", kind="stable")
    chances = table.filter(regex=r"^p_mixture_\d+$").to_numpy()
    shown = canvas.evenly(len(table), _MOST_NAMED)
    legend: dict[str, Artist] = canvas.state_keys(
        [f"mixture {k + 1}" for k in range(chances.shape[1])], marker="s", ms=7
    )
    figure, (axes,) = canvas.grid(1, legend, size=(4.4, 1.4 + 0.13 * len(shown)))
    for k, (chance, left) in enumerate(zip(chances.T, (chances.cumsum(1) - chances).T, strict=True)):
        axes.barh(np.arange(len(table)), chance, 0.85, left, color=STATE_COLOURS[k], label=f"mixture {k + 1}")
    axes.set_yticks(shown, [canvas.literal(canvas.short(name, 9)) for name in table["animal"].iloc[shown]], size=6.5)
    axes.set_xlim(0, 1)
    canvas.name_axes(axes, "probability", "")
    return figure


@canvas.styled()
def how_animals_differ(fit: FittedModel) -> Plot:
    """Draw the animals' random effects, or else their mixtures."""
    if len(fit.findings.animal_effects):
        return random_effects(fit)
    if fit.settings.model.mixtures > 1:
        return mixtures(fit)
    raise InputError('In this fit all animals are alike. Fit it with s(animal, bs="re"), mixtures=2 or by_animal=True.')
