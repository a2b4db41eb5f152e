"""The figure that a command returns, for a sweeper to optimise."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from hydra.core.hydra_config import HydraConfig

from thmm_torch.errors import InputError
from thmm_torch.options import did_you_mean


def check_objective(name: Any, kinds: Collection[str]) -> None:
    """Refuse a name that has none of these kinds of figure in it, before the work is done."""
    if name is None:
        if "optuna" in HydraConfig.get().sweeper._target_:
            raise InputError(f"The Optuna sweeper needs a figure to optimise. Set objective to {', '.join(kinds)}.")
    elif not isinstance(name, str) or set(name.split("/")).isdisjoint(kinds):
        raise InputError(f"objective is {name!r}.{did_you_mean(name, kinds)} Use one of {', '.join(kinds)}.")


def objective_value(name: str, metrics: Mapping[str, float]) -> float:
    """Print and return the figure. Its name may leave out a rule or a group where there is only one."""
    known = [key for key, value in metrics.items() if not math.isnan(value)]
    matches = [name] if name in metrics else [key for key in metrics if f"/{name}/" in f"/{key}/"]
    if len(matches) > 1:
        raise InputError(f"The work is saved, but objective={name} could mean {' or '.join(matches)}. Name one.")
    if not matches or matches[0] not in known:
        raise InputError(f"The work is saved, but it has no value for objective={name}. It has {', '.join(known)}.")
    value = float(metrics[matches[0]])
    print(f"Objective: {matches[0]} = {value:.8g}")
    return value
