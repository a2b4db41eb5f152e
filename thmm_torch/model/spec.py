"""The model that a user asks for, before it has seen any data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from thmm_torch.combinations import in_use, refuse_conflicts
from thmm_torch.data.smooth_syntax import separate
from thmm_torch.data.threshold import Threshold
from thmm_torch.data.zone import as_threshold
from thmm_torch.errors import InputError
from thmm_torch.model.families import Family, as_family, describe_family
from thmm_torch.options import check_choice, check_integer

MOST_STATES = 8
_MOST_MIXTURES = 8


@dataclass(frozen=True)
class ModelSpec:
    """The model's options, which `thmm_torch.fit` explains. The streams and the threshold may be plain mappings."""

    streams: Mapping[str, Family]
    states: int = 3
    transitions: str = "~ 1"
    threshold: Threshold | None = None
    slopes: str = "shared"
    initial: str = "shared"
    known_states: str | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)
    forbidden: Sequence[str] = ()
    mixtures: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.streams, Mapping) or not self.streams:
            raise InputError("streams must map columns to families, such as {'step': 'gamma', 'angle': 'vonmises'}.")
        if not isinstance(self.fixed or {}, Mapping):
            raise InputError("fixed must map parameters to values, such as {'step.mean.1': 0.5}.")
        tidied = {
            "streams": {str(name): as_family(name, family) for name, family in self.streams.items()},
            "states": check_integer("states", self.states, 1, MOST_STATES),
            "mixtures": check_integer("mixtures", self.mixtures, 1, _MOST_MIXTURES),
            "transitions": self.transitions or "~ 1",
            "threshold": None if self.threshold is None else as_threshold(self.threshold),
            "fixed": dict(self.fixed or {}),
            "forbidden": [self.forbidden] if isinstance(self.forbidden, str) else list(self.forbidden or ()),
        }
        for name, value in tidied.items():
            object.__setattr__(self, name, value)
        check_choice("slopes", self.slopes, ("shared", "regime"))
        check_choice("initial", self.initial, ("shared", "regime", "stationary"))
        if self.threshold and self.threshold.affects_transitions and len(self.moves) == 0:
            raise InputError(
                "A threshold changes how states follow each other, so it needs 2 or more connected states."
            )
        if self.mixtures > 1 and not self.moves:
            raise InputError("mixtures differ in their transitions, so they need 2 or more connected states.")
        refuse_conflicts(self.chosen)

    @property
    def chosen(self) -> dict[str, str]:
        """The options that `combinations` has rules for."""
        smooths = separate(self.transitions)[1]
        has_regimes = self.threshold is not None
        return (self.threshold.extensions() if self.threshold else {}) | in_use(
            mixtures=self.mixtures > 1 and "mixtures",
            smooth=smooths and smooths[0].label,
            regime_slopes=has_regimes and self.slopes == "regime" and "slopes='regime'",
            regime_initial=has_regimes and self.initial == "regime" and "initial='regime'",
        )

    @property
    def formulas(self) -> list[str]:
        return [self.transitions, *(text for family in self.streams.values() for text in family.formulas.values())]

    @property
    def moves(self) -> list[tuple[int, int]]:
        """The allowed changes of state, from 0, row by row."""
        forbidden = {self._move(text) for text in self.forbidden}
        states = range(self.states)
        return [(i, j) for i in states for j in states if i != j and (i, j) not in forbidden]

    @property
    def labels_are_pinned(self) -> bool:
        """Whether the user has given state numbers a meaning, so that they may not be reordered."""
        return bool(self.known_states or self.fixed or self.forbidden)

    def _move(self, text: str) -> tuple[int, int]:
        match = re.fullmatch(r"\s*(\d)\s*-?>\s*(\d)\s*", str(text))
        i = int(match[1]) if match else 0
        j = int(match[2]) if match else 0
        if i == j or not (1 <= i <= self.states and 1 <= j <= self.states):
            raise InputError(f"forbidden holds {text!r}; write two different states from 1 to {self.states}, as '1>2'.")
        return i - 1, j - 1

    def to_plain(self) -> dict[str, Any]:
        """Describe it in lists, mappings, numbers and text, from which `ModelSpec(**plain)` gives it again."""
        return {item.name: getattr(self, item.name) for item in fields(self)} | {
            "streams": {name: describe_family(family) for name, family in self.streams.items()},
            "threshold": self.threshold and self.threshold.to_plain(),
        }
