"""The HTML page, and the short view that a notebook shows."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.errors import InputError
from thmm_torch.reading.writing import atomic_write
from thmm_torch.report import prose, summary, tables, words, zone_words
from thmm_torch.report.answers import answers
from thmm_torch.report.cautions import cautions, main_warnings


def notebook_html(fit: FittedModel) -> str:
    """Give the answers, the warnings and the states, without plots."""
    blocks = [*prose.changes(fit), tables.states(fit), *prose.lesser_warnings(fit), *prose.notes(fit)]
    blocks += [*prose.test(fit), prose.overview(fit)]
    if fit.bootstrap_limits is not None:
        blocks.insert(0, tables.bootstrap(fit))
    opening = {"answers": summary.analysts_answers(fit), "warnings": main_warnings(fit)}
    return _render(**opening, warnings_title="Warnings", blocks=blocks)


def write_page(fit: FittedModel, path: Path, title: str | None, labels: Any, plans: Any, animals: str) -> Path:
    """Write one file that needs no script and no network."""
    from thmm_torch.report.sections import sections  # a notebook's view need not wait for matplotlib

    if title is None:
        title = "Behaviour and disturbance" if fit.settings.model.threshold else "Behaviour"
    if not isinstance(title, str) or not title.strip():
        raise InputError(f"title is {title!r}; give a line of text, or leave it out.")
    if labels is not None:
        kinds = (kind for zone in range(len(fit.zones)) for kind in zone_words.kinds(fit, zone))
        fit = words.labelled(fit, labels, [name for kind in kinds for name in (kind.name, *kind.values)])
    page = _render(
        title=title,
        subtitle=prose.subtitle(fit),
        answers=answers(fit),
        warnings=cautions(fit),
        warnings_title="Cautions",
        sections=sections(fit, plans, animals),
    )
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return path


def _render(**parts: Any) -> str:
    return _template().render(parts).strip() + "\n"


@cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("thmm_torch", "report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template("page.html")
