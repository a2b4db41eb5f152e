"""What a zone's estimates say, in plain words."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from thmm_torch.analysis import source_kinds
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.data.radius import APPROACHING, RadiusFormula
from thmm_torch.model.components.lingering import about_the_duration
from thmm_torch.model.components.zone import TIME_TO_RESPOND, allows_any_delay, allows_no_delay, zone_gate
from thmm_torch.reading.names import name_key
from thmm_torch.report import words
from thmm_torch.wording import Unit, confidence_interval, distinct_numbers

_LOG_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}
_AIS_UNITS = {"sog": "knots", "speedoverground": "knots"} | dict.fromkeys(("length", "width", "draft", "draught"), "m")


def kinds(fit: FittedModel, zone: int) -> list[source_kinds.Kind]:
    """List the kinds of source that have a range of their own in a detected zone."""
    key = f"kinds of zone {zone}"
    if key not in fit.kept:
        fit.kept[key] = source_kinds.kinds_in(fit.setup, fit.findings, zone) if fit.findings.final.on[zone] else []
    return fit.kept[key]


def kind_name(fit: FittedModel, kind: source_kinds.Kind) -> str:
    labels = (fit.labels[name] for name in (kind.name, *kind.values) if name in fit.labels)
    return next(labels, words.kind_name(fit, kind.attribute, kind.name))


def covariate_unit(fit: FittedModel, covariate: str) -> Unit:
    """Give a covariate's unit. Sources that report a speed over ground are taken to follow AIS."""
    assert fit.surroundings is not None
    sources = fit.surroundings.scene.sources
    is_ais = sources.find_attribute("sog") or sources.find_attribute("speed over ground")
    usual = _AIS_UNITS.get(name_key(covariate), "") if is_ais else ""
    return Unit(words.unit(fit, covariate).name or usual)


def describe_source(fit: FittedModel, formula: RadiusFormula, covariates: Mapping[str, Any]) -> str:
    """Describe a source by its covariates, as in "12 knots, length 180 m"."""
    parts = []
    for name, value in covariates.items():
        if name == APPROACHING:
            parts.append("heading towards the animal")
        elif name in formula.levels:
            level = f"{value:.15g}" if formula.is_number(name) else value
            parts.append(f"{words.name(fit, name)} {words.kind_name(fit, name, level)}")
        elif formula.is_number(name):
            unit = covariate_unit(fit, name)
            amount = _amount(value, unit)
            parts.append(amount if unit.name == "knots" else f"{words.name(fit, name)} {amount}")
        else:
            parts.append(f"{words.name(fit, name)} {value}")
    return ", ".join(parts)


def _amount(value: float, unit: Unit) -> str:
    return f"{float(f'{value:.3g}'):g} {unit.name}".rstrip()


def findings(fit: FittedModel, zone: int) -> Iterator[str]:
    """Say how a detected zone's range varies, how soon animals respond in it, and for how long."""
    gate = zone_gate(fit.gate)
    found = fit.found
    yield from _about_the_terms(fit, zone)
    yield _about_the_delay(fit, zone)
    for name in gate.duration_blocks(zone):
        yield about_the_duration(found.estimates[name], found.step_seconds)


def _about_the_terms(fit: FittedModel, zone: int) -> Iterator[str]:
    formula = fit.zones[zone].formula
    has_other_terms = False
    for term, block in zip(formula.names, zone_gate(fit.gate).slope_blocks(zone), strict=True):
        if described := _change(fit, formula, term):
            change, size = described
            estimate, *ends = distinct_numbers(*np.exp(np.array(fit.found.estimates[block]) * size), digits=2)
            yield f"{change} gives {estimate} times the range ({confidence_interval(*ends)})."
        else:
            has_other_terms = True
    if has_other_terms:
        yield "The range was also allowed to vary in ways that no one figure sums up: see its plots."


def _change(fit: FittedModel, formula: RadiusFormula, term: str) -> tuple[str, float] | None:
    """Name a change that a reader can picture, and give its size in the term. A curve or an interaction has none."""
    if (logged := re.fullmatch(r"(log|log2|log10)\((.+)\)", term)) and logged[2] in formula.typical:
        column = logged[2]
        level = None
    elif (factor := re.fullmatch(r"(?:C\()?([^()\[]+)\)?\[T\.([^\]]+)\]", term)) and factor[1] in formula.levels:
        column = factor[1]
        level = factor[2]
    elif term in formula.typical:
        column = term
        level = None
    else:
        return None
    name = words.name(fit, column)
    others = (other for other in formula.names if other != term and (level is None or ":" in other))
    if any(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", other) for other in others):
        return None  # this term is then only a part of what the covariate does
    if level is not None:
        first = formula.levels[column][0]
        new, old = (words.kind_name(fit, column, value) for value in (level, first))
        return f"A change of {name} from {old} to {new}", 1.0
    if logged and column != term:
        return f"Twice the {name}", np.log(2) / np.log(_LOG_BASES[logged[1]])
    if term == APPROACHING:
        return "Heading towards the animal, and not away,", 1.0
    size = float(f"{formula.design.sd[formula.names.index(term)]:.1g}")
    return f"A rise of {_amount(size, covariate_unit(fit, column))} in {name}", size


def _about_the_delay(fit: FittedModel, zone: int) -> str:
    """Give the time to respond. It trades against the strength of the response, so often only one limit is known."""
    step_seconds = fit.found.step_seconds
    delay = fit.found.estimates[f"{fit.scale.groups[zone]}.{TIME_TO_RESPOND}"]
    estimate, lower, upper = delay
    has_lower = not allows_no_delay(delay, step_seconds)
    has_upper = not allows_any_delay(delay, step_seconds)
    if has_lower and has_upper:
        length = _unit_of_minutes(estimate, step_seconds).with_interval(*delay, digits=2)
        return f"Once in range, an animal responds after about {length}."
    if has_upper:
        length = _unit_of_minutes(upper, step_seconds).amount(upper, 2)
        return f"Once in range, an animal responds in {length} or less, and perhaps at once."
    if has_lower:
        length = _unit_of_minutes(lower, step_seconds).amount(lower, 2)
        return f"Once in range, an animal takes {length} or more to respond."
    return "The data do not show how soon an animal in range responds."


def _unit_of_minutes(size: float, step_seconds: float | None) -> Unit:
    """Choose the unit for a time that is reported in minutes, or in rows if the data have no clock."""
    if not step_seconds:
        return Unit("time steps")
    unit = Unit.of_time(60 * size)
    return Unit(unit.name, 60 * unit.factor)
