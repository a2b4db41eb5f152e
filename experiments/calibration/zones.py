"""Zones: their radii on whales simulated by the minute, and their test on real tracks with false lanes."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import thmm_torch as thmm
from experiments.calibration import trials
from experiments.calibration.false_sources import OPTIONS, TRACKS, Ground, ground, with_a_response
from experiments.calibration.trials import Cell, Outcome
from experiments.scenarios import built_in_scenario
from thmm_torch.analysis import cost_tables
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.sources import CarriedSources, Sources
from thmm_torch.scenarios.port import Port

STEP_AND_ANGLE = {"step": "gamma", "angle": "vonmises"}
BY_SPEED = thmm.Zone(radius="~ log(sog)")
CLOSEST = thmm.Threshold("closest_km", "below")
# A ship of the middle speed is in sight for this many rows, and one comes this often.
_CROSSING_ROWS = 8
_ROWS_BETWEEN_SHIPS = 8
_KNOTS = (6.0, 10.0, 14.0, 18.0, 22.0)
_MIDDLE = 13.0


_scenario = cache(built_in_scenario)


def port(name: str, whales: dict[str, Any] | None = None, **changes: Any) -> Port:
    scenario = _scenario(name)
    return replace(scenario, whales=replace(scenario.whales, **(whales or {})), **changes)


def _fitted(scenario: Port, seed: int, streams: dict[str, str] | None) -> thmm.Result:
    """Fit with no test, so that every data set has an interval, and without the dear test of avoidance."""
    options = trials.options_of(scenario) | ({"streams": streams} if streams else {})
    with patch.object(cost_tables, "avoidance", lambda *_: None):
        return trials.fitted(scenario.simulate(seed), options, seed)


def _held(name: str, row: pd.Series, truth: float) -> Outcome:
    limits = {f"{name} {end}": row[end] for end in ("lower", "upper")}
    return {name: row["estimate"], f"{name} held": bool(row["lower"] <= truth <= row["upper"])} | limits


def _powers(result: thmm.Result, scenario: Port) -> Outcome:
    rows = result.response.set_index("parameter")
    outcome = {}
    for name, term, truth in (("speed", "sog", scenario.speed_power), ("length", "length", scenario.length_power)):
        if f"ships.log({term})" in rows.index:
            outcome |= _held(f"power of {name}", rows.loc[f"ships.log({term})"], truth)
    return outcome


def lane(seed: int, _: Path, **changes: Any) -> Outcome:
    """Fit one lane by step and angle alone."""
    scenario = port("port_lane", **changes)
    result = _fitted(scenario, seed, STEP_AND_ANGLE)
    at = {"sog": _MIDDLE} if result.view.zones[0].formula.names else None
    return _held("radius", result.radius(at).iloc[0], scenario.radius()) | _powers(result, scenario)


def fleet(seed: int, _: Path, streams: dict[str, str] | None = None, **changes: Any) -> Outcome:
    """Fit three kinds of vessel and piling, and compare each one's radius with the truth."""
    scenario = port("port", **changes)
    result = _fitted(scenario, seed, streams)
    vessels = scenario.typical
    outcome = _held("piling", result.radius(zone="piling").iloc[0], scenario.piling.radius_km)
    for k, row in result.radius(vessels[["sog", "length"]], zone="ships").iterrows():
        outcome |= _held(vessels["kind"][k], row, vessels["radius_km"][k])
    lingering = result.response.set_index("parameter").loc["piling.duration_hours", "estimate"]
    return outcome | _powers(result, scenario) | {"hours of lingering": lingering}


def false_lane(on: Ground, rng: np.random.Generator) -> dict[float, list]:
    """Lay a lane about a random fix, at the scale of that animal's range, and list its voyages by their speed."""
    row = rng.integers(len(on.table))
    reach = on.points[on.table["animal"] == on.table["animal"][row]].std(0).mean()
    heading = rng.uniform(0, 2 * np.pi)
    middle = on.points[row] + rng.normal(0, reach / 2, 2)
    line = middle + np.outer([-4, 4], [np.cos(heading), np.sin(heading)]) * reach
    ships = int(np.ptp(on.times) / on.step / _ROWS_BETWEEN_SHIPS / len(_KNOTS))
    voyages = {}
    for knots in _KNOTS:
        crossing = int(_CROSSING_ROWS * on.step * _MIDDLE / knots)
        starts = rng.integers(on.times.min() - crossing, on.times.max(), ships)
        voyages[knots] = [([start, start + crossing], line[:: rng.choice([-1, 1])]) for start in starts]
    return voyages


def _sources(on: Ground, voyages: dict[float, list]) -> Sources:
    speeds = [knots for knots, own in voyages.items() for _ in own]
    every = [voyage for own in voyages.values() for voyage in own]
    return Sources.on_plane(voyages=every, coverage=[on.times.min(), on.times.max()], attributes={"sog": speeds})


def _closest(on: Ground, sources: Sources) -> pd.Series:
    return Scene(sources, on.points, on.times, on.table["ID"].to_numpy()).measure(["closest_km"])["closest_km"]


def exposed(on: Ground, voyages: dict[float, list]) -> pd.DataFrame:
    """Return the real table with its closest approaches to some voyages, which it brings along."""
    sources = _sources(on, voyages)
    table = on.table.join(_closest(on, sources))
    table.attrs["sources"] = CarriedSources(sources)
    return table


def level(name: str, seed: int, folder: Path) -> Outcome:
    on = ground(name, folder)
    table = exposed(on, false_lane(on, np.random.default_rng(seed)))
    return trials.tested(table, OPTIONS | {"threshold": BY_SPEED}, seed, behaviour=name)


def power(share: float, speed_power: float, seed: int, folder: Path) -> Outcome:
    """Plant a response in the rows that come nearest, for a range that grows as some power of a ship's speed."""
    on = ground(TRACKS[seed % 3], folder)  # the elk are too few
    voyages = false_lane(on, np.random.default_rng(seed))
    scaled = [_closest(on, _sources(on, {knots: own})) / knots**speed_power for knots, own in voyages.items()]
    responding = with_a_response(on.table.assign(distance_km=pd.concat(scaled, axis=1).min(axis=1)), share, seed)
    table = exposed(on._replace(table=responding.drop(columns="distance_km")), voyages)
    behaviour = f"{share} {speed_power} {seed}"
    return {
        name: trials.tested(table, OPTIONS | {"threshold": threshold}, seed, behaviour=behaviour)["auto"]
        for name, threshold in (("zone", BY_SPEED), ("closest_km", CLOSEST))
    }


_MIXED_SPEEDS = {"cargo": {"a_day": 8, "knots": [6, 22]}}
CELLS = {
    "zone_lane/30_min": Cell(100, lane),
    "zone_lane/60_min": Cell(100, partial(lane, fix_minutes=60)),
    "zone_lane/mixed_speeds": Cell(100, partial(lane, fleet=_MIXED_SPEEDS)),
    "zone_lane/decide_once": Cell(100, partial(lane, whales={"once_chance": 0.8})),
    "zone_port/gps": Cell(20, fleet),
    "zone_port/argos": Cell(10, partial(fleet, error_km=0.5)),
    **{f"zone_false_lane/{name}": Cell(50, partial(level, name)) for name in TRACKS},
    **{f"zone_power/by_speed_{k}": Cell(45, partial(power, k / 100, 1.0)) for k in (1, 5)},
}
