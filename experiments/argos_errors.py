"""How near `method="crw"` comes to the true positions of simulated Argos tracks: python experiments/argos_errors.py"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
from scipy.signal import lfilter

import thmm_torch as thmm

GEOD = pyproj.Geod(ellps="WGS84")
START = pd.Timestamp("2020-08-01", tz="UTC")
# Each class's share of the fixes, and the median semi-major and semi-minor axes of its ellipses in metres.
CLASSES = {
    "3": (0.05, 400, 80),
    "2": (0.08, 900, 130),
    "1": (0.12, 2500, 250),
    "0": (0.10, 9000, 700),
    "A": (0.20, 6000, 600),
    "B": (0.45, 14000, 1500),
}
RADIUS_95 = np.sqrt(-2 * np.log(0.05))  # in standard deviations


@dataclass(frozen=True)
class Design:
    fixes: int = 400
    minutes_apart: float = 45
    wild_share: float = 0.03
    resting_speed: float = 1.0  # as a share of the travelling speed, in bouts of about 8 hours
    understated: float = 1.0  # the true errors over those that the ellipses give
    ellipses: bool = True


DESIGNS = {
    "Ellipses, 3% wild fixes": Design(),
    "No wild fixes": Design(wild_share=0),
    "The animal rests half the time": Design(resting_speed=0.1),
    "Errors twice the ellipses": Design(understated=2),
    "Classes only": Design(ellipses=False),
    "60 fixes, 4 hours apart": Design(fixes=60, minutes_apart=240),
}


def simulate(design: Design, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A Locations file, and the true place in each minute. The velocity is 2 km/h an axis, and lasts 3 hours."""
    rng, size = np.random.default_rng(seed), design.fixes
    minutes = np.cumsum(np.ceil(rng.exponential(design.minutes_apart, size))).astype(int)
    length, kept = minutes[-1] + 1, np.exp(-1 / 180)
    velocity = lfilter([2 * np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=(length + 1000, 2)), axis=0)[1000:]
    resting = np.cumsum(rng.random(length) < 1 / 480) % 2 == 1
    path = np.cumsum(velocity * np.where(resting, design.resting_speed, 1)[:, None], axis=0) / 60
    lon, lat = pyproj.Proj(proj="aeqd", lon_0=-80, lat_0=72, ellps="WGS84", units="km")(*path.T, inverse=True)
    truth = pd.DataFrame({"lon": lon, "lat": lat}, START + pd.to_timedelta(np.arange(length), unit="min"))

    table = np.array(list(CLASSES.values()))
    classes = rng.choice(len(table), size, p=table[:, 0])
    minor, major = np.sort(table[classes, 1:] * rng.lognormal(0, 0.6, (size, 2)), axis=1).T
    orientation = rng.normal(90, 30, size) % 180  # polar orbits leave most of the error east to west
    along, across = design.understated * rng.normal(size=(2, size)) * [major, minor] / np.sqrt(2)
    wild = rng.random(size) < design.wild_share  # 20 to 200 km off, whatever the class and the ellipse
    bearing = np.where(wild, rng.uniform(0, 360, size), orientation + np.degrees(np.arctan2(across, along)))
    metres = np.where(wild, 20_000 * 10 ** rng.random(size), np.hypot(along, across))
    seen_lon, seen_lat, _ = GEOD.fwd(lon[minutes], lat[minutes], bearing, metres)
    fixes = {"DeployID": "a", "Ptt": 1, "Date": truth.index[minutes], "Quality": np.array(list(CLASSES))[classes]}
    fixes |= {"Latitude": seen_lat, "Longitude": seen_lon}
    if design.ellipses:
        fixes |= {"Error Semi-major axis": major, "Error Semi-minor axis": minor}
        fixes |= {"Error Ellipse orientation": orientation}
    return pd.DataFrame(fixes), truth


def missed_km(table: pd.DataFrame, truth: pd.DataFrame) -> np.ndarray:
    true = truth.loc[table["time"]]
    return GEOD.inv(*table[["lon", "lat"]].to_numpy().T, *true.to_numpy().T)[2] / 1000


def measure(design: Design, seed: int) -> dict[str, float]:
    fixes, truth = simulate(design, seed)
    options = {"interval": "1h", "max_gap": "30d", "quiet": True}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Wild fixes were kept")  # the comparison is of what they do
        linear = thmm.prepare(fixes, method="linear", **options)
    walk = thmm.prepare(fixes, method="crw", **options)
    missed = missed_km(walk, truth)
    return {
        "linear_km": np.sqrt(np.mean(missed_km(linear, truth) ** 2)),
        "crw_km": np.sqrt(np.mean(missed**2)),
        "covered": np.mean(missed <= RADIUS_95 * walk["position_error_km"]),
        "ratio": np.sqrt(np.mean((missed / walk["position_error_km"]) ** 2) / 2),  # 1 for a circular error
        "converged": walk.attrs["walks"][0]["converged"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracks", type=int, default=40)
    tracks = parser.parse_args().tracks
    for name, design in DESIGNS.items():
        runs = pd.DataFrame([measure(design, seed) for seed in range(tracks)])
        ratio = runs["crw_km"] / runs["linear_km"]
        print(
            f"{name}: linear {runs['linear_km'].mean():.1f} km, crw {runs['crw_km'].mean():.1f} km, "
            f"ratio {ratio.mean():.2f} (worst {ratio.max():.2f}), covered {runs['covered'].mean():.1%} "
            f"(worst {runs['covered'].min():.1%}), {runs['converged'].sum()} of {tracks} converged, "
            f"true over stated error on an axis {runs['ratio'].mean():.2f}"
        )
