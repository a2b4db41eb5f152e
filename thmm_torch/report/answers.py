"""The questions of an assessment, answered in order and in plain words. They open the summary and the report."""

from collections.abc import Sequence
from typing import NamedTuple

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.report import changes, costs, evidence
from thmm_torch.report.blocks import Cells
from thmm_torch.report.flight import flight
from thmm_torch.report.ranges import ranges
from thmm_torch.wording import joined


class Answer(NamedTuple):
    """It names no column, option or function."""

    question: str
    text: str
    cells: Cells | None = None
    details: Sequence[str] = ()  # paragraphs that follow the table


def answers(fit: FittedModel) -> list[Answer]:
    """Answer the questions that arise for this fit."""
    if fit.settings.model.threshold is None:
        return [_time_spent(fit)]
    how_far = "At what range?" if fit.scale.threshold.is_distance else "At what level?"
    found = ranges(fit)
    total, *by_zone = costs.cost(fit, evidence.rules_out_place(fit))
    said = [
        Answer("Is there a response?", " ".join([*evidence.response(fit), *costs.displacement(fit)])),
        Answer("Could it be the place?", " ".join(evidence.place(fit) if fit.is_detected else [])),
        Answer(how_far, " ".join(found.sentences), found.cells, found.details),
        Answer("What changes?", " ".join(_changes(fit) if fit.is_detected else [])),
        Answer("What does it cost?", total, details=by_zone),
    ]
    return [answer for answer in said if answer.text]


def _time_spent(fit: FittedModel) -> Answer:
    shares = [f"{row.share:.0%} in {fit.state_labels[row.state - 1]}" for row in fit.time_budget().itertuples()]
    sentences = [f"This is a plain HMM, with no threshold. It puts the time {joined(shares)}."]
    return Answer("How is the time spent?", " ".join(sentences + changes.what_the_states_are(fit)))


def _changes(fit: FittedModel) -> list[str]:
    return [
        *changes.what_the_states_are(fit),
        *changes.largest_change(fit),
        *changes.changed_emissions(fit),
        *flight(fit),
    ]
