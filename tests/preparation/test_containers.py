"""One table gives one result, whatever holds it."""

import zipfile
from xml.sax.saxutils import escape

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rdata
import shapely

from thmm_torch.errors import InputError
from thmm_torch.preparation import prepare

HOURS = pd.date_range("2031-03-14", periods=6, freq="h", tz="UTC")
FIXES = pd.DataFrame({"id": "a", "time": HOURS, "lon": 5 + np.arange(6) / 1000, "lat": 55.0})
VESSEL = pd.DataFrame({"id": "v", "time": HOURS, "lon": 5 + np.arange(6) / 10, "lat": 55.01})


def quietly(data, **options):
    return prepare(data, quiet=True, **options)


def as_layer(frame, crs=4326):
    points = geopandas.points_from_xy(frame["lon"], frame["lat"])
    return geopandas.GeoDataFrame(frame.drop(columns=["lon", "lat"]), geometry=points, crs=4326).to_crs(crs)


def as_gpx(frame):
    point = '<trkpt lat="{0.lat}" lon="{0.lon}"><time>{0.time:%Y-%m-%dT%H:%M:%S}Z</time></trkpt>'
    tracks = [
        f"<trk><name>{escape(name)}</name><trkseg>{''.join(map(point.format, rows.itertuples()))}</trkseg></trk>"
        for name, rows in frame.groupby("id")
    ]
    return f'<gpx xmlns="http://www.topografix.com/GPX/1/1">{"".join(tracks)}</gpx>'


def containers(frame, folder):
    """Yield the table in each container, with the reader options that it needs."""
    local = frame.assign(time=frame["time"].dt.tz_convert("Asia/Kolkata"))
    spelled = local.assign(time=local["time"].astype(str))
    spelled.to_csv(folder / "t.csv", index=False)
    spelled.to_csv(folder / "bare.csv", index=False, header=False)
    spelled.to_excel(folder / "t.xlsx", index=False)
    local.to_parquet(folder / "t.parquet")
    rdata.write_rds(folder / "t.rds", spelled.astype({"id": object, "time": object}).reset_index(drop=True))
    (folder / "t.gpx").write_text(as_gpx(frame), encoding="utf-8")
    as_layer(local, 3857).to_parquet(folder / "geo.parquet")
    as_layer(local).to_file(folder / "t.geojson")
    as_layer(frame, 32631).to_file(folder / "t.gpkg")
    as_layer(local).to_file(folder / "t.fgb")
    as_layer(spelled, 32631).to_file(folder / "t.shp")
    for layer, rows in (("first", VESSEL), ("wanted", frame)):
        as_layer(rows).to_file(folder / "two.gpkg", layer=layer)
    with zipfile.ZipFile(folder / "t.zip", "w") as archive:
        for ending in ("shp", "shx", "dbf", "prj", "cpg"):
            archive.write(folder / f"t.{ending}", f"gis/t.{ending}")
    for ending in ("csv", "xlsx", "parquet", "rds", "gpx", "geojson", "gpkg", "fgb", "shp", "zip"):
        yield folder / f"t.{ending}", {}
    yield folder / "geo.parquet", {}
    yield folder / "bare.csv", {"column_names": list(frame.columns)}
    yield folder / "two.gpkg", {"layer": "wanted"}
    yield as_layer(local, 32631), {}
    as_layer(frame[::2]).to_file(folder / "half.gpkg")
    yield [folder / "half.gpkg", frame[1::2].rename(columns={"lon": "Longitude"})], {}


def walks(rng, labels, minutes, rows):
    start = pd.Timestamp("2031-03-14", tz="UTC")
    tracks = []
    for label in labels:
        times = start + pd.to_timedelta(60 * minutes * np.arange(rows) + rng.integers(0, 60, rows), unit="s")
        lon, lat = (np.array([5, 55]) + rng.normal(0, 0.01, (rows, 2)).cumsum(axis=0)).round(6).T
        tracks.append(pd.DataFrame({"id": label, "time": times, "lon": lon, "lat": lat}))
    return pd.concat(tracks).sample(frac=1, random_state=rng).reset_index(drop=True)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))])
@pytest.mark.parametrize("role", ["fixes", "sources"])
def test_one_table_gives_one_result_from_every_container(tmp_path, role, seed):
    rng = np.random.default_rng(seed)
    fixes = walks(rng, rng.choice(["007", "Åsa", "F&1", "12", "b 2"], 2, replace=False), 30, 8)
    ships = walks(rng, rng.choice(["219000001", "Ærø", "0815", "tug"], 2, replace=False), 10, 24)
    expected = quietly(fixes, sources=ships, interval="20min")
    assert expected["distance_km"].nunique() > 10
    for held, read in containers(fixes if role == "fixes" else ships, tmp_path):
        if role == "fixes":
            found = quietly(held, read=read, sources=ships, interval="20min")
        else:
            found = quietly(fixes, sources=held, source_read=read, interval="20min")
        pd.testing.assert_frame_equal(found, expected, atol=1e-4, obj=str(held))


def test_files_with_no_column_of_animals_are_an_animal_each(tmp_path):
    paths = [tmp_path / "Moss.csv", tmp_path / "Fern.csv"]
    for number, path in enumerate(paths):
        FIXES.drop(columns="id")[3 * number : 3 * number + 3].assign(depth=number).to_csv(path, index=False)
    table = quietly(paths, summaries={"d": "max(depth)"})
    assert table[["animal", "d"]].values.tolist() == [["Fern", 1]] * 3 + [["Moss", 0]] * 3
    assert quietly(paths, track=None)["ID"].tolist() == ["1_1"] * 6
    with pytest.raises(InputError, match=r"Only one of Moss\.csv and the DataFrame has times"):
        quietly([paths[0], FIXES.drop(columns="time")])


def test_unnamed_gpx_tracks_of_two_files_stay_apart(tmp_path):
    paths = [tmp_path / "north.gpx", tmp_path / "south.gpx"]
    for path, lat in zip(paths, (56, 54), strict=True):
        path.write_text(as_gpx(FIXES.assign(id="", lat=lat)))
    assert quietly(paths).groupby("animal")["lat"].max().to_dict() == {"north 1": 56, "south 1": 54}
    assert quietly(FIXES.assign(lat=54.5), sources=paths)["source"].tolist() == ["south 1"] * 6


def test_no_step_joins_two_gpx_segments(tmp_path):
    text = as_gpx(FIXES.assign(lat=[55] * 3 + [56] * 3)).replace(
        '<trkpt lat="56"', '</trkseg><trkseg><trkpt lat="56"', 1
    )
    (tmp_path / "walk.gpx").write_text(text)
    table = quietly(tmp_path / "walk.gpx")
    assert table["ID"].tolist() == ["a_1"] * 3 + ["a_2"] * 3 and table["step"].max() < 0.1


def test_a_file_with_no_header_is_refused_with_a_remedy_that_works(tmp_path):
    FIXES.to_csv(path := tmp_path / "bare.csv", index=False, header=False)
    with pytest.raises(InputError, match=r"no row of column names.*read\.column_names"):
        quietly(path)
    with pytest.raises(InputError, match=r"has 3 names, but bare\.csv has 4"):
        quietly(path, read={"column_names": ["id", "time", "lon"]})
    named = {"track": "column_1", "time": "column_2", "lon": "column_3", "lat": "column_4"}
    pd.testing.assert_frame_equal(quietly(path, read={"header_row": 0}, **named), quietly(FIXES))


def test_one_geopackage_holds_the_fixes_the_sources_and_the_land(tmp_path):
    path, island = tmp_path / "study.gpkg", shapely.box(6, 54, 7, 56)
    for name, layer in (("seals", as_layer(FIXES)), ("ships", as_layer(VESSEL))):
        layer.to_file(path, layer=name)
    geopandas.GeoDataFrame(geometry=[island], crs=4326).to_file(path, layer="coast")
    chosen = {"read": {"layer": "seals"}, "source_read": {"layer": "ships"}, "land_layer": "coast"}
    expected = quietly(FIXES, sources=VESSEL, land=island)
    pd.testing.assert_frame_equal(quietly(path, sources=path, land=path, **chosen), expected)
    for option in chosen:
        with pytest.raises(InputError, match=f"the layers seals, ships, coast. Set {option}"):
            quietly(path, sources=path, land=path, **(chosen | {option: None}))
    with pytest.raises(InputError, match="a fix is one point"):
        quietly(path, read={"layer": "coast"})


def test_points_that_were_moved_on_a_map_count_before_their_old_columns():
    layer = as_layer(FIXES.assign(lat=56.0)).assign(lon=FIXES["lon"], lat=55.0)
    with pytest.warns(UserWarning, match="The points were used"):
        assert quietly(layer)["lat"].tolist() == [56] * 6
    assert quietly(layer, lon="lon", lat="lat")["lat"].tolist() == [55] * 6


def test_a_shapefiles_cut_headers_do_not_make_the_species_the_animal():
    layer = as_layer(FIXES.drop(columns="id")).assign(individual="Phoca", individu_1="Moss")
    with pytest.raises(InputError, match="cut to the same letters"):
        quietly(layer)


@pytest.mark.parametrize("role", ["id", "time", "lon", "x"])
@pytest.mark.parametrize("shapes", [as_layer(VESSEL), as_layer(VESSEL, 32631).assign(geometry=lambda v: v.buffer(9))])
def test_a_source_column_that_does_not_exist_is_refused(shapes, role):
    with pytest.raises(InputError, match=r"no column 'nope'|'nope', but no source has"):
        quietly(FIXES, sources=shapes, source_columns={role: "nope"})


def test_a_column_that_lines_cannot_use_is_refused():
    lines = as_layer(VESSEL, 32631).assign(geometry=lambda vessel: vessel.buffer(9).boundary)
    with pytest.raises(InputError, match=r"source_columns\.time.*only points can move"):
        quietly(FIXES, sources=lines, source_columns={"time": "time"})


@pytest.mark.parametrize("held", [pd.DataFrame, as_layer])
def test_points_that_repeat_a_label_never_stand_still_in_silence(held):
    with pytest.raises(InputError, match=r"source_columns\.time"):
        quietly(FIXES, sources=held(VESSEL.rename(columns={"time": "Zeitpunkt"})))
    with pytest.raises(InputError, match=r"source_columns\.id"):
        quietly(FIXES, sources=held(VESSEL.rename(columns={"id": "Schiff"})))
    with pytest.warns(UserWarning, match="'v'.*stand still"):
        quietly(FIXES, sources=held(VESSEL.assign(t=np.arange(6) * 3600).drop(columns="time")))
    still = quietly(FIXES, sources=held(VESSEL), source_columns={"time": None})
    assert still["distance_km"].max() < 1.2 and quietly(FIXES, sources=held(VESSEL))["distance_km"].max() > 30


@pytest.mark.parametrize("held", [pd.DataFrame, as_layer])
def test_an_id_that_counts_reports_is_not_the_source(held):
    assert quietly(FIXES, sources=held(VESSEL.assign(id=range(6), name="tug")))["source"].tolist() == ["tug"] * 6


def test_a_gpx_route_is_a_line(tmp_path):
    route = '<gpx><rte><rtept lat="55.01" lon="4"/><rtept lat="55.01" lon="6"/></rte></gpx>'
    (tmp_path / "trail.gpx").write_text(route)
    np.testing.assert_allclose(quietly(FIXES, sources=tmp_path / "trail.gpx")["distance_km"], 1.113, atol=0.001)


def test_a_geopackages_table_with_no_geometry(tmp_path):
    pyogrio.write_dataframe(VESSEL, path := tmp_path / "plain.gpkg")
    pd.testing.assert_frame_equal(quietly(path, sources=path), quietly(VESSEL, sources=VESSEL))


def test_a_timetable_in_a_spreadsheets_days_is_not_passed_over():
    days = (HOURS[[2, 4]] - pd.Timestamp("1899-12-30", tz="UTC")) / pd.Timedelta("1D")
    piling = VESSEL[:1].drop(columns="time").assign(start=days[0], end=days[1])
    with pytest.raises(InputError, match=r"column 'start'.*source_read\.time_format"):
        quietly(FIXES, sources=piling)
    table = quietly(FIXES, sources=piling, source_read={"time_format": "excel"})
    assert table["distance_km"].notna().tolist() == [False, False, True, True, False, False]
    with pytest.warns(UserWarning, match="'built'.*was not taken as the sources' start"):
        quietly(FIXES, sources=piling.drop(columns=["start", "end"]).assign(built=2031))


def test_turbines_with_a_date_in_a_layer_stand_still():
    turbines = as_layer(VESSEL.drop(columns="time").assign(id=list("abcdef"), date=[f"202{n}-01-01" for n in range(6)]))
    with pytest.warns(UserWarning, match="there at all times, though it has 'date'"):
        assert quietly(FIXES, sources=turbines)["distance_km"].max() < 1.2
