"""The study's cells, read from the sweeps that `thmm study experiment=study_...` runs."""

from importlib import resources
from itertools import product
from typing import NamedTuple

import yaml

from thmm_torch.errors import InputError
from thmm_torch.options import did_you_mean

_SWEEPS = ("study_lengths", "study_groups", "study_rare", "study_prior")


class Cell(NamedTuple):
    name: str  # such as 1a-3000, 2b, rare_90 or prior-0.01
    overrides: tuple[str, ...]
    rules: tuple[str, ...]  # the only ones to run; empty for any
    rows: int | None  # None: the scenario's own

    @property
    def family(self) -> str:
        return self.name.replace("_", "-").partition("-")[0]


def chosen_cells(names: list[str] | None) -> list[Cell]:
    """Those that have one of these names or belong to a family of that name; all of them for None."""
    cells = [cell for sweep in _SWEEPS for cell in _cells_of(sweep)]
    known = list(dict.fromkeys(name for cell in cells for name in (cell.family, cell.name)))
    for name in names or ():
        if name not in known:
            raise InputError(f"There is no cell {name!r}.{did_you_mean(name, known)} Use {', '.join(known)}.")
    return [cell for cell in cells if names is None or cell.name in names or cell.family in names]


def _cells_of(sweep: str) -> list[Cell]:
    config = yaml.safe_load((resources.files("thmm_torch.conf") / "experiment" / f"{sweep}.yaml").read_text("utf-8"))
    axes, cells = config["hydra"]["sweeper"]["params"], []
    for values in product(*(listed.split(",") for listed in axes.values())):
        own = dict(zip(axes, values, strict=True))
        name = "-".join(values if "scenario" in own else (sweep.removeprefix("study_"), *values))
        overrides = tuple(f"{key}={value}" for key, value in own.items())
        cells.append(Cell(name, overrides, tuple(config.get("rules", ())), int(own["rows"]) if "rows" in own else None))
    return cells
