"""How far a response reaches: one range as a sentence, and several as a table."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.analysis.animal_counts import animals_exposed, what_is_counted
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.source_kinds import Kind
from thmm_torch.analysis.tables import NOT_TESTABLE
from thmm_torch.report import words, zone_words
from thmm_torch.report.blocks import MISSING, Cells
from thmm_torch.wording import Estimate, capitalised, joined


class Ranges(NamedTuple):
    sentences: list[str]
    cells: Cells | None
    details: list[str]  # paragraphs that follow the table


def untestable(fit: FittedModel) -> pd.DataFrame:
    """Return the groups that have an estimate, but no test that could decide."""
    return fit.thresholds[(fit.thresholds["answer"] == NOT_TESTABLE) & fit.thresholds["estimate"].notna()]


def ranges(fit: FittedModel) -> Ranges:
    """Give each detected range, with what else was found of the response."""
    if not fit.is_detected:
        return Ranges(_candidates(fit), None, [])
    detected = np.flatnonzero(fit.thresholds["detected"]).tolist()
    further = [*fit.response_findings(), *_untested(fit), *_other_ranges(fit)]
    if len(detected) == 1 and not (fit.zones and zone_words.kinds(fit, detected[0])):
        return Ranges([*_one_range(fit, detected[0]), *further], None, [])
    details = [_about_a_zone(fit, zone) for zone in detected] if fit.zones else []
    threshold = fit.scale.threshold
    lead = f"{capitalised(fit.gate.claim)} {'within these ranges' if threshold.is_distance else 'above these levels'}."
    return Ranges([lead], _table(fit), [*details, *filter(None, [" ".join(further)])])


def _one_range(fit: FittedModel, group: int) -> Iterator[str]:
    row = fit.thresholds.iloc[group]
    place = words.within(fit, row["estimate"], *fit.threshold_intervals[group])
    yield f"{capitalised(fit.gate.claim)} {place}{words.whose(fit, row['group'])}."
    if fit.zones and (typical := _typical(fit, group)):
        yield f"That is for a typical source ({typical})."
    exposed = words.animals(fit, animals_exposed(fit.problem, fit.final)[group])
    yield f"This rests on {exposed} that {'came so close' if fit.scale.threshold.is_distance else 'met such levels'}."
    if fit.zones:
        yield from zone_words.findings(fit, group)


def _typical(fit: FittedModel, zone: int) -> str:
    formula = fit.zones[zone].formula
    return zone_words.describe_source(fit, formula, formula.typical)


def _about_a_zone(fit: FittedModel, zone: int) -> str:
    text = " ".join(zone_words.findings(fit, zone))
    name = capitalised(words.zone_name(fit, fit.scale.groups[zone]))
    return f"{name}: {text[0].lower()}{text[1:]}" if len(fit.zones) > 1 else text


def _table(fit: FittedModel) -> Cells:
    """Give a row to each group or zone. A zone with kinds of source only heads their rows."""
    counts = animals_exposed(fit.problem, fit.final)
    rows = []
    nested: list[int] = []
    for group, row in enumerate(fit.thresholds.itertuples()):
        name = capitalised(words.group_name(fit, row.group) or "all sources")
        if not row.detected:
            rows.append([name, row.answer, MISSING, MISSING])
            continue
        figures = _figures(fit, (row.estimate, *fit.threshold_intervals[group]))
        typical = _typical(fit, group) if fit.zones else ""
        kinds = [_row_of_a_kind(fit, group, kind) for kind in zone_words.kinds(fit, group)] if fit.zones else []
        if kinds:
            # The typical source comes last, since it may be a small boat that does no harm.
            if all(kind[1:3] != figures for kind in kinds):
                kinds.append([f"Typical of all ({typical})", *figures, ""])
            figures = ["", ""]
        elif typical:
            name += f", typical ({typical})"
        rows.append([name, *figures, f"{counts[group]:,}"])
        nested += range(len(rows), len(rows) + len(kinds))
        rows += kinds
    quantity = "Range" if fit.scale.threshold.is_distance else "Level"
    exposed = f"{capitalised(what_is_counted(fit.rows.timeline))}s exposed"
    header = ["Source" if fit.zones else "Group", quantity, "95% confidence interval", exposed]
    return Cells(header, rows, [False, True, True, True], frozenset(nested))


def _row_of_a_kind(fit: FittedModel, zone: int, kind: Kind) -> list[str]:
    covariates = {column: value for column, value in kind.typical.items() if column != kind.attribute}
    described = zone_words.describe_source(fit, fit.zones[zone].formula, covariates)
    name = capitalised(zone_words.kind_name(fit, kind))
    return [f"{name} ({described})" if described else name, *_figures(fit, kind.radius), ""]


def _figures(fit: FittedModel, threshold: Estimate) -> list[str]:
    """Write the cells of an estimate and of its interval."""
    unit = words.exposure_unit(fit)
    estimate, lower, upper = unit.numbers(*threshold)
    return [f"{estimate} {unit.name}".rstrip(), MISSING if np.isnan(threshold).any() else f"{lower} to {upper}"]


def _places(fit: FittedModel, rows: pd.DataFrame) -> str:
    return joined([words.within(fit, row.estimate) + words.whose(fit, row.group) for row in rows.itertuples()])


def _untested(fit: FittedModel) -> list[str]:
    rows = untestable(fit)
    return [f"The best estimate is a change {_places(fit, rows)}, but it is untested."] if len(rows) else []


def _candidates(fit: FittedModel) -> list[str]:
    """Say what stands in for a range when none was detected."""
    rows = fit.thresholds.dropna(subset=["estimate"]).drop(untestable(fit).index)
    best = [f"The best candidate was a change {_places(fit, rows)}, but any data give one."] if len(rows) else []
    return [*(_untested(fit) or ["None can be given."]), *best]


def _other_ranges(fit: FittedModel) -> Iterator[str]:
    """Give the ranges of any better kind of response. They were saved as text, before the user gave labels."""
    whose = {fit.scale.threshold.whose(group): words.whose(fit, group) for group in fit.scale.groups}
    for sentence in fit.findings.other_ranges:
        text = sentence
        for saved, labelled in whose.items():
            for after in (",", " and ", "."):
                text = text.replace(f"){saved}{after}", f"){labelled}{after}")
        yield text
