"""The HTML page, and the short view that a notebook shows."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from thmm_torch.reading.writing import atomic_write
from thmm_torch.report import summary, tables
from thmm_torch.report.blocks import Block, Section
from thmm_torch.report.reproduction import IN_MEMORY

if TYPE_CHECKING:
    from thmm_torch.result import Result


def notebook_html(result: "Result") -> str:
    """The finding, its warnings and the states, without plots."""
    blocks = [*_changes(result), tables.states(result), *_notes(result)]
    if result.bootstrap_limits is not None:
        blocks.insert(0, tables.bootstrap(result.bootstrap_limits))
    return _render(result, blocks=blocks)


def write_page(result: "Result", path: Path) -> Path:
    """One file that needs no script and no network."""
    kind = "Threshold hidden Markov model" if result.settings.model.threshold else "Hidden Markov model"
    title = kind if result.run["data"] == IN_MEMORY else f"{kind} of {result.run['data']}"
    page = _render(result, title=title, sections=_sections(result))
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return path


def _sections(result: "Result") -> list[Section]:
    from thmm_torch.report import figures  # a notebook's view need not wait for matplotlib

    has_moves = result.settings.model.states > 1
    threshold = [figures.profile(result), tables.thresholds(result)] if result.settings.model.threshold else []
    if result.bootstrap_limits is not None:
        threshold += [figures.bootstrap(result), tables.bootstrap(result.bootstrap_limits)]
    behaviour = [figures.densities(result), figures.tracks(result)]
    estimates = [tables.states(result)]
    if has_moves:
        behaviour += [figures.time_budget(result), *figures.transitions(result), *_changes(result)]
        estimates.append(tables.transitions(result))
    estimates += [tables.coefficients(result)] if len(result.coefficients) else []
    estimates += [tables.tests(result)] if len(result.tests) else []
    sections = [
        Section("Threshold", threshold),
        Section("Behaviour", behaviour),
        Section("Estimates", estimates),
        Section("Checks", [figures.residuals(result), tables.check(result), tables.optima(result)]),
        Section("Data and settings", [*_notes(result), tables.settings(result), tables.versions(result)]),
    ]
    return [section for section in sections if section.blocks]


def _changes(result: "Result") -> list[Block]:
    sentences = summary.changes(result)
    return [Block("From baseline to disturbed", sentences=sentences)] if sentences else []


def _notes(result: "Result") -> list[Block]:
    return [Block("Notes on the data", sentences=result.notes)] if result.notes else []


def _render(result: "Result", **parts: Any) -> str:
    opening = {"findings": summary.findings(result), "warnings": result.warnings, "overview": summary.overview(result)}
    return _template().render(opening | parts).strip() + "\n"


@cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("thmm_torch", "report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template("page.html")
