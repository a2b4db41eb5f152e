"""The page's blocks that hold only text. One that may have nothing to say is a list, which is then empty."""

from collections.abc import Iterable

import pandas as pd

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.reading.ordering import row_times
from thmm_torch.report import cautions, methods, summary, words
from thmm_torch.report import changes as regime_changes
from thmm_torch.report.blocks import Block
from thmm_torch.report.next_steps import next_steps
from thmm_torch.report.reproduction import fit_call
from thmm_torch.wording import counted, duration

_SOURCE = "A source is whatever may disturb the animals, such as a ship or a road."


def _listed(title: str, sentences: Iterable[str], caption: str = "") -> list[Block]:
    sentences = list(sentences)
    return [Block(title, caption, sentences)] if sentences else []


def subtitle(fit: FittedModel) -> str:
    """Say what data the answers rest on."""
    timeline = fit.rows.timeline
    text = f"From {words.animals(fit, len(timeline.names))}, in {counted(fit.row_count, 'time step')}"
    if timeline.step_seconds and (times := row_times(fit.rows.table, fit.rows.order)):
        ends = (pd.Timestamp(int(time)) for time in (times[0].min(), times[0].max()))
        dates = dict.fromkeys(f"{end.day} {end.month_name()} {end.year}" for end in ends)
        text += f" of {duration(timeline.step_seconds)}, {' to '.join(dates)}"
    has_sources = fit.settings.model.threshold and fit.scale.threshold.is_distance
    return f"{text}. {_SOURCE}" if has_sources else f"{text}."


def changes(fit: FittedModel) -> list[Block]:
    return _listed(regime_changes.title(fit), regime_changes.changes(fit))


def test(fit: FittedModel) -> list[Block]:
    paragraphs = methods.about_the_test(fit)
    return [Block("The test", prose=paragraphs)] if paragraphs else []


def steps(fit: FittedModel) -> list[Block]:
    return _listed("What next", next_steps(fit))


def main_warnings(fit: FittedModel) -> list[Block]:
    return _listed("Warnings", cautions.main_warnings(fit), "What lies behind the cautions, and the remedies.")


def lesser_warnings(fit: FittedModel) -> list[Block]:
    caption = "These bear on the model's other estimates more than on the answers at the top."
    return _listed("Checks of the model", cautions.lesser_warnings(fit), caption)


def methods_paragraph(fit: FittedModel) -> Block:
    return Block("How this was done", prose=[methods.paragraph(fit), *methods.references(fit)])


def overview(fit: FittedModel) -> Block:
    return Block("The fit", prose=[summary.overview(fit)])


def notes(fit: FittedModel) -> list[Block]:
    return _listed("Notes on the data", fit.findings.notes)


def settings(fit: FittedModel) -> Block:
    caption = "Run this beside the data. The same data, seed and versions give the same fit."
    return Block("Settings", caption, code=fit_call(fit))


def versions(fit: FittedModel) -> Block:
    run = fit.findings.run
    caption = f"The fit took {run['seconds']} s on {run['device']} ({run['kernel']}, {run['precision']})."
    return Block("Versions", caption, [", ".join(f"{name} {version}" for name, version in run["versions"].items())])
