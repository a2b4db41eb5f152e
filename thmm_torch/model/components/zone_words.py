"""What a zone's estimates say, in plain words."""

import re
from collections.abc import Iterator

import numpy as np

from thmm_torch.data.radius import APPROACHING, RadiusFormula
from thmm_torch.reading.names import name_key
from thmm_torch.wording import confidence_interval, joined, number

Estimate = tuple[float, float, float]  # with its limits
_SPEEDS = {"sog", "speed", "speedknots", "speedoverground"}
_LOG_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}


def plain_name(column: str) -> str:
    return "speed" if name_key(column) in _SPEEDS else column


def typical_source(formula: RadiusFormula) -> str:
    """Describe the source whose radius is reported, as in "speed 12 and length 180"."""
    parts = []
    for name, value in formula.typical.items():
        if name == APPROACHING:
            parts.append("heading towards the animal")
        else:
            parts.append(f"{plain_name(name)} {value:.3g}" if formula.is_number(name) else f"{name} {value}")
    return joined(parts)


def about_a_term(formula: RadiusFormula, term: str, slope: Estimate) -> str:
    """Say what a term does to the range, given its slope in the log radius."""
    change, size = _change(formula, term)
    estimate, lower, upper = (number(factor, 2) for factor in np.exp(np.array(slope) * size))
    return f"{change} gives {estimate} times the range ({confidence_interval(lower, upper)})."


def _change(formula: RadiusFormula, term: str) -> tuple[str, float]:
    """Name a change that a reader can picture, and give its size in the term."""
    if (logged := re.fullmatch(r"(log|log2|log10)\((.+)\)", term)) and logged[2] in formula.typical:
        return f"Twice the {plain_name(logged[2])}", np.log(2) / np.log(_LOG_BASES[logged[1]])
    if term == APPROACHING:
        return "Heading towards the animal, and not away,", 1.0
    if (level := re.fullmatch(r"(?:C\()?([^()\[]+)\)?\[T\.(.+)\]", term)) and level[1] in formula.typical:
        return f"A {level[1]} of {level[2]}, in place of {formula.levels[level[1]][0]},", 1.0
    size = float(f"{formula.design.sd[formula.names.index(term)]:.1g}")
    return f"A rise of {size:g} in {plain_name(term)}", size


def about_the_delay(kappa: Estimate, has_lower: bool, has_upper: bool, unit: str) -> Iterator[str]:
    """The time to respond trades against the strength of the response, so often only one of its limits is known."""
    estimate, lower, upper = (number(value, 2) for value in kappa)
    if has_lower and has_upper:
        yield f"Within it, they take about {estimate} {unit} to respond ({confidence_interval(lower, upper)})."
    elif has_upper:
        yield f"Within it, they respond in {upper} {unit} or less, and perhaps at once."
    elif has_lower:
        yield f"Within it, they take {lower} {unit} or more to respond."
    else:
        yield "The data do not show how soon they respond within it."
