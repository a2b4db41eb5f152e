"""Where each parameter lies in a fit's flat vector.

The plain HMM's parameters come first, then the disturbed regime's, then log beta. So a plain fit is the head of a
threshold fit, and each disturbed parameter has a baseline twin.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from thmm_torch.data.formula import Design
from thmm_torch.errors import InputError
from thmm_torch.model.encoding import Encoding
from thmm_torch.options import check_choice, check_number

INTERCEPT = "intercept"


class Emission(NamedTuple):
    """One parameter of one stream, in all states."""

    stream: str
    parameter: str
    design: Design | None
    places: np.ndarray  # [1 + terms, N]


class Layout:
    def __init__(self, encoding: Encoding, with_threshold: bool) -> None:
        spec = encoding.spec
        self.encoding, self.states, self.moves = encoding, spec.states, spec.moves
        self.design = encoding.designs[spec.transitions]
        self.groups = encoding.scale.groups if encoding.scale and with_threshold else []
        self.names: list[str] = []
        self.emissions = [
            self._add_emission(stream, parameter, encoding.designs.get(family.formulas.get(parameter, "")))
            for stream, family in encoding.families.items()
            for parameter in family.parameters()
        ]
        moves = [f"{i + 1}>{j + 1}" for i, j in self.moves]
        estimated = [] if spec.initial == "stationary" else range(2, self.states + 1)
        intercepts = self._add([f"{move}.{INTERCEPT}" for move in moves])
        slopes = self._add([f"{move}.{term}" for term in self.design.names for move in moves])
        initial = self._add([f"initial.{state}" for state in estimated])
        self.plain_size = len(self.names)
        self.twins = np.zeros(0, dtype=np.int64)  # the baseline twin of each disturbed parameter
        # Each has a line for either regime, which is the same line where the regimes share it.
        self.intercepts = self._by_regime(intercepts, True)  # [R, moves]
        self.slopes = self._by_regime(slopes, spec.slopes == "regime")
        self.slopes = self.slopes.reshape(len(self.slopes), len(self.design.names), len(moves))  # [R, C, moves]
        self.initial = self._by_regime(initial, spec.initial == "regime")  # [R, N - 1 or 0]
        self.log_beta = self._add([f"log_beta.{group}" for group in self.groups])  # [G]
        self.size = len(self.names)
        self.held = self._held_values()  # [size], NaN where free

    def _add(self, names: Sequence[str]) -> np.ndarray:
        self.names += names
        return np.arange(len(self.names) - len(names), len(self.names))

    def _add_emission(self, stream: str, parameter: str, design: Design | None) -> Emission:
        design = design if design and design.names else None
        terms = ["", *(f".{term}" for term in (design.names if design else []))]
        names = [f"{stream}.{parameter}.{state + 1}{term}" for term in terms for state in range(self.states)]
        return Emission(stream, parameter, design, self._add(names).reshape(len(terms), self.states))

    def _by_regime(self, baseline: np.ndarray, separate: bool) -> np.ndarray:
        if not self.groups:
            return baseline[None]
        if not separate:
            return np.stack([baseline, baseline])
        self.twins = np.concatenate([self.twins, baseline])
        return np.stack([baseline, self._add([f"disturbed.{self.names[place]}" for place in baseline])])

    def to_user_units(self) -> tuple[np.ndarray, np.ndarray]:
        """`matrix @ theta + offset` gives coefficients for unscaled covariates, on the scale of their link."""
        matrix, offset = np.eye(self.size), np.zeros(self.size)

        def unscale(intercepts: np.ndarray, slopes: np.ndarray, design: Design) -> None:
            for places, centre, spread in zip(slopes, design.centre, design.spread, strict=True):
                matrix[places, places] = 1 / spread
                matrix[intercepts, places] = -centre / spread

        for intercepts, slopes in zip(self.intercepts, self.slopes, strict=True):
            unscale(intercepts, slopes, self.design)
        for emission in self.emissions:
            if emission.design:
                unscale(emission.places[0], emission.places[1:], emission.design)
            link = self.encoding.families[emission.stream].parameters()[emission.parameter]
            matrix[emission.places.ravel()] *= link.unit
            offset[emission.places[0]] = link.origin
        return matrix, offset

    def _held_values(self) -> np.ndarray:
        fixed = dict(self.encoding.spec.fixed)
        given = np.full(self.size, np.nan)
        if "initial" in fixed:
            given[self.initial] = self._initial_logits(fixed.pop("initial"))
        links = {
            place: self.encoding.families[emission.stream].parameters()[emission.parameter]
            for emission in self.emissions
            if not emission.design
            for place in emission.places[0]
        }
        choices = [name for name in self.names if not name.startswith(("log_beta.", "initial.", "disturbed.initial."))]
        for name, value in fixed.items():
            if not self.groups and self.encoding.scale and str(name).startswith("disturbed."):
                continue
            check_choice("A key of fixed", name, ["initial", *choices])
            place = self.names.index(name)
            given[place] = check_number(f"fixed[{name!r}]", value)
            if link := links.get(place):
                given[place] = link.origin + link.unit * float(link.to_working(torch.tensor(given[place])))
                if not np.isfinite(given[place]):
                    raise InputError(
                        f"fixed[{name!r}] is {value!r}, at or beyond the end of its range; move it inside."
                    )
        matrix, offset = self.to_user_units()
        held = ~np.isnan(given)
        if len(loose := np.flatnonzero(held & matrix[:, ~held].any(1))):
            raise InputError(f"fixed holds the intercept {self.names[loose[0]]!r}, so it must hold its slopes too.")
        given[held] = np.linalg.solve(matrix[np.ix_(held, held)], (given - offset)[held])
        return given

    def _initial_logits(self, chances: Any) -> np.ndarray:
        if self.encoding.spec.initial == "stationary":
            raise InputError("fixed['initial'] and initial='stationary' both set the first state; use one of them.")
        is_list = isinstance(chances, Sequence | np.ndarray) and len(chances) == self.states
        values = np.array([check_number("fixed['initial']", p, 0, 1, ends=True) for p in chances] if is_list else [])
        if not np.isclose(values.sum(), 1, atol=1e-6):
            raise InputError(f"fixed['initial'] is {chances!r}; give {self.states} probabilities that sum to 1.")
        logs = np.log(np.maximum(values, 1e-100))
        return logs[1:] - logs[0]
