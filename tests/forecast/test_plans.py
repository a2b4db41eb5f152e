"""What a plan does to the sources."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import thmm_torch as thmm
from thmm_torch import InputError
from thmm_torch.forecast.edits import voyage_of_report
from thmm_torch.forecast.plan import Plan, read_plans
from thmm_torch.forecast.planned import carry_out
from thmm_torch.geometry import Scene, Sources
from thmm_torch.geometry.arrays import DAY, HOUR

TIMES = np.arange(10 * 24) * HOUR


def ships(count=40, name="ships", speed="sog", unit=1.0):
    """Cargo ships at 20 knots and tugs at 5 take turns to sail 20 nautical miles east."""
    knots = np.resize([20.0, 5.0], count)
    starts = np.arange(count) * 5 * HOUR + HOUR
    shares = np.linspace(0, 1, 5)
    voyages = [
        (start + (shares * 20 / own * HOUR).astype(np.int64), np.outer(shares, [20 * 1.852, 0]))
        for start, own in zip(starts, knots, strict=True)
    ]
    attributes = {"kind": np.resize(["cargo", "tug"], count).tolist(), speed: (knots * unit).tolist()}
    return Sources.on_plane(voyages=voyages, name=name, attributes=attributes)


PILING = Sources.on_plane(points=[[1, 2]], on=np.arange(8)[:, None] * DAY + [8 * HOUR, 10 * HOUR], name="piling")
PORT = Sources.join([ships(), PILING])


def planned(today=PORT, **options):
    scene = Scene(today, np.zeros((len(TIMES), 2)), TIMES, np.zeros(len(TIMES)))
    return carry_out(Plan(**options), scene, lambda given: given, 1).sources


def voyages_of(sources, speed="sog"):
    own = sources.named("ships")
    reports, every = own.reports, np.arange(len(own.reports))
    table = pd.DataFrame({"time": reports.time / HOUR, "x": reports.points[:, 0], "y": reports.points[:, 1]})
    table = table.assign(kind=own.label("kind", every), sog=own.label(speed, every))
    voyages = table.groupby(voyage_of_report(reports)).agg(
        middle=("time", "mean"), hours=("time", np.ptp), km=("x", np.ptp), y=("y", "max"), kind=("kind", "first"),
        sog=("sog", "max"),
    )  # fmt: skip
    return voyages.sort_values("middle", ignore_index=True)


@pytest.mark.parametrize(("speed", "unit"), [("sog", 1), ("Speed (km/h)", 1.852)])
def test_a_slowed_vessel_makes_the_same_passage_in_more_time(speed, unit):
    today = ships(speed=speed, unit=unit)
    before, after = voyages_of(today, speed), voyages_of(planned(today, max_knots=10), speed)
    pd.testing.assert_frame_equal(after[["middle", "km", "kind"]], before[["middle", "km", "kind"]])
    np.testing.assert_allclose(after["hours"], np.resize([2, 4], 40))
    np.testing.assert_allclose(after["sog"], np.resize([10, 5], 40) * unit)


def test_a_slowed_ferry_that_never_stops_reporting_keeps_its_crossings():
    places = np.column_stack([np.resize([0, 37.04], len(TIMES)), 0 * TIMES])
    reports = planned(Sources.on_plane(voyages=[(TIMES, places)], name="ships"), max_knots=10).reports
    assert reports.linked.sum() == len(TIMES) - 1
    np.testing.assert_allclose(np.diff(reports.time)[reports.linked[:-1]], 2 * HOUR)
    assert -DAY < reports.time.min() < reports.time.max() < TIMES[-1] + DAY


def test_a_shift_moves_only_the_sources_that_meet_the_rule():
    sources = planned(shift_km=(0, -5), where="KIND = Cargo")
    np.testing.assert_allclose(voyages_of(sources)["y"], np.resize([-5, 0], 40), atol=1e-9)
    np.testing.assert_array_equal(sources.fixed.outline.points, PILING.fixed.outline.points)
    np.testing.assert_allclose(planned(shift_km=(3, 4), where="input = piling").fixed.outline.points, [[4, 6]] * 8)


def test_a_shift_on_the_earth_takes_an_area_along():
    fixes = pd.DataFrame({"id": 1, "time": pd.date_range("2024", periods=9, freq="h"), "lon": 10.0, "lat": 60.0})
    square = {
        "type": "Polygon",
        "coordinates": [[[9.99, 60.04], [10.01, 60.04], [10.01, 60.05], [9.99, 60.05], [9.99, 60.04]]],
    }
    fixes["lon"] += np.arange(9) * 1e-4
    sources = thmm.prepare(fixes, sources=square, quiet=True).attrs["sources"].sources
    scene = Scene(sources, fixes[["lon", "lat"]].to_numpy(), fixes["time"].to_numpy(), np.zeros(9))
    for north, km in ((0, 4.456), (-2, 2.456), (-5, 0)):
        moved = carry_out(Plan(shift_km=(0, north)), scene, None, 1).sources
        np.testing.assert_allclose(replace(scene, sources=moved).measure(["distance_km"])["distance_km"], km, atol=0.01)


@pytest.mark.parametrize("factor", [0.5, 1.3, 3])
def test_traffic_multiplies_the_passages_within_the_days_tracked(factor):
    sources = planned(traffic=factor)
    voyages = voyages_of(sources)
    assert len(voyages) == 40 * factor
    assert voyages["middle"].is_unique
    assert voyages["middle"].between(-3, 243).all()
    assert len(sources.fixed) == 8


def test_traffic_removes_sources_and_multiplies_bouts():
    assert set(voyages_of(planned(traffic=0, where="sog > 10"))["kind"]) == {"tug"}
    nothing = planned(traffic=0)
    assert (nothing.names, nothing.fixed, nothing.reports) == (["ships", "piling"], None, None)
    assert len(planned(traffic=1.5, where="input = piling").named("piling").fixed) == 12


def test_changes_are_made_together():
    voyages = voyages_of(planned(traffic=2, max_knots=10, shift_km=(0, 1), where="kind = cargo"))
    assert voyages.groupby("kind")[["y", "sog", "hours"]].mean().round(6).to_numpy().tolist() == [[1, 10, 2], [0, 5, 4]]
    assert voyages["kind"].value_counts().to_dict() == {"cargo": 40, "tug": 20}


def test_planned_sources_replace_those_of_their_sort_or_those_that_meet_the_rule():
    mine = ships(6, name="planned")
    sources = planned(sources=mine)
    assert (len(voyages_of(sources)), len(sources.fixed), sources.names) == (6, 8, ["ships", "piling"])
    assert len(voyages_of(planned(sources=mine, where="kind = tug"))) == 26
    with pytest.raises(InputError, match="could stand for ships and boats"):
        planned(sources=mine, today=Sources.join([ships(), ships(name="boats")]))
    with pytest.raises(InputError, match="cover 10% of the rows"):
        planned(sources=replace(mine, periods=np.array([[0, DAY - 1]])))


def test_a_source_whose_attribute_is_unknown_is_named_and_left():
    sites = Sources.on_plane(points=[[0, 0], [1, 1]], name="turbines", attributes={"mw": [8, None]})
    with pytest.warns(UserWarning, match="mw is unknown for 1 of the voyages or sites of turbines"):
        np.testing.assert_array_equal(planned(sites, traffic=0, where="mw > 5").fixed.outline.points, [[1, 1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a change"),
        ({"max_knots": 0}, "give a number above 0"),
        ({"shift_km": 5}, "east and north"),
        ({"traffic": -1}, "of at least 0"),
        ({"traffic": 2, "where": "cargo"}, "a plan's where must look like"),
        ({"traffic": 2, "where": "knd = cargo"}, "Did you mean 'kind'"),
        ({"traffic": 2, "where": "kind = yacht"}, "No source meets kind = yacht. The commonest values of kind are"),
        ({"max_knots": 5, "where": "input = piling"}, "covers none"),
        ({"traffic": 2, "today": Sources.on_plane(points=[[0, 0]])}, "always there"),
    ],
)
def test_bad_plans_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        planned(**options)


def test_plans_come_from_yaml(tmp_path):
    path = tmp_path / "plans.yaml"
    path.write_text("slow: {max_knots: 10}\nlane:\n  shift_km: [0, -5]\n  where: kind = cargo\n")
    assert read_plans(path) == {"slow": Plan(max_knots=10), "lane": Plan(shift_km=(0, -5), where="kind = cargo")}
    for text, message in (
        ("slow: {max_knot: 9}", "Did you mean"),
        ("a: [", "not valid YAML"),
        ("Today: {}", "stands for"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_plans(path)
