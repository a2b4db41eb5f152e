"""The page's plots, each with how to read it. Panels are separate images, so that they wrap on a narrow screen."""

import base64
from collections.abc import Callable, Iterable
from functools import partial

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.drawing.canvas import Plot
from thmm_torch.errors import InputError
from thmm_torch.report import plots, words
from thmm_torch.report.blocks import Block, Image
from thmm_torch.report.plots.chain import covariates
from thmm_torch.report.plots.decoded import positions
from thmm_torch.report.plots.radius import panels_of
from thmm_torch.report.plots.smooths import how_animals_differ

_PIXELS_AN_INCH = 100
_WIDEST_SHRUNK = 500  # pixels; on a phone, the labels of a wider plot would be too small
_MOST_COVARIATES = 3


def drawn(title: str, caption: str, drawings: Iterable[Callable[[], Plot]], is_a_map: bool = False) -> Block:
    """Make a block of plots. One that cannot be drawn gives its reason: a finished fit must not fail for its report.

    A map shrinks to fit a narrow screen, since it is of no use in parts.
    """
    images = []
    reasons = []
    for draw in drawings:
        try:
            figure = draw()
        except (InputError, NotImplementedError) as error:
            reasons.append(f"Not drawn: {error}")
            continue
        encoded = base64.b64encode(figure.to_svg().encode()).decode()
        width, height = (round(inches * _PIXELS_AN_INCH) for inches in figure.get_size_inches())
        scrolls = width > _WIDEST_SHRUNK and not is_a_map
        images.append(Image(f"data:image/svg+xml;base64,{encoded}", width, height, scrolls))
    return Block(title, caption if images else "", list(dict.fromkeys(reasons)), images)


def profile(fit: FittedModel) -> Block:
    curve = fit.findings.profile  # empty for the paper's method, and too slow to compute for every report
    caption = "How much better the model fits with the threshold at each value than with none. "
    if not len(curve):
        caption += "Circles are optima that the search met. Those of like height are rival answers."
    elif fit.is_detected:
        caption += "The interval holds all that is above the dotted line. Peaks of like height are rival answers."
    else:
        caption += "Any data give some peak, and the test could not tell this one from chance."
    if len(curve) and len(fit.thresholds) > 1 and fit.is_step:
        caption += " Circles may lie off the curve, which holds the other groups at their estimates."
    groups = fit.thresholds.dropna(subset=["estimate"])["group"].tolist() or [None]
    drawings = (partial(plots.profile, fit, group, curve=curve) for group in groups)
    return drawn("Where the threshold lies", caption, drawings)


def _detected_groups(fit: FittedModel) -> list[str]:
    return fit.thresholds["group"][fit.thresholds["detected"]].tolist()


def dose_response(fit: FittedModel) -> Block:
    caption = "The chance of a response at each exposure. Where the marks thin out, so do the data."
    return drawn("Dose and response", caption, (partial(plots.dose_response, fit, g) for g in _detected_groups(fit)))


def radius(fit: FittedModel) -> Block:
    caption = "How far a source acts, over the values that were seen. All else is as for a typical source."
    return drawn("The range", caption, (partial(plots.radius, fit, name, zone=zone) for zone, name in panels_of(fit)))


def animals(fit: FittedModel) -> Block:
    caption = "An arrow is a bound, for an animal that was not seen on both sides of its threshold."
    return drawn("Each animal's threshold", caption, (partial(plots.animals, fit, g) for g in _detected_groups(fit)))


def smooths(fit: FittedModel) -> Block:
    caption = "Each smooth's part in a move's log odds, or in a stream's parameter."
    return drawn("Smooths", caption, (partial(plots.smooths, fit, term) for term in fit.smooth_terms))


def differences(fit: FittedModel) -> Block:
    caption = "Each animal's random effects, with 95% intervals."
    if fit.settings.model.mixtures > 1:
        caption = "Each animal's chance of each mixture."
    return drawn("How the animals differ", caption, [partial(how_animals_differ, fit)])


def null_distribution(fit: FittedModel) -> Block:
    caption = "The further the line lies to the right of the heap, the stronger the evidence."
    drawings = [partial(plots.null_distribution, fit, name) for name in fit.findings.tests["null_hypothesis"]]
    if len(fit.findings.tests) > 1 and not fit.zones:
        caption += " Unlike those at the top, these p-values make no allowance for the number of groups."
    if has_separate_decoys(fit):
        caption += " Against decoys, it is evidence that the source's place stands out from others."
        names = fit.findings.place_tests["null_hypothesis"]
        drawings += [partial(plots.null_distribution, fit, name, decoys=True) for name in names]
    return drawn("The data against chance", caption, drawings)


def has_separate_decoys(fit: FittedModel) -> bool:
    """Tell whether decoys were a second test, beside the one that decides."""
    return not set(fit.findings.place_tests["null"]) <= set(fit.findings.tests["null"])


def encounters(fit: FittedModel) -> Block:
    caption = "Plain averages, with no model. A response shows where the coloured line leaves the grey ones of chance."
    if len(fit.zones) > 1:
        shown = fit.thresholds["estimate"].where(fit.thresholds["detected"] | (not fit.is_detected)).first_valid_index()
        caption += f" The encounters are with {words.zone_name(fit, fit.scale.groups[shown])}."
    if fit.scale.threshold.is_distance and not fit.surroundings:
        caption += " But an animal is closest to a still source where it turns back, so a peak at 0 may be geometry."
    return drawn("Around close encounters", caption, (partial(plots.encounters, fit, name) for name in fit.families))


def avoidance(fit: FittedModel) -> Block:
    caption = "Under 100%, animals were near a source less often than if the sources had come at other times."
    return drawn("Do the animals keep away?", caption, [partial(plots.avoidance, fit)])


def bootstrap(fit: FittedModel) -> Block:
    assert fit.bootstrap_limits is not None
    caption = (
        "The threshold found in each replicate of the data. One narrow heap means a stable estimate; separate heaps "
        "mean that other data could well have given another answer."
    )
    groups = fit.bootstrap_limits.dropna(subset=["lower"])["group"].tolist() or [None]
    return drawn("Bootstrap", caption, (partial(plots.bootstrap, fit, group) for group in groups))


def densities(fit: FittedModel) -> Block:
    caption = "Each state's distribution, scaled by its share of the time. The dashed sum should follow the grey data."
    drawings = (partial(plots.densities, fit, stream) for stream in fit.settings.model.streams)
    return drawn("What the states look like", caption, drawings)


def tracks(fit: FittedModel) -> Block:
    is_a_map = bool(positions(fit) or fit.surroundings)
    caption = "Each time step is coloured by the animal's most likely behaviour."
    if fit.is_detected and fit.surroundings and fit.surroundings.scene.sources.land:
        caption += " Ranges are drawn without regard to land."
    return drawn("Tracks", caption, [partial(plots.tracks, fit)], is_a_map)


def time_budget(fit: FittedModel) -> Block:
    caption = "The number of time steps is under each label."
    if fit.is_detected:
        caption += " This is not the cost: disturbed steps differ in place too, and a response can outlast them."
    return drawn("Time budget", caption, [partial(plots.time_budget, fit)])


def transitions(fit: FittedModel) -> list[Block]:
    names = covariates(fit)
    states = range(1, fit.settings.model.states + 1)
    if not names and not fit.is_detected:
        return []  # there is nothing to compare, and a table has the numbers
    caption = "The chance of each state at the next time step, with 95% intervals."
    if fit.is_detected:
        caption += " The gap between baseline and disturbed is the response."
    if len(names) > 1:
        caption += " Other covariates are at their mean or commonest value, and times are averaged over."
    if len(names) > _MOST_COVARIATES:
        caption += f" The first {_MOST_COVARIATES} are drawn."
    shown: list[str | None] = [*names[:_MOST_COVARIATES]] or [None]
    return [
        drawn(
            "Changes of state" + (f" against {words.name(fit, name)}" if name else ""),
            caption,
            [partial(plots.transitions, fit, name, from_state=state) for state in states],
        )
        for name in shown
    ]


def residuals(fit: FittedModel) -> Block:
    caption = (
        "Points should follow the line on the left, and stay in the band on the right. A bend suggests another family "
        "or more states. Autocorrelation is memory that the states do not explain."
    )
    return drawn("Pseudo-residuals", caption, [partial(plots.residuals, fit)])
