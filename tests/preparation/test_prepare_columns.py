"""Columns and labels in the many ways that people write them, and the geometry that stands for columns."""

import zipfile

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

from thmm_torch.errors import InputError
from thmm_torch.preparation import prepare

TIMES = pd.date_range("2031-03-14 12:00", periods=6, freq="6h", tz="UTC")
LOCAL = TIMES.tz_convert("Etc/GMT+7")
DATE, CLOCK = TIMES.strftime("%Y-%m-%d"), TIMES.strftime("%H:%M")
LAT = 50 + np.arange(6) / 100


def fixes(**columns):
    return pd.DataFrame({"lon": 10.0, "lat": LAT, **columns})


def quietly(data, **options):
    return prepare(data, quiet=True, **options)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"Date (dd/mm/yyyy)": TIMES.strftime("%d/%m/%Y"), "Time (UTC)": CLOCK}, {}),
        ({"Date": LOCAL.date, "Time": LOCAL.time, "GMT_Date": DATE, "GMT_Time": CLOCK}, {}),
        ({"local_time": LOCAL.tz_localize(None), "FixTimeUTC": TIMES.tz_localize(None)}, {}),
        ({"LMT_Date": LOCAL.date, "LMT_Time": LOCAL.time}, {"read": {"timezone": "Etc/GMT+7"}}),
        ({"local_time": LOCAL}, {}),
        ({"Date": LOCAL.normalize(), "Time": LOCAL.time}, {"read": {"timezone": "Etc/GMT+7"}}),
        ({"date": DATE, "GPS_time": TIMES}, {}),
        ({"date": TIMES.normalize(), "time": TIMES - TIMES.normalize()}, {}),
        ({"date": DATE, "time": "1899-12-31 " + CLOCK}, {}),
        ({"ObsDate": DATE, "ObsTime": CLOCK, "Time": "07:00"}, {"time": "ObsDate"}),
        ({"Fecha": DATE, "Hora": TIMES.strftime("%H%M%S")}, {"time": ("Fecha", "Hora")}),
        ({"Day": TIMES.strftime("%y%m%d"), "Time": CLOCK}, {"read": {"time_format": "%y%m%d"}}),
        ({"Day": TIMES.strftime("%y%m%d"), "Time": CLOCK}, {"read": {"time_format": "%y%m%d %H:%M"}}),
        ({"Date": [47921, 47921, 47922, 47922, 47922, 47922], "Time": CLOCK}, {"read": {"time_format": "excel"}}),
    ],
)
def test_ways_to_write_the_same_times(columns, options):
    assert quietly(fixes(**columns), **options)["time"].tolist() == TIMES.tolist()


def test_a_header_that_says_utc_beats_the_time_zone():
    with pytest.warns(UserWarning, match=r"read\.timezone was not applied"):
        table = quietly(fixes(UTC_Date=DATE, UTC_Time=CLOCK), read={"timezone": "Asia/Tokyo"})
    assert table["time"].tolist() == TIMES.tolist()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Date": DATE, "Hora": CLOCK}, r"column 'Date', index 1.*no time of day.*time=\['Date', 'Hora'\]"),
        ({"UTC_Date": DATE, "LMT_Time": CLOCK}, "no time of day"),
        ({"LMT_Date": DATE, "LMT_Time": CLOCK}, r"Set read\.timezone"),
        ({"Time (EST)": DATE + " " + CLOCK}, r"Set read\.timezone"),
        ({"Date.Time..GMT.04.00": DATE + " " + CLOCK}, r"Set read\.timezone"),
        ({"Zeitpunkt": DATE + " " + CLOCK}, "Name it with time="),
        ({"Date": LOCAL.normalize(), "Time": LOCAL.time}, r"is not in UTC.*read\.timezone"),
        ({"UTC_timestamp": 1.9e9 + np.arange(6)}, "time_format"),
        ({"Date": DATE, "Time": [*CLOCK[:5], None]}, "column 'Time', index 5: an empty cell gives no time"),
        ({"Date": DATE, "Time": [*CLOCK[:5], "25:00"]}, "column 'Time', index 5: '25:00'"),
        ({"Date": [*DATE[:5], "2031-02-30"], "Time": CLOCK}, "column 'Date', index 5: '2031-02-30'"),
        ({"Date": DATE, "Time": CLOCK, "lat": [np.nan] * 6}, "no usable fix"),
        ({"time": TIMES, "tag-local-identifier": 1, "visible": "FALSCH"}, "column 'visible', index 0"),
        ({"N/S": list("SSSSS?")}, "column 'N/S', index 5.*Write N or S"),
        ({"lat": -LAT, "N/S": "N"}, "against its hemisphere"),
        ({"lat": ["50°30'N"] * 6}, "column 'lat', index 0.*decimal degrees"),
    ],
)
def test_doubtful_columns_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        quietly(fixes(**columns))


def test_a_shared_date_is_refused_in_sensors_and_sources_unless_steps_are_days():
    dated = fixes(id="a", Date=DATE, depth=np.arange(6.0))
    with pytest.raises(InputError, match=r"sensor_columns\.time=\['Date'"):
        quietly(fixes(id="a", time=TIMES), sensor=dated, summaries={"d": "max(depth)"})
    with pytest.raises(InputError, match=r"source_columns\.time=\['Date'"):
        quietly(fixes(time=TIMES), sources=dated)
    daily = fixes(id="a", Date=pd.date_range("2031-03-14", periods=6))
    assert quietly(daily, sensor=dated, summaries={"d": "max(depth)"})["d"].tolist()[:2] == [1, 5]


@pytest.mark.parametrize(
    "columns",
    [
        {"NS": "s", "E_W": "West"},
        {"lat": -LAT, "lat_dir": "S", "lon_dir": "W"},
        {"lat": [f"{lat}°S" for lat in LAT], "lon": "W 10"},
    ],
)
def test_ways_to_write_a_hemisphere(columns):
    np.testing.assert_array_equal(quietly(fixes(**columns))[["lon", "lat"]], np.c_[[-10] * 6, -LAT])


def test_covariates_that_only_sound_like_a_hemisphere_or_a_time_are_left_alone():
    table = quietly(fixes(region="South", SN="A17", time_of_day="night", fix_time=42, day=3))
    assert table["lat"].tolist() == LAT.tolist() and "time" not in table


def test_one_animal_takes_the_readings_of_one_device_but_not_of_another_animal():
    deepest = {"summaries": {"d": "max(depth)"}}
    dives = fixes(time=TIMES, device_id=901, depth=7.0)
    assert quietly(fixes(time=TIMES, animal="Moss"), sensor=dives, **deepest)["d"].tolist() == [7] * 6
    with pytest.raises(InputError, match="Check its labels"):
        quietly(fixes(time=TIMES, device_id=902), sensor=dives, **deepest)


@pytest.mark.parametrize("header", ["LocationQuality", "Loc. quality", "Quality", "class"])
def test_names_of_the_argos_class(header):
    table = quietly(fixes(time=TIMES, **{header: list("3Az0B1")}), max_gap="1d")
    assert table["lat"].tolist() == np.delete(LAT, 2).tolist()


def test_a_quality_that_is_only_numbers_is_no_argos_class():
    assert "location_class" not in str(quietly(fixes(time=TIMES, Quality=[1, 2, 3] * 2)).attrs["notes"])


def test_labels_that_look_alike_are_warned_of():
    with pytest.warns(UserWarning, match=r"'F1' and 'f1\.'"):
        quietly(fixes(time=TIMES, animal=["F1"] * 3 + ["f1."] * 3))
    dives = fixes(time=TIMES, animal=["F1"] * 5 + ["f1"], depth=1.0)
    with pytest.warns(UserWarning, match="readings of 'f1'.*If it is 'F1'"):
        quietly(fixes(time=TIMES, animal="F1"), sensor=dives, summaries={"d": "max(depth)"})


def test_the_loss_of_most_rows_is_warned_of_with_or_without_quiet(capsys):
    many = pd.DataFrame({"time": pd.date_range("2031", periods=40, freq="h"), "lon": 10.0, "lat": 50.0, "depth": 1.0})
    with pytest.warns(UserWarning, match=r"Only 10 of 40 fixes are left \(30 dropped: within"):
        quietly(many, skip_first="30h")
    with pytest.warns(UserWarning, match="Only 5 of 40 readings"):
        quietly(many[:5], sensor=many, summaries={"d": "max(depth)"})
    table = prepare(many, sources=many[:5].assign(id="ship"))
    assert capsys.readouterr().err.splitlines()[-1] == f"WARNING: {table.attrs['warnings'][0]}"
    assert "Only 5 of 40 rows" in table.attrs["warnings"][0]
    assert quietly(many, skip_first="19h").attrs["warnings"] == []


def test_sources_with_one_report_each_are_warned_of():
    with pytest.warns(UserWarning, match="If the sources stand still"):
        quietly(fixes(time=TIMES), sources=fixes(time=TIMES, name=list("abcdef")))


def as_points(frame, crs):
    points = geopandas.points_from_xy(frame["lon"], frame["lat"])
    return geopandas.GeoDataFrame(frame.drop(columns=["lon", "lat"]), geometry=points, crs=4326).to_crs(crs)


@pytest.mark.parametrize("crs", [4326, 32632])
def test_geodataframes_of_fixes_and_of_moving_sources(crs):
    animal, ship = fixes(time=TIMES), fixes(time=TIMES, mmsi=219999001, lon=10.1, lat=LAT[::-1])
    table = quietly(as_points(animal, crs), sources=as_points(ship, crs), source_max_gap="6h")
    pd.testing.assert_frame_equal(table, quietly(animal, sources=ship, source_max_gap="6h"), atol=1e-6)


def test_a_geodataframe_with_no_system_needs_one():
    with pytest.raises(InputError, match="read by longitude and latitude"):
        quietly(as_points(fixes(time=TIMES), 4326), units="m")
    bare = as_points(fixes(time=TIMES), 32632).set_crs(None, allow_override=True)
    with pytest.raises(InputError, match="Set crs"):
        quietly(bare)
    np.testing.assert_allclose(quietly(bare, crs="EPSG:32632")["lat"], LAT)


def test_a_shapefile_in_a_zipped_folder_and_a_geopackage_with_styles(tmp_path):
    island = shapely.box(10.1, 49, 11, 51)
    land = geopandas.GeoDataFrame(geometry=[island], crs=4326)
    land.to_file(tmp_path / "coast.shp")
    with zipfile.ZipFile(tmp_path / "land.zip", "w") as archive:
        archive.writestr("__MACOSX/gis/._coast.shp", "")
        for part in tmp_path.glob("coast.*"):
            archive.write(part, f"gis/2031 survey/{part.name}")
    pyogrio.write_dataframe(pd.DataFrame({"styleName": ["a"]}), tmp_path / "land.gpkg", layer="layer_styles")
    land.to_file(tmp_path / "land.gpkg", layer="coast")
    expected = quietly(fixes(), land=island)
    for name in ("land.zip", "land.gpkg"):
        pd.testing.assert_frame_equal(quietly(fixes(), land=tmp_path / name), expected)
