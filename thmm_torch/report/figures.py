"""The page's plots, each with how to read it. Panels are separate images, so that they wrap on a narrow screen."""

import base64
from collections.abc import Callable, Iterable
from functools import partial

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.errors import InputError
from thmm_torch.report import plots
from thmm_torch.report.blocks import Block, Image
from thmm_torch.report.plots.canvas import Plot
from thmm_torch.report.plots.chain import covariates
from thmm_torch.report.plots.decoded import positions
from thmm_torch.report.plots.radius import panels_of
from thmm_torch.report.plots.smooths import how_animals_differ

_PIXELS_AN_INCH = 100
_MOST_COVARIATES = 3


def drawn(title: str, caption: str, drawings: Iterable[Callable[[], Plot]]) -> Block:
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


def profile(fit: FittedModel) -> Block:
    curve = fit.findings.profile  # empty for the paper's method, and too slow to compute for every report
    caption = "How much better than a plain HMM the model fits with the threshold at each value. "
    if len(curve):
        caption += (
            "One sharp peak means a well-placed threshold; several of like height are rival answers. The interval "
            "encloses all of the curve above the dotted line."
            if fit.is_detected
            else "Any data give some peak, and the test could not tell this one from chance."
        )
        if fit.is_step:
            caption += " Circles are optima that the search met."
        if len(fit.thresholds) > 1 and fit.is_step:
            caption += " They may lie off the curve, which holds the other groups' thresholds at their estimates."
    else:
        caption += (
            "Circles are optima that the search met; those of like height are rival answers. "
            "thmm.plots.profile(result) computes the curve between them."
        )
    groups = fit.thresholds.dropna(subset=["estimate"])["group"].tolist() or [None]
    drawings = (partial(plots.profile, fit, group, curve=curve) for group in groups)
    return drawn("Where the threshold lies", caption, drawings)


def _detected_groups(fit: FittedModel) -> list[str]:
    return fit.thresholds["group"][fit.thresholds["detected"]].tolist()


def dose_response(fit: FittedModel) -> Block:
    caption = "The chance of a response at each exposure, with its 95% band. Where the marks thin out, so do the data."
    return drawn("Dose and response", caption, (partial(plots.dose_response, fit, g) for g in _detected_groups(fit)))


def radius(fit: FittedModel) -> Block:
    caption = "How far a source acts, over the values that were seen. All else is as for a typical source."
    return drawn("The range", caption, (partial(plots.radius, fit, name, zone=zone) for zone, name in panels_of(fit)))


def animals(fit: FittedModel) -> Block:
    caption = "An arrow is a bound, for an animal that was not seen on both sides of its threshold."
    return drawn("Each animal's threshold", caption, (partial(plots.animals, fit, g) for g in _detected_groups(fit)))


def smooths(fit: FittedModel) -> Block:
    caption = "Each smooth's part in a move's log odds, or in a stream's parameter, with a pointwise 95% band."
    return drawn("Smooths", caption, (partial(plots.smooths, fit, term) for term in fit.smooth_terms))


def differences(fit: FittedModel) -> Block:
    caption = "Each animal's random effects, with 95% intervals."
    if fit.settings.model.mixtures > 1:
        caption = "Each animal's chance of each mixture."
    return drawn("How the animals differ", caption, [partial(how_animals_differ, fit)])


def null_distribution(fit: FittedModel) -> Block:
    caption = (
        f"{fit.findings.comparison} The further the line lies to the right of the heap, the stronger the evidence."
    )
    if has_separate_decoys(fit):
        caption += " Against decoys, it shows whether the source's place stands out from others on the same ground."
    names, kinds = fit.findings.tests["null_hypothesis"], (False, True) if has_separate_decoys(fit) else (False,)
    drawings = (partial(plots.null_distribution, fit, name, decoys=kind) for name in names for kind in kinds)
    return drawn("The data against chance", caption, drawings)


def has_separate_decoys(fit: FittedModel) -> bool:
    """Whether decoys were a second test, beside the one that decides."""
    return not set(fit.findings.place_tests["null"]) <= set(fit.findings.tests["null"])


def encounters(fit: FittedModel) -> Block:
    caption = (
        "Plain averages of the observations, with no model, before and after the peak of each spell beyond the "
        f"{'threshold' if fit.is_detected else 'best candidate threshold'}. The grey lines are the same for copies of "
        "the data that hold no response. A response shows where the coloured line leaves them."
    )
    if fit.scale.threshold.is_distance and not fit.surroundings:
        caption += (
            " But an animal is closest to a still source just where it turns back, so a peak at 0 may be geometry."
        )
    return drawn("Around close encounters", caption, (partial(plots.encounters, fit, name) for name in fit.families))


def avoidance(fit: FittedModel) -> Block:
    caption = (
        "The time that animals spent within each distance of a source, as a share of the time expected from re-timed "
        "sources. Under 100%, they were near less often than chance would have it."
    )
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
    caption = (
        "Each state's distribution, scaled by its share of the rows. The dashed sum should follow the grey data. "
        "States that overlap in every stream are hard to tell apart."
    )
    drawings = (partial(plots.densities, fit, stream) for stream in fit.settings.model.streams)
    return drawn("What the states look like", caption, drawings)


def tracks(fit: FittedModel) -> Block:
    caption = "Each time step is coloured by the animal's most likely behaviour, or state."
    if fit.is_detected:
        marks = "rings mark" if positions(fit) or fit.surroundings else "shading marks"
        caption += f" Any {marks} the steps at which it counts as disturbed."
    if fit.is_detected and fit.surroundings:
        caption += " The tinted zone lies within the threshold of a place where a source was, at any time."
    caption += " A behaviour should come in bouts. thmm.plots.tracks(result, track) draws any one track."
    return drawn("Tracks", caption, [partial(plots.tracks, fit)])


def time_budget(fit: FittedModel) -> Block:
    caption = "The share of rows decoded to each state. The number of rows is under each label."
    if fit.is_detected:
        caption += " Disturbed rows may also differ from the rest in place and season."
    return drawn("Time budget", caption, [partial(plots.time_budget, fit)])


def transitions(fit: FittedModel) -> list[Block]:
    names, states = covariates(fit), range(1, fit.settings.model.states + 1)
    if not names and not fit.is_detected:
        return []  # there is nothing to compare, and a table has the numbers
    caption = "The chance of each state at the next time step, with 95% intervals. "
    caption += "From a state to itself is the chance of staying."
    if fit.is_detected:
        caption += " The gap between baseline and disturbed is the response."
    if len(names) > 1:
        caption += " Other covariates are at their mean or commonest value, and times are averaged over."
    if len(names) > _MOST_COVARIATES:
        caption += f" The first {_MOST_COVARIATES} are drawn; thmm.plots.transitions(result, covariate) draws any."
    shown: list[str | None] = [*names[:_MOST_COVARIATES]] or [None]
    return [
        drawn(
            "Changes of state" + (f" against {name}" if name else ""),
            caption,
            [partial(plots.transitions, fit, name, from_state=state) for state in states],
        )
        for name in shown
    ]


def residuals(fit: FittedModel) -> Block:
    caption = (
        "If the model is right, the points on the left follow the line, and about 95% of those on the right stay in "
        "the grey band. A bend suggests another family or more states. Autocorrelation is memory that the states do "
        "not explain, which makes the intervals of that stream's parameters too narrow."
    )
    return drawn("Pseudo-residuals", caption, [partial(plots.residuals, fit)])
