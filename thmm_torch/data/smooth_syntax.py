"""The `s(...)` terms of a formula, in mgcv's spelling. They are only cut out as text here: nothing is evaluated."""

import re
from typing import NamedTuple

from thmm_torch.errors import InputError
from thmm_torch.options import check_choice, check_integer, check_keys, check_number

# Quoted text and names in backticks are one token each, so what they hold is no syntax.
_TOKEN = re.compile(r"""\"[^"]*"|'[^']*'|`[^`]*`|(?<![\w.])s\s*\(|.""", re.DOTALL)
_NATURAL_PERIODS = {"hour": 24.0, "day_of_year": 365.25}
_USUAL_KNOTS = 10  # as in mgcv
_MOST_KNOTS = 40
_FEWEST_KNOTS = {"tp": 3, "cr": 3, "cc": 4, "re": 3}  # by mgcv's bs
_FACTOR = re.compile(r"(?:as\.)?(factor|ordered|C)\(\s*(`[^`]+`|[\w.]+)\s*(,\s*ordered\s*=\s*(?:TRUE|True|T)\s*)?\)")


class SmoothCall(NamedTuple):
    label: str
    arguments: list[str]
    kind: str  # mgcv's bs
    k: int
    by: str | None
    period: float | None

    @property
    def full_label(self) -> str:
        return f"{self.label}:{self.by}" if self.by else self.label

    @property
    def fewest_knots(self) -> int:
        return _FEWEST_KNOTS[self.kind]


class Factor(NamedTuple):
    column: str
    is_stated: bool  # as by factor(), so that even numbers are labels
    is_ordered: bool


def as_factor(text: str) -> Factor:
    """Read an argument of s() as the name of a column, which factor() or ordered() may enclose."""
    if match := _FACTOR.fullmatch(text):
        return Factor(match[2].strip("`"), True, match[1] == "ordered" or bool(match[3]))
    return Factor(text.strip("`"), False, False)


def _split(text: str, separator: str) -> list[str]:
    """Split at each separator that is outside all brackets and quotes."""
    parts = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token.endswith("(") or token == "[") - (token in ")]")
        if token == separator and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _has_smooth(text: str) -> bool:
    return any(token.startswith("s") and token.endswith("(") for token in _TOKEN.findall(text))


def separate(formula: str) -> tuple[str, list[SmoothCall]]:
    """Split a formula into the formula without its smooths, and the smooths."""
    if not isinstance(formula, str) or not _has_smooth(formula):
        return formula, []
    terms = _split(formula.strip().removeprefix("~"), "+")
    others = [term for term in terms if not _has_smooth(term)]
    return "~ " + (" + ".join(others) or "1"), [_read(formula, term) for term in terms if _has_smooth(term)]


def _read(formula: str, term: str) -> SmoothCall:
    inside = re.fullmatch(r"s\s*\((.*)\)", term, re.DOTALL)
    # With the brackets balanced inside, the separator that follows is seen at the top level.
    if (
        not inside
        or _has_smooth(inside[1])
        or len(_split(inside[1] + "\0", "\0")) != 2
        or len(_split(term, ":")) + len(_split(term, "*")) + len(_split(term, "-")) > 3
    ):
        raise InputError(
            f"In the formula {formula!r}, each s() must be a term of its own, joined by +. To interact, use by=."
        )
    named = [re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", part, re.DOTALL) or part for part in _split(inside[1], ",")]
    arguments = [part for part in named if isinstance(part, str) and part]
    options = {part[1]: part[2] for part in named if not isinstance(part, str)}
    kind = options.get("bs", "tp").strip("\"'")
    check_choice(f"In {term}, bs", kind, _FEWEST_KNOTS)
    check_keys(term, options, {"re": ("bs", "by"), "cc": ("bs", "by", "k", "period")}.get(kind, ("bs", "by", "k")))
    if not 1 <= len(arguments) <= (2 if kind == "re" and "by" not in options else 1):
        raise InputError(
            f'{term} must be of one covariate. Add a smooth of each. A random slope is s(animal, x, bs="re").'
        )
    given = _number(options.get("k", "-1"))  # which is mgcv's default too
    k = _USUAL_KNOTS if given == -1 else check_integer(f"In {term}, k", given, _FEWEST_KNOTS[kind], _MOST_KNOTS)
    period = None
    if kind == "cc" and "(" in arguments[0]:
        period = _NATURAL_PERIODS.get(arguments[0].partition("(")[0].strip())
    if "period" in options:
        period = check_number(f"In {term}, period", _number(options["period"]), 0)
    by = None if options.get("by") == "NA" else options.get("by")
    return SmoothCall(f"s({','.join(arguments)})", arguments, kind, k, by, period)


def _number(text: str) -> float | str:
    try:
        return int(text.removesuffix("L")) if re.fullmatch(r"-?\d+L?", text) else float(text)
    except ValueError:
        return text
