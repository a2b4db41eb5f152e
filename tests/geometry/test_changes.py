"""Re-timed and moved sources, against sources that were really made so."""

import numpy as np
import pandas as pd
import pytest

from thmm_torch.geometry import Scene, Sources
from thmm_torch.geometry.arrays import DAY, HOUR, within
from thmm_torch.geometry.retiming import Cycle
from thmm_torch.geometry.space import Earth, Plane
from thmm_torch.preparation import find_sources, prepare, read_scene

COLUMNS = ["distance_km", "closest_km", "source_heading"]
MINUTE = HOUR // 60


def herd(days, seed=0, animals=3):
    """Hourly rows of animals that roam some 5 km about the origin."""
    rng, size = np.random.default_rng(seed), 24 * days
    points = rng.normal(0, 5, (size, animals, 2))
    for row in range(1, size):
        points[row] = 0.95 * points[row - 1] + 0.31 * points[row]
    return (
        points.swapaxes(0, 1).reshape(-1, 2),
        np.tile(HOUR * np.arange(size), animals),
        np.arange(animals).repeat(size),
    )


def lane(departures):
    return [(int(time) + np.array([0, 2 * HOUR]), [(-25, 1), (25, 2)]) for time in departures]


def random_ships(days, seed=0):
    return lane(np.random.default_rng(seed).uniform(0, days * DAY - 3 * HOUR, 6 * days))


def test_a_retiming_is_the_timetable_made_later():
    rows, ships = herd(10), random_ships(10)
    scene = Scene(Sources.on_plane(voyages=ships, coverage=[0, 10 * DAY]), *rows)
    assert scene.why_not_retimed() is None and not scene.is_fixed
    changes = scene.retimings(1000, seed=1)
    assert sorted(change.units for change in changes) == list(range(1, 240))
    for change in changes[:3]:
        later = [(times + change.units * HOUR - lap, path) for times, path in ships for lap in (0, 10 * DAY)]
        expected = Scene(Sources.on_plane(voyages=later), *rows).measure(COLUMNS)
        away_from_seam = rows[1] != change.units * HOUR
        pd.testing.assert_frame_equal(scene.measure(COLUMNS, change)[away_from_seam], expected[away_from_seam])


@pytest.mark.parametrize("seed", range(5))
def test_a_ring_permutes_the_covered_times_and_keeps_their_phase(seed):
    rng = np.random.default_rng(seed)
    periods = np.sort(rng.choice(500, 12, replace=False)).reshape(-1, 2)
    cycle, times = Cycle(periods, 24), np.flatnonzero(within(periods, np.arange(500)))
    moved = cycle.moved(times, 3)
    assert np.array_equal(np.sort(moved), times) and np.array_equal(moved % 24, times % 24)
    assert np.array_equal(cycle.moved(moved, 2), cycle.moved(times, 5))
    same_phase = times % 24 == times[0] % 24
    assert np.array_equal(moved[same_phase], np.roll(times[same_phase], -3))


def test_a_daily_cycle_is_kept_and_reaches_into_the_coverage():
    rng = np.random.default_rng(2)
    by_day = lane(DAY * np.arange(-30, 40).repeat(5) + rng.uniform(8 * HOUR, 16 * HOUR, 350))
    scene = Scene(Sources.on_plane(voyages=by_day, coverage=[-30 * DAY, 40 * DAY]), *herd(10))
    assert scene.why_not_retimed() is None and "whole days" in scene.about_retimings()
    changes = scene.retimings(199, seed=0)
    assert len(changes) == 69
    seen = scene.measure(["distance_km"], changes[0])["distance_km"].notna()
    assert set(scene.times[seen] // HOUR % 24) <= set(range(8, 19))
    short = Scene(Sources.on_plane(voyages=by_day, coverage=[0, 10 * DAY]), *herd(10))
    assert short.why_not_retimed() is None and "Whole days of the timetable were shuffled" in short.about_retimings()


def test_designs_that_cannot_be_retimed_are_told_apart():
    points, times, _ = rows = herd(30)

    def verdict(**sources):
        return Scene(Sources.on_plane(**sources), *rows).why_not_retimed()

    assert "always there" in verdict(points=[0, 0])
    assert "no timetable" in verdict(points=[0, 0], on=[15 * DAY, 99 * DAY])
    bouts = 18 * HOUR * np.random.default_rng(0).choice(40, 20, replace=False)
    assert verdict(points=[0, 0], on=np.column_stack([bouts, bouts + 18 * HOUR])) is None
    assert "every day" in verdict(voyages=lane(DAY * np.arange(30) + 9 * HOUR))
    assert "about 4 re-timings that differ" in verdict(voyages=lane(5 * HOUR * np.arange(144)))
    assert "needs 999" in Scene(Sources.on_plane(voyages=random_ships(30)), *rows).why_not_retimed(alpha=0.001)
    far_ships = [(times, np.add(path, [0, 9])) for times, path in random_ships(30)]
    assert "always there" in verdict(points=[[0, 0], [3, 3], [-3, 0]], voyages=far_ships)
    visits = np.random.default_rng(1).choice(720 // 6, 25, replace=False)
    assert "seek" in verdict(voyages=[(times[row : row + 4], points[row : row + 4] + 0.2) for row in 6 * visits])


def test_animals_that_avoid_the_ships_do_not_block_retiming():
    points, times, tracks = herd(30)
    sources = Sources.on_plane(voyages=random_ships(30))
    points[Scene(sources, points, times, tracks).measure(["distance_km"])["distance_km"] < 6, 1] += 12
    assert Scene(sources, points, times, tracks).why_not_retimed() is None


def test_a_decoy_is_the_layout_moved_with_its_timetable():
    rows, rng = herd(10), np.random.default_rng(3)
    turbines, road = rng.normal(0, 4, (3, 2)), np.cumsum(rng.normal(0, 0.3, (200, 2)), axis=0)
    for on in (None, [[DAY, 3 * DAY], [5 * DAY, 6 * DAY + 10 * MINUTE]]):
        scene = Scene(Sources.on_plane(points=turbines, lines=[road], on=on), *rows)
        assert scene.is_fixed
        for move in scene.decoys(3, seed=0):
            points, line = (move.on_the_ground(Plane("km").embed(shape))[:, :2] for shape in (turbines, road))
            decoy = Sources.on_plane(points=points, lines=[line], on=on)
            found, expected = scene.measure(COLUMNS, move), Scene(decoy, *rows).measure(COLUMNS)
            pd.testing.assert_frame_equal(found[COLUMNS[:2]], expected[COLUMNS[:2]], atol=2e-3)
            assert np.nanmedian(np.abs(found["source_heading"] - expected["source_heading"])) < 1e-6


def test_on_the_earth_a_decoy_keeps_its_shape_and_the_land_stays():
    shapely = pytest.importorskip("shapely")
    points, times, tracks = herd(5)
    fixes = pd.DataFrame(
        {"id": tracks, "time": pd.to_datetime(times), "lon": points[:, 0] / 40, "lat": 70 + points[:, 1] / 111}
    )
    rigs, land = np.array([[0.0, 70.0], [0.1, 70.03]]), shapely.box(-0.06, 69.95, -0.05, 70.05)
    table = prepare(fixes, sources=pd.DataFrame(rigs, columns=["lon", "lat"]), land=land, quiet=True)
    scene, earth = read_scene(table, find_sources(table), tracks=table["ID"]), Earth()
    for move in scene.decoys(2, seed=0):
        moved = earth.surface(move.on_the_ground(earth.embed(rigs)))
        assert earth.measure(moved[:1], moved[1:])[0] == pytest.approx(earth.measure(rigs[:1], rigs[1:])[0], abs=1e-3)
        expected = prepare(fixes, sources=pd.DataFrame(moved, columns=["lon", "lat"]), land=land, quiet=True)
        pd.testing.assert_frame_equal(scene.measure(scene.derived, move), expected[scene.derived], atol=1e-3)


@pytest.mark.parametrize("place", [(0, 0), (9, 0), (40, 0)])
def test_decoys_are_approached_as_often_as_the_source(place):
    scene = Scene(Sources.on_plane(points=place), *herd(30))
    cut = scene.measure(["distance_km"])["distance_km"].quantile(0.1)
    moves = scene.decoys(39, seed=0)
    shares = [(scene.measure(["distance_km"], move)["distance_km"] <= cut).mean() for move in moves]
    assert len(moves) == 39 and min(shares) > 0.04 and max(shares) < 0.25
    places = np.array([move.on_the_ground(np.array([*place, 0.0])) for move in moves])
    assert np.median(np.linalg.norm(places[:, :2] - place, axis=1)) > cut
