"""Emission families, and how users name them."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from thmm_torch.errors import InputError
from thmm_torch.model.families.base import FAMILIES, Family
from thmm_torch.model.families.circular import VonMises, WrappedCauchy
from thmm_torch.model.families.continuous import Beta, Exponential, Gamma, LogNormal, Normal, Weibull
from thmm_torch.model.families.discrete import Bernoulli, Categorical, NegativeBinomial, Poisson
from thmm_torch.options import build, check_choice

__all__ = ["Bernoulli", "Beta", "Categorical", "Exponential", "Family", "Gamma", "LogNormal", "NegativeBinomial"]
__all__ += ["Normal", "Poisson", "VonMises", "Weibull", "WrappedCauchy", "as_family", "describe_family"]


def as_family(stream: str, given: Any) -> Family:
    """Take a Family, its name, or a mapping with the key "family" and its options."""
    if isinstance(given, Family):
        return given
    if not isinstance(given, str | Mapping):
        raise InputError(f"streams.{stream} is {given!r}; give a family's name such as 'gamma', or thmm.Gamma().")
    options = {"family": given} if isinstance(given, str) else dict(given)
    name = options.pop("family", None)
    try:
        check_choice(f"The family of streams.{stream}", name, list(FAMILIES))
    except InputError as error:
        own = "For a family of your own, first import its module: with a command, add imports=that_module."
        raise InputError(f"{error} {own}") from None
    return build(FAMILIES[str(name)], f"streams.{stream}", options)


def describe_family(family: Family) -> dict[str, Any]:
    """The mapping that `as_family` reads."""
    return {"family": family.name, **asdict(family)}
