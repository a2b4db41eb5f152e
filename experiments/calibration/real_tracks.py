"""Real behaviour with a placebo exposure, which cannot matter. The data are not in the repository."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import thmm_torch as thmm
from thmm_torch.scenarios.designs import autoregressive


class Tracks(NamedTuple):
    table: pd.DataFrame
    options: dict[str, Any]  # for `thmm.fit`
    placebo: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]


def _rolled_along_the_table(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Far enough that no row keeps its own ship."""
    lag = rng.integers(len(table) // 20, len(table) - len(table) // 20)
    return table.assign(**{name: np.roll(table[name], lag) for name in ("distance_km", "noland")})


def _rolled_by_days(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    def rolled(values: pd.Series) -> np.ndarray:
        return np.roll(values, 8 * rng.integers(max(1, len(values) // 8)))

    return table.assign(dist_road_km=table.groupby("ID")["dist_road_km"].transform(rolled))


def _made_up(animal: str) -> Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]:
    """A wandering distance, round a mean that differs between animals. It is no shift of anything."""

    def placebo(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        own = pd.factorize(table[animal])[0]
        log_km = 2 + rng.normal(0, 0.7, own.max() + 1)[own] + autoregressive(rng, 0.97, len(table))
        return table.assign(distance_km=np.exp(log_km))

    return placebo


NEAR = thmm.Threshold("distance_km", "below")
NARWHAL = {
    "track": "ID",
    "streams": {"step": "gamma", "angle": "vonmises", "max_dep": "gamma"},
    "transitions": "~ dtoshore",
    "threshold": thmm.Threshold("distance_km", "below", baseline_beyond=77.396),
}
REINDEER = {
    "track": "ID",
    "states": 2,
    "streams": {"step_km": "gamma", "angle": "vonmises"},
    "threshold": thmm.Threshold("dist_road_km", "below"),
}


@cache
def real_tracks(name: str, folder: Path) -> Tracks:
    if name == "narwhal":
        return Tracks(pd.read_csv(folder / "narwhal.csv"), NARWHAL, _rolled_along_the_table)
    if name == "reindeer":
        return Tracks(pd.read_csv(folder / "reindeer_roads.csv.gz"), REINDEER, _rolled_by_days)
    if name == "pilot_whales":
        streams = {"dive_dur": "gamma", "dive_depth": "gamma"}
        options = {"track": "ID", "states": 3, "streams": streams, "threshold": NEAR}
        return Tracks(pd.read_csv(folder / "pilot_whales.csv"), options, _made_up("ID"))
    table = thmm.prepare(folder / "fishers_movebank.csv.gz", interval="1h", quiet=True)
    options = {"track": "ID", "states": 2, "streams": {"step": "gamma", "angle": "vonmises"}, "threshold": NEAR}
    return Tracks(table, options, _made_up("animal"))
