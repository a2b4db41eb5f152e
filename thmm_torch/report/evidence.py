"""What the tests show, in words: whether there is a response, and whether the place could explain it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.data.plain_names import holds_vessel_types
from thmm_torch.inference.nulls.base import NULLS
from thmm_torch.report import words
from thmm_torch.report.ranges import untestable
from thmm_torch.wording import capitalised, joined

_DECOYS = "Decoy sites are copies of the source, put elsewhere on the animals' ground."


def response(fit: FittedModel) -> Iterator[str]:
    """Say for every group whether behaviour changes."""
    table = fit.thresholds
    if fit.is_detected:
        claim = f"behaviour changes {_where_it_changes(fit, table[table['detected']])}"
        if fit.findings.tests.empty:
            yield f"By the fit, {claim}, but this was not tested."
        else:
            yield f"Yes: {claim}." if rules_out_place(fit) else f"{capitalised(claim)}."
    elif only_the_joint_test_rejects(fit):
        yield (
            f"The data show some threshold (p = {fit.findings.tests['p_value'].iloc[0]:.2g} over all groups), but no "
            "one group can be shown to have it."
        )
    untested = untestable(fit)
    if len(untested):
        where = words.whose(fit, *untested["group"])
        yield f"This cannot be tested{where}: the data allow too few independent comparisons."
    undetected = table[~table["detected"] & table["estimate"].notna()].drop(untested.index)
    if len(undetected):
        where = " or".join(words.whose(fit, row.group) + _p_value(row) for row in undetected.itertuples())
        yield f"No response was detected{where}, which does not show that there is none."
    for row in table[table["estimate"].isna()].itertuples():
        reason = ": the animals were too seldom exposed" if row.note.startswith("too few") else ""
        yield f"No threshold was found{words.whose(fit, row.group)}{reason}."


def _p_value(row: Any) -> str:
    return "" if np.isnan(row.p_value) else f" (p = {row.p_value:.2g})"


def _where_it_changes(fit: FittedModel, detected: pd.DataFrame) -> str:
    threshold = fit.scale.threshold
    rows = list(detected.itertuples())
    phrases = [words.whose(fit, row.group) for row in rows]
    are_sources = fit.zones or (threshold.is_distance and holds_vessel_types(threshold.by or ""))
    if are_sources and all(phrase.startswith(" for ") for phrase in phrases):
        names = [phrase.removeprefix(" for ") + _p_value(row) for phrase, row in zip(phrases, rows, strict=True)]
        return f"near {joined(names)}"
    near = "near the source" if threshold.is_distance else f"at high values of {words.name(fit, threshold.column)}"
    parts = [(phrase + _p_value(row)).strip() for phrase, row in zip(phrases, rows, strict=True)]
    return f"{near} {joined(parts)}".rstrip()


def only_the_joint_test_rejects(fit: FittedModel) -> bool:
    p_values = fit.findings.tests["p_value"]
    is_trusted = fit.thresholds["p_value"].notna().any()
    has_joint_test = len(p_values) > 1 and not fit.zones
    return not fit.is_detected and is_trusted and has_joint_test and p_values.iloc[0] <= fit.settings.detection.alpha


def rules_out_place(fit: FittedModel) -> bool:
    """Tell whether the test of every detected group, or with none of every group, kept the sources in their places."""
    table = fit.thresholds
    return all(_keeps_places(fit, group) for group in table["group"][table["detected"] | (not fit.is_detected)])


def _keeps_places(fit: FittedModel, group: str) -> bool:
    null = fit.null_of(group)
    return null is not None and NULLS[null].rules_out_place


def place(fit: FittedModel) -> list[str]:
    """Say whether animals might behave so on that ground with no source there."""
    if rules_out_place(fit):
        return ["The place does not explain this: sources in the same places at other times give no such change."]
    detected = fit.thresholds[fit.thresholds["detected"]]
    is_ruled_out = detected["group"].map(lambda group: _keeps_places(fit, group)).astype(bool)
    sentences = []
    if is_ruled_out.any():
        sentences.append(f"The place does not explain it{words.whose(fit, *detected['group'][is_ruled_out])}.")
    rest = detected[~is_ruled_out]
    if rest["p_place"].notna().all():
        return [*sentences, *(_against_decoys(fit, row) for row in rest.itertuples()), _DECOYS]
    whose = words.whose(fit, *rest["group"]) if sentences else ""
    return [*sentences, f"Place is untested{whose}{_why_untested(fit)}."]


def _why_untested(fit: FittedModel) -> str:
    threshold = fit.scale.threshold
    if not threshold.is_distance:
        return f": {words.name(fit, threshold.column)} may be high just where animals would behave so anyway"
    if not fit.surroundings:
        return ": animals may behave so on that ground with no source there"
    reason = "no test was run" if fit.findings.tests.empty else "the sources were not re-timed or moved"
    return f", as {reason}: the ground itself may differ"


def _against_decoys(fit: FittedModel, row: Any) -> str:
    differs = f"Behaviour differs near the source{words.whose(fit, row.group)}"
    if row.p_place <= fit.settings.detection.alpha:
        return f"{differs}, and more than at decoy sites (p = {row.p_place:.2g})."
    return f"{differs}, but as much at other places (p = {row.p_place:.2g}), so the data cannot blame the source."
