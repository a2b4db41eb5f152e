"""The zones' gate against brute force, in which everything is moved a few seconds at a time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from derivatives import check_two_derivatives
from examples import set_up
from numpy.testing import assert_allclose
from torch.func import functional_call

import thmm_torch as thmm
from thmm_torch.data.zone import Zone
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.sources import CarriedSources, Sources

START = np.datetime64("2024-05-01T00:00", "ns")
ROWS, STEP, TICK = 60, 30, 0.05  # the last two in minutes
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*:DeprecationWarning")


def clock(minutes):
    return START + np.round(np.asarray(minutes) * 60e9).astype("timedelta64[ns]")


def animals(seed=0):
    rng = np.random.default_rng(seed)
    places = rng.normal(0, 0.7, (2, ROWS, 2)).cumsum(1) * 0.6
    places[:, 20:24] = places[:, 20:21]  # at rest
    columns = {"ID": np.repeat([1, 2], ROWS), "time": np.tile(clock(STEP * np.arange(ROWS)), 2)}
    columns |= {"x": places[..., 0].ravel(), "y": places[..., 1].ravel()}
    return pd.DataFrame(columns | {"step": rng.gamma(2, 1, 2 * ROWS), "depth": rng.normal(size=2 * ROWS)})


def fleet(seed=0, count=14):
    """Ships that turn and change speed, and often overlap. Each is its minutes, its places and its logged speeds."""
    rng, ships = np.random.default_rng(seed), []
    for start in rng.uniform(-60, ROWS * STEP, count):
        minutes = start + np.cumsum(rng.uniform(3, 20, 12))
        moves = rng.normal(0, 0.25, 2) + rng.normal(0, 0.05, (12, 2))
        places = np.cumsum(moves * np.diff(minutes, prepend=start)[:, None], 0)
        ships.append((minutes, places - places[6] + rng.normal(0, 2, 2), rng.uniform(5, 20, 12)))
    return ships


def as_sources(ships, **attributes):
    voyages = [(clock(minutes), places) for minutes, places, _ in ships]
    return Sources.on_plane(voyages=voyages, name="ships", attributes={"sog": [x for *_, x in ships]} | attributes)


def carrying(table, sources):
    table = table.copy()
    table.attrs["sources"] = CarriedSources(sources)
    return table


def minutes_within(table, is_within):
    """`is_within(minutes, places, row)` marks moments."""
    total = []
    for _, track in table.groupby("ID"):
        for t, row in enumerate(track.itertuples()):
            minutes = STEP * t + np.arange(-STEP / 2 + TICK / 2, STEP / 2, TICK)
            minutes = minutes[(minutes > 0) & (minutes < STEP * (ROWS - 1))]
            places = np.column_stack([np.interp(minutes, STEP * np.arange(ROWS), track[axis]) for axis in "xy"])
            total.append(TICK * is_within(minutes, places, row).sum())
    return np.array(total)


def near_ships(ships, radius_of, is_open=lambda places, ship: True):
    def is_within(minutes, places, row):
        found = np.zeros(len(minutes), dtype=bool)
        for times, route, sog in ships:
            leg = (np.searchsorted(times, minutes) - 1).clip(0, len(times) - 2)
            ship = np.column_stack([np.interp(minutes, times, axis) for axis in route.T])
            velocity = (np.diff(route, axis=0) / np.diff(times)[:, None])[leg]
            covariates = {"sog": sog[leg], "depth": row.depth, "speed_knots": np.hypot(*velocity.T) * 60 / 1.852}
            covariates["approaching"] = (((places - ship) * velocity).sum(1) > 0) * 1.0
            is_near = np.hypot(*(places - ship).T) < radius_of(covariates)
            found |= is_near & (minutes > times[0]) & (minutes < times[-1]) & is_open(places, ship)
        return found

    return is_within


def hazards(table, zones, values):
    """tau / kappa on each row, with kappa a step unless it is given."""
    setup = set_up(table, {"step": "gamma"}, threshold=zones)
    theta = torch.tensor([[values.get(name, 0.0) for name in setup.model.layout.names]], dtype=torch.float64)
    logit = setup.problem.likelihood(theta, setup.problem.fits_at(theta).controls).gate_logits()[0]
    return torch.nn.functional.softplus(logit).numpy(), setup


def check_between_radii(found, within):
    """The edge is soft, so the time is a mean over radii up to 6% either way, weighted as the edge rises."""
    places = np.linspace(-1, 1, 9)
    times = np.array([within(np.exp(0.06 * place)) for place in places])
    expected = np.average(times, 0, weights=(1 - places**2) ** 2)
    assert (expected > 0).sum() > 15 and (expected == 0).sum() > 15
    assert (found > times[0] - 0.2).all() and (found < times[-1] + 0.2).all()
    assert np.abs(found - expected).sum() < 0.01 * expected.sum()


@pytest.mark.parametrize(
    ("formula", "slopes"),
    [
        ("~ 1", {}),
        ("~ log(sog) + depth", {"log(sog)": 0.8, "depth": 0.2}),
        ("~ log(speed_knots) + approaching", {"log(speed_knots)": 0.5, "approaching": 0.7}),
    ],
)
def test_the_time_within_moving_zones_is_that_of_brute_force(formula, slopes):
    table, ships = animals(), fleet()
    zone = Zone("ships", formula, min_rows=5)
    learned = hazards(carrying(table, as_sources(ships)), zone, {})[1].model.encoding.zones[0].formula
    values = {f"ships.{term}": slopes[term] * sd for term, sd in zip(learned.names, learned.design.sd, strict=True)}
    found = STEP * hazards(carrying(table, as_sources(ships)), zone, values | {"log_beta.ships": np.log(2.5)})[0]

    def log_radius(covariates):
        return sum(slope * eval(term, {"log": np.log}, covariates) for term, slope in slopes.items())

    def within(factor):
        size = 2.5 * factor / np.exp(log_radius(learned.typical))
        return minutes_within(table, near_ships(ships, lambda covariates: size * np.exp(log_radius(covariates))))

    check_between_radii(found, within)


def test_as_the_time_to_respond_vanishes_the_gate_is_the_step_in_the_closest_approach():
    table = carrying(animals(), as_sources(fleet()))
    hazard, setup = hazards(table, Zone(min_rows=5), {"log_beta.all": np.log(3), "all.log_time_to_respond": -25})
    closest = setup.rows.table.numbers("closest_km")
    is_clear = ~(np.abs(np.log(closest / 3)) < 0.06)
    assert 20 < (closest < 3).sum() < 100
    assert_allclose(-np.expm1(-hazard[is_clear]), (closest < 3)[is_clear], atol=1e-9)


SHAPES = {
    "turbines": shapely.MultiPoint([(0, 0), (1.5, 0.5), (-3, 1)]),
    "road": shapely.LineString([(-6, -1), (-3, 0), (-0.5, -0.5), (0, 3)]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_sources_that_stand_still_are_those_of_brute_force(shape):
    table, vertices = animals(), shapely.get_coordinates(shapely.segmentize(SHAPES[shape], 1))
    sources = Sources.on_plane(points=vertices) if shape == "turbines" else Sources.on_plane(lines=[vertices])
    found = STEP * hazards(carrying(table, sources), Zone(min_rows=5), {"log_beta.all": np.log(0.9)})[0]

    def within(factor):
        return minutes_within(
            table, lambda _, at, row: shapely.distance(SHAPES[shape], shapely.points(at)) < 0.9 * factor
        )

    check_between_radii(found, within)


def test_zones_add_their_hazards_and_one_can_linger():
    table, ships, bouts = animals(), fleet(), np.array([[100, 260], [700, 712], [1300, 1500]])
    piling = Sources.on_plane(points=[(0, 0)], on=clock(bouts), name="piling")
    both = carrying(table, Sources.join([as_sources(ships), piling]))
    values = {"log_beta.piling": np.log(30), "piling.duration": 3, "piling.log_time_to_respond": np.log(2)}
    zones = [Zone("ships", min_rows=5), Zone("piling", lingers=True, min_rows=5)]
    of_piling = minutes_within(table, lambda minutes, *_: np.searchsorted(bouts.ravel(), minutes) % 2)
    lingering = pd.Series(of_piling).groupby(table["ID"]).rolling(4, min_periods=1).max().to_numpy()
    of_ships = hazards(both, zones[0], {})[0]
    assert_allclose(hazards(both, zones, values)[0], of_ships + lingering / (2 * STEP), atol=2e-3)


def test_land_blocks_a_source_unless_the_zone_reaches_through_it():
    table, ships = animals(), fleet()
    wall = shapely.box(-50, 0.9, 50, 0.901)
    sources = as_sources(
        [
            (np.arange(t[0], t[-1]), np.column_stack([np.interp(np.arange(t[0], t[-1]), t, x) for x in route.T]), 1.0)
            for t, route, _ in ships
        ]
    )
    table = carrying(table, replace(sources, land=Areas.of(sources.space, np.array([wall]), np.zeros(1, int))))
    blocked, through = (
        STEP * hazards(table, Zone(through_land=flag, min_rows=5), {"log_beta.all": np.log(3)})[0]
        for flag in (False, True)
    )
    on_one_side = near_ships(ships, lambda _: 3, lambda places, ship: (places[:, 1] > 0.9) == (ship[:, 1] > 0.9))
    expected = minutes_within(table, on_one_side)
    assert np.abs(blocked - expected).sum() < 0.04 * expected.sum()
    assert through.sum() > 1.1 * blocked.sum()


def test_both_derivatives_match_finite_differences():
    piling = Sources.on_plane(points=[(0, 0)], on=clock([[100, 260], [1300, 1500]]), name="piling")
    batch = thmm.Batch.from_table(carrying(animals(), Sources.join([as_sources(fleet()), piling])), track="ID")
    zones = [Zone("ships", "~ log(sog)", min_rows=5), Zone("piling", lingers=True, min_rows=5)]
    model = thmm.THMM.build(batch, streams={"step": "gamma"}, states=2, threshold=zones)
    values = {"log_beta": torch.tensor([1.0, 0.5]), "ships.log(sog)": 0.3, "piling.duration": 2.0}
    theta = model.layout.put(model.theta.detach(), values)
    check_two_derivatives(lambda x: functional_call(model, {"theta": x}, batch).sum(), theta, model.is_free, 1e-6)
    assert (
        torch.func.grad(lambda x: functional_call(model, {"theta": x}, batch).sum())(theta)[0, model.is_free]
        .ne(0)
        .all()
    )


def test_a_fits_gate_does_not_depend_on_its_neighbours():
    batch = thmm.Batch.from_table(carrying(animals(), as_sources(fleet())), track="ID")
    model = thmm.THMM.build(
        batch, streams={"step": "gamma"}, states=2, threshold=Zone(None, "~ sog", min_rows=5), fits=5
    )
    together = model(batch)
    alone = functional_call(model, {"theta": model.theta[2:3], "effects": model.effects[:1]}, batch)
    assert len(model.thresholds().unique()) == 5 and together[2] == alone


def test_an_unknown_attribute_is_given_the_typical_value_and_named():
    lengths = [np.nan, *np.linspace(50, 200, 13)]
    setup = hazards(
        carrying(animals(), as_sources(fleet(), length=lengths)), Zone(None, "~ log(length)", min_rows=5), {}
    )[1]
    data = setup.problem.data.gate_data
    assert "length of 1 source within reach (ships voyage 1)" in data.unknown[0] and "typical 125" in data.unknown[0]
    assert data.passages[0].is_filled.any() and data.passages[0].terms[data.passages[0].is_filled].eq(0).all()


@pytest.mark.parametrize(
    ("zones", "words"),
    [
        (lambda: Zone("boats"), "No input is called 'boats'"),
        (lambda: Zone(radius="~ log(sgo)"), "no column 'sgo'"),
        (lambda: Zone(radius="~ s(sog)"), "cannot hold s"),
        (lambda: Zone(radius=3), "It is estimated"),
        (lambda: Zone(radius="~ closest_km"), "only the nearest source"),
        (lambda: Zone(min_rows=500), "in range on"),
        (lambda: [Zone(), Zone("ships")], "cannot stand beside"),
        (lambda: [Zone("ships"), Zone("ships")], "Two zones"),
        (lambda: [Zone(), thmm.Threshold("depth")], "cannot be mixed"),
    ],
)
def test_bad_zones_are_refused(zones, words):
    with pytest.raises(thmm.InputError, match=words):
        hazards(carrying(animals(), as_sources(fleet())), zones(), {})


def test_a_table_without_sources_is_refused():
    with pytest.raises(thmm.InputError, match="needs the sources themselves"):
        hazards(animals(), Zone(), {})
