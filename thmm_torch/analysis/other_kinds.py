"""Advice for a fit of the paper's model: another kind of response that fits clearly better, and its range."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thmm_torch.analysis.setup import Setup
from thmm_torch.combinations import conflicts
from thmm_torch.data.threshold import TRANSITIONS, Threshold
from thmm_torch.fitting.fits import Fits
from thmm_torch.inference import advice
from thmm_torch.inference.intervals import Intervals
from thmm_torch.inference.pipeline import Pipeline
from thmm_torch.wording import confidence_interval, distinct_numbers, group_phrase, joined

_STARTS = 12  # as in the calibration of each kind's intervals


class Advice(NamedTuple):
    warnings: list[str]
    ranges: list[str]  # a sentence for each better kind


def advise(setup: Setup, final: Fits, plain_fit: Fits, residuals: Mapping[str, np.ndarray]) -> Advice:
    """Look for a change in the streams, and for a better shape. It changes no decision."""
    threshold = setup.settings.model.threshold
    if threshold is None or threshold.extensions() or not setup.settings.search.protocol.scans:
        return Advice([], [])
    warnings = []
    kinds = []
    if streams := advice.changed_streams(setup.problem, final, residuals, setup.settings.seed):
        affects = [TRANSITIONS, *streams]
        warnings.append(
            f"Within states, {joined(streams)} {'change' if streams[1:] else 'changes'} with {threshold.column}, "
            "which this fit cannot describe: it only lets animals switch between states. "
            f"Try the threshold with affects={affects}."
        )
        kinds.append(replace(threshold, affects=affects))
    if final.on.any() and (better := advice.better_shape(setup.problem, final)):
        warnings.append(
            "Another kind of response fits clearly better, so this threshold and its confidence interval may "
            f"mislead. Try the threshold with {better.option}."
        )
        kinds.append(better.threshold)
    return Advice(warnings, [sentence for kind in kinds for sentence in _range(setup, kind, final, plain_fit)])


def _range(setup: Setup, kind: Threshold, final: Fits, plain_fit: Fits) -> Iterator[str]:
    """Fit another kind in the detected groups, or in all if there are none, and say where its thresholds lie."""
    settings = setup.settings
    if conflicts(settings.model.chosen | settings.search.chosen | kind.extensions()):
        return
    search = replace(settings.search, starts=_STARTS)
    problem = search.penalised(setup.problem.with_model(setup.model.with_response(kind)))
    pipeline = Pipeline(problem, [settings.seed], search, settings.detection)
    p_values = np.where(final.on.cpu().numpy(), 0.0, 1.0) if final.on.any() else None
    decision = pipeline.decide(pipeline.search(plain_fit), p_values)
    intervals = Intervals(problem, decision.final, decision.step, plain_fit)
    places = []
    for group in decision.final.on[0].nonzero()[:, 0].tolist():
        found = intervals.threshold(group, intervals.threshold_profile(group))
        estimate, lower, upper = distinct_numbers(found.estimate, found.interval.lower, found.interval.upper)
        where = f" {group_phrase(kind.by, setup.scale.groups[group])}" if kind.by else ""
        places.append(f"{kind.phrase(estimate)} ({confidence_interval(lower, upper)}){where}")
    if places and problem.model.gate:
        (option,) = kind.extensions().values()
        untested = "" if final.on.any() else " but was not tested"
        yield f"With {option}, which fits clearly better{untested}, {problem.model.gate.claim} {joined(places)}."
