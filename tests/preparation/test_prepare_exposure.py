import json

import numpy as np
import pandas as pd
import pyproj
import pytest

from thmm_torch.errors import InputError
from thmm_torch.geometry import backend
from thmm_torch.preparation import prepare

shapely = pytest.importorskip("shapely")

GEOD = pyproj.Geod(ellps="WGS84")
START = pd.Timestamp("2022-01-03", tz="UTC")


def at(seconds):
    return START + pd.to_timedelta(seconds, unit="s")


def scatter(rng, centre, size, km):
    lon, lat, _ = GEOD.fwd(
        *np.tile(centre, (size, 1)).T, rng.uniform(0, 360, size), 1000 * km * np.sqrt(rng.random(size))
    )
    return {"lon": lon, "lat": lat}


def kilometres(lon, lat, other_lon, other_lat):
    return GEOD.inv(*map(np.array, np.broadcast_arrays(lon, lat, other_lon, other_lat)))[2] / 1000


def brute_force(table, vessels, max_gap=3600):
    """The distance, name and place of the nearest vessel for each row, one vessel at a time."""
    vessels = vessels.sort_values("time", kind="stable")
    all_seconds, all_places = (
        (vessels["time"] - START).dt.total_seconds().to_numpy(),
        vessels[["lon", "lat"]].to_numpy(),
    )
    tracks = {name: (all_seconds[rows], all_places[rows]) for name, rows in vessels.groupby("mmsi").indices.items()}
    for row in table.itertuples():
        now, options = (row.time - START).total_seconds(), []
        for name, (seconds, places) in tracks.items():
            after = np.searchsorted(seconds, now, side="right")
            if 0 < after < len(seconds) and (gap := seconds[after] - seconds[after - 1]) <= max_gap:
                bearing, _, metres = GEOD.inv(*places[after - 1], *places[after])
                place = GEOD.fwd(*places[after - 1], bearing, metres * (now - seconds[after - 1]) / gap)[:2]
            elif after and seconds[after - 1] == now:
                place = places[after - 1]
            else:
                continue
            options.append((GEOD.inv(row.lon, row.lat, *place)[2] / 1000, str(name), *place))
        yield min(options, default=(np.nan, "", np.nan, np.nan))


EXACT = {"source_window": "0s", "source_max_speed_kmh": 1e9, "unknown_exposure": "keep"}


@pytest.mark.parametrize(("centre", "km"), [((-80, 72), 1), ((180, -16), 50), ((0, 90), 50), ((0, 30), 9000)])
def test_the_nearest_vessel_matches_brute_force(monkeypatch, centre, km):
    monkeypatch.setattr(backend, "BATCH", 50)
    rng = np.random.default_rng(km)
    seconds = np.tile(np.arange(40) * 600, 2)
    fixes = pd.DataFrame({"animal": np.repeat(["a", "b"], 40), "time": at(seconds), **scatter(rng, centre, 80, km)})
    times = at(rng.choice(400, 200, replace=False) * 60)
    vessels = pd.DataFrame({"mmsi": rng.integers(1, 16, 200), "time": times, **scatter(rng, centre, 200, km)})
    table = prepare(fixes, sources=[vessels[:90], vessels[90:]], source_max_gap="30min", **EXACT)
    distance, name, *_ = zip(*brute_force(table, vessels, 1800), strict=True)
    np.testing.assert_allclose(table["distance_km"], distance, rtol=0, atol=1e-8)
    assert table["source"].fillna("").tolist() == list(name)


def test_real_ais_matches_brute_force(shared):
    path = shared("data/ais_marinecadastre.csv.gz")
    ais = pd.read_csv(path).rename(columns=str.lower).drop_duplicates(["mmsi", "basedatetime"])
    ais["time"] = pd.to_datetime(ais["basedatetime"], utc=True)
    place = scatter(np.random.default_rng(0), (-122.6, 48), 12, 50)
    table = prepare(pd.DataFrame({"time": at(60 + 120 * np.arange(12)), **place}), sources=path, **EXACT)
    assert table["exposure_known"].all()
    np.testing.assert_allclose(table["distance_km"], [found[0] for found in brute_force(table, ais)], atol=1e-8)


@pytest.mark.parametrize("centre", [(-80, 72), (180, -16)])
def test_land_and_shore_match_brute_force(centre):
    rng = np.random.default_rng(3)
    turn = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    ring = centre + np.column_stack([np.cos(turn), np.sin(turn) / 2]) * rng.uniform(0.05, 0.25, (12, 1))
    island = shapely.Polygon(ring)
    fixes = pd.DataFrame({"time": at(600 * np.arange(60)), **scatter(rng, centre, 60, 30)})
    vessels = pd.DataFrame({"mmsi": 1, "time": fixes["time"], **scatter(rng, centre, 60, 30)})
    # As two tiles, which at 180 degrees is how GeoJSON asks for it.
    west, east = (shapely.clip_by_rect(island, centre[0] + low, -90, centre[0] + low + 1, 90) for low in (-1, 0))
    east = shapely.transform(east, lambda points: points - [360 * (centre[0] == 180), 0])
    table = prepare(fixes, sources=vessels, land=shapely.GeometryCollection([west, east]), **EXACT)

    shore = shapely.get_coordinates(shapely.segmentize(island, 2e-4))
    for row, vessel in zip(table.itertuples(), vessels.itertuples(), strict=True):
        lon, lat = np.array(GEOD.npts(row.lon, row.lat, vessel.lon, vessel.lat, 2000, initial_idx=0, terminus_idx=0)).T
        assert row.noland == (not shapely.contains_xy(island, lon % 360 if centre[0] > 0 else lon, lat).any())
        # The shore is sampled every 22 m at most.
        assert -1e-4 < kilometres(row.lon, row.lat, *shore.T).min() - row.dtoshore < 0.011
    assert 10 < table["noland"].sum() < 50

    uncut = shapely.Polygon(np.column_stack([(ring[:, 0] + 180) % 360 - 180, ring[:, 1]]))
    pd.testing.assert_frame_equal(prepare(fixes, sources=vessels, land=uncut, **EXACT), table, atol=1e-4)


STILL = pd.DataFrame({"time": at(3600 * np.arange(60)), "lon": 10.0, "lat": 55.0})


def passing(hours):
    return pd.DataFrame({"mmsi": 219000001, "time": at(3600 * np.array(hours)), "lon": 10.0, "lat": 55.1})


def test_outside_the_coverage_is_unknown_and_inside_it_no_report_is_no_vessel():
    vessels = passing([2, 3, 6, 40, 41, 42])
    stated = {"source_max_gap": "1h", "source_max_silence": "24h"}
    kept = prepare(STILL, sources=vessels, unknown_exposure="keep", **stated)
    assert np.flatnonzero(kept["exposure_known"]).tolist() == [2, 3, 4, 5, 6, 40, 41, 42]
    assert np.flatnonzero(kept["distance_km"].notna()).tolist() == [2, 3, 6, 40, 41, 42]
    dropped = prepare(STILL, sources=vessels, **stated)
    assert dropped["ID"].tolist() == ["1_1"] * 5 + ["1_2"] * 3
    assert np.flatnonzero(dropped["step"].isna()).tolist() == [4, 7]
    assert dropped.attrs["counts"]["rows"]["dropped: exposure unknown"] == 52
    assert len(prepare(STILL, sources=vessels, coverage=["2022-01-03", "2022-01-05"])) == 49
    assert prepare(STILL, sources=vessels, max_distance_km=5, **stated)["distance_km"].isna().all()
    with pytest.raises(InputError, match="within the coverage"):
        prepare(STILL, sources=vessels, coverage_box=[0, 50, 5, 60])
    with pytest.raises(InputError, match="report from 2022-01-07"):
        prepare(STILL, sources=passing([100, 101]))


def test_a_jump_is_not_interpolated_and_a_lone_report_counts_for_half_a_minute():
    vessels = passing([0.9, 1.1, 2.005, 4.01]).assign(lat=[54, 56, 55.1, 55.1], mmsi=[1, 1, 2, 3])
    table = prepare(STILL, sources=vessels)
    assert table["source"].fillna("").tolist() == ["", "2", "", ""]


AIS_LAYOUTS = {
    "old MarineCadastre": ("MMSI,BaseDateTime,LAT,LON", "{mmsi},2022-01-03T0{hour}:00:00,{lat},{lon}"),
    "new MarineCadastre": ("mmsi,base_date_time,longitude,latitude", "{mmsi},2022-01-03 0{hour}:00:00,{lon},{lat}"),
    "Danish": (
        "# Timestamp,Type of mobile,MMSI,Latitude,Longitude",
        "03/01/2022 0{hour}:00:00,{kind},{mmsi},{lat},{lon}",
    ),
}


@pytest.mark.parametrize("layout", AIS_LAYOUTS)
def test_ais_layouts_without_base_stations_and_unavailable_positions(tmp_path, layout):
    header, pattern = AIS_LAYOUTS[layout]
    senders = [
        ("219000001", "Class A", 55.1, 10),
        ("002190064", "Base Station", 55, 10),
        ("219000002", "Class B", 91, 181),
    ]
    lines = [pattern.format(hour=h, mmsi=m, kind=k, lat=y, lon=x) for h in range(3) for m, k, y, x in senders]
    (tmp_path / "ais.csv").write_text("\n".join([header, *lines]))
    table = prepare(STILL, sources=tmp_path / "ais.csv")
    np.testing.assert_allclose(table["distance_km"], [GEOD.inv(10, 55, 10, 55.1)[2] / 1000] * 3)
    counts = {"read": 9, "dropped: base station": 3, "dropped: position not available": 3, "used": 3}
    assert table.attrs["counts"]["sources"] == counts


def test_sources_that_stand_still_on_a_plane(tmp_path):
    rng = np.random.default_rng(4)
    fixes, wells = (pd.DataFrame(rng.uniform(0, 20_000, (n, 2)), columns=["x", "y"]) for n in (200, 5))
    road, pond = shapely.LineString(rng.uniform(0, 20_000, (4, 2))), shapely.box(0, 0, 5000, 5000)
    features = [{"type": "Feature", "geometry": shape.__geo_interface__} for shape in (road, pond)]
    (tmp_path / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-16")
    table = prepare(fixes, units="m", sources=[wells, tmp_path / "map.geojson"])
    everything = shapely.GeometryCollection([road, pond, shapely.MultiPoint(wells.to_numpy())])
    expected = shapely.distance(shapely.points(fixes.to_numpy()), everything) / 1000
    np.testing.assert_allclose(table["distance_km"], expected, atol=1e-9)


def test_a_projected_shapefile_gives_the_same_shore_as_geojson(tmp_path):
    raw = pytest.importorskip("pyogrio.raw")
    island = shapely.segmentize(shapely.box(10.1, 54.9, 10.2, 55.1), 0.001)
    to_utm = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform
    projected = shapely.transform(island, lambda points: np.column_stack(to_utm(*points.T)))
    raw.write(tmp_path / "land.shp", shapely.to_wkb([projected]), [], [], crs="EPSG:32632", geometry_type="Polygon")
    from_file, direct = (prepare(STILL, land=land)["dtoshore"] for land in (tmp_path / "land.shp", island))
    np.testing.assert_allclose(from_file, direct, atol=1e-5)
    with pytest.raises(InputError, match="land_crs"):
        prepare(STILL, land=projected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": passing([0, 1]).rename(columns={"time": "seen"})}, r"source_columns\.time"),
        ({"sources": passing([0, 1]).rename(columns={"mmsi": "boat"})}, r"source_columns\.id"),
        ({"sources": passing([0, 1]).assign(time="03/01/2022")}, r"source_read\.dayfirst"),
        ({"sources": passing([0, 1]).rename(columns={"lon": "x", "lat": "y"})}, "source_crs"),
        ({"sources": passing([0, 1]), "coverage": ["2022-01-03"]}, "coverage must be"),
        ({"sources": "nowhere.csv"}, "no file"),
        ({"land": shapely.LineString([(0, 0), (1, 1)])}, "polygons"),
        ({"land": {"type": "Polygon"}}, "not valid GeoJSON"),
    ],
)
def test_bad_sources_and_land_say_what_to_do(options, message):
    with pytest.raises(InputError, match=message):
        prepare(STILL, **options)


@pytest.mark.parametrize(
    ("option", "value", "needed"),
    [
        ("coverage", ["2017-08-01", "2017-09-01"], "sources"),
        ("source_columns", {"id": "ship"}, "sources"),
        ("source_read", {"timezone": "America/Iqaluit"}, "sources"),
        ("source_max_gap", "2h", "sources"),
        ("unknown_exposure", "keep", "sources"),
        ("sensor_columns", {"time": "logged"}, "sensor"),
        ("sensor_read", {"dayfirst": False}, "sensor"),
        ("land_crs", "EPSG:32617", "land"),
    ],
)
def test_an_option_for_an_input_that_is_not_given_is_refused(option, value, needed):
    with pytest.raises(InputError, match=f"{option} would have no effect. Set {needed},"):
        prepare(STILL, **{option: value})


def test_the_heading_is_the_turn_from_straight_away_from_the_source():
    # From a rig at the origin: away, to the left of away, straight back, onto the rig and off it.
    x, y = [1.0, 2, 2, 1, 0, 0, 0], [0.0, 0, 1, 0.5, 0, -1, -1]
    rig = pd.DataFrame({"x": [0.0], "y": [0.0]})
    table = prepare(pd.DataFrame({"x": x, "y": y}), units="km", sources=rig, quiet=True)
    assert np.abs(table["source_heading"][2:4]).tolist() == pytest.approx([np.pi, np.pi])
    assert table["source_heading"][:2].tolist() == pytest.approx([0, np.pi / 2])
    assert table["source_heading"][4:].isna().all()  # at the source, not moving, and the last row


def test_on_the_earth_a_geodesic_from_the_source_has_a_heading_of_zero():
    lon, lat, _ = GEOD.fwd([170.0] * 9, [70.0] * 9, [60.0] * 9, 1e5 * np.arange(1, 10))
    fixes, rig = pd.DataFrame({"lon": lon, "lat": lat, "own": 1.0}), pd.DataFrame({"lon": [170.0], "lat": [70.0]})
    assert np.abs(prepare(fixes, sources=rig, quiet=True)["source_heading"][:-1]).max() < 1e-9
    kept = prepare(fixes.rename(columns={"own": "source_heading"}), sources=rig, keep="source_heading", quiet=True)
    assert (kept["source_heading"] == 1).all() and "of your own" in " ".join(kept.attrs["notes"])
