"""Made-up raw files with a known answer."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from thmm_torch.errors import InputError
from thmm_torch.extras import require
from thmm_torch.options import check_flag, check_integer, check_path
from thmm_torch.reading.writing import atomic_write, write_table
from thmm_torch.scenarios.example_port import port_tables

THRESHOLD_KM = 4.0
_FILES = ("fixes.csv", "dives.csv", "ais.csv", "coast.geojson")
_WHALES = 12
_STEPS = 200
_STEP_MINUTES = 30
_SOUND_REACH_KM = 6.0
_START = np.datetime64("2017-08-01T00:00:00")
# By state: diving on the spot, then travelling near the surface.
_STEP_KM = np.array([0.15, 1.2])
_DEPTH_M = np.array([300.0, 40.0])
_LEAVING = {"baseline": (0.05, 0.3), "disturbed": (0.7, 0.05)}


def write_example(folder: str | os.PathLike, *, seed: int = 1, between_fixes: bool = False, port: bool = False) -> Path:
    """Write the raw files of a made-up study of whales: `fixes.csv`, `dives.csv` and `ais.csv`.

    By default the whales share a sound with a ferry and an island, which is in `coast.geojson`. They stop diving and
    travel within 4 km of the ferry, unless the island lies between.

    Args:
        folder: Where to write them.
        seed: Another seed gives other whales.
        between_fixes: Those whales heed the ferry at every minute, as `closest_km` does, and not only every half hour.
        port: Write the tutorial's study instead, in which whales flee the ships of a lane. A ship's range is in
            proportion to its speed, and is 3 km at 13 knots.
    """
    folder = check_path("folder", folder)
    seed = check_integer("seed", seed, 0)
    check_flag("between_fixes", between_fixes)
    check_flag("port", port)
    if port and between_fixes:
        raise InputError("between_fixes is for the ferry. The port's whales always heed ships then, so leave it out.")
    if taken := [name for name in _FILES if (folder / name).exists()]:
        raise InputError(f"{folder} already holds {', '.join(taken)}. Choose another folder.")
    if port:
        for name, table in port_tables(seed).items():
            write_table(table, folder / name)
    else:
        _write_sound(folder, seed, between_fixes)
    return folder


def _write_sound(folder: Path, seed: int, between_fixes: bool) -> None:
    shapely = require("shapely", "geo")
    rng = np.random.default_rng(seed)
    island = shapely.box(-0.3, -5, 0.3, 5)
    chart = partial(pyproj.Proj(proj="aeqd", lon_0=-80, lat_0=72, ellps="WGS84", units="km"), inverse=True)
    tags = [_tag(f"W{k + 1:02}", *_swim(island, between_fixes, rng), chart, rng) for k in range(_WHALES)]
    for name, tables in zip(_FILES, zip(*tags, strict=True), strict=False):
        write_table(pd.concat(tables), folder / name)

    minutes = np.arange(-7, _STEP_MINUTES * _STEPS + 7, 4)
    lon, lat = chart(*_ferry(minutes))
    ais = pd.DataFrame({"MMSI": 316000001, "BaseDateTime": _START + 60 * minutes, "LAT": lat, "LON": lon})
    write_table(ais, folder / "ais.csv")
    coast = shapely.transform(shapely.segmentize(island, 0.5), lambda xy: np.column_stack(chart(*xy.T)))
    with atomic_write(folder / "coast.geojson") as temporary:
        temporary.write_text(shapely.to_geojson(coast), encoding="utf-8")


def _ferry(minutes: Any) -> tuple[Any, Any]:
    return 2.5 * np.cos(minutes / 37), 8 * np.sin(minutes / 37)


def _swim(island: Any, between_fixes: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Simulate one whale, and return its places [steps, 2] in km and its states [steps]."""
    line = require("shapely", "geo").LineString
    place = np.array([rng.choice([-3.0, 3.0]), rng.uniform(-4, 4)])
    state = 0
    states = []
    places: list[np.ndarray] = []
    for minute in _STEP_MINUTES * np.arange(_STEPS):
        path = line([place, _ferry(minute)])
        if between_fixes:  # the whale has come along its last step, and has yet to choose the next
            offsets = np.arange(-_STEP_MINUTES // 2, _STEP_MINUTES // 2 + 1)
            whale = place + np.outer(offsets.clip(max=0) / _STEP_MINUTES, place - places[-1] if places else [0, 0])
            ferry = np.column_stack(_ferry(minute + offsets))
            closest = np.linalg.norm(ferry - whale, axis=1).argmin()
            path = line([whale[closest], ferry[closest]])
        regime = "disturbed" if path.length < THRESHOLD_KM and not path.intersects(island) else "baseline"
        state ^= int(rng.random() < _LEAVING[regime][state])
        places.append(place)
        states.append(state)
        length = rng.gamma(6, _STEP_KM[state] / 6)
        targets = (place + length * np.array([np.cos(h), np.sin(h)]) for h in rng.uniform(0, 2 * np.pi, 100))
        free = (t for t in targets if np.abs(t).max() < _SOUND_REACH_KM and not line([place, t]).intersects(island))
        place = next(free, place)
    return np.array(places), np.array(states)


def _tag(
    name: str, places: np.ndarray, states: np.ndarray, chart: Callable, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make what a whale's tag records: its fixes, and its depth every five minutes.

    Fixes come about every ten minutes with 10 m of error, and one in twenty fails.
    """
    minutes = np.r_[0, 10 * np.arange(1, 3 * _STEPS - 3) + rng.uniform(-0.5, 0.5, 3 * _STEPS - 4)]
    seen = [np.interp(minutes, _STEP_MINUTES * np.arange(_STEPS), axis) for axis in places.T]
    failed = (rng.random(len(minutes)) < 0.05) & (minutes > 0)
    lon, lat = np.where(failed, np.nan, chart(*rng.normal(seen, 0.01)))
    fixes = {"timestamp": _START + (60 * minutes).astype(int), "location-long": lon, "location-lat": lat}
    profile = np.array([0.1, 0.6, 1.0, 0.9, 0.4, 0.1])
    depths = np.outer(rng.gamma(5, _DEPTH_M[states] / 5), profile).ravel().round(1)
    dives = {"animal": name, "time": _START + 300 * np.arange(len(depths)), "depth": depths}
    return pd.DataFrame(fixes | {"individual-local-identifier": name}), pd.DataFrame(dives)
