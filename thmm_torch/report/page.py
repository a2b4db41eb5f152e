"""The HTML page, and the short view that a notebook shows."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.reading.writing import atomic_write
from thmm_torch.report import answers, changes, methods, summary, tables
from thmm_torch.report.blocks import Block, Section
from thmm_torch.report.reproduction import IN_MEMORY

_SOURCE = "A source is whatever may disturb the animals, such as a ship or a road."


def notebook_html(fit: FittedModel) -> str:
    """Give the answers, the warnings and the states, without plots."""
    blocks = [*_changes(fit), tables.states(fit), *_lesser_warnings(fit), *_notes(fit), _overview(fit)]
    if fit.bootstrap_limits is not None:
        blocks.insert(0, tables.bootstrap(fit.bootstrap_limits))
    return _render(fit, blocks=blocks)


def write_page(fit: FittedModel, path: Path, plans: Any = None, animals: str = "auto") -> Path:
    """One file that needs no script and no network."""
    kind = "Behaviour and disturbance" if fit.settings.model.threshold else "Behaviour"
    title = kind if fit.findings.run["data"] == IN_MEMORY else f"{kind} in {fit.findings.run['data']}"
    has_sources = fit.settings.model.threshold and fit.scale.threshold.is_distance
    page = _render(fit, title=title, footnote=_SOURCE if has_sources else "", sections=_sections(fit, plans, animals))
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return path


def _sections(fit: FittedModel, plans: Any, animals: str) -> list[Section]:
    from thmm_torch.report import figures  # a notebook's view need not wait for matplotlib
    from thmm_torch.report.forecasts import plan_blocks
    from thmm_torch.report.plots.radius import panels_of

    has_moves = fit.settings.model.states > 1
    threshold = [figures.profile(fit), tables.thresholds(fit)] if fit.settings.model.threshold else []
    if panels_of(fit):
        threshold.insert(0, figures.radius(fit))
    elif fit.is_detected and not (fit.is_step or fit.zones):
        threshold.insert(0, figures.dose_response(fit))
    threshold += [tables.response(fit)] if len(fit.findings.response) else []
    if fit.is_detected and fit.gate.latent:
        threshold += [figures.animals(fit), tables.animals(fit)]
    threshold += [figures.null_distribution(fit)] if len(fit.findings.null_draws) else []
    if fit.bootstrap_limits is not None:
        threshold += [figures.bootstrap(fit), tables.bootstrap(fit.bootstrap_limits)]
    evidence = [figures.tracks(fit)]
    evidence += [figures.encounters(fit)] if fit.thresholds["estimate"].notna().any() else []
    cost = [tables.impact(fit)] if fit.is_detected and has_moves else []
    cost += [tables.impact_by_zone(fit)] if cost and len(fit.zones) > 1 else []
    cost += [figures.avoidance(fit), tables.avoidance(fit)] if len(fit.findings.avoidance) else []
    behaviour = [figures.densities(fit)]
    estimates = [tables.states(fit)]
    if has_moves:
        behaviour += [figures.time_budget(fit), *figures.transitions(fit)]
        estimates.append(tables.transitions(fit))
    behaviour += _changes(fit)
    behaviour += [figures.smooths(fit)] if fit.smooth_terms else []
    behaviour += (
        [figures.differences(fit)] if fit.settings.model.mixtures > 1 or len(fit.findings.animal_effects) else []
    )
    estimates += [tables.smooths(fit)] if len(fit.findings.smooths) else []
    estimates += [tables.mixtures(fit)] if fit.settings.model.mixtures > 1 else []
    estimates += [tables.coefficients(fit)] if len(fit.coefficients) else []
    estimates += [tables.tests(fit)] if len(fit.findings.tests) else []
    estimates += [tables.place_tests(fit)] if figures.has_separate_decoys(fit) else []
    sections = [
        Section("At a glance", evidence),
        Section("Threshold", threshold),
        Section("Cost", cost),
        Section("Plans", [] if plans is None else plan_blocks(fit, plans, animals)),
        Section("Behaviour", behaviour),
        Section("Estimates", estimates),
        Section("Checks", [*_lesser_warnings(fit), figures.residuals(fit), tables.check(fit), tables.optima(fit)]),
        Section("Methods", [_methods(fit)]),
        Section("Data and settings", [_overview(fit), *_notes(fit), tables.settings(fit), tables.versions(fit)]),
    ]
    return [section for section in sections if section.blocks]


def _changes(fit: FittedModel) -> list[Block]:
    sentences = changes.changes(fit)
    return [Block(changes.title(fit), sentences=sentences)] if sentences else []


def _lesser_warnings(fit: FittedModel) -> list[Block]:
    caption = "These bear on the model's other estimates more than on the answers at the top."
    sentences = answers.lesser_warnings(fit)
    return [Block("Checks of the model", caption, sentences)] if sentences else []


def _methods(fit: FittedModel) -> Block:
    caption = "Written from this fit's settings. Add how the tags and the exposure were recorded."
    return Block("A paragraph for your paper", caption, prose=[methods.paragraph(fit), *methods.references(fit)])


def _overview(fit: FittedModel) -> Block:
    return Block("The fit", prose=list(filter(None, [summary.overview(fit), fit.findings.comparison])))


def _notes(fit: FittedModel) -> list[Block]:
    return [Block("Notes on the data", sentences=fit.findings.notes)] if fit.findings.notes else []


def _render(fit: FittedModel, **parts: Any) -> str:
    opening = {"answers": answers.answers(fit), "warnings": answers.main_warnings(fit)}
    return _template().render(opening | parts).strip() + "\n"


@cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("thmm_torch", "report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template("page.html")
