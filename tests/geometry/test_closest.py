"""The closest approach, against the least distance at many moments."""

import numpy as np
import pandas as pd
import pyproj
import pytest

from thmm_torch.geometry import Change, Scene, Sources, backend, chains, windows
from thmm_torch.geometry.arrays import HOUR, SECOND
from thmm_torch.preparation import find_sources, prepare, read_scene

shapely = pytest.importorskip("shapely")

GEOD = pyproj.Geod(ellps="WGS84")
START = pd.Timestamp("2022-01-03", tz="UTC")
ROWS = 40
TIMES = HOUR * np.arange(ROWS)


def walk(rng, size, step):
    return np.cumsum(rng.normal(0, step, (size, 2)), axis=0)


def along(times, knot_times, knots):
    return np.stack([np.interp(times, knot_times, axis) for axis in knots.T], axis=-1)


def moments(before=0.5, after=0.5):
    """Every fifth second around each row, as [rows, moments]."""
    return (TIMES[:, None] + SECOND * np.arange(-3600 * before, 3600 * after + 1, 5)).clip(0, TIMES[-1])


@pytest.mark.parametrize("window", [(0.5, 0.5), (1.0, 0.0)])
@pytest.mark.parametrize("reports", [30, 3000])
def test_passing_ships(monkeypatch, window, reports):
    monkeypatch.setattr(windows, "WINDOW", window)
    monkeypatch.setattr(backend, "BATCH", 200)
    monkeypatch.setattr(chains, "_FEWEST_ENTRIES", 0)
    rng = np.random.default_rng(reports)
    animal, voyages = walk(rng, ROWS, 1), []
    for _ in range(12):
        times = 5 * SECOND * np.sort(rng.choice(720 * 15, reports, replace=False) + rng.integers(720 * 25))
        voyages.append((times, along(times, np.linspace(0, TIMES[-1], 60), rng.uniform(-9, 9, (60, 2)))))
    found = Scene(Sources.on_plane(voyages=voyages), animal, TIMES, np.zeros(ROWS)).measure(
        ["closest_km", "closest_source"]
    )

    at = moments(*window)
    distances = [
        np.where(
            (at >= times[0]) & (at <= times[-1]),
            np.hypot(*(along(at, times, path) - along(at, TIMES, animal)).T).T,
            np.inf,
        )
        for times, path in voyages
    ]
    least = np.min(distances, axis=2)
    present = np.isfinite(least.min(axis=0))
    assert found["closest_km"].notna().tolist() == present.tolist()
    gap = least.min(axis=0)[present] - found["closest_km"][present]
    assert gap.min() > -1e-9 and gap.max() < 0.01 and gap.median() < 1e-4
    assert found["closest_source"][present].tolist() == [f"voyage {k + 1}" for k in least.argmin(axis=0)[present]]


@pytest.mark.parametrize("seed", range(3))
def test_shapes_that_come_and_go_within_a_window(seed):
    rng = np.random.default_rng(seed)
    animal = walk(rng, ROWS, 1)
    shapes = [shapely.Point(rng.choice(animal) + rng.normal(size=2)) for _ in range(20)]
    shapes += [shapely.LineString(rng.choice(animal) + walk(rng, 80, 0.2)) for _ in range(6)]
    shapes += [shapely.Point(rng.choice(animal)).buffer(3) for _ in range(6)]
    start = 5 * rng.integers(720 * ROWS, size=len(shapes))
    end = start + 5 * np.ceil(rng.lognormal(6, 1.5, len(shapes)))
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": {"start": str(on), "end": str(off)}}
        for shape, on, off in zip(shapes, *(START + pd.to_timedelta(s, unit="s") for s in (start, end)), strict=True)
    ]
    fixes = pd.DataFrame({"time": START + pd.to_timedelta(TIMES), "x": animal[:, 0], "y": animal[:, 1]})
    table = prepare(fixes, units="km", sources={"type": "FeatureCollection", "features": features}, quiet=True)

    closest, at_row = np.full((2, ROWS), np.inf)
    for shape, on, off in zip(shapes, SECOND * start, SECOND * end - 1, strict=True):
        for row, time in enumerate(TIMES):
            first, last = max(on, time - HOUR / 2), min(off, time + HOUR / 2, TIMES[-1])
            if first <= last:
                path = shapely.LineString(along([first, np.clip(time, first, last), last], TIMES, animal))
                closest[row] = min(closest[row], path.distance(shape))
            if on <= time <= off:
                at_row[row] = min(at_row[row], shapely.Point(animal[row]).distance(shape))
    np.testing.assert_allclose(table["closest_km"].fillna(np.inf), closest, atol=1e-7)
    np.testing.assert_allclose(table["distance_km"].fillna(np.inf), at_row, atol=1e-7)


@pytest.mark.parametrize("centre", [(-80, 72), (180, -16), (0, 90)])
def test_on_the_earth_with_land_and_attributes(centre):
    rng = np.random.default_rng(5)
    chart = pyproj.Proj(proj="aeqd", lon_0=centre[0], lat_0=centre[1], ellps="WGS84", units="km")

    def table_of(times, path, **more):
        lon, lat = chart(*path.T, inverse=True)
        return pd.DataFrame({"time": START + pd.to_timedelta(times), "lon": lon, "lat": lat, **more})

    animal, ship_times = walk(rng, ROWS, 1) + 9, HOUR // 4 * np.arange(4 * ROWS)
    paths = {name: 9 + rng.uniform(-8, 8, (4 * ROWS, 2)) for name in ("ferry", "tug")}
    ships = pd.concat([table_of(ship_times, path, ship=name, kind=name.upper()) for name, path in paths.items()])
    island = shapely.segmentize(shapely.box(8, 5, 9, 13), 0.1)
    land = shapely.transform(island, lambda xy: np.column_stack(chart(*xy.T, inverse=True)))
    options = {"source_keep": "kind", "source_max_speed_kmh": 1000, "land": land, "quiet": True}
    table = prepare(table_of(TIMES, animal), sources=ships, **options)

    at = moments()
    here, there = along(at, TIMES, animal), np.array([along(at, ship_times, path) for path in paths.values()])
    distances = np.linalg.norm(there - here, axis=-1)
    ship = distances.min(axis=2).argmin(axis=0)
    rows = np.arange(ROWS)
    moment = distances[ship, rows].argmin(axis=1)
    np.testing.assert_allclose(table["closest_km"], distances[ship, rows, moment], atol=0.01)
    assert table["closest_kind"].tolist() == np.array(["FERRY", "TUG"])[ship].tolist()
    sight = shapely.linestrings(np.stack([here[rows, moment], there[ship, rows, moment]], axis=1))
    assert table["closest_noland"].tolist() == (~shapely.intersects(sight, island)).tolist()

    scene = read_scene(table, find_sources(table), tracks=table["ID"])
    pd.testing.assert_frame_equal(scene.measure(scene.derived, Change()), table[scene.derived], atol=1e-3)


def test_draws_agree_with_exact_distances_to_a_winding_road():
    rng = np.random.default_rng(6)
    road, animal = walk(rng, 3000, 0.03), rng.normal(0, 4, 2) + walk(rng, 600, 0.5)
    found = Scene(Sources.on_plane(lines=[road]), animal, None, np.zeros(600)).measure(
        ["distance_km", "closest_km"], Change()
    )
    middles = np.vstack([animal[:1], (animal[1:] + animal[:-1]) / 2, animal[-1:]])
    paths = shapely.linestrings(np.stack([middles[:-1], animal, middles[1:]], axis=1))
    for name, shapes in (("distance_km", shapely.points(animal)), ("closest_km", paths)):
        error = found[name] - shapely.distance(shapes, shapely.LineString(road))
        assert error.min() > -1e-9 and error.quantile(0.95) < 0.001 and error.max() < 0.0125
