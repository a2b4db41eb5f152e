"""Checks on the values of options, with errors that say what would do."""

import difflib
import math
import os
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import MISSING, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

from thmm_torch.errors import InputError

T = TypeVar("T")


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the closest known name; empty if none is close."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} is {value!r}.{did_you_mean(str(value), list(choices))} Use one of {listed}.")


def check_keys(name: str, given: Iterable[object], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            hint = did_you_mean(key, known)
            raise InputError(f"{name} has no option {key!r}.{hint} Its options are {', '.join(known)}.")


def check_flag(name: str, value: object) -> None:
    """Refuse all but true and false, since text such as "no" would count as true."""
    if not isinstance(value, Hashable) or value not in (True, False):
        raise InputError(f"{name} is {value!r}; give true or false.")


def check_path(name: str, value: object, endings: tuple[str, ...] = ()) -> Path:
    """Check a path and expand its ~. `endings` keeps a file from being written under another format's name."""
    if not isinstance(value, str | os.PathLike) or value == "":
        raise InputError(f"{name} is {value!r}; give a path, as text.")
    path = Path(os.path.expanduser(value))  # noqa: PTH111  Path.expanduser fails on a name such as ~$tags.xlsx
    if endings and not path.name.lower().endswith(endings):
        raise InputError(f"{name} is {str(path)!r}; give a name that ends in {' or '.join(endings)}.")
    return path


def check_integer(name: str, value: Any, lowest: int, highest: float = math.inf) -> int:
    """Check a whole number within limits, and return it as an int. 2.0 is accepted, since R's 2 is a double."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or not lowest <= int(value) <= highest:
        wanted = f"from {lowest} to {highest}" if highest < math.inf else f"of {lowest} or more"
        raise InputError(f"{name} is {value!r}; give a whole number {wanted}.")
    return int(value)


def settle_integer(settings: object, name: str, lowest: int, highest: float = math.inf) -> None:
    """Check a frozen dataclass's field, whose name ends `name`, and store it as an int."""
    field = name.rpartition(".")[2]
    object.__setattr__(settings, field, check_integer(name, getattr(settings, field), lowest, highest))


def listed(value: Any) -> Any:
    """A lone number or text as a list of one, since R does not tell the two apart."""
    return [value] if isinstance(value, Real | str) else value


def check_number(
    name: str, value: Any, lowest: float = -math.inf, highest: float = math.inf, *, ends: bool = False
) -> float:
    """Check a finite number between limits, and return it as a float. `ends` allows the limits themselves."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not (lowest <= value <= highest if ends else lowest < value < highest):
        above = f" {'of at least' if ends else 'above'} {lowest:g}" if lowest > -math.inf else ""
        below = f" and {'at most' if ends else 'below'} {highest:g}" if highest < math.inf else ""
        raise InputError(f"{name} is {value!r}; give a number{above}{below}.")
    return float(value)


def build(kind: type[T], name: str, values: Any) -> T:
    """Build a dataclass from a mapping of its fields, as YAML and saved fits hold it."""
    if isinstance(values, kind):
        return values
    known = {field.name: field for field in fields(kind)}  # type: ignore[arg-type]
    if not isinstance(values, Mapping):
        raise InputError(f"{name} is {values!r}; give a {kind.__name__} or a mapping with keys {', '.join(known)}.")
    check_keys(name, values, known)
    for key, field in known.items():
        if key not in values and field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f"{name} needs a value for {key!r}.")
    return kind(**values)
