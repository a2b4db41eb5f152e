"""Whether a fit notices a table that was edited by the distance from a false source, and lets an innocent one pass."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.calibration.false_sources import OPTIONS, TRACKS, exposed
from experiments.calibration.trials import Cell, Outcome
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting.compute import Compute
from thmm_torch.model.spec import ModelSpec

_REMOVED_SHARE = 0.1


def _warning(table: pd.DataFrame, transitions: str = "~ 1") -> str:
    spec = ModelSpec(OPTIONS["streams"], OPTIONS["states"], transitions=transitions, threshold=OPTIONS["threshold"])
    return Setup.read(table, Settings(spec, track="ID"), Compute("cpu")).unused_sources


def edited(kind: str, seed: int, folder: Path) -> Outcome:
    """The tracks take turns."""
    table = exposed(TRACKS[seed % len(TRACKS)], kind, seed, folder)
    times = pd.to_datetime(table["time"], utc=True)
    table["days"] = (times - times.min()).dt.total_seconds() / 86_400
    table["east"] = table["x"] - table["x"].mean()
    table["log_km"] = np.log(table["distance_km"].fillna(table["distance_km"].max()) + 0.01)
    is_kept = ~(table["distance_km"].rank(method="first") <= _REMOVED_SHARE * len(table))
    return {
        "needless warning": bool(_warning(table, "~ days + east")),
        "log recognised": "log_km seems to be worked out" in _warning(table, "~ log_km"),
        "removal noticed": "seem to have been removed" in _warning(table[is_kept]),
    }


CELLS = {f"edited/{kind}": Cell(40, partial(edited, kind)) for kind in ("lane", "piling", "fixed")}
