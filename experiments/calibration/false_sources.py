"""Real tracks against sources that were never there, with every distance worked out from the real positions."""

from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj

import thmm_torch as thmm
from experiments.calibration import trials
from experiments.calibration.trials import Cell, Outcome
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.sources import CarriedSources, Sources

TRACKS = ("reindeer", "fishers", "boobies", "elk")
FIXED = ("turbines", "road", "spot")
OPTIONS = {
    "track": "ID",
    "states": 2,
    "streams": {"step": "gamma", "angle": "vonmises"},
    "threshold": thmm.Threshold("distance_km", "below"),
}
# A ship is in sight for this many rows, and one comes this often.
_CROSSING_ROWS, _ROWS_BETWEEN_SHIPS, _PILING_PERIODS = 8, 8, 40


class Ground(NamedTuple):
    table: pd.DataFrame  # with x and y in km
    points: np.ndarray
    times: np.ndarray  # nanoseconds
    step: int


@cache
def ground(name: str, folder: Path) -> Ground:
    if name == "reindeer":
        table = pd.read_csv(folder / "reindeer_roads.csv.gz", parse_dates=["time"]).rename(columns={"step_km": "step"})
        table[["x", "y"]] /= 1000
    elif name == "elk":
        table = thmm.prepare(folder / "elk.csv", units="m", quiet=True)
        table[["x", "y"]] /= 1000
        table["time"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(table.groupby("ID").cumcount(), "D")  # no dates
    else:
        file, interval = ("fishers_movebank", "1h") if name == "fishers" else ("boobies", "30min")
        table = thmm.prepare(folder / f"{file}.csv.gz", interval=interval, quiet=True)
        chart = pyproj.Proj(proj="aeqd", lon_0=table["lon"].median(), lat_0=table["lat"].median(), units="km")
        table["x"], table["y"] = chart(table["lon"], table["lat"])
    table = table.dropna(subset=["x", "y"])[["ID", "animal", "time", "x", "y", "step", "angle"]].reset_index(drop=True)
    times = pd.to_datetime(table["time"], utc=True).dt.tz_localize(None).to_numpy("datetime64[ns]").view(np.int64)
    return Ground(table, table[["x", "y"]].to_numpy(), times, int(np.median(np.diff(times))))


def false_source(kind: str, on: Ground, rng: np.random.Generator) -> Sources:
    """Each is laid about a random fix, at the scale of that animal's range. A spot lies on the fix itself."""
    row = rng.integers(len(on.table))
    centre, reach = on.points[row], on.points[on.table["animal"] == on.table["animal"][row]].std(0).mean()
    heading = np.exp(1j * rng.uniform(0, 2 * np.pi))
    line = centre + rng.normal(0, reach / 2, 2) + np.outer([-4, 4], [heading.real, heading.imag]) * reach
    turbines, span = centre + rng.normal(0, reach, (3, 2)), np.array([on.times.min(), on.times.max()])
    if kind == "lane":
        margin = _CROSSING_ROWS * on.step
        starts = rng.integers(span[0] - margin, span[1], int(np.ptp(span) / on.step / _ROWS_BETWEEN_SHIPS))
        voyages = [([start, start + margin], line[:: rng.choice([-1, 1])]) for start in starts]
        return Sources.on_plane(voyages=voyages, coverage=span)
    if kind == "piling":
        edges = np.quantile(on.times, np.linspace(0, 1, _PILING_PERIODS + 1)).astype(np.int64)
        chosen = np.sort(rng.permutation(_PILING_PERIODS)[: _PILING_PERIODS // 2])
        return Sources.on_plane(points=turbines, on=np.column_stack([edges[chosen], edges[chosen + 1]]))
    return (
        Sources.on_plane(lines=[line])
        if kind == "road"
        else Sources.on_plane(points=centre if kind == "spot" else turbines)
    )


def exposed(name: str, kind: str, seed: int, folder: Path) -> pd.DataFrame:
    """Return the real table with its distances to a false source, which it brings along."""
    on, rng = ground(name, folder), np.random.default_rng(seed)
    sources = false_source(rng.choice(FIXED) if kind == "fixed" else kind, on, rng)
    table = on.table.join(Scene(sources, on.points, on.times, on.table["ID"].to_numpy()).measure(["distance_km"]))
    table.attrs["sources"] = CarriedSources(sources)
    return table


def with_a_response(table: pd.DataFrame, share: float, seed: int, chance: float = 0.3) -> pd.DataFrame:
    """Among the nearest share of rows, give each slow one a real fast row's behaviour, with some chance."""
    rng, table = np.random.default_rng([seed, 1]), table.copy()
    is_near = table["distance_km"].rank(method="first") <= share * len(table)
    changed = is_near & (table["step"] < table["step"].median()) & (rng.random(len(table)) < chance)
    fast = table.loc[table["step"] > table["step"].quantile(0.75), ["step", "angle"]].to_numpy()
    table.loc[changed, ["step", "angle"]] = fast[rng.integers(len(fast), size=changed.sum())]
    return table


def _nulls(kind: str) -> tuple[str, ...]:
    return ("auto", "shift") if kind in ("lane", "piling") else ("decoy", "shift")


def level(name: str, kind: str, seed: int, folder: Path) -> Outcome:
    return trials.tested(exposed(name, kind, seed, folder), OPTIONS, seed, _nulls(kind), behaviour=name)


def power(kind: str, share: float, seed: int, folder: Path, names: tuple[str, ...] = TRACKS[:3]) -> Outcome:
    """The tracks take turns. The elk are too few for a response in 5% of their rows."""
    table = with_a_response(exposed(names[seed % len(names)], kind, seed, folder), share, seed)
    return trials.tested(table, OPTIONS, seed, _nulls(kind))


DESIGNS = {"lane_1": ("lane", 0.01), "lane_5": ("lane", 0.05), "fixed_5": ("fixed", 0.05), "piling_5": ("piling", 0.05)}
CELLS = {
    **{f"false_{kind}/{name}": Cell(100, partial(level, name, kind)) for kind in ("lane", "fixed") for name in TRACKS},
    **{f"false_piling/{name}": Cell(100, partial(level, name, "piling")) for name in TRACKS},
    **{f"power_source/{label}": Cell(120, partial(power, *design)) for label, design in DESIGNS.items()},
    # Shifts hold their level on the fishers' lanes, so only there does their power compare fairly.
    "power_source/fishers_lane_5": Cell(100, partial(power, "lane", 0.05, names=("fishers",))),
}
