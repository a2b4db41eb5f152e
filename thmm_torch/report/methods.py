"""A fit's methods, as a paragraph for a paper."""

import numpy as np

from thmm_torch.analysis.animal_counts import what_is_counted
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.data.threshold import TRANSITIONS
from thmm_torch.inference.nulls.base import NULLS
from thmm_torch.inference.statistics import statistic_for
from thmm_torch.wording import counted, duration, joined

_FAMILY_NAMES = {
    "vonmises": "von Mises",
    "wrapped_cauchy": "wrapped Cauchy",
    "weibull": "Weibull",
    "poisson": "Poisson",
    "bernoulli": "Bernoulli",
    "negative_binomial": "negative binomial",
}
_REFERENCES = {
    "Dupont et al.": (
        "Dupont, F., Marcoux, M., Hussey, N., Dawson, J. and Auger-Méthé, M. Estimating the distance at which narwhal "
        "respond to disturbance: a penalised threshold hidden Markov model."
    ),
    "Hansen 2000": "Hansen, B. E. (2000). Sample splitting and threshold estimation. Econometrica 68, 575-603.",
    "Koslik 2024": (
        "Koslik, J.-O. (2024). Efficient smoothness selection for nonparametric Markov-switching models via quasi "
        "restricted maximum likelihood. arXiv:2411.11498."
    ),
}
_OF_A_ZONE = (
    " The thresholds were in the closest approach, divided by each source's relative radius. Any terms of that radius "
    "were chosen afresh in every draw."
)
_OF_SEVERAL_ZONES = (
    " The zones were tested in turn from the strongest, leaving out the time steps that a detected one disturbed, with "
    "no allowance for their number."
)


def paragraph(fit: FittedModel) -> str:
    sentences = [_data_and_states(fit), *_covariates(fit)]
    if fit.settings.model.threshold:
        sentences += [*_response(fit), _search(fit), _test(fit), *_place(fit), *_intervals(fit), *_cost(fit)]
    else:
        sentences += [*fit.model_methods(), _search(fit)]
    version = fit.findings.run["versions"]["thmm-torch"]
    return " ".join([*sentences, f"We used thmm_torch {version}, with seed {fit.settings.seed}."])


def references(fit: FittedModel) -> list[str]:
    text = paragraph(fit)
    return [reference for citation, reference in _REFERENCES.items() if f"({citation})" in text]


def statistic_name(fit: FittedModel, null: str) -> str:
    """Name what was compared with this null's draws."""
    return f"{statistic_for(fit.settings.detection.test, NULLS[null], fit.settings.model).label} statistic"


def about_the_test(fit: FittedModel) -> list[str]:
    """Say what the data were compared with, and by which statistic."""
    tests = fit.findings.tests
    if tests.empty:
        return []
    names = dict.fromkeys(statistic_name(fit, null) for null in tests["null"])
    statistic = f"The test used the {' or the '.join(names)}"
    if fit.zones:
        statistic += " of the best sharp threshold in the closest approach"
    if any(design.formula.names for design in fit.zones):
        statistic += ", with each source's distance scaled by its own range"
    return [f"{statistic}. {fit.findings.comparison}".rstrip()]


def _data_and_states(fit: FittedModel) -> str:
    spec = fit.settings.model
    timeline = fit.rows.timeline
    kind = "threshold hidden Markov model (Dupont et al.)" if spec.threshold else "hidden Markov model"
    names = f" ({joined(list(fit.state_names))})" if fit.state_names else ""
    spacing = f" of {duration(timeline.step_seconds)}" if timeline.step_seconds else ""
    whose = f" from {counted(len(timeline.names), 'animal')}" if what_is_counted(timeline) == "animal" else ""
    streams = [f"{stream} ({_FAMILY_NAMES.get(family.name, family.name)})" for stream, family in spec.streams.items()]
    return (
        f"We fitted a {kind} with {counted(spec.states, 'state')}{names} to {counted(fit.row_count, 'time step')}"
        f"{spacing} in {counted(fit.track_count, 'track')}{whose}. The observations, with their "
        f"state-dependent distributions, were {joined(streams)}."
    )


def _covariates(fit: FittedModel) -> list[str]:
    spec = fit.settings.model
    sentences = []
    if fit.transition_covariates:
        by_regime = (
            ", with slopes that differed between regimes" if spec.slopes == "regime" and bool(spec.threshold) else ""
        )
        sentences.append(f"The log odds of the transitions followed the formula {spec.transitions}{by_regime}.")
    for stream, family in spec.streams.items():
        sentences += [f"The {name} of {stream} followed the formula {text}." for name, text in family.formulas.items()]
    if len(fit.findings.smooths):
        sentences.append(
            "Smoothness and random-effect variances were chosen by quasi restricted maximum likelihood (Koslik 2024)."
        )
    if spec.forbidden:
        sentences.append(f"The transitions {joined(list(spec.forbidden))} were not allowed.")
    if spec.fixed:
        sentences.append(f"We held {joined([f'{name} at {value}' for name, value in spec.fixed.items()])}.")
    if spec.known_states:
        sentences.append(f"States given in {spec.known_states} were taken as known.")
    return sentences


def _response(fit: FittedModel) -> list[str]:
    threshold = fit.scale.threshold
    changed = joined(["the transition probabilities" if name == TRANSITIONS else name for name in threshold.affects])
    sentences = [f"A disturbed regime differed from the baseline in {changed}.", *fit.model_methods()]
    if threshold.baseline_beyond is not None:
        sentences.append(f"Time steps with {threshold.column} beyond {threshold.baseline_beyond:g} were baseline.")
    if threshold.baseline_quantile is not None:
        sentences.append(f"Time steps beyond its {threshold.baseline_quantile:g} quantile were baseline.")
    return sentences


def _search(fit: FittedModel) -> str:
    search = fit.settings.search
    starts = counted(int(fit.findings.optima["starts"].sum()), "start")
    if fit.settings.model.threshold is None:
        return f"We maximised the likelihood from {starts}."
    if fit.zones:
        return "We maximised the likelihood from several starts around each zone's best sharp threshold."
    return f"{search.protocol.sentence}, from {starts}."


def _test(fit: FittedModel) -> str:
    detection = fit.settings.detection
    tests = fit.findings.tests
    if detection.test == "none":
        return "We did not test for the presence of a threshold."
    statistic = statistic_name(fit, tests["null"].iloc[0])
    allowance = " The p-values allow for the number of groups." if len(tests) > 1 else ""
    if fit.zones:
        allowance = _OF_A_ZONE + (_OF_SEVERAL_ZONES if len(tests) > 1 else "")
    return (
        f"We tested for a response at the {detection.alpha:g} level by a Monte Carlo test of the {statistic}, "
        f"maximised over sharp thresholds, with up to {max(detection.replicates, *tests['replicates']):,} draws. "
        f"{fit.findings.comparison}{allowance}"
    )


def _place(fit: FittedModel) -> list[str]:
    sentences = []
    nulls = [*fit.findings.tests["null"], *fit.findings.place_tests["null"]]
    if len(fit.findings.place_tests) and fit.surroundings and nulls[0] != nulls[-1]:
        sentences.append(
            f"To tell the source from its place, we compared the {statistic_name(fit, nulls[-1])} with that "
            f"of up to {fit.settings.detection.replicates:,} decoys. {fit.surroundings.scene.about_decoys()}"
        )
    if any(statistic_name(fit, null).startswith("scaled") for null in nulls):
        sentences.append(
            "The scaled statistic adds the likelihood ratio to the largest misfit of the transition counts at any "
            "threshold, each divided by its mean over the data and the draws. The misfit is the deviance against "
            "decoys, and the squared departure of the score from its mean against re-timings."
        )
    return sentences


def _cost(fit: FittedModel) -> list[str]:
    sentences = []
    if fit.is_detected and fit.scale.threshold.affects_transitions:
        doubt = "taking the threshold as known"
        if np.isfinite(fit.threshold_intervals).any():
            doubt = "around refits with the threshold drawn across its confidence interval"
        sentences.append(
            "We found the change in each state's share of time by running the fitted chain along every track, with "
            f"the observed exposure and with none. Its 95% confidence interval is from parameter draws, {doubt}."
        )
    if len(fit.findings.avoidance):
        sentences.append(
            "We tested for avoidance by comparing the time spent within each of several distances with that when the "
            "sources were re-timed, in a Monte Carlo test of the largest standardised shortfall."
        )
    return sentences


def _intervals(fit: FittedModel) -> list[str]:
    sentences = []
    if np.isfinite(fit.thresholds["lower"]).any():
        critical = "chi-squared" if fit.findings.is_a_curve else "a change point (Hansen 2000)"
        if fit.zones and not fit.findings.is_a_curve:
            critical += " where the data allowed a response at once, and else of chi-squared"
        sentences.append(
            f"The threshold's 95% confidence interval is from the profile likelihood, with the critical value of "
            f"{critical}."
        )
        if (factor := fit.findings.overdispersion) > 1:
            sentences.append(f"We multiplied that value by {factor:.1f}, the overdispersion of the transitions.")
        if (divisor := fit.upper_limit_divisor) < 1:
            sentences.append(
                f"We divided its upper end by {divisor:g}, since a source that passes just inside a threshold is "
                "within it too briefly to draw many responses."
            )
    if (limits := fit.bootstrap_limits) is not None:
        replicates, how = limits[["replicates", "resampling"]].iloc[0]
        sentences.append(f"Percentile intervals are from {replicates:,} bootstrap replicates ({how}).")
    return sentences
