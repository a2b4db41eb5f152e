"""Advice for a fit of the paper's model: another kind of response that fits clearly better, and its range."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thmm_torch.analysis.setup import Setup
from thmm_torch.data.threshold import TRANSITIONS
from thmm_torch.fitting.fits import Fits
from thmm_torch.inference import advice
from thmm_torch.wording import joined

_IN_WORDS = {
    "lingers=True": "A response that lingers",
    "by_animal=True": "A threshold that differs between animals",
    "shape='gradual'": "A gradual response",
}


class Advice(NamedTuple):
    warnings: list[str]
    ranges: list[str]  # a sentence for each better kind


def advise(setup: Setup, final: Fits, plain_fit: Fits, residuals: Mapping[str, np.ndarray]) -> Advice:
    """Look for a change in the streams, and for a better shape. It changes no decision."""
    threshold = setup.settings.model.threshold
    if threshold is None or threshold.extensions() or not setup.settings.search.protocol.scans:
        return Advice([], [])
    warnings = []
    ranges = []
    if streams := advice.changed_streams(setup.problem, final, residuals, setup.settings.seed):
        affects = [TRANSITIONS, *streams]
        warnings.append(
            f"Within states, {joined(streams)} {'change' if streams[1:] else 'changes'} with {threshold.column}, "
            "which this fit cannot describe: it only lets animals switch between states. "
            f"Try the threshold with affects={affects}."
        )
    better = advice.better_shape(setup.problem, final) if final.on.any() else None
    if better:
        warnings.append(
            "Another kind of response fits clearly better, so this threshold and its confidence interval may "
            f"mislead. Try the threshold with {better.option}."
        )
        ranges.append(_range(setup, better, final, plain_fit))
    return Advice(warnings, ranges)


def _range(setup: Setup, better: advice.Alternative, final: Fits, plain_fit: Fits) -> str:
    """Finish the fit of another kind, and say where its thresholds lie."""
    intervals = better.finished(setup.problem, final, plain_fit, setup.settings.search.max_steps)
    gate = intervals.problem.model.gate
    assert gate is not None
    threshold = setup.scale.threshold
    places = []
    for group in intervals.fit.on[0].nonzero()[:, 0].tolist():
        found = intervals.threshold(group, intervals.threshold_profile(group))
        place = threshold.phrase(found.estimate, found.interval.lower, found.interval.upper)
        places.append(place + threshold.whose(setup.scale.groups[group]))
    kind = _IN_WORDS.get(better.option, "Another kind of response")
    return f"{kind} fits clearly better: with it, {gate.claim} {joined(places)}."
