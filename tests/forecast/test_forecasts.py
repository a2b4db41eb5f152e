"""Forecasts from small fits of the port."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from gpu.fake_device import DEVICE, StandInKernel, fake_device
from interface.test_from_r import needs_r, run_r
from terminal import thmm_command

import thmm_torch as thmm
from experiments.scenarios import built_in_scenario
from thmm_torch import InputError, Plan
from thmm_torch.fitting.problem import Problem
from thmm_torch.forecast import moving
from thmm_torch.forecast.check import compare_with_life, failures
from thmm_torch.forecast.forecaster import Forecaster
from thmm_torch.forecast.senses import senses_of
from thmm_torch.geometry import CarriedSources, Scene, Sources
from thmm_torch.geometry.areas import Areas
from thmm_torch.model.thmm import THMM

PORT = built_in_scenario("port", piling=None, tracks=24, days=2)
STREAMS = {"step": "gamma", "dive": "gamma"}
LANE = Plan(shift_km=(0, -8), where="kind = cargo")
PLANS = {"lane": LANE, "slow": Plan(max_knots=10), "same": Plan(traffic=1), "none": Plan(traffic=0)}
pytestmark = pytest.mark.filterwarnings("ignore:These animals flee")


def fitted(table, threshold, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("thmm_torch.inference.advice.better_shape", lambda *_: None)
        quick = {"states": 2, "starts": 2, "test": "none", "progress": False}
        return thmm.fit(table, track="ID", streams=STREAMS, threshold=threshold, **quick | options)


@pytest.fixture(scope="module")
def table():
    return PORT.simulate(1)


@pytest.fixture(scope="module")
def result(table):
    return fitted(table, thmm.Zone("ships", radius="~ log(sog) + log(length)"))


@pytest.fixture(scope="module")
def by_threshold(table):
    return fitted(table, thmm.Threshold("closest_km", "below"))


@pytest.fixture(scope="module")
def compared(result):
    return result.compare(PLANS, animals="moving")


def foraging(table):
    return table[table["state"] == 1].set_index("plan")


def with_sources(result, **changes):
    """The same fit, with other land or sources round it."""
    view = result.view
    scene = view.surroundings.scene
    surroundings = replace(view.surroundings, scene=replace(scene, sources=replace(scene.sources, **changes)))
    return replace(view, setup=replace(view.setup, problem=replace(view.problem, surroundings=surroundings)))


def test_moving_animals_forecast_the_rerun_truth(compared):
    assert list(compared) == ["plan", "state", "hours_a_day", "change", "lower", "upper"]
    np.testing.assert_allclose(compared.groupby("plan")["hours_a_day"].sum(), 24, atol=1e-3)
    found, today = foraging(compared), PORT.rerun(1)
    assert found.loc["same", ["change", "lower", "upper"]].abs().max() < 1e-4  # the random numbers are shared
    reruns = {"lane": {"shift_km": (0, -8), "only": "cargo"}, "slow": {"max_knots": 10}, "none": {"traffic": 0}}
    for name, change in reruns.items():
        assert 0 < found["lower"][name] < PORT.rerun(1, **change) - today < found["upper"][name]


def test_held_tracks_with_no_traffic_give_the_impact_and_a_warning(result):
    with pytest.warns(UserWarning, match="These animals flee, but their tracks are held"):
        held = result.compare({"none": {"traffic": 0}}, animals="held")
    with pytest.warns(UserWarning, match="These animals flee, and impact holds them"):
        impact = result.impact()
    np.testing.assert_allclose(held["change"], -impact["hours_a_day"], atol=1e-9)
    np.testing.assert_allclose(held["lower"], -24 * impact["upper"], atol=1e-6)


def test_the_summary_tells_flight_and_the_moving_cost(result, compared):
    summary = " ".join(result.summary().split())
    assert "They flee: an encounter adds about" in summary
    hours = float(summary.split("free to move, it is ")[1].split()[0])
    assert hours == pytest.approx(foraging(compared)["change"]["none"], abs=0.2)


def test_the_moving_cost_has_an_interval_and_states_keep_their_names(result):
    forecaster = Forecaster.of(result.view.with_state_names(["foraging", "travelling"]))
    lower, upper = -24 * forecaster.moving_cost_interval()[::-1, 0]
    assert 0 < lower < PORT.rerun(1, traffic=0) - PORT.rerun(1) < upper
    assert forecaster.compare(LANE, "held")["state_name"].tolist() == ["foraging", "travelling"]


def test_summed_effects_equal_the_simulated_time_in_each_state(result):
    outcome = Forecaster.of(result.view).animals.today
    assert (outcome.state == 0).mean() == pytest.approx(outcome.baseline[0] + outcome.change[0, :, 0].mean(), abs=0.005)


def test_a_still_animal_feels_what_the_gate_gives_it(result, monkeypatch):
    """Only its coming step, which it does not yet know, parts a simulated animal from the fitted gate."""
    monkeypatch.setattr("thmm_torch.forecast.senses._LEGS_A_STEP", result.view.gate.designs[0].legs_a_step)
    still = result.data.assign(x=lambda t: t["ID"] - 12.0, y=lambda t: t["ID"] % 5 - 2.0)
    still.attrs = result.data.attrs
    rows, problem = result.view.on(still)
    nu = problem.likelihood(result.view.final.theta, result.view.final.controls).gate_logits()[0].sigmoid().numpy()
    tagged = moving.Tagged.of(rows.scene, problem.data)
    (sense,) = senses_of(result.view, result.view.final.theta)
    hazard = moving.MovingAnimals(result.view, tagged)._on_the_tracks(sense)[0]
    assert nu.max() > 0.5
    np.testing.assert_allclose(1 - np.exp(-hazard[:, 0].numpy()), nu, atol=1e-3)


def test_animals_stay_off_the_land(result):
    view = result.view
    shore = view.surroundings.scene.points[:, 1].max() + 0.1
    coast = Areas.of(
        view.surroundings.scene.sources.space, np.array([shapely.box(-99, shore, 99, 99)]), np.zeros(1, int)
    )
    places = {}
    for name, land in (("open", None), ("coast", coast)):
        animals = Forecaster.of(with_sources(result, land=land)).animals
        places[name] = animals.simulate([animals.tagged.scene.sources], 32).place.imag + animals.tagged.chart.origin[1]
    assert places["coast"].max() < shore + 0.3 < places["open"].max()  # a cell of the grid is about 0.15 km


def test_the_check_fails_for_migrants_and_for_another_exposure(result):
    animals = Forecaster.of(result.view).animals
    tagged, fright = animals.tagged, animals._exposure[0]
    others = result.view.decoded.probabilities, animals.today, result.view.state_labels
    assert result.check_movement()["passes"].all()
    assert "the simulated exposure is" in failures(compare_with_life(tagged, fright / 2, *others))
    migrants = replace(tagged, place=tagged.place + 0.5 * (np.arange(len(fright)) % 96))
    assert "keep to no home range" in failures(compare_with_life(migrants, fright, *others))


def test_auto_holds_the_tracks_of_migrants_and_says_so(table):
    migrants = table.assign(x=table["x"] + 0.4 * (table.groupby("ID").cumcount() - 48))
    scene = Scene(table.attrs["sources"].sources, migrants[["x", "y"]].to_numpy(), table["time"], table["ID"])
    migrants["closest_km"] = scene.measure(["closest_km"])["closest_km"]
    result = fitted(migrants, thmm.Threshold("closest_km", "below"))
    with pytest.warns(UserWarning, match="tracks were held, since .*no home range.* That leaves out"):
        assert result.compare(LANE).attrs["animals"] == "held"
    with pytest.warns(UserWarning, match="Do not rely on these moving animals"):
        result.map(animals="moving")


def test_a_threshold_answers_a_shift_and_refuses_a_speed_limit(by_threshold):
    found = foraging(by_threshold.compare({"lane": LANE, "more": Plan(traffic=2)}, animals="moving"))
    assert found["upper"]["more"] < 0 < found["lower"]["lane"]
    with pytest.raises(InputError, match=r"'slow' cannot be forecast.*Zone\(radius='~ log\(speed_knots\)'\)"):
        by_threshold.compare({"slow": Plan(max_knots=10)})


def test_animals_move_among_roads():
    table = PORT.simulate(2)
    sources = Sources.on_plane(lines=[[[-40, 0], [40, 0]]])
    scene = Scene(sources, table[["x", "y"]].to_numpy(), table["time"], table["ID"])
    table["distance_km"] = scene.measure(["distance_km"])["distance_km"]
    table.attrs["sources"] = CarriedSources(sources)
    result = fitted(table, thmm.Threshold("distance_km", "below"))
    animals = Forecaster.of(result.view).animals
    north = animals.today.place.imag + animals.tagged.chart.origin[1]
    is_within = np.abs(north) < result.thresholds["estimate"].item()
    assert is_within.mean() > 0.05
    assert "flee" not in result.summary()
    assert ((animals.today.fright > 0.5) == is_within).mean() > 0.99


def test_what_a_fit_cannot_answer_is_refused(table, result):
    with pytest.raises(InputError, match="a slower vessel could only stay longer"):
        fitted(table, thmm.Zone("ships")).compare(Plan(max_knots=10))
    bare = table.copy()
    bare.attrs = {}
    with pytest.raises(InputError, match="needs the sources"):
        fitted(bare, thmm.Threshold("closest_km", "below")).compare(LANE)
    with pytest.raises(InputError, match="Did you mean 'moving'"):
        result.compare(LANE, animals="move")
    with pytest.warns(UserWarning, match="extrapolates: its sog runs from 3"):
        result.compare(Plan(max_knots=3), animals="held")


def test_planned_sources_are_read_from_a_file(result, tmp_path):
    ships = result.view.surroundings.scene.sources
    every = np.arange(len(ships.reports))
    planned = pd.DataFrame({name: ships.label(name, every) for name in ("source", "sog", "length")})
    planned = planned.assign(time=pd.to_datetime(ships.reports.time), x=ships.reports.points[:, 0])
    planned.assign(y=ships.reports.points[:, 1] - 5).to_csv(tmp_path / "planned.csv", index=False)
    plans = {"file": Plan(sources=tmp_path / "planned.csv"), "shift": Plan(shift_km=(0, -5))}
    change = foraging(result.compare(plans, animals="held"))["change"]
    assert change["file"] == pytest.approx(change["shift"], abs=0.01)


def test_recovery_is_the_mean_wait_of_the_fitted_chain(result):
    chances = result.transitions().query("regime == 'baseline' and from_state != to_state").set_index("to_state")
    found = result.recovery().set_index("state")
    np.testing.assert_allclose(found["minutes"], 30 / chances["estimate"].sort_index(), rtol=1e-6)
    assert ((found["lower"] < found["minutes"]) & (found["minutes"] < found["upper"])).all()


def test_a_map_sums_to_the_cost_and_opens_in_a_gis(result, tmp_path):
    cells = result.map(tmp_path / "cost.gpkg", cell_km=2, plans={"lane": LANE}, animals="held")
    assert cells["lost_today"].sum() == pytest.approx(-result.impact()["hours_a_day"][0], rel=1e-4)
    assert cells["fixes"].sum() == result.rows
    assert abs(np.average(cells["y"], weights=cells["lost_today"])) < 2.5
    assert np.average(cells["y"], weights=cells["lost_lane"]) < 1
    meta, _, shapes, columns = pyogrio.raw.read(tmp_path / "cost.gpkg")
    np.testing.assert_allclose(shapely.area(shapely.from_wkb(shapes)), 4)
    np.testing.assert_array_equal(columns[list(meta["fields"]).index("lost_lane")], cells["lost_lane"])
    cells = result.map(tmp_path / "cost.geojson", animals="moving")
    features = json.loads((tmp_path / "cost.geojson").read_text())["features"]
    assert [cell["properties"]["tracked"] for cell in features] == (cells["fixes"] > 0).tolist()
    assert not cells["tracked"].all()
    assert cells["lost_today"].sum() == pytest.approx(-24 * Forecaster.of(result.view).moving_cost()[0], rel=1e-3)


def test_the_command_and_the_report_take_plans(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result.save("run")
    (tmp_path / "plans.yaml").write_text("<b>slow: {max_knots: 10}\n")
    thmm_command("compare", "run=run", "plans=plans.yaml", "animals=held", "map=cost.png")
    pd.testing.assert_frame_equal(pd.read_csv("plans.csv"), result.compare("plans.yaml", "held"), check_dtype=False)
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")
    page = result.report("report.html", plans="plans.yaml", animals="held").read_text(encoding="utf-8")
    assert "&lt;b&gt;slow" in page and "<b>slow" not in page
    assert "The plans side by side" in page and "Not drawn" not in page


def test_animals_are_simulated_on_the_fits_device(result, monkeypatch):
    monkeypatch.setattr("thmm_torch.forecast.tagged._LONGEST_STRETCH", 6)
    view = replace(result.view)
    sources = view.surroundings.scene.sources
    draws = view.final.theta + 0.01
    expected = Forecaster.of(view).animals.simulate([sources, sources], 2, draws, 2)
    with fake_device():
        model = THMM(view.model.encoding).to(DEVICE)
        on_device = Problem.of(
            model, view.problem.data.to(DEVICE), view.problem.compute, StandInKernel(), view.surroundings
        )
        moved = replace(view, setup=replace(view.setup, problem=on_device))
        vars(moved)["decoded"] = view.decoded
        found = Forecaster.of(moved).animals.simulate([sources, sources], 2, draws.to(DEVICE), 2)
    np.testing.assert_allclose(found.change, expected.change, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"threshold": thmm.Zone(radius="~ log(speed_knots) + approaching", lingers=True), "states": 3},
        {"threshold": thmm.Zone(affects=["transitions", "step"]), "transitions": '~ s(animal, bs="re")'},
        {"threshold": thmm.Threshold("closest_km", "below", shape="gradual", lingers=True)},
        {"threshold": thmm.Threshold("closest_km", "below"), "mixtures": 2},
    ],
    ids=["approaching", "random effects", "gradual", "mixtures"],
)
def test_moving_animals_feel_what_held_ones_do_round_an_island(options, tmp_path):
    """These whales do not flee, and land blocks their ferry."""
    raw = thmm.write_example(tmp_path, between_fixes=True)
    dives = {"sensor": raw / "dives.csv", "summaries": {"dive": "max(depth)"}}
    surroundings = {"sources": raw / "ais.csv", "land": raw / "coast.geojson"}
    result = fitted(thmm.prepare(raw / "fixes.csv", interval="30min", quiet=True, **dives, **surroundings), **options)
    forecaster = Forecaster.of(result.view)
    assert not forecaster.flight.is_clear
    assert forecaster.animals._exposure[0].mean() == pytest.approx(result.view.decoded.nu.mean(), rel=0.25)
    moving, held = (foraging(forecaster.compare(Plan(traffic=0), how))["change"].item() for how in ("moving", "held"))
    exposure = forecaster.check().set_index("measure").loc["exposure"]
    assert moving / exposure["simulated"] == pytest.approx(held / exposure["real"], rel=0.25)
    cells = result.map(tmp_path / "cost.geojson", animals="held")
    assert cells["lon"].between(-80.3, -79.7).all()


def test_a_threshold_by_group_holds_the_tracks(table):
    result = fitted(table.assign(side=table["ID"] % 2), thmm.Threshold("closest_km", "below", by="side"))
    with pytest.warns(UserWarning, match="tracks were held, since the threshold was fitted with by="):
        assert foraging(result.compare(Plan(traffic=2)))["upper"].item() < 0
    with pytest.raises(InputError, match=r"cannot be set moving.*Use animals='held'"):
        result.compare(LANE, animals="moving")


@pytest.mark.slow
def test_each_of_two_zones_is_forecast_and_piling_lingers():
    port = replace(PORT, piling={"share_of_days": 1, "hours": 6}, days=3)
    zones = [thmm.Zone("ships", radius="~ log(sog) + log(length)"), thmm.Zone("piling", lingers=True)]
    result = fitted(port.simulate(1), zones)
    found = foraging(
        result.compare({name: Plan(traffic=0, where=f"input = {name}") for name in ("ships", "piling")}, "moving")
    )
    for name in found.index:
        assert found["lower"][name] < port.rerun(1, traffic=0, only=name) - port.rerun(1) < found["upper"][name]
    assert (
        result.recovery("piling")["minutes"][0]
        > result.recovery()["minutes"][0]
        > result.recovery("ships")["minutes"][0]
    )


@pytest.mark.slow
def test_plans_are_compared_from_r(result, tmp_path):
    needs_r("reticulate")
    result.save(tmp_path / "run")
    script = """
        source(reticulate::import("thmm_torch.r")$script)
        plans <- list(lane = thmm$Plan(shift_km = c(0, -8), where = "kind = cargo"), slow = list(max_knots = 10))
        write.csv(thmm$load("run")$compare(plans, animals = "held"), "plans.csv", row.names = FALSE)
    """
    (tmp_path / "plans.R").write_text(script)
    done = run_r(tmp_path, "plans.R")
    assert done.returncode == 0, done.stderr
    expected = result.compare({"lane": LANE, "slow": Plan(max_knots=10)}, "held")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "plans.csv")["change"], expected["change"], rtol=1e-6)
