"""Does the search for the plain HMM find a weak second state among rare events, from few starts?"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.calibration.trials import Cell, Outcome
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.job import run
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.fitting.search import Search
from thmm_torch.model.spec import ModelSpec

_CHANCES = np.array([0.008, 0.035])  # of a dive, by state
_LEAVING = np.array([0.005, 0.015])
_SAME = 0.1  # log-likelihood


def rare_dives(seed: int, tracks: int = 40, rows: int = 500) -> pd.DataFrame:
    """Simulate dives on about 1.5% of rows. `depth` is 0 on the others, and says nothing more of the state."""
    rng = np.random.default_rng(seed)
    states = [(rng.random(tracks) < _LEAVING[0] / _LEAVING.sum()).astype(int)]
    for _ in range(rows - 1):
        states.append(states[-1] ^ (rng.random(tracks) < _LEAVING[states[-1]]))
    dive = (rng.random(tracks * rows) < _CHANCES[np.transpose(states).ravel()]).astype(int)
    depth = dive * rng.gamma(5, 100, len(dive))
    return pd.DataFrame({"ID": np.arange(tracks).repeat(rows), "dive": dive, "depth": depth})


def reached(streams: dict[str, str], seed: int, _: Path) -> Outcome:
    problem = Setup.read(rare_dives(seed), Settings(ModelSpec(streams, 2), track="ID"), Compute("cpu")).problem
    # With seeds of their own, so that the many starts do not hold the few.
    few, many = (run(Search(problem, SearchSettings(starts=n), [seed + n])).best.log_likelihood for n in (6, 200))
    return {"reached": bool(few > many - _SAME), "shortfall": float(many - few)}


CELLS = {
    "search/dives": Cell(20, partial(reached, {"dive": "bernoulli"})),
    "search/depths": Cell(20, partial(reached, {"depth": "gamma"})),
}
