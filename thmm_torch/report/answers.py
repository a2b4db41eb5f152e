"""The questions of an assessment, answered in order and in plain words. They open the summary and the report."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.analysis.cautions import UNEVEN_TRANSITIONS
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.tables import NOT_TESTABLE
from thmm_torch.inference.nulls.base import NULLS
from thmm_torch.report import changes, costs
from thmm_torch.report.flight import flight
from thmm_torch.wording import capitalised, confidence_interval, counted, distinct_numbers, group_phrase, joined, number

_MOST_STEPS = 2
_DECOYS = "Decoy sites are copies of the source, put elsewhere on the animals' ground. p_place ranks it among them."


class Answer(NamedTuple):
    question: str
    text: str


def answers(fit: FittedModel) -> list[Answer]:
    """A question that does not arise is left out."""
    if fit.settings.model.threshold is None:
        shares = [f"{row.share:.0%} in {fit.state_labels[row.state - 1]}" for row in fit.time_budget().itertuples()]
        text = f"This is a plain HMM, with no threshold. It puts the rows {', '.join(shares)}."
        return [Answer("How is the time spent?", text)]
    how_far = "At what range?" if fit.scale.threshold.is_distance else "At what level?"
    sentences = {
        "Is there a response?": [*_response(fit), *costs.displacement(fit)],
        "Could it be the place?": _place(fit) if fit.is_detected else [],
        how_far: [*_range(fit), *fit.findings.other_ranges],
        "What changes?": _changes(fit) if fit.is_detected else [],
        "What does it cost?": costs.cost(fit, _rules_out_place(fit)),
        "What next?": list(islice(_next_steps(fit), _MOST_STEPS)),
    }
    return [Answer(question, " ".join(parts)) for question, parts in sentences.items() if parts]


def lesser_warnings(fit: FittedModel) -> list[str]:
    """In a plain HMM, the model itself is the answer, so all warnings bear on it."""
    return fit.findings.lesser_warnings if fit.settings.model.threshold else []


def main_warnings(fit: FittedModel) -> list[str]:
    return [warning for warning in fit.findings.warnings if warning not in lesser_warnings(fit)]


def _where(fit: FittedModel, row: Any) -> str:
    return fit.scale.threshold.whose(row.group)


def _with_p_values(fit: FittedModel, rows: pd.DataFrame, conjunction: str = "and") -> str:
    parts = [
        _where(fit, row) + ("" if np.isnan(row.p_value) else f" (p = {row.p_value:.2g})") for row in rows.itertuples()
    ]
    return f" {conjunction}".join(parts)


def _only_the_joint_test_rejects(fit: FittedModel) -> bool:
    p_values = fit.findings.tests["p_value"]
    is_trusted = fit.thresholds["p_value"].notna().any()
    return not fit.is_detected and is_trusted and len(p_values) > 1 and p_values.iloc[0] <= fit.settings.detection.alpha


def _response(fit: FittedModel) -> Iterator[str]:
    threshold, table = fit.scale.threshold, fit.thresholds
    near = "near the source" if threshold.is_distance else f"at high values of {threshold.column}"
    if fit.is_detected:
        claim = f"behaviour changes {near}{_with_p_values(fit, table[table['detected']])}"
        if fit.findings.tests.empty:
            yield f"By the fit, {claim}, but this was not tested."
        else:
            yield f"Yes: {claim}." if _rules_out_place(fit) else f"{capitalised(claim)}."
    elif _only_the_joint_test_rejects(fit):
        yield (
            f"The data show some threshold (p = {fit.findings.tests['p_value'].iloc[0]:.2g} over all groups), but no "
            "one group can be shown to have it."
        )
    untestable = _untestable(fit)
    for note, rows in untestable.groupby("note", sort=False):
        where = f" {group_phrase(threshold.by, *rows['group'])}" if threshold.by else ""
        yield f"This cannot be tested{where}: {str(note).removeprefix(f'{NOT_TESTABLE}: ')}."
    if len(undetected := table[~table["detected"] & table["estimate"].notna()].drop(untestable.index)):
        where = _with_p_values(fit, undetected, "or")
        yield f"No threshold was detected{where}, which does not show that there is none."
    for row in table[table["estimate"].isna()].itertuples():
        yield f"No threshold was found{_where(fit, row)} ({row.note})."


def _untestable(fit: FittedModel) -> pd.DataFrame:
    """Return the groups that have an estimate, but no test that could decide."""
    return fit.thresholds[(fit.thresholds["answer"] == NOT_TESTABLE) & fit.thresholds["estimate"].notna()]


def _rules_out_place(fit: FittedModel) -> bool:
    """Whether the test of every detected group, or with none of every group, kept the sources in their places."""
    table = fit.thresholds
    return all(_keeps_places(fit, group) for group in table["group"][table["detected"] | (not fit.is_detected)])


def _keeps_places(fit: FittedModel, group: str) -> bool:
    null = fit.null_of(group)
    return null is not None and NULLS[null].rules_out_place


def _place(fit: FittedModel) -> list[str]:
    threshold, detected = fit.scale.threshold, fit.thresholds[fit.thresholds["detected"]]
    if _rules_out_place(fit):
        return ["The place does not explain this: sources in the same places at other times give no such change."]
    is_ruled_out = detected["group"].map(lambda group: _keeps_places(fit, group)).astype(bool)
    whose = threshold.whose(*detected["group"][is_ruled_out])
    ruled_out = [f"The place does not explain it{whose}."] if is_ruled_out.any() else []
    detected = detected[~is_ruled_out]
    if detected["p_place"].notna().all():
        return [*ruled_out, *(_against_decoys(fit, row) for row in detected.itertuples()), _DECOYS]
    if not threshold.is_distance:
        return [f"Place is untested: {threshold.column} may be high just where animals would behave so anyway."]
    if fit.surroundings and fit.findings.tests.empty:
        return ["Place is untested, as no test was run: the ground itself may differ."]
    if fit.surroundings:
        return ["Place is untested, as the sources were not re-timed or moved: the ground itself may differ."]
    return [
        "Place is untested: animals may behave so on that ground with no source there. To test it, fit a table from "
        "thmm.prepare, or give the sources with sources=."
    ]


def _against_decoys(fit: FittedModel, row: Any) -> str:
    differs, evidence = f"Behaviour differs near the source{_where(fit, row)}", f"p_place = {row.p_place:.2g}"
    if row.p_place <= fit.settings.detection.alpha:
        return f"{differs}, and more than at decoy sites ({evidence})."
    return f"{differs}, but as much at other places ({evidence}), so the data cannot blame the source."


def _range(fit: FittedModel) -> list[str]:
    threshold, sentences = fit.scale.threshold, []
    for row, ends in zip(fit.thresholds.itertuples(), fit.threshold_intervals, strict=True):
        if row.detected:
            estimate, lower, upper = distinct_numbers(row.estimate, *ends)
            interval = "" if np.isnan(ends).any() else f" ({confidence_interval(lower, upper)})"
            sentences.append(
                f"{capitalised(fit.gate.claim)} {threshold.phrase(estimate)}{interval}{_where(fit, row)}. "
                f"This rests on {counted(row.rows_exposed, 'exposed time step')} in "
                f"{counted(row.tracks_exposed, 'track')}."
            )
            sentences += fit.findings_of(row.group)
    untestable = _untestable(fit)
    estimates = [threshold.phrase(number(row.estimate)) + _where(fit, row) for row in untestable.itertuples()]
    untested = [f"The best estimate is a change {joined(estimates)}, but it is untested."] if estimates else []
    if fit.is_detected:
        return [*sentences, *fit.response_findings(), *untested]
    rows = fit.thresholds.dropna(subset=["estimate"]).drop(untestable.index).itertuples()
    candidates = [threshold.phrase(number(row.estimate)) + _where(fit, row) for row in rows]
    best = [f"The best candidate was a change {joined(candidates)}, but any data give one."] if candidates else []
    return [*(untested or ["None can be given."]), *best]


def _changes(fit: FittedModel) -> list[str]:
    return [
        *changes.largest_change(fit),
        *changes.changed_emissions(fit),
        *flight(fit),
        *changes.what_the_states_are(fit),
    ]


def _next_steps(fit: FittedModel) -> Iterator[str]:
    """The most pressing come first."""
    if fit.findings.tests.empty:
        yield "Fit again with test='lr' before you quote any of this."
    if _only_the_joint_test_rejects(fit):
        yield "Try a fit without `by`, which pools the groups."
    if len(_untestable(fit)):
        yield "Do not report an untestable design as showing no response. It needs a longer record, or more trials."
    p_place = fit.thresholds["p_place"][fit.thresholds["detected"]]
    if (p_place > fit.settings.detection.alpha).any() and not _rules_out_place(fit):
        yield "Do not quote this as the source's effect. Data from times when it was absent or off could settle that."
    if warnings := main_warnings(fit):
        yield f"Deal with the {'warnings' if warnings[1:] else 'warning'} below."
    if any(warning.startswith(UNEVEN_TRANSITIONS) for warning in fit.findings.warnings):
        yield "See whether the answer holds once the model allows more for animal, season and hour; the checks say how."
    if not fit.is_detected:
        yield "Find how large a response these data could have missed, with a power analysis (thmm study)."
        return
    if not fit.state_names:
        yield "Name the behaviours, with name_states()."
    if fit.bootstrap_limits is None:
        yield "See whether the answer rests on a few animals, with bootstrap()."
    if costs.is_estimated(fit):
        yield "Quote the threshold and the cost with their confidence intervals."
    else:
        yield "Quote the threshold with its confidence interval."
