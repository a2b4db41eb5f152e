"""The parameters that a user fixes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from thmm_torch.errors import InputError
from thmm_torch.model.blocks import DISTURBED, Regression, Role
from thmm_torch.model.layout import Layout
from thmm_torch.model.spec import ModelSpec
from thmm_torch.options import check_choice, check_number


def fixed_values(spec: ModelSpec, layout: Layout, regressions: list[Regression]) -> np.ndarray:
    """Place the user's fixed values in a vector [P], on the scale that is optimised, with NaN for a free one."""
    fixed = dict(spec.fixed)
    given = np.full(layout.size, np.nan)
    if "initial" in fixed:
        logits = _initial_logits(spec, fixed.pop("initial"))
        for block in layout.blocks.values():
            if block.role == Role.INITIAL:
                given[layout.indices(block.name)] = logits
    # A parameter with no formula is given on its own scale, and the others as coefficients.
    links = {
        index: part.link for part in regressions if not part.slopes for index in layout.indices(part.intercepts).flat
    }
    fixable = (block for block in layout.blocks.values() if block.role in (Role.EMISSION, Role.TRANSITION))
    choices = [label for block in fixable for label in block.labels.flat]
    for name, value in fixed.items():
        if spec.threshold and not layout.is_disturbed.any() and str(name).startswith(DISTURBED):
            continue  # this is the plain HMM inside a threshold model
        check_choice("A key of fixed", name, ["initial", *choices])
        index = layout.names.index(name)
        given[index] = check_number(f"fixed[{name!r}]", value)
        if link := links.get(index):
            given[index] = link.origin + link.unit * float(link.to_working(torch.tensor(given[index])))
            if not np.isfinite(given[index]):
                raise InputError(f"fixed[{name!r}] is {value!r}, at or beyond the end of its range; move it inside.")
    matrix, offset = layout.to_user_units(regressions)
    is_fixed = ~np.isnan(given)
    loose = np.flatnonzero(is_fixed & matrix[:, ~is_fixed].any(1))
    if len(loose):
        raise InputError(f"fixed holds the intercept {layout.names[loose[0]]!r}, so it must hold its slopes too.")
    given[is_fixed] = np.linalg.solve(matrix[np.ix_(is_fixed, is_fixed)], (given - offset)[is_fixed])
    return given


def _initial_logits(spec: ModelSpec, chances: Any) -> np.ndarray:
    if spec.initial == "stationary":
        raise InputError("fixed['initial'] and initial='stationary' both set the first state; use one of them.")
    is_list = isinstance(chances, Sequence | np.ndarray) and len(chances) == spec.states
    values = np.array([check_number("fixed['initial']", p, 0, 1, ends=True) for p in chances] if is_list else [])
    if not np.isclose(values.sum(), 1, atol=1e-6):
        raise InputError(f"fixed['initial'] is {chances!r}; give {spec.states} probabilities that sum to 1.")
    logs = np.log(np.maximum(values, 1e-100))
    return logs[1:] - logs[0]
