"""Columns of times, labels and zones are read or warned of, and fixes are checked against what an animal can do."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
from harbour import FIXES, MINUTES, at, boat, prepare, present
from numpy.testing import assert_allclose, assert_array_equal

import thmm_torch as thmm
from thmm_torch import InputError

PILE = {"pile": ["P1", "P2"], "x": 0, "y": 2}
STARTS, ENDS = ["2024-05-14 03:00", "2024-05-14 12:00"], ["2024-05-14 05:00", "2024-05-14 13:30"]
PILING = [180, 210, 240, 270, 720, 750, 780]
ON_EARTH = FIXES.drop(columns=["x", "y"]).assign(lon=5.0, lat=56.0)


@pytest.mark.parametrize("start", ["start_time", "time"])
@pytest.mark.parametrize(
    "lengths",
    [
        {"duration_min": [120, 90]},
        {"Duration (h)": [2, 1.5]},
        {"durationSeconds": [7200, 5400]},
        {"duration": ["02:00:00", "01:30"]},
        {"duration": ["2h", "90 min"]},
        {"duration": pd.to_timedelta([120, 90], unit="min")},
    ],
)
def test_piling_with_a_duration_stops(start, lengths):
    table, warned = prepare(pd.DataFrame({**PILE, start: STARTS, **lengths}))
    assert not warned and present(table) == PILING


def test_a_duration_with_no_unit_is_not_guessed():
    log = pd.DataFrame({**PILE, "start": STARTS, "duration": [120, 90]})
    assert "has no end" in prepare(log)[1] and "'duration'" in prepare(log)[1]
    with pytest.raises(InputError, match="is no duration with a unit"):
        prepare(log, source_columns={"duration": "duration"})


@pytest.mark.parametrize(
    ("columns", "unused", "named"),
    [
        ({"soft_start": STARTS, "end": ENDS}, "soft_start", {"start": "soft_start"}),
        ({"start": STARTS, "ferdig": ENDS}, "ferdig", {"end": "ferdig"}),
        ({"id": [1, 2], "time": STARTS, "done": ENDS}, "done", {"start": "time", "end": "done"}),
    ],
)
def test_half_a_timetable_is_warned_of_and_the_remedy_works(columns, unused, named):
    log = pd.DataFrame({**PILE, **columns})
    assert repr(unused) in prepare(log)[1]
    table, warned = prepare(log, source_columns=named)
    assert not warned and present(table) == PILING


def test_a_timetable_of_unix_times_under_unknown_names_is_warned_of():
    assert "'on', 'off'" in prepare(pd.DataFrame({**PILE, "on": 1715655600, "off": 1715662800}))[1]


def test_a_timetable_with_one_end_is_warned_of_unless_the_user_says_so():
    built = pd.DataFrame({**PILE, "built": STARTS})
    assert "stay for ever" in prepare(built)[1] and not prepare(built, source_columns={"end": None})[1]


def test_a_kml_timetable_is_read(tmp_path):
    pytest.importorskip("pyogrio")
    spans = [(f"{a.replace(' ', 'T')}:00Z", f"{b.replace(' ', 'T')}:00Z") for a, b in zip(STARTS, ENDS, strict=True)]
    marks = "".join(
        f"<Placemark><TimeSpan><begin>{begin}</begin><end>{end}</end></TimeSpan>"
        "<Point><coordinates>5,56.01</coordinates></Point></Placemark>"
        for begin, end in spans
    )
    (tmp_path / "a.kml").write_text(f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>')
    table, warned = prepare(tmp_path / "a.kml", ON_EARTH)
    assert not warned and present(table) == PILING


def test_a_shapefile_cut_short_is_warned_of(tmp_path):
    pyogrio, shapely = pytest.importorskip("pyogrio"), pytest.importorskip("shapely")
    path, points = tmp_path / "a.shp", shapely.to_wkb(shapely.points(np.linspace(5, 6, 20), 56))
    pyogrio.raw.write(str(path), points, [np.arange(20)], ["nr"], geometry_type="Point", crs="EPSG:4326")
    path.write_bytes(path.read_bytes()[:380])
    assert "10 of the 20 features of a.shp have no geometry" in prepare(path, ON_EARTH)[1]


def test_a_mistyped_vertex_is_refused_before_its_line_is_cut_up():
    road = pytest.importorskip("shapely").LineString([(5e5, 6095000), (502000, 609500060950)])
    with pytest.raises(InputError, match="mistyped coordinate"):
        prepare(road, ON_EARTH, source_crs="EPSG:32632")


@pytest.mark.parametrize(
    ("ends", "last"),
    [
        (["2024-05-14 06:00", "2024-05-13"], [360, -30]),
        (["2024-05-14 00:00:00.000"] * 2, [0, 0]),
        (["2024-05-13"] * 2, [-30, -30]),
    ],
)
def test_a_bare_end_includes_its_day_and_a_stated_midnight_does_not(ends, last):
    day = pd.Timedelta("1D")
    fixes = pd.concat([FIXES.assign(time=FIXES["time"] - day, animal=name) for name in "ab"] + [FIXES.iloc[1:]])
    table, _ = prepare(fixes=fixes, deployments=pd.DataFrame({"animal": ["a", "b"], "start": None, "end": ends}))
    assert table.groupby("animal")["time"].max().dt.tz_localize(None).tolist() == at(last).tolist()


def test_each_end_of_a_timetable_is_bare_or_not_by_itself():
    log = pd.DataFrame({**PILE, "start": ["2024-05-14 03:00", "2024-05-14 23:00"], "end": [ENDS[0], "2024-05-14"]})
    assert present(prepare(log)[0]) == [180, 210, 240, 270, 1380, 1410]


def test_deployments_with_one_end_name_the_column_that_was_passed_over():
    tags = pd.DataFrame({"animal": ["a"], "start": STARTS[0], "tag_fell": ENDS[1]})
    assert "have no end" in (warned := prepare(deployments=tags)[1]) and "'tag_fell'" in warned


DIVES = pd.DataFrame({"animal": "a", "time": at(range(62, 720, 10)), "depth": 20})


@pytest.mark.parametrize(
    ("option", "inputs"),
    [
        ("source_read", {"sources": boat(1, vessel="tug")}),
        ("sensor_read", {"sensor": DIVES, "summaries": {"deepest": "max(depth)"}}),
        ("deployments_read", {"deployments": pd.DataFrame({"animal": ["a"], "start": STARTS[0], "end": ENDS[1]})}),
    ],
)
def test_a_time_zone_given_for_one_input_only_is_warned_of(option, inputs):
    oslo = {"timezone": "Europe/Oslo"}
    assert f"set {option}.timezone" in prepare(read=oslo, **inputs)[1]
    assert "set read.timezone" in prepare(**inputs, **{option: oslo})[1]
    assert not prepare(read=oslo, **inputs, **{option: oslo})[1]


@pytest.mark.parametrize("zone", ["Europe/Oslo", "UTC+2", "CEST"])
def test_a_column_of_time_zones_is_known_by_its_cells(zone):
    assert f"'sone' says '{zone}'" in prepare(fixes=FIXES.assign(sone=zone))[1]


@pytest.mark.parametrize(
    ("header", "zones", "is_wrong"),
    [
        ("utm_zone", [32, 33], True),
        ("sone", ["32V", "33V"], True),
        ("EPSG", [32633] * 2, True),
        ("zone", [1, 2], False),
    ],
)
def test_a_column_of_utm_zones_is_noticed(header, zones, is_wrong):
    fixes = FIXES.assign(x=5e5, y=62e5, **{header: np.resize(zones, 49)})
    assert ("another UTM zone" in prepare(fixes=fixes, crs="EPSG:32632", units=None)[1]) == is_wrong


def test_an_epsg_code_may_be_a_whole_float():
    table, _ = prepare(fixes=FIXES.assign(x=5e5, y=62e5), crs=32632.0, units=None)
    assert_allclose(table["lon"], 9)


def test_a_coverage_box_may_pass_180():
    fixes = ON_EARTH.assign(lon=np.linspace(179.9, 180.3, 49))
    table, _ = prepare(pd.DataFrame({"lon": [180], "lat": 56}), fixes, coverage_box=[179, 55, 180.2001, 57])
    assert_array_equal(table["exposure_known"], fixes["lon"] <= 180.2001)


def test_water_given_as_land_is_noticed():
    assert "49 of 49 rows lie on land" in prepare(land=pytest.importorskip("shapely").box(-5, -5, 5, 5))[1]


def walk(seed, size=49):
    return np.random.default_rng(seed).normal(0, 0.1, (size, 2)).cumsum(axis=0)


@pytest.mark.parametrize(("rows", "km"), [([20], 3000), ([20], 8), ([48], 90), ([20, 21], 100)])
def test_a_wild_fix_is_named(rows, km):
    fixes = FIXES.copy()
    fixes[["x", "y"]] = walk(0)
    assert not prepare(fixes=fixes)[1]
    fixes.loc[rows, "x"] += km
    assert "max_speed_kmh" in prepare(fixes=fixes)[1]
    table, warned = prepare(fixes=fixes, max_speed_kmh=5, interval="30min")
    assert not warned and table["step"].max() < 0.5


@pytest.mark.parametrize("lag", [10, 1500])
def test_an_unused_column_of_animals_is_named(lag):
    birds = [boat(walk(n)[:, 1] + 5 * n, MINUTES + lag * n, Vogel=name, sex="F") for n, name in enumerate("AB")]
    assert "track='Vogel'" in prepare(fixes=pd.concat(birds), interval="30min")[1]
    assert not prepare(fixes=birds[0].assign(light=np.where(MINUTES < 600, "night", "day")))[1]


def test_known_states_are_not_averaged():
    fixes = FIXES.assign(seen=np.resize([1, 1, 3], 49), depth=MINUTES)
    table, _ = prepare(fixes=fixes, interval="15min", keep=["seen", "depth"])
    assert set(table["seen"]) == {1, 3} and table["depth"].tolist() == list(range(0, 1441, 15))


def test_a_count_is_not_zero_after_the_recorder_stops():
    dives = DIVES[~DIVES["time"].between(at(300), at(330))]
    table, warned = prepare(sensor=dives, summaries={"dives": "count(depth)"})
    expected = np.where((MINUTES < 60) | (MINUTES >= 720), np.nan, np.where(MINUTES == 300, 0, 3))
    assert_array_equal(table["dives"], expected)
    assert not warned
    dives = DIVES[~DIVES["time"].between(at(200), at(600))]
    assert "silence far longer" in prepare(sensor=dives, summaries={"dives": "count(depth)"})[1]


def test_the_energy_mean_of_decibels():
    levels = pd.DataFrame({"animal": "a", "time": at([1, 2, 3, 31]), "spl": [100, 120, None, 90]})
    table, _ = prepare(sensor=levels, summaries={"leq": "energy_mean(spl)"})
    assert_allclose(table["leq"][:3], [10 * np.log10((1e10 + 1e12) / 2), 90, np.nan])


def tagged(seed, near_minutes, far_minutes, jitter=0.0):
    """Walk round a circle through a turbine at the origin, with a tag that changes its rate within 2 km of it."""
    rng, minutes = np.random.default_rng(seed), [0.0]
    while minutes[-1] < 20_000:
        is_near = abs(10 * np.sin(minutes[-1] / 900)) < 2
        minutes.append(minutes[-1] + (near_minutes if is_near else far_minutes) * rng.lognormal(0, jitter))
    turn = 2 * np.array(minutes) / 900
    return boat(5 * np.sin(turn), minutes, x=5 - 5 * np.cos(turn), animal="a")


@pytest.mark.parametrize(
    ("near", "far", "jitter", "is_warned"),
    [(10, 60, 0, True), (60, 20, 0.3, True), (30, 30, 0.01, False), (30, 30, 0.8, False), (1, 3, 0, False)],
)
def test_a_fix_rate_that_changes_with_the_exposure_is_warned_of(near, far, jitter, is_warned):
    _, warned = prepare(pd.DataFrame({"x": [0], "y": 0}), tagged(0, near, far, jitter), interval="1h")
    assert ("fix rate changes" in warned) == is_warned


def test_an_ltraj_gives_its_animals_bursts_and_columns():
    pytest.importorskip("rdata")
    path = Path(__file__).parents[1] / "reading/r/ltraj.rds"
    table = thmm.prepare(path, keep="depth", quiet=True)
    assert table["ID"].tolist() == ["Ada_1"] * 3 + ["Ada_2"] * 3 + ["Bo_1"] * 3
    assert table["depth"].tolist() == [1.5, 2.5, 3.5] * 3
    assert_allclose(table["lat"][0], pyproj.Transformer.from_crs(32632, 4326).transform(500100, 62e5)[0])
    assert_allclose(table["step"].dropna(), 0.1, rtol=1e-3)
