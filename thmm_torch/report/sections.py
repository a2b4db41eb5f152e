"""Which blocks a fit's page has, and in what order. The reader's parts come first, and then the analyst's."""

from collections.abc import Iterator
from typing import Any

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.report import figures, prose, tables
from thmm_torch.report.blocks import Block, Section
from thmm_torch.report.forecasts import plan_blocks
from thmm_torch.report.plots.radius import panels_of


def sections(fit: FittedModel, plans: Any, animals: str) -> list[Section]:
    parts = {
        "At a glance": _at_a_glance(fit),
        "Threshold": _threshold(fit),
        "Cost": _cost(fit),
        "Plans": [] if plans is None else plan_blocks(fit, plans, animals),
        "Behaviour": _behaviour(fit),
        "Methods": [prose.methods_paragraph(fit)],
        "For the analyst": _for_the_analyst(fit),
        "Estimates": _estimates(fit),
        "Data and settings": [prose.overview(fit), *prose.notes(fit), prose.settings(fit), prose.versions(fit)],
    }
    every = [Section(title, list(blocks)) for title, blocks in parts.items()]
    return [section for section in every if section.blocks]


def _at_a_glance(fit: FittedModel) -> Iterator[Block]:
    yield figures.tracks(fit)
    if fit.thresholds["estimate"].notna().any():
        yield figures.encounters(fit)


def _threshold(fit: FittedModel) -> Iterator[Block]:
    if fit.settings.model.threshold is None:
        return
    if panels_of(fit):
        yield figures.radius(fit)
    elif fit.is_detected and not (fit.is_step or fit.zones):
        yield figures.dose_response(fit)
    yield figures.profile(fit)
    if fit.is_detected and fit.gate.latent:
        yield figures.animals(fit)
    if len(fit.findings.null_draws):
        yield figures.null_distribution(fit)
    if fit.bootstrap_limits is not None:
        yield figures.bootstrap(fit)


def _cost(fit: FittedModel) -> Iterator[Block]:
    if fit.is_detected and fit.settings.model.states > 1:
        yield tables.impact(fit)
        if len(fit.zones) > 1 and fit.scale.threshold.affects_transitions:
            yield tables.impact_by_zone(fit)
    if len(fit.findings.avoidance):
        yield figures.avoidance(fit)


def _behaviour(fit: FittedModel) -> Iterator[Block]:
    yield figures.densities(fit)
    if fit.settings.model.states > 1:
        yield figures.time_budget(fit)
        yield from figures.transitions(fit)
    yield from prose.changes(fit)
    if fit.smooth_terms:
        yield figures.smooths(fit)
    if fit.settings.model.mixtures > 1 or len(fit.findings.animal_effects):
        yield figures.differences(fit)


def _for_the_analyst(fit: FittedModel) -> Iterator[Block]:
    yield from prose.steps(fit)
    yield from prose.main_warnings(fit)
    yield from prose.lesser_warnings(fit)
    yield figures.residuals(fit)
    yield tables.check(fit)
    yield tables.optima(fit)


def _estimates(fit: FittedModel) -> Iterator[Block]:
    if fit.settings.model.threshold:
        yield tables.thresholds(fit)
    if len(fit.findings.response):
        yield tables.response(fit)
    if fit.is_detected and fit.gate.latent:
        yield tables.animals(fit)
    if fit.bootstrap_limits is not None:
        yield tables.bootstrap(fit)
    yield tables.states(fit)
    if fit.settings.model.states > 1:
        yield tables.transitions(fit)
    if len(fit.findings.smooths):
        yield tables.smooths(fit)
    if fit.settings.model.mixtures > 1:
        yield tables.mixtures(fit)
    if len(fit.coefficients):
        yield tables.coefficients(fit)
    if len(fit.findings.tests):
        yield tables.tests(fit)
    if figures.has_separate_decoys(fit):
        yield tables.place_tests(fit)
    if len(fit.findings.avoidance):
        yield tables.avoidance(fit)
