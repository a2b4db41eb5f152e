"""Trials in which a source follows the animals: placebos on real sheep, and simulated flocks."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import thmm_torch as thmm
from experiments.calibration import trials
from experiments.calibration.false_sources import OPTIONS
from experiments.calibration.trials import Cell, Outcome
from thmm_torch.geometry.arrays import DAY, SECOND
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.sources import CarriedSources, Sources

_ANIMALS = 5
_STEP = 10 * SECOND
_MEAN_STEPS_KM = np.array([0.002, 0.012])
_SOURCE_STEP_KM = 0.014
_RANGE_KM = 0.04
_SLOW_TO_FAST, _FAST_TO_SLOW = -2.5, -1.2  # logits
_SHARED = 0.7  # the chance that an animal takes the flock's random number, and so switches when the others do


@cache
def sheep(folder: Path) -> pd.DataFrame:
    fixes = pd.read_csv(folder / "sheep_dog.csv.gz")
    return thmm.prepare(fixes[fixes["id"] != "dog"], sources=fixes[fixes["id"] == "dog"], units="m", quiet=True)


def sheep_placebo(within: str, seed: int, folder: Path) -> Outcome:
    """Roll the whole flock's distances in time, by a tenth to nine tenths of each `animal`'s record or each track."""
    table = pd.DataFrame(sheep(folder)[["ID", "animal", "time", "step", "angle", "distance_km"]].to_dict("list"))
    table = table.sort_values(["animal", "time"], ignore_index=True)
    share = np.random.default_rng(seed).uniform(0.1, 0.9)
    table["distance_km"] = table.groupby(within)["distance_km"].transform(lambda km: np.roll(km, int(share * len(km))))
    return trials.tested(table, OPTIONS, seed, behaviour="sheep")


def _trial(rng: np.random.Generator, rows: int, response: float, liveliness: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of a flock [rows + 1, animals] and of its pursuer [rows + 1], as complex numbers in km.

    The flock starts restless and settles. The source closes from afar, and then holds off at a wandering distance.
    """
    flock = rng.normal(0, 0.01, (_ANIMALS, 2)) @ [1, 1j]
    source = rng.uniform(0.1, 0.4) * np.exp(2j * np.pi * rng.random())
    is_fast = rng.random(_ANIMALS) < 0.5
    heading = rng.uniform(0, 2 * np.pi)
    log_gap = rng.normal()
    places, pursuer = [flock], [source]
    for row in range(rows):
        starting = _SLOW_TO_FAST + liveliness + 2 * np.exp(-row / 15) + response * (abs(flock - source) < _RANGE_KM)
        chance = np.where(rng.random(_ANIMALS) < _SHARED, rng.random(), rng.random(_ANIMALS))
        is_fast = is_fast ^ (chance < expit(np.where(is_fast, _FAST_TO_SLOW, starting)))
        log_gap = 0.9 * log_gap + rng.normal(0, np.sqrt(1 - 0.9**2))
        apart = flock.mean() - source
        wanted_step = abs(apart) - 0.06 * np.exp(0.6 * log_gap)
        source += apart / abs(apart) * np.clip(wanted_step, -_SOURCE_STEP_KM, _SOURCE_STEP_KM)
        heading += rng.normal(0, 0.2)
        turns = rng.vonmises(0, np.where(is_fast, 8, 0.5))
        flock = flock + rng.gamma(4, _MEAN_STEPS_KM[is_fast * 1] / 4) * np.exp(1j * (heading + turns))
        places.append(flock)
        pursuer.append(source)
    return np.array(places), np.array(pursuer)


def pursued_flocks(seed: int, response: float = 0.0, spread: float = 0.0, count: int = 12) -> pd.DataFrame:
    """Simulate a trial a day, each with a new flock whose log odds of setting off differ by `spread`."""
    rng = np.random.default_rng(seed)
    tables, voyages = [], []
    for number in range(count):
        rows = int(rng.integers(60, 120))
        flock, pursuer = _trial(rng, rows, response, rng.normal(0, spread))
        site = rng.uniform(0, 3, 2) @ [1, 1j]
        times = (18_000 + number) * DAY + _STEP * np.arange(rows + 1)
        voyages.append((times, np.column_stack([(site + pursuer).real, (site + pursuer).imag])))
        for animal, path in enumerate(site + flock.T):
            columns = {"time": times[:-1].astype("datetime64[ns]"), "x": path[:-1].real, "y": path[:-1].imag}
            tables.append(pd.DataFrame({"ID": f"{number}-{animal}", **columns, "step": np.abs(np.diff(path))}))
    table = pd.concat(tables, ignore_index=True)
    sources = Sources.on_plane(voyages=voyages)
    scene = Scene(sources, table[["x", "y"]].to_numpy(), table["time"].to_numpy(), table["ID"].to_numpy())
    table = table.join(scene.measure(["distance_km"]))
    table.attrs["sources"] = CarriedSources(sources)
    return table


def pursuit(seed: int, _: Path, nulls: tuple[str, ...] = ("auto",), **design: float) -> Outcome:
    return trials.tested(pursued_flocks(seed, **design), OPTIONS | {"streams": {"step": "gamma"}}, seed, nulls)


CELLS = {
    "sheep/along_the_record": Cell(40, partial(sheep_placebo, "animal")),
    "sheep/within_trials": Cell(40, partial(sheep_placebo, "ID")),
    "pursuit/none": Cell(300, partial(pursuit, nulls=("auto", "shift"))),
    "pursuit/unlike_flocks": Cell(200, partial(pursuit, spread=0.7)),
    "pursuit/power": Cell(100, partial(pursuit, response=1.5)),
}
