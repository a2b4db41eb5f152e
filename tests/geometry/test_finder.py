"""The finder of pairs on each backend, against every pair of a part and a leg."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from gpu.fake_device import DEVICE, fake_device

from thmm_torch.geometry import Scene, Sources, backend, chains, tiles
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.arrays import DAY, HOUR, SECOND
from thmm_torch.geometry.backend import HOST
from thmm_torch.geometry.finder import find_pairs
from thmm_torch.geometry.paths import Paths
from thmm_torch.geometry.sight import Sight
from thmm_torch.geometry.space import Earth, Plane
from thmm_torch.geometry.tensors import TorchBackend

CPU = TorchBackend(torch.device("cpu"))
ORIGIN = np.array([500.0, 7000.0])  # as on a map's grid, where float32 would lose half a metre


def busy_sea(seed, scale=1.0, seconds_a_report=120):
    """Short tracks at uneven times, some with gaps, among voyages that wander and change speed."""
    rng = np.random.default_rng(seed)
    voyages = []
    for _ in range(25):
        gaps = rng.integers(1, 2 * seconds_a_report, rng.integers(1, 120))
        times = SECOND * (rng.integers(86_400) + gaps.cumsum())
        moves = (rng.normal(0, 0.004, 2) + rng.normal(0, 0.002, (len(gaps), 2))) * gaps[:, None]
        voyages.append((times, ORIGIN + scale * (rng.uniform(-20, 20, 2) + moves.cumsum(0))))
    steps = rng.choice([HOUR, HOUR, HOUR, HOUR // 2, 5 * HOUR], (40, 4))
    times = rng.integers(DAY // 2, size=(40, 1)) + steps.cumsum(1)
    points = ORIGIN + scale * (rng.uniform(-15, 15, (40, 1, 2)) + rng.normal(size=(40, 4, 2)).cumsum(1))
    return Scene(Sources.on_plane(voyages=voyages), points.reshape(-1, 2), times.ravel(), np.arange(40).repeat(4))


def by_brute_force(reports, windows):
    """Return the least distances [rows, reports] to the leg that leaves each report, or to the report alone."""
    following = np.arange(len(reports)) + reports.linked
    departure, arrival = reports.time, reports.time[following]
    least = np.full((len(windows), len(reports)), np.inf)
    for part in range(windows.parts):
        knots = [part, part + windows.middle]
        (begin, finish), (here, there) = windows.times[knots, :, None], windows.embedded[knots, :, None, :2]
        start, end = np.maximum(begin, departure), np.minimum(finish, arrival - reports.linked)
        first, last = (
            reports.points
            + ((time - departure) / np.maximum(arrival - departure, 1))[..., None]
            * (reports.points[following] - reports.points)
            - (here + ((time - begin) / np.maximum(finish - begin, 1))[..., None] * (there - here))
            for time in (start, end)
        )
        share = (-(first * (last - first)).sum(-1) / ((last - first) ** 2).sum(-1).clip(min=1e-30)).clip(0, 1)
        distance = np.linalg.norm(first + share[..., None] * (last - first), axis=-1)
        least = np.minimum(least, np.where(start <= end, distance, np.inf))
    return least


@pytest.mark.parametrize(("xp", "width"), [(HOST, 1), (HOST, 8), (CPU, 1), (CPU, 32)])
@pytest.mark.parametrize(
    ("seed", "scale", "seconds", "instants"), [(0, 1, 120, False), (1, 1e-3, 10, False), (2, 1, 900, True)]
)
def test_every_pair_within_reach_is_found_once_and_so_is_the_nearest(
    monkeypatch, xp, width, seed, scale, seconds, instants
):
    monkeypatch.setattr(tiles, "_width", lambda *_: width)
    monkeypatch.setattr(backend, "BATCH", 300)
    monkeypatch.setattr(chains, "_FEWEST_ENTRIES", 0)
    scene = busy_sea(seed, scale, seconds)
    reports, windows = scene.sources.reports, scene.instants if instants else scene.windows
    draws = [replace(windows, points=None, times=windows.times + lag) for lag in (0, 7 * HOUR + 1, -3 * HOUR)]
    expected = np.concatenate([by_brute_force(reports, draw) for draw in draws])
    paths, reach = Paths(draws, xp), 8 * scale

    found, batch_of_path = np.full(expected.shape, np.inf), {}
    for batch, pairs in enumerate(find_pairs(reports.chains(windows.step), paths, reach)):
        pairs = pairs.select(xp, xp.flatnonzero(pairs.absence == 0))
        path, leg, distance = map(xp.to_host, (pairs.path, pairs.leg, pairs.approach().distance))
        np.minimum.at(found, (path, leg), distance)
        keys = np.column_stack([path, leg, xp.to_host(pairs.part), xp.to_host(pairs.since), xp.to_host(pairs.end)])
        assert len(np.unique(keys, axis=0)) == len(keys)
        assert all(batch_of_path.setdefault(number, batch) == batch for number in path)
    assert (expected <= reach).sum() > 50
    np.testing.assert_allclose(found.clip(max=reach), expected.clip(max=reach), atol=1e-8)
    np.testing.assert_allclose(xp.to_host(scene.sources.nearest_to(paths).distance), expected.min(axis=1), atol=1e-8)


@pytest.mark.parametrize("kind", ["retimings", "decoys"])
def test_no_bit_of_a_distance_depends_on_the_tile_that_its_row_is_in(monkeypatch, kind):
    scene = busy_sea(7)
    changes = getattr(scene, kind)(5, seed=0)
    found = []
    for width in (1, 4, 32):
        monkeypatch.setattr(tiles, "_width", lambda *_, width=width: width)
        found.append(scene.measure_each(["closest_km", "distance_km"], changes, CPU))
    for other in found[1:]:
        torch.testing.assert_close(other, found[0], rtol=0, atol=0, equal_nan=True)


def test_thousands_of_rows_at_one_time_go_through_several_levels_of_groups():
    rng = np.random.default_rng(3)
    turbines, rows = ORIGIN + rng.normal(0, 9, (300, 2)), ORIGIN + rng.standard_cauchy((6000, 2))
    scene = Scene(Sources.on_plane(points=turbines), rows, None, np.arange(6000))
    found = scene.measure_each(["distance_km"], scene.decoys(2, seed=0), CPU)["distance_km"].numpy()
    for move, distance in zip(scene.decoys(2, seed=0), found, strict=True):
        moved = move.on_the_ground(Plane("km").embed(turbines))[:, :2]
        np.testing.assert_allclose(distance, np.linalg.norm(rows[:, None] - moved, axis=2).min(axis=1), atol=1e-8)


def islands(space, centre, size):
    shapely = pytest.importorskip("shapely")
    rng = np.random.default_rng(4)
    rings = [
        shapely.Point(place).buffer(0.25).difference(shapely.Point(place).buffer(0.1))
        for place in rng.uniform(-1, 1, (6, 2))
    ]
    shapes = [*rings, shapely.box(-3, 0.5, 0.2, 0.501), shapely.box(0.8, -9, 9, 9)]  # a thin pier, and a mainland
    polygons = shapely.transform(np.array(shapes), lambda points: centre + size * points)
    return Areas.of(space, polygons, np.arange(len(shapes)))


@pytest.mark.parametrize(
    ("space", "centre", "size"),
    [(Plane("m"), (5e5, 7e6), 30.0), (Earth(), (-80, 72), 0.3), (Earth(), (180, -16), 1.0), (Earth(), (0, 89), 0.1)],
)
def test_the_raster_of_land_changes_no_line_of_sight(monkeypatch, space, centre, size):
    land, rng = islands(space, np.array(centre), size), np.random.default_rng(5)
    start = rng.uniform(-1, 1, (20_000, 2))
    start, end = (space.embed(centre + size * points) for points in (start, start + rng.normal(0, 0.3, start.shape)))
    expected, crossed, left = land.crossed(start, end), Areas.crossed, []
    monkeypatch.setattr(Areas, "crossed", lambda self, *ends: left.append(len(ends[0])) or crossed(self, *ends))
    found = Sight(land).is_blocked(*map(CPU.from_host, (start, end)), CPU)
    assert 0.2 < expected.mean() < 0.8 and np.array_equal(found.numpy(), expected)
    assert sum(left) < len(start) / 2 or centre == (0, 89)  # so near a pole the cells are long and thin


@pytest.mark.parametrize("kind", ["retimings", "decoys"])
def test_all_columns_of_all_draws_come_out_on_a_device(kind):
    sea = busy_sea(6)
    road = ORIGIN + np.random.default_rng(6).normal(0, 3, (9, 2)).cumsum(0)
    fixed = Sources.on_plane(points=ORIGIN + 9, lines=[road], timetables=[None, [[0, DAY // 3]]], name="works")
    scene = replace(sea, sources=replace(Sources.join([sea.sources, fixed]), land=islands(Plane("km"), ORIGIN, 15)))
    changes = getattr(scene, kind)(3, seed=0)
    with fake_device():
        found = scene.measure_each(scene.derived, changes, TorchBackend(DEVICE))
        assert found["closest_km"].device == found["closest_noland"].device == DEVICE
        found = {name: x.cpu().numpy() if isinstance(x, torch.Tensor) else x for name, x in found.items()}
    for draw, change in enumerate(changes):
        for name, expected in scene.measure(scene.derived, change).items():
            if name.endswith("source"):
                assert found[name][draw].tolist() == expected.tolist()
            else:
                np.testing.assert_allclose(found[name][draw], expected, atol=1e-9)


def test_sources_that_were_pickled_before_they_had_inputs_still_open():
    sources = Sources.on_plane(points=[0, 0])
    pickled = pickle.dumps(sources).replace(b"\x06inputs", b"\x06unread")
    assert pickled != pickle.dumps(sources) and pickle.loads(pickled).fingerprint == sources.fingerprint
