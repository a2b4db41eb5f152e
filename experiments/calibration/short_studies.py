"""Fortnights of real tracks against false traffic with a daily cycle, which is too short to move round by days."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.calibration import trials
from experiments.calibration.false_sources import OPTIONS, Ground, ground, with_a_response
from experiments.calibration.trials import Cell, Outcome
from thmm_torch.geometry.arrays import DAY, HOUR
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.sources import CarriedSources, Sources
from thmm_torch.scenarios.designs import autoregressive

TRACKS = ("reindeer", "fishers", "boobies")  # the elk have one row a day
DAYS = 14
_FORTNIGHTS = 12  # of each set of tracks
_FEWEST_ROWS = 300
_FEWEST_DAYS = 8  # with a fix; the boobies have no more than 10
_SHIPS_A_DAY = 5
_CROSSING = 4 * HOUR
_HOUR_CONCENTRATION = 2.0  # von Mises: three ships in four sail within four hours of the busiest
_SPELLS = 0.8  # the correlation from one day to the next, of the weather and of log traffic
_SPELL_SD = 0.8  # of log traffic


@cache
def fortnight(name: str, number: int, folder: Path) -> Ground:
    """Cut 14 days from real tracks, starting at a random fix."""
    whole = ground(name, folder)
    rng = np.random.default_rng(number)
    for start in rng.permutation(whole.times):
        day = (whole.times - start) // DAY
        inside = (day >= 0) & (day < DAYS)
        if inside.sum() >= _FEWEST_ROWS and len(np.unique(day[inside])) >= _FEWEST_DAYS:
            table = whole.table[inside].reset_index(drop=True)
            return Ground(table, whole.points[inside], whole.times[inside], whole.step)
    raise ValueError(f"The {name} have no fortnight with enough fixes.")


def daily_lane(on: Ground, busyness: np.ndarray, rng: np.random.Generator) -> Sources:
    """Lay a lane past a random fix. `busyness` [days] scales each day's traffic, which peaks at one hour."""
    row = rng.integers(len(on.table))
    reach = on.points[on.table["animal"] == on.table["animal"][row]].std(0).mean()
    heading = np.exp(1j * rng.uniform(0, 2 * np.pi))
    line = on.points[row] + rng.normal(0, reach / 2, 2) + np.outer([-4, 4], [heading.real, heading.imag]) * reach
    day = np.repeat(np.arange(DAYS), rng.poisson(_SHIPS_A_DAY * busyness / busyness.mean()))
    phase = rng.vonmises(rng.uniform(-np.pi, np.pi), _HOUR_CONCENTRATION, len(day)) / (2 * np.pi) % 1
    first = on.times.min()
    passings = first + ((day + phase) * DAY).astype(np.int64)
    voyages = [([time - _CROSSING // 2, time + _CROSSING // 2], line[:: rng.choice([-1, 1])]) for time in passings]
    return Sources.on_plane(voyages=voyages, coverage=[first, first + DAYS * DAY - 1])


def in_weather(on: Ground, weather: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """On the windier half of the days, give up to half of the slow rows a real fast row's behaviour."""
    table = on.table.copy()
    chance = np.clip((weather - np.median(weather)) / 2, 0, 0.5)[(on.times - on.times.min()) // DAY]
    changed = (table["step"] < table["step"].median()) & (rng.random(len(table)) < chance)
    fast = table.loc[table["step"] > table["step"].quantile(0.75), ["step", "angle"]].to_numpy()
    table.loc[changed, ["step", "angle"]] = fast[rng.integers(len(fast), size=changed.sum())]
    return table


def blamed(seed: int, folder: Path, spells: bool = False, weather: str = "", responding: float = 0.0) -> Outcome:
    """Test one false lane. The `weather` has spells of its "own", or the ones "shared" with the traffic."""
    rng = np.random.default_rng(seed)
    name = TRACKS[seed % len(TRACKS)]
    number = int(rng.integers(_FORTNIGHTS))
    on = fortnight(name, number, folder)
    of_traffic, of_weather = autoregressive(rng, _SPELLS, 2, DAYS)
    sources = daily_lane(on, np.exp(_SPELL_SD * of_traffic * spells), rng)
    table = in_weather(on, of_traffic if weather == "shared" else of_weather, rng) if weather else on.table
    table = table.join(Scene(sources, on.points, on.times, table["ID"].to_numpy()).measure(["distance_km"]))
    if responding:
        table = with_a_response(table, responding, seed, chance=0.5)
    table.attrs["sources"] = CarriedSources(sources)
    behaviour = None if weather or responding else f"{name} {number}"
    outcome = trials.tested(table, OPTIONS, seed, behaviour=behaviour)
    return outcome | {name: outcome["auto"], f"rows of {name}": len(table)}


CELLS = {
    "fortnight/steady": Cell(400, blamed),
    "fortnight/spells": Cell(400, partial(blamed, spells=True)),
    "fortnight/own_weather": Cell(300, partial(blamed, spells=True, weather="own")),
    "fortnight/shared_weather": Cell(100, partial(blamed, spells=True, weather="shared")),
    "fortnight/power_5": Cell(90, partial(blamed, responding=0.05)),
    "fortnight/power_20": Cell(90, partial(blamed, responding=0.2)),
}
