"""The page's plots, each with how to read it. Panels are separate images, so that they wrap on a narrow screen."""

import base64
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

from thmm_torch.errors import InputError
from thmm_torch.report import plots
from thmm_torch.report.blocks import Block, Image
from thmm_torch.report.plots.canvas import Plot
from thmm_torch.report.plots.chain import covariates
from thmm_torch.report.plots.decoded import positions

if TYPE_CHECKING:
    from thmm_torch.result import Result

_PIXELS_AN_INCH = 100
_MOST_COVARIATES = 3


def _block(title: str, caption: str, drawings: Iterable[Callable[[], Plot]]) -> Block:
    """A plot that cannot be drawn gives its reason instead: a finished fit must not fail for its report."""
    images, reasons = [], []
    for draw in drawings:
        try:
            figure = draw()
        except (InputError, NotImplementedError) as error:
            reasons.append(f"Not drawn: {error}")
            continue
        encoded = base64.b64encode(figure._repr_svg_().encode()).decode()
        width, height = (round(inches * _PIXELS_AN_INCH) for inches in figure.get_size_inches())
        images.append(Image(f"data:image/svg+xml;base64,{encoded}", width, height))
    return Block(title, caption if images else "", list(dict.fromkeys(reasons)), images)


def profile(result: "Result") -> Block:
    curve = result._findings.profile  # empty for the paper's method, and too slow to compute for every report
    caption = "How much better than a plain HMM the model fits with the threshold at each value. "
    if len(curve):
        caption += (
            "One sharp peak means a well-placed threshold; several of like height are rival answers. The limits "
            "enclose all of the curve above the dotted line."
            if result.thresholds["detected"].any()
            else "Any data give some peak, and the test could not tell this one from chance."
        )
        caption += " Circles are optima that the search met."
        if len(result.thresholds) > 1:
            caption += " They may lie off the curve, which holds the other groups' thresholds at their estimates."
    else:
        caption += (
            "Circles are optima that the search met; those of like height are rival answers. "
            "thmm.plots.profile(result) computes the curve between them."
        )
    groups = result.thresholds.dropna(subset=["estimate"])["group"].tolist() or [None]
    drawings = (partial(plots.profile, result, group, curve=curve) for group in groups)
    return _block("Where the threshold lies", caption, drawings)


def bootstrap(result: "Result") -> Block:
    assert result.bootstrap_limits is not None
    caption = (
        "The threshold found in each replicate of the data. One narrow heap means a stable estimate; separate heaps "
        "mean that other data could well have given another answer."
    )
    groups = result.bootstrap_limits.dropna(subset=["lower"])["group"].tolist() or [None]
    return _block("Bootstrap", caption, (partial(plots.bootstrap, result, group) for group in groups))


def densities(result: "Result") -> Block:
    caption = (
        "Each state's distribution, scaled by its share of the rows. The dashed sum should follow the grey data. "
        "States that overlap in every stream are hard to tell apart."
    )
    drawings = (partial(plots.densities, result, stream) for stream in result.settings.model.streams)
    return _block("What the states look like", caption, drawings)


def tracks(result: "Result") -> Block:
    caption = "Each row is coloured by its state in the most likely sequence (Viterbi)."
    if result.thresholds["detected"].any():
        caption += f" Rows beyond the threshold are {'ringed' if positions(result) else 'shaded'}."
    caption += " A behaviour should come in bouts. thmm.plots.tracks(result, track) draws any one track."
    return _block("Tracks", caption, [partial(plots.tracks, result)])


def time_budget(result: "Result") -> Block:
    caption = "The share of rows decoded to each state. The number of rows is under each label."
    if result.thresholds["detected"].any():
        caption += " Disturbed rows may also differ from the rest in place and season."
    return _block("Time budget", caption, [partial(plots.time_budget, result)])


def transitions(result: "Result") -> list[Block]:
    names, states = covariates(result), range(1, result.settings.model.states + 1)
    if not names and not result.thresholds["detected"].any():
        return []  # there is nothing to compare, and a table has the numbers
    caption = "The chance of each state at the next time step, with 95% limits. "
    caption += "From a state to itself is the chance of staying."
    if result.thresholds["detected"].any():
        caption += " The gap between baseline and disturbed is the response."
    if len(names) > 1:
        caption += " Other covariates are at their mean or commonest value."
    if len(names) > _MOST_COVARIATES:
        caption += f" The first {_MOST_COVARIATES} are drawn; thmm.plots.transitions(result, covariate) draws any."
    shown: list[str | None] = [*names[:_MOST_COVARIATES]] or [None]
    return [
        _block(
            "Changes of state" + (f" against {name}" if name else ""),
            caption,
            [partial(plots.transitions, result, name, from_state=state) for state in states],
        )
        for name in shown
    ]


def residuals(result: "Result") -> Block:
    caption = (
        "If the model is right, the points on the left follow the line, and about 95% of those on the right stay in "
        "the grey band. A bend suggests another family or more states. Autocorrelation is memory that the states do "
        "not explain, which can make limits too narrow and p-values too small."
    )
    return _block("Pseudo-residuals", caption, [partial(plots.residuals, result)])
