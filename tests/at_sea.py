"""Made-up raw fixes and sources on a plane in km. Animals travel more within 3 km of a source, and never avoid it."""

from functools import cache

import numpy as np
import pandas as pd
from examples import quick_fit

import thmm_torch as thmm

START = pd.Timestamp("2024-06-01", tz="UTC")
HOURS, PASSES, KMH = 100, 48, 10
TURBINES = pd.DataFrame({"x": [-3.0, 4.0], "y": [1.0, -2.0]})


def clock(hours):
    return START + pd.to_timedelta(np.round(np.asarray(hours) * 60), "min")


@cache
def raw(kind="ships", animals=4, seed=0):
    rng = np.random.default_rng(seed)
    abreast = np.r_[-1, rng.uniform(0, HOURS, PASSES - 2), HOURS + 1].round(1)  # when each ship passes x = 0
    lane = rng.normal(0, 2, PASSES)
    ship, since = (grid.ravel() for grid in np.meshgrid(np.arange(PASSES), np.arange(-8, 9) / 4))
    ships = pd.DataFrame({"vessel": ship, "time": clock(abreast[ship] + since), "x": KMH * since, "y": lane[ship]})
    place = rng.normal(0, 3, (animals, 2))
    is_fast = np.zeros(animals, bool)
    fixes = []
    for hour in np.arange(0, HOURS, 0.5):
        fixes.append(pd.DataFrame({"animal": [f"A{k}" for k in range(animals)], "time": clock([hour])[0]}))
        fixes[-1][["x", "y"]] = place
        sources = np.column_stack([KMH * (hour - abreast), lane]) if kind == "ships" else TURBINES.to_numpy()
        is_near = np.linalg.norm(place[:, None] - sources, axis=2).min(1) < 3
        is_fast = rng.random(animals) < np.where(is_near, 0.85, np.where(is_fast, 0.7, 0.07))
        way = rng.normal(0, 1, (animals, 2)) - place / 10
        step = rng.gamma(5, np.where(is_fast, 0.2, 0.03))
        place = place + way * (step / np.hypot(*way.T))[:, None]
    return pd.concat(fixes, ignore_index=True), ships if kind == "ships" else TURBINES


def prepared(kind="ships", animals=4, seed=0, **options):
    fixes, sources = raw(kind, animals, seed)
    return thmm.prepare(fixes, sources=sources, interval="30min", units="km", quiet=True, **options)


def fit_near(table, column="distance_km", threshold=None, **options):
    near = thmm.Threshold(column, "below", **threshold or {})
    return quick_fit(table, threshold=near, **{"streams": {"step": "gamma"}, "starts": 2, "replicates": 19} | options)
