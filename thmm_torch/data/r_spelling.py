"""Formulas as R users write them: what has a spelling in Python, and what has to be written in another way."""

import re

from thmm_torch.errors import InputError

_QUOTED = r""""[^"]*"|'[^']*'|`[^`]+`"""
_FUNCTIONS = {"pmin": "minimum", "pmax": "maximum", "as.numeric": "as_number", "as.integer": "as_whole_number"}
_FUNCTIONS |= dict.fromkeys(["factor", "as.factor", "ordered", "as.ordered"], "C")
_CONSTANTS = {"TRUE": "True", "FALSE": "False"}
_SPELLING = re.compile(
    rf"{_QUOTED}|(?P<power>\^)|(?P<order>,\s*ordered\s*=\s*(?:TRUE|FALSE|T|F)(?=\s*\)))|(?<![\w.])(?:"
    rf"(?P<function>{'|'.join(map(re.escape, _FUNCTIONS))})\(|(?P<constant>TRUE|FALSE)(?=\s*[,)])|(?P<whole>\d+)L\b)"
)


def in_pythons_spelling(formula: str) -> str:
    """Respell `x^2`, `2L`, TRUE, `factor(x)` and the like. Quoted text and names in backticks stay as they are."""
    return _SPELLING.sub(_respelled, formula)


def _respelled(match: re.Match[str]) -> str:
    if match["function"]:
        return f"{_FUNCTIONS[match['function']]}("
    if match["constant"]:
        return _CONSTANTS[match["constant"]]
    if match["order"]:  # outside s(), the order of levels changes only their contrasts
        return ""
    return "**" if match["power"] else match["whole"] or match[0]


def refuse_other_packages_forms(formula: str) -> None:
    """Refuse what lme4 or mgcv would take and this does not, with the form to write instead.

    Call it before the formula's columns are looked for, since a missing column would then take the blame.
    """
    code = re.sub(_QUOTED, "name", formula)
    if re.match(r"\s*[\w.]+\s*~", code):
        raise InputError(f"The formula {formula!r} must have one side only, as in '~ a + b'.")
    if re.search(r"(?:^|[~+])\s*\([^()]*\|", code):
        raise InputError(
            f"The formula {formula!r} has a random effect as lme4 writes it. Use {_as_mgcv(formula)}, as in mgcv."
        )
    if re.search(r"(?<![\w.])t[ei2]\(", code):
        raise InputError(
            f"The formula {formula!r} has a smooth of several covariates. Add a smooth of each, or use s(x, by=z)."
        )


def _as_mgcv(formula: str) -> str:
    """Write the first of lme4's random effects as independent ones."""
    match = re.search(r"\(([^()|]*)\|+([^()]*)\)", formula)
    terms = [term.strip() for term in match[1].split("+")] if match else []
    group = match[2].strip() if match else "animal"
    slopes = [f"{group}, {term}" for term in terms if term not in ("0", "1", "-1")]
    effects = slopes if {"0", "-1"} & set(terms) else [group, *slopes]
    return " + ".join(f's({effect}, bs="re")' for effect in effects)
