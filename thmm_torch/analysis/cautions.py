"""Plain warnings about how far a fit can be trusted."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from thmm_torch.analysis.animal_counts import animals_exposed, what_is_counted
from thmm_torch.analysis.data_cautions import about_uneven_steps
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.plain_names import unit_of
from thmm_torch.fitting.bfgs import Status
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.splits import without_weakest_state
from thmm_torch.inference.decoding import decode
from thmm_torch.inference.detection import Detection
from thmm_torch.inference.intervals import Intervals
from thmm_torch.inference.misfit import correlated_streams
from thmm_torch.inference.profile import Interval
from thmm_torch.inference.uncertainty import Covariance
from thmm_torch.model.blocks import Role
from thmm_torch.model.families import VonMises, WrappedCauchy
from thmm_torch.reading.names import USUAL_NAMES, name_key
from thmm_torch.wording import Unit, counted, joined

UNEVEN_TRANSITIONS = "The transitions vary"
# Rules of thumb, which decide only whether a warning is given.
_ABOUT_AS_GOOD = 2.0  # in log-likelihood: about what a 95% interval of one parameter allows
_AGREEING = 0.5  # a start that ends so near the best log-likelihood has reached that fit
_FEWEST_AGREEING = 3
_FEWEST_ANIMALS = 5
_DIFFERENT_ROWS = 1.25  # thresholds are rivals if one exposes this many times the rows of the other
_CLEAR_Z = 3.0  # standard errors
_WIDEST_LOG_ODDS = 25.0  # between the 5% and 95% quantiles over the rows
_SLOW_TERMS = {
    r"bs\s*=\s*.re": 's(animal, bs="re")',
    r"day_of_year\(": "s(day_of_year(time))",
    r"hour\(": 's(hour(time), bs="cc")',
}


def about_the_choices(setup: Setup) -> Iterator[str]:
    """Name options that had no effect, and defaults that the columns' names speak against."""
    yield from setup.settings.search.protocol.ignored(setup.settings.search)
    if setup.unused_sources:
        yield setup.unused_sources
    yield from about_uneven_steps(setup.rows)
    table = setup.rows.table
    threshold = setup.settings.model.threshold
    if threshold and not threshold.is_distance and re.match("dist(?!urb)", name_key(threshold.column)):
        yield (
            f"{threshold.column} is named like a distance, but its high values were taken as the disturbed ones. "
            "If animals respond to what is near, set disturbed='below'."
        )
    labels = {name_key(name) for name in USUAL_NAMES["track"]}
    has_no_labels = setup.settings.track is None and setup.settings.animal in ("auto", None)
    for column in table.unrepeated_columns if has_no_labels else ():
        count = len(set(table.text(column)) - {None}) if name_key(column) in labels else 0
        if 1 < count < len(table):
            yield (
                f"All rows were taken as one animal's, though {column} has {count:,} labels. If those are animals or "
                f"tracks, set track={column!r}."
            )
            break


def about_the_fit(setup: Setup, final: Fits) -> Iterator[str]:
    status = Status(int(final.status[0]))
    if status != Status.CONVERGED:
        yield f"The best fit did not converge. {status.advice}"
    for stream, flags in setup.model.collapsed_states(final.theta).items():
        for state in flags[0].nonzero()[:, 0].tolist():
            yield (
                f"State {state + 1} has collapsed onto one value of {stream}, so its likelihood means nothing. "
                "Look for a repeated or filled-in value, or use fewer states."
            )
    yield from _about_certain_moves(setup, final)


def about_the_boundaries(setup: Setup, final: Fits, covariance: Covariance) -> Iterator[str]:
    layout = setup.model.layout
    # The gate has intervals of its own, and so few first rows as these always leave the initial state on a boundary.
    has_few_tracks = len(setup.problem.data.tracks) < 2 * setup.model.spec.states
    is_expected = (layout.is_of_the_gate | layout.having(Role.INITIAL) & has_few_tracks).cpu().numpy()
    is_flat = np.linalg.norm(covariance.flat, axis=0) > 0.1
    names = np.array(layout.names)[is_flat & ~is_expected].tolist()
    if names:
        yield f"These parameters lie on a boundary or are not identified, and have no limits: {', '.join(names)}."
        yield from _about_reversals(setup, final, names)


def _about_reversals(setup: Setup, final: Fits, on_a_boundary: list[str]) -> Iterator[str]:
    """Warn of angles that gather opposite their fixed mean, which leaves their concentration at its bound of 0."""
    for stream, family in setup.model.spec.streams.items():
        has_fixed_mean = isinstance(family, VonMises | WrappedCauchy) and not family.estimate_mean
        if has_fixed_mean and any(name.startswith(f"{stream}.") for name in on_a_boundary):
            cosines = family.position(setup.problem.data.observations[stream][0]).nan_to_num().cpu().numpy()
            by_state = decode(setup.problem, final).probabilities * cosines[:, None]
            is_opposite = by_state.sum(0) < -_CLEAR_Z * np.sqrt((by_state**2).sum(0))
            if states := [str(state + 1) for state in np.flatnonzero(is_opposite)]:
                yield (
                    f"In state {' and '.join(states)}, {stream} gathers opposite its fixed mean, as turns do when an "
                    f"animal doubles back. Use {type(family).__name__}(estimate_mean=True)."
                )


def _about_certain_moves(setup: Setup, final: Fits) -> Iterator[str]:
    """Warn of moves that the covariates make all but certain: separation, as in logistic regression."""
    (linear,) = setup.model.transitions.linear_predictors()
    if not linear.design.names or not linear.outputs:
        return
    design = setup.problem.data.designs[linear.design.formula][:, : len(linear.design.names)]
    log_odds = design @ final.block(linear.slopes)[0]  # [rows, moves]
    spans = np.ptp(np.quantile(log_odds.cpu().numpy(), [0.05, 0.95], axis=0), axis=0)
    if moves := [move for move, span in zip(linear.outputs, spans, strict=True) if span > _WIDEST_LOG_ODDS]:
        yield (
            f"The covariates make the move {' and '.join(moves)} all but certain or impossible on many rows, so the "
            "states may stand for a covariate and not for behaviours. Try that term in a stream's formula instead."
        )


def about_the_dependence(setup: Setup, intervals: Intervals, residuals: Mapping[str, np.ndarray]) -> Iterator[str]:
    stretches, hours, _ = intervals.dispersion
    by_cause = {"between animals or over days": stretches, "with the time of day": hours}
    if causes := [cause for cause, dispersion in by_cause.items() if dispersion.is_clear]:
        harm = "Their confidence intervals are too narrow"
        if intervals.overdispersion > 1:
            harm += f" (the threshold's and the cost's allow for {intervals.overdispersion:.1f} times the variance)"
        formula = " ".join(setup.settings.model.formulas)
        missing = [term for sign, term in _SLOW_TERMS.items() if not re.search(sign, formula)]
        remedy = f" Terms such as {' or '.join(missing)} may take this up." if missing else ""
        yield f"{UNEVEN_TRANSITIONS} {' and '.join(causes)} more than the model allows. {harm}.{remedy}"
    correlations = correlated_streams(setup.problem, residuals)
    correlated = {stream: f"{correlation:.2f}" for stream, correlation in correlations.items()}
    if correlated:
        yield (
            f"Consecutive residuals of {joined([*correlated])} are correlated ({joined([*correlated.values()])}), so "
            "the confidence intervals of the states' parameters are too narrow. More states or a longer step may help."
        )


def about_the_states(setup: Setup, plain_fit: Fits) -> Iterator[str]:
    """Warn of a state that is empty or a duplicate even after the search has tried to split the others."""
    plain = setup.problem.plain
    spec = plain.model.spec
    if spec.states == 1 or spec.labels_are_pinned or plain.model.mixture:
        return
    gain = float(plain_fit.log_likelihood - without_weakest_state(plain, plain_fit)[0].log_likelihood)
    parameters = 2 * (spec.states - 1) + sum(len(emission.links) for emission in plain.model.emissions.values())
    if gain < parameters * np.log(plain.data.tracks.rows) / 2:  # as BIC would judge
        remedy = "states=1, with the streams in affects" if spec.states == 2 and spec.threshold else "fewer states"
        yield (
            f"The data may have fewer than {spec.states} states. One is nearly empty or much like another, and adds "
            f"only {max(gain, 0):.1f} to the log-likelihood, so its transitions say little. Try {remedy}."
        )


def about_the_search(setup: Setup, optima: pd.DataFrame) -> Iterator[str]:
    """Warn of a best fit that few starts reached, and of its rivals. A curve has no need to choose among steps."""
    sound = optima[~optima["collapsed"]]
    if sound.empty or not setup.model.is_step:
        return
    gap = sound["log_likelihood"].iloc[0] - sound["log_likelihood"]
    rows = sound.filter(regex=r"^rows_exposed\[")
    elsewhere = ((rows > _DIFFERENT_ROWS * rows.iloc[0]) | (rows.iloc[0] > _DIFFERENT_ROWS * rows)).any(axis=1)
    agreeing = int(sound["starts"][(gap < _AGREEING) & ~elsewhere].sum())
    starts = int(optima["starts"].sum())
    if agreeing < _FEWEST_AGREEING:
        yield f"Only {agreeing} of {starts} starts reached the best fit, so a better one may exist. Use more starts."
    rivals = elsewhere & (gap < _ABOUT_AS_GOOD)
    if rivals.any():
        places = sound[rivals].filter(regex=r"^threshold\[").to_numpy()
        unit = Unit.suiting(np.nan_to_num(places).max(), unit_of(setup.scale.threshold.column))
        listed = dict.fromkeys(joined([unit.amount(x) for x in row if not np.isnan(x)]) or "none" for row in places)
        yield (
            f"Rival thresholds fit about as well, at {'; '.join(list(listed)[:4])}. Do not quote the estimate without "
            "its confidence interval."
        )


def about_the_test(
    setup: Setup, thresholds: pd.DataFrame, intervals: Intervals, test: Detection | None
) -> Iterator[str]:
    if test is None:
        yield from [setup.settings.search.protocol.untested] if len(thresholds) else []
        return
    outcome = bool(thresholds["detected"].all()), any(dispersion.is_clear for dispersion in intervals.dispersion)
    yield from dict.fromkeys(caution for null in test.nulls for caution in null.cautions(*outcome))


def about_the_thresholds(
    setup: Setup, final: Fits, thresholds: pd.DataFrame, intervals: Mapping[int, Interval]
) -> Iterator[str]:
    def whose(rows: pd.DataFrame) -> str:
        return setup.scale.threshold.whose(*rows["group"])

    detected = thresholds.assign(animals=animals_exposed(setup.problem, final))[thresholds["detected"]]
    if len(rows := detected.loc[[g for g, interval in intervals.items() if interval.reaches_an_end]]):
        yield f"The confidence interval{whose(rows)} reaches the end of the searched range, and may go beyond."
    rows = detected[detected["animals"] < _FEWEST_ANIMALS]
    if len(rows) and len(set(setup.rows.order.labels)) >= _FEWEST_ANIMALS:
        animals = counted(rows["animals"].max(), what_is_counted(setup.rows.timeline))
        yield f"The threshold{whose(rows)} rests on no more than {animals}, which may be unusual."
