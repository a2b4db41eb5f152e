"""One day on a plane in km: an animal that stays at the origin, and sources whose distances are plain to see."""

import warnings

import numpy as np
import pandas as pd

import thmm_torch as thmm

START = pd.Timestamp("2024-05-14")


def at(minutes):
    return START + pd.to_timedelta(np.round(60 * np.asarray(minutes, dtype=float)), unit="s")


MINUTES = 30 * np.arange(49)
FIXES = pd.DataFrame({"animal": "a", "time": at(MINUTES), "x": 0.0, "y": 0.0})


def boat(y, minutes=range(-60, 1520, 10), x=0.0, **columns):
    return pd.DataFrame({"time": at(list(minutes)), "x": x, "y": y, **columns})


def prepare(sources=None, fixes=FIXES, **options):
    """Return the table, and its warnings as one text."""
    if sources is not None:
        options = {"sources": sources, "unknown_exposure": "keep"} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        table = thmm.prepare(fixes, quiet=True, **({"units": "km"} if "x" in fixes else {}) | options)
    return table, " ".join(table.attrs["warnings"])


def present(table):
    """List the minutes at which a source is there."""
    return MINUTES[table["distance_km"].notna()].tolist()
