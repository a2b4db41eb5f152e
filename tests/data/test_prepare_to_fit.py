"""From raw files to a fitted model."""

import json
import subprocess
import sys
from dataclasses import fields
from importlib.resources import files

import numpy as np
import pandas as pd
import pyproj
import pytest
from omegaconf import OmegaConf

import thmm_torch as thmm
from thmm_torch.data.preparation.settings import Settings

THRESHOLD_KM = 4.0


def simulate_raw_files(folder, seed, steps=2000):
    """Whales near a long island, which flee from a ferry within the threshold unless the island is between them."""
    shapely = pytest.importorskip("shapely")
    rng = np.random.default_rng(seed)
    island = shapely.box(-0.3, -5, 0.3, 5)

    def ferry(minutes):
        return 2.5 * np.cos(minutes / 37), 8 * np.sin(minutes / 37)

    leaving = {False: [0.05, 0.3], True: [0.7, 0.05]}
    place, state, places = np.array([3.0, 0.0]), 0, []
    for minute in 30 * np.arange(steps):
        path = shapely.LineString([place, ferry(minute)])
        disturbed = path.length < THRESHOLD_KM and not path.intersects(island)
        state ^= rng.random() < leaving[disturbed][state]
        places.append(place)
        length = rng.gamma(6, [0.15, 1.2][state] / 6)
        for heading in rng.uniform(0, 2 * np.pi, 100):
            target = places[-1] + length * np.array([np.cos(heading), np.sin(heading)])
            if np.abs(target).max() < 6 and not shapely.LineString([places[-1], target]).intersects(island):
                place = target
                break

    chart = pyproj.Proj(proj="aeqd", lon_0=-80, lat_0=72, ellps="WGS84", units="km")
    start = np.datetime64("2017-08-01T00:00:00")
    # A fix about every ten minutes, with 10 m of error; one in twenty fails.
    minutes = np.r_[0, 10 * np.arange(1, 3 * steps - 3) + rng.uniform(-0.5, 0.5, 3 * steps - 4)]
    seen = [
        np.interp(minutes, 30 * np.arange(steps), axis) + rng.normal(0, 0.01, len(minutes))
        for axis in np.array(places).T
    ]
    lon, lat = np.where((rng.random(len(minutes)) < 0.05) & (minutes > 0), np.nan, chart(*seen, inverse=True))
    fixes = {"timestamp": start + (60 * minutes).astype(int), "location-long": lon, "location-lat": lat}
    pd.DataFrame({**fixes, "individual-local-identifier": "whale"}).to_csv(folder / "fixes.csv", index=False)

    minutes = np.arange(-7, 30 * steps + 7, 4)
    lon, lat = chart(*ferry(minutes), inverse=True)
    ais = pd.DataFrame({"MMSI": 316000001, "BaseDateTime": start + 60 * minutes, "LAT": lat, "LON": lon})
    ais.to_csv(folder / "ais.csv", index=False)
    coast = shapely.transform(shapely.segmentize(island, 0.5), lambda xy: np.column_stack(chart(*xy.T, inverse=True)))
    (folder / "coast.geojson").write_text(shapely.to_geojson(coast))


def test_a_threshold_in_open_water_only_comes_back(tmp_path):
    simulate_raw_files(tmp_path, seed=0)
    table = thmm.prepare(
        tmp_path / "fixes.csv", interval="30min", sources=tmp_path / "ais.csv", land=tmp_path / "coast.geojson"
    )
    model = {
        "states": 2,
        "streams": {"step": "gamma"},
        "threshold": thmm.Threshold("distance_km", disturbed="below", by="noland"),
    }
    result = thmm.fit(table, track="ID", **model, starts=8, test="score", alpha=0.01, progress=False)
    found = result.thresholds.set_index("group")
    assert found["detected"].to_dict() == {"0": False, "1": True}
    assert found.loc["1", "estimate"] == pytest.approx(THRESHOLD_KM, rel=0.05)


def thmm_prepare(folder, *arguments):
    command = [sys.executable, "-m", "thmm_torch", "prepare", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_the_command_writes_a_table_that_fits(shared, tmp_path):
    done = thmm_prepare(
        tmp_path, f"data.path={shared('data/fishers_movebank.csv.gz')}", "interval=30min", "out=table.csv"
    )
    assert done.returncode == 0, done.stderr
    assert "14,443  dropped: no coordinates" in done.stderr
    assert json.loads((tmp_path / "table.csv.json").read_text())["counts"]["fixes"]["read"] == 47347
    streams = {"step": "gamma", "angle": "vonmises"}
    one, two = (
        thmm.fit(tmp_path / "table.csv", track="ID", states=n, streams=streams, starts=2, progress=False)
        for n in (1, 2)
    )
    assert two.bic < one.bic


def test_the_command_never_overwrites_an_input(tmp_path):
    text = "lon,lat\n1,1\n1,2\n1,3\n"
    (tmp_path / "fixes.csv").write_text(text)
    done = thmm_prepare(tmp_path, "data.path=fixes.csv", f"out={tmp_path / 'fixes.csv'}", "overwrite=true")
    assert (done.returncode, (tmp_path / "fixes.csv").read_text()) == (2, text)
    assert "never overwritten" in done.stderr


def test_the_command_and_the_function_have_the_same_options_and_defaults():
    config = OmegaConf.to_container(OmegaConf.create((files("thmm_torch") / "conf/prepare.yaml").read_text()))
    config |= config["data"]
    options = {field.name: config[field.name] for field in fields(Settings)}
    assert set(config) - set(options) == {"defaults", "data", "path", "out", "overwrite"}
    for name in ("sensor_columns", "source_columns"):
        assert set(options.pop(name).values()) == {"auto"}
    assert Settings.of(options) == Settings.of({})
