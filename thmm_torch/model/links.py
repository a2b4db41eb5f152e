"""Maps between a parameter's own range and the unbounded scale on which it is optimised."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor


class Link(NamedTuple):
    to_working: Callable[[Tensor], Tensor]
    to_natural: Callable[[Tensor], Tensor]
    # How a formula's coefficients are reported: `origin + unit * working`.
    origin: float = 0.0
    unit: float = 1.0


def _standardised(origin: float, unit: float, value: Tensor) -> Tensor:
    return (value - origin) / unit


def _in_own_units(origin: float, unit: float, working: Tensor) -> Tensor:
    return working * unit + origin


def identity(origin: float = 0.0, unit: float = 1.0) -> Link:
    """Make the link of a parameter in the data's own units, which the optimiser sees standardised."""
    return Link(partial(_standardised, origin, unit), partial(_in_own_units, origin, unit), origin, unit)


LOG = Link(torch.log, torch.exp)
LOGIT = Link(torch.logit, torch.sigmoid)
IDENTITY = identity()
