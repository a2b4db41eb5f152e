"""Named blocks of parameters, which components own and `Layout` places in a vector."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from torch import Tensor

from thmm_torch.data.predictor import Predictor
from thmm_torch.model.links import IDENTITY, Link

DISTURBED = "disturbed."
# By block name, [fits, *the block's shape], on the unbounded scale that is optimised.
Parameters = dict[str, Tensor]


class Role(IntEnum):
    EMISSION = 0
    TRANSITION = 1
    INITIAL = 2
    MIXTURE = 3
    SMOOTHING = 4  # log lambda, which qREML sets and the optimiser leaves
    THRESHOLD = 5  # log beta, one a group
    SHAPE = 6  # of the dose-response curve
    DISCRETE = 7  # searched over a list, and never moved by the optimiser
    CONSTANT = 8  # kept with a fit, but not estimated

    @property
    def is_of_the_gate(self) -> bool:
        return self >= Role.THRESHOLD


@dataclass(frozen=True, eq=False)
class Block:
    name: str
    role: Role
    labels: np.ndarray  # each parameter's name, in the block's shape
    baseline: str | None = None  # for a block of the disturbed regime, the block whose place it takes
    group: int = -1  # if it belongs to one group's threshold, and so is not estimated while that is off

    @classmethod
    def of(cls, name: str, role: Role, labels: list[str], *shape: int) -> "Block":
        return cls(name, role, np.array(labels, dtype=object).reshape(shape or len(labels)))

    def disturbed(self) -> "Block":
        return replace(self, name=DISTURBED + self.name, labels=DISTURBED + self.labels, baseline=self.name)


class Regression(NamedTuple):
    """A linear predictor, by the names of its blocks: intercepts [outputs] and slopes [terms, outputs]."""

    intercepts: str
    slopes: str | None = None
    design: Predictor | None = None
    link: Link = IDENTITY


def in_regime(parameters: Parameters, name: str, regime: int) -> Tensor:
    """Give a block in a regime. The disturbed regime uses the baseline's unless it has its own."""
    return parameters.get(DISTURBED + name, parameters[name]) if regime else parameters[name]
