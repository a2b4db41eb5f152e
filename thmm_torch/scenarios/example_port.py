"""The tutorial's port, as the tables that tags and an AIS receiver would give."""

import numpy as np
import pandas as pd
import pyproj

from thmm_torch.geometry import Sources
from thmm_torch.model.simulation import child_seed
from thmm_torch.scenarios.port import Port

# A vessel's true radius is in proportion to its speed, and is 3 km at 13 knots.
PORT = Port({"cargo": {"a_day": 12, "knots": (8, 22), "spread_km": 0.5}}, days=10, fix_minutes=10)
_CHART = pyproj.Proj(proj="aeqd", lon_0=-40, lat_0=45, ellps="WGS84", units="km")  # the open Atlantic
_FAILED_SHARE = 0.05
_FIRST_MMSI = 316000001
_CARGO = 70  # AIS's code for the type


def port_tables(seed: int) -> dict[str, pd.DataFrame]:
    """Simulate the port, and return each table by the name of its file."""
    tags = PORT.simulate(seed)
    dives = tags[["animal", "time"]].assign(depth=tags["dive"].round(1))
    rng = np.random.default_rng(child_seed(seed, "failed fixes"))
    return {"fixes.csv": _fixes(tags, rng), "dives.csv": dives, "ais.csv": _ais(tags.attrs["sources"].sources)}


def _fixes(tags: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Lay the fixes out as Movebank does, with no coordinates for those that failed."""
    has_failed = rng.random(len(tags)) < _FAILED_SHARE
    lon, lat = np.where(has_failed, np.nan, _CHART(tags["x"], tags["y"], inverse=True)).round(6)
    return pd.DataFrame({
        "individual-local-identifier": tags["animal"],
        "timestamp": tags["time"],
        "location-long": lon,
        "location-lat": lat,
    })  # fmt: skip


def _ais(ships: Sources) -> pd.DataFrame:
    """Lay the reports out as MarineCadastre does."""
    reports = ships.reports
    assert reports is not None
    every_report = np.arange(len(reports))
    east, north = reports.points.T
    lon, lat = np.round(_CHART(east, north, inverse=True), 6)
    table = pd.DataFrame({
        "MMSI": _FIRST_MMSI + reports.labels["source"].codes.astype(int),
        "BaseDateTime": pd.to_datetime(reports.time).round("s"),
        "LAT": lat,
        "LON": lon,
        "SOG": ships.label("sog", every_report),
        "VesselType": _CARGO,
    })  # fmt: skip
    return table.sort_values(["BaseDateTime", "MMSI"])
