import json

import numpy as np
import pandas as pd
import pyproj
import pytest

from thmm_torch.errors import InputError
from thmm_torch.preparation import prepare

GEOD = pyproj.Geod(ellps="WGS84")
START = pd.Timestamp("2020-06-01", tz="UTC")


def walk(minutes, animal="a", **columns):
    """North along a meridian, 0.001 degrees a minute."""
    minutes = np.asarray(minutes)
    time = START + pd.to_timedelta(minutes, unit="min")
    return pd.DataFrame({"animal": animal, "time": time, "lon": 10.0, "lat": 50 + minutes / 1000, **columns})


def minutes_of(table):
    return ((table["time"] - START) / pd.Timedelta("1min")).tolist()


def test_steps_and_angles_match_proj(shared):
    reference = pd.read_csv(shared("reference/lonlat_steps.csv")).sort_values("ID", kind="stable")
    table = prepare(shared("reference/lonlat_steps.csv"))
    np.testing.assert_allclose(table["step"], reference["step_km"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(table["angle"], reference["angle"], rtol=0, atol=1e-9)


def test_projected_steps_and_angles_match_movehmm(shared):
    reference = pd.read_csv(shared("reference/elk_movehmm_rows.csv"))
    table = prepare(shared("data/elk.csv"), units="m", keep="dist_water")
    np.testing.assert_allclose(table[["step", "angle"]], reference[["step", "angle"]], rtol=0, atol=1e-9)
    np.testing.assert_allclose(table["dist_water"], pd.read_csv(shared("data/elk.csv"))["dist_water"], rtol=1e-14)


def test_a_coordinate_system_gives_the_same_table_as_degrees():
    fixes = walk(range(0, 100, 7))
    east, north = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(fixes["lon"], fixes["lat"])
    projected = fixes[["animal", "time"]].assign(E=east, N=north)
    table = prepare(projected, interval="10min", x="E", y="N", crs="EPSG:32632")
    pd.testing.assert_frame_equal(table, prepare(fixes, interval="10min"), atol=1e-7)


@pytest.mark.parametrize("ends", [(179.9, -16, -179.7, -16.1), (0, 89.9, 180, 89.8)])
def test_interpolation_follows_the_geodesic_over_the_date_line_and_the_pole(ends):
    table = prepare(walk([0, 30], lon=ends[::2], lat=ends[1::2]), interval="10min")
    np.testing.assert_allclose(table["step"][:3], GEOD.inv(*ends)[2] / 3000, rtol=1e-9)
    np.testing.assert_allclose(table["angle"][1:3], 0, atol=1e-8)


def test_gaps_split_short_tracks_go_and_nothing_crosses_animals():
    first = walk([0, 8, 21, 30, 100, 110, 200, 215, 220], heat=np.arange(9.0), mood=list("abcdefghi"))
    fixes = pd.concat([first, walk([225, 235, 245], "b", heat=[np.nan, 1, 2], mood=[None, "y", "z"])])
    table = prepare(fixes.sample(frac=1, random_state=0), interval="10min", keep=["heat", "mood"])
    assert table["ID"].tolist() == ["a_1"] * 4 + ["a_2"] * 3 + ["b_1"] * 3
    assert minutes_of(table) == [0, 10, 20, 30, 200, 210, 220, 225, 235, 245]
    np.testing.assert_allclose(table["lat"], 50 + np.array(minutes_of(table)) / 1000, atol=1e-7)
    np.testing.assert_allclose(table["heat"], [0, 1 + 2 / 13, 1 + 12 / 13, 3, 6, 6 + 2 / 3, 8, np.nan, 1, 2])
    assert table["mood"].fillna("-").tolist() == list("abbdggi-yz")
    assert np.flatnonzero(table["step"].isna()).tolist() == [3, 6, 9]
    assert table.attrs["counts"]["fixes"] == {"read": 12, "dropped: in a track of under 3 rows": 2, "used": 10}


def test_skip_first_and_a_grid_on_the_clock():
    assert minutes_of(prepare(walk(range(3, 70, 10)), interval="10min", skip_first="0.25h 5min", align="clock")) == [
        30,
        40,
        50,
        60,
    ]


@pytest.mark.parametrize("wrong", [[0], [0, 1], [7], [7, 8], [7, 9], [7, 8, 9], [19]])
def test_the_speed_filter_drops_the_wrong_fixes_only(wrong):
    fixes = walk(range(0, 200, 10))
    fixes.loc[wrong, "lon"] += 1
    table = prepare(fixes, max_speed_kmh=20, max_gap="1h")
    assert minutes_of(table) == [10 * n for n in range(20) if n not in wrong]


@pytest.mark.parametrize("seed", range(5))
def test_no_impossible_step_is_left_and_every_fix_is_accounted_for(seed):
    rng = np.random.default_rng(seed)
    fixes = walk(np.sort(rng.integers(0, 3000, 300)), lon=10 + 0.01 * rng.standard_cauchy(300).clip(-500, 500))
    table = prepare(fixes, max_speed_kmh=15, max_gap="1h", skip_first="1h")
    assert (table["step"][:-1] / (np.diff(minutes_of(table)) / 60)).max() <= 15
    counts = table.attrs["counts"]["fixes"]
    assert sum(counts.values()) - counts["read"] == counts["read"] == 300
    assert counts["used"] == len(table)


@pytest.mark.parametrize("joint", "-_.")
def test_a_movebank_export(tmp_path, capsys, joint):
    header = "visible,timestamp,location-long,location-lat,tag-local-identifier,individual-local-identifier"
    rows = [
        "true,00:00,10,50,1,007",
        "true,00:10,,,1,007",
        "true,00:10,10,50.01,1,007",
        "true,00:10,10,50.01,1,007",
        "true,00:10,10,50.5,1,007",
        "false,00:15,10,500,1,007",
        "true,00:16,0,0,1,007",
        "true,00:20,10,50.02,2,007",
        "true,00:30,3,3,2,",
    ]
    path = tmp_path / "export.csv"
    path.write_text("\n".join([header.replace("-", joint), *(r.replace(",00:", ",2020-06-01 00:") for r in rows)]))
    table = prepare(path, interval="10min")
    assert (table["animal"].tolist(), table["lat"].tolist()) == (["007"] * 3, [50, 50.01, 50.02])
    dropped = {reason: n for reason, n in table.attrs["counts"]["fixes"].items() if reason.startswith("dropped")}
    assert list(dropped.values()) == [1] * 6
    shown = capsys.readouterr().err
    assert all(reason in shown for reason in dropped)
    assert json.loads(json.dumps(table.attrs)) == table.attrs


def test_a_sensor_is_summarised_over_the_step_that_leaves_each_row():
    rng = np.random.default_rng(0)
    fixes = pd.concat([walk(range(0, 121, 30)), walk(range(0, 121, 30), "b")])
    dives = pd.concat([walk(np.arange(-10, 80, 1.25), name, depth=rng.gamma(2, 50, 72)) for name in "abc"])
    wanted = {"deep": "max(depth)", "total": "sum:depth", "n": "count(depth)"}
    table = prepare(fixes, interval="30min", sensor=dives.sample(frac=1, random_state=0), summaries=wanted)
    for row in table.itertuples():
        during = (dives["time"] >= row.time) & (dives["time"] < row.time + pd.Timedelta("30min"))
        depth = dives["depth"][during & (dives["animal"] == row.animal)]
        expected = [depth.max(), depth.sum(min_count=1), len(depth) or np.nan]  # the record ends at 80 minutes
        np.testing.assert_allclose([row.deep, row.total, row.n], expected)
    assert table.attrs["counts"]["sensor"]["dropped: animal has no fixes"] == 72


def test_a_sensor_in_the_file_of_fixes_counts_rows_without_a_position():
    fixes = walk(range(0, 25, 5), depth=[1, 9, 2, 8, 3])
    fixes.loc[[1, 3], "lon"] = np.nan
    assert prepare(fixes, interval="10min", summaries={"deep": "max(depth)"})["deep"].tolist() == [9, 8, 3]


FIXES = walk(range(0, 50, 10))


@pytest.mark.parametrize(
    ("fixes", "options", "message"),
    [
        (FIXES, {"interval": 30}, "with a unit"),
        (FIXES, {"interval": "0min"}, "must be between"),
        (FIXES, {"intervall": "1h"}, "Did you mean 'interval'"),
        (FIXES, {"max_speed_kmh": -1}, "max_speed_kmh is -1; give a number above 0"),
        (FIXES, {"interval": "1min"}, "usually 10 min apart and max_gap is 3 min"),
        (FIXES, {"skip_first": "1d"}, "No fix is left"),
        (FIXES, {"keep": "lat"}, "already"),
        (FIXES, {"summaries": {"deep": "biggest(lat)"}}, "The statistics are"),
        (walk([0, 20_000]), {"interval": "1ms", "max_gap": "30d"}, "1,200,000,001 or more, and the limit"),
        (FIXES.assign(lat=120), {}, "index 0.*swapped"),
        (FIXES.rename(columns={"lon": "x", "lat": "y"}), {}, "units=m"),
        (FIXES.rename(columns={"time": "when"}), {}, r"time=\.\.\."),
        (FIXES.drop(columns="lon"), {}, r"lon=\.\.\."),
        (FIXES.assign(animal=None), {}, "names no animal"),
        (pd.concat([FIXES, FIXES.assign(lon=11)]).drop(columns="animal"), {}, "several animals"),
    ],
)
def test_bad_input_says_what_to_do(fixes, options, message):
    with pytest.raises(InputError, match=message):
        prepare(fixes, **options)
