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


def _daily(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Traffic that peaks at one hour of the day, which real behaviour also follows."""
    phase = pd.to_datetime(table["time"]).dt.hour / 24 + rng.uniform()
    table = _made_up("animal")(table, rng)
    return table.assign(distance_km=table["distance_km"] * np.exp(0.6 * np.cos(2 * np.pi * phase)))


def _shared(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """One source that all animals meet at once, as they do the real weather and seasons."""
    moment = pd.factorize(table["time"], sort=True)[0]
    log_km = 2 + autoregressive(rng, 0.97, moment.max() + 1)[moment] + 0.3 * autoregressive(rng, 0.9, len(table))
    return table.assign(distance_km=np.exp(log_km))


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
    if name in ("reindeer_daily", "reindeer_shared", "fishers_daily"):
        animals, exposure = name.split("_")
        table, options, _ = real_tracks(animals, folder)
        return Tracks(table, options | {"threshold": NEAR}, _daily if exposure == "daily" else _shared)
    if name == "pilot_whales":
        streams = {"dive_dur": "gamma", "dive_depth": "gamma"}
        options = {"track": "ID", "states": 3, "streams": streams, "threshold": NEAR}
        return Tracks(pd.read_csv(folder / "pilot_whales.csv"), options, _made_up("ID"))
    options = {"track": "ID", "states": 2, "streams": {"step": "gamma", "angle": "vonmises"}, "threshold": NEAR}
    if name == "elk":
        return Tracks(thmm.prepare(folder / "elk.csv", units="m", quiet=True), options, _made_up("ID"))
    table = thmm.prepare(folder / "fishers_movebank.csv.gz", interval="1h", quiet=True)
    return Tracks(table, options, _made_up("animal"))
