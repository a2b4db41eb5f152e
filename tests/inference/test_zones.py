"""Zones from end to end, on whales that are simulated by the minute with known radii."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from examples import quick_fit
from pandas.testing import assert_frame_equal
from terminal import thmm_command

import thmm_torch as thmm
from thmm_torch.scenarios.port import Port

DIVES = {"step": "gamma", "dive": "gamma"}
CALM = {"respond_minutes": 6, "flees": False, "recovery_minutes": None}
LANE = Port({"cargo": {"a_day": 14, "knots": [6, 22]}}, whales=CALM, length_power=0, tracks=8, days=5)
PILING = {"place": [-2, 4], "radius_km": 5, "hours": 5, "share_of_days": 1.0, "recovery_minutes": 60}
BY_SPEED = thmm.Zone("ships", "~ log(sog)")
BOTH = [BY_SPEED, thmm.Zone("piling", lingers=True)]


def fit(table, threshold, **options):
    return quick_fit(table, **{"streams": DIVES, "threshold": threshold, "starts": 2} | options)


def words(result):
    return " ".join(result.summary().split())


@cache
def lane():
    return LANE.simulate(1)


@cache
def port():
    return replace(LANE, piling=PILING).simulate(1)


@pytest.fixture(scope="module")
def two_zones():
    return fit(port(), BOTH, test="lr", replicates=19)


def test_each_zone_has_its_own_test_and_radius(two_zones):
    found = two_zones.thresholds.set_index("group")
    assert found["detected"].to_dict() == {"ships": True, "piling": True}
    assert found.loc["piling", "estimate"] == pytest.approx(5, rel=0.15)
    speeds = np.array([9, 13, 20])
    radii = two_zones.radius({"sog": speeds}, zone="ships")
    assert radii["estimate"].tolist() == pytest.approx(LANE.radius(speeds), rel=0.2)
    assert (radii["lower"] < radii["estimate"]).all() and (radii["estimate"] < radii["upper"]).all()
    assert "twice the speed gives" in words(two_zones)
    assert len(two_zones.tests) == 2


def test_a_typical_source_has_the_zones_own_limits(two_zones):
    columns = ["estimate", "lower", "upper"]
    assert two_zones.radius(zone="ships")[columns].iloc[0].tolist() == pytest.approx(
        two_zones.thresholds[columns].iloc[0].tolist()
    )


def test_a_radius_beyond_the_speeds_seen_is_warned_of(two_zones):
    with pytest.warns(UserWarning, match="extrapolates: sog is 40"):
        two_zones.radius({"sog": 40}, zone="ships")
    with pytest.raises(thmm.InputError, match="Name one with zone="):
        two_zones.radius({"sog": 10})
    drawn = thmm.plots.radius(two_zones).axes[0].lines[0].get_xdata()
    assert 6 <= drawn.min() < 8 and 20 < drawn.max() <= 22


def test_each_zones_cost_is_what_its_removal_would_save(two_zones):
    def hours(table):
        return table[table["state"] == 1].iloc[0]["hours_a_day"]

    scenario = replace(LANE, piling=PILING)
    costs = two_zones.impact(by="zone")
    today = scenario.rerun(1, copies=8)
    for zone in ("ships", "piling"):
        saved = scenario.rerun(1, traffic=0, only=zone, copies=8) - today
        assert -hours(costs[costs["zone"] == zone]) == pytest.approx(saved, abs=0.5)
    assert "need not add up" in words(two_zones)


def test_a_fit_with_zones_is_saved_whole(two_zones, tmp_path):
    loaded = thmm.load(two_zones.save(tmp_path / "fit"))
    assert loaded.summary() == two_zones.summary()
    assert_frame_equal(loaded.radius({"sog": 10}, "ships"), two_zones.radius({"sog": 10}, "ships"))
    assert_frame_equal(loaded.decode(), two_zones.decode())


def test_other_tracks_are_decoded_with_their_own_sources(two_zones):
    other = replace(LANE, piling=PILING, tracks=3).simulate(2)
    decoded = two_zones.decode(other)
    assert (decoded["state"] == other["true_state"]).mean() > 0.9
    assert decoded.loc[other["true_disturbed"], "disturbed"].mean() > 0.9
    assert len(two_zones.impact(other)) == len(two_zones.impact())


def test_each_zone_has_its_own_avoidance(two_zones):
    assert set(two_zones.avoidance()["zone"]) == {"ships", "piling"}


@pytest.mark.parametrize("method", ["dose_response", "effective_range"])
def test_curves_in_the_nearest_distance_are_refused(two_zones, method):
    with pytest.raises(thmm.InputError, match="radius"):
        getattr(two_zones, method)()


def test_a_harmless_boat_that_is_usually_nearest_hides_nothing():
    ships = {"a_day": 10, "knots": [14, 18], "length": [150, 250]}
    boats = {"a_day": 40, "knots": [3, 5], "length": [5, 8], "through": [0, 3], "course": None, "spread_km": 3}
    scenario = replace(LANE, fleet={"cargo": ships, "boat": boats}, length_power=1.0, radius_km=1.5, days=8)
    result = fit(scenario.simulate(1), thmm.Zone(radius="~ log(length)"), test="lr", replicates=19)
    assert result.thresholds["detected"].item()
    boat, ship = (row for _, row in result.radius({"length": [6, 200]}).iterrows())
    assert boat["upper"] < 0.5
    # The ships' radius is well known, although the typical source's is not.
    assert ship["lower"] < scenario.radius(16, 200) < ship["upper"] < 2 * ship["lower"]


def test_a_harmless_zone_is_not_blamed_for_another():
    table = replace(LANE, piling=PILING, radius_km=0).simulate(1)
    result = fit(table, [thmm.Zone("ships"), thmm.Zone("piling")], test="lr", replicates=19)
    assert result.thresholds["detected"].tolist() == [False, True]
    assert "not detected" in result.radius(zone="ships")["note"].item()


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": thmm.Zone(radius="~ log(speed_knots)", affects=["transitions", "step"])},
        {"transitions": '~ s(ID, bs="re")'},
        {"transitions": "~ s(y, k=4)"},
        {"mixtures": 2},
        {"initial": "stationary", "test": "score", "replicates": 19},
        {"test": "lr", "null": "shift", "replicates": 19},
        {"test": "lr", "null": "model", "replicates": 19},
    ],
    ids=["affects", "random effect", "smooth", "mixtures", "score", "shift", "model"],
)
def test_a_zone_works_with_other_options(options):
    result = fit(lane(), **{"threshold": thmm.Zone(radius="~ log(speed_knots)")} | options)
    assert result.thresholds["detected"].item()
    assert result.radius({"speed_knots": 13})["estimate"].item() == pytest.approx(3, rel=0.2)
    assert "range" in result.summary()


@pytest.mark.parametrize("options", [{"method": "paper"}, {"ladder": [5, 50]}, {"separation": 0.1}], ids=str)
def test_what_does_not_combine_is_refused_by_name(options):
    with pytest.raises(thmm.InputError, match=f"{next(iter(options))}.*a Zone"):
        fit(lane(), BY_SPEED, **options)


def test_a_zone_round_a_fixed_source_is_tested_against_decoys():
    fixes = replace(LANE, radius_km=0).simulate(1)[["animal", "time", "x", "y"]]
    table = thmm.prepare(fixes, sources=pd.DataFrame({"x": [-2.0], "y": [4.0]}), units="km", quiet=True)
    rng = np.random.default_rng(0)
    is_shallow = rng.random(len(table)) < np.where(table["distance_km"] < 3, 0.9, 0.2)
    table["dive"] = rng.gamma(6, np.where(is_shallow, 5, 30))
    result = fit(table, thmm.Zone(), streams={"dive": "gamma"}, test="lr", replicates=19)
    assert result.thresholds[["p_value", "p_place"]].iloc[0].tolist() == [0.05, 0.05]
    assert result.thresholds["estimate"].item() == pytest.approx(3, rel=0.2)


def test_the_interval_allows_for_animals_that_decide_at_once():
    scenario = replace(LANE, whales=CALM | {"once_chance": 0.8})
    result = fit(scenario.simulate(1), BY_SPEED)
    radius = result.radius({"sog": 13}).iloc[0]
    assert radius["lower"] < 3 < radius["upper"]
    assert "perhaps at once" in words(result)


def test_the_bootstrap_refits_the_radius():
    result = fit(lane(), BY_SPEED)
    limits = result.bootstrap(19, progress=False).iloc[0]
    assert limits["lower"] < result.thresholds["estimate"].item() < limits["upper"]
    assert limits["upper"] < 2 * limits["lower"]


def test_a_threshold_in_the_closest_approach_points_to_zones():
    closest = thmm.Threshold("closest_km", "below")
    assert "Zone" in " ".join(fit(lane(), closest).notes)
    assert "Zone" not in " ".join(fit(pd.DataFrame(lane().to_dict("list")), closest).notes)


def test_a_zone_needs_no_distance_in_the_table_and_warns_of_poor_positions():
    table = lane().drop(columns=["distance_km", "closest_km", "source_heading"]).assign(position_error_km=1.5)
    assert "uncertain by 1.5 km" in " ".join(fit(table, BY_SPEED).warnings)


def test_the_commands_fit_and_study_zones(tmp_path):
    small = ["scenario=port_lane", "scenario.tracks=6", "scenario.days=4", "starts=2", "test=none", "progress=false"]
    thmm_command("fit", *small, f"out={tmp_path / 'fit'}")
    assert thmm.load(tmp_path / "fit").radius()["estimate"].item() == pytest.approx(3, rel=0.2)
    thmm_command("study", *small, "datasets=2", f"out={tmp_path / 'study'}")
    thmm_command("study", f"run={tmp_path / 'fit'}", "tags=4", *small[3:], "datasets=2", f"out={tmp_path / 'again'}")
    for study in ("study", "again"):
        assert pd.read_csv(tmp_path / study / "datasets.csv").eval("estimate / truth").between(0.5, 1.5).sum() == 2
