"""Fits that know their sources, on made-up animals whose behaviour depends on the ground, on a source, or on both."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from examples import NEAR, quick_fit, set_up
from gpu.fake_device import DEVICE, StandInKernel, fake_device
from numpy.testing import assert_allclose
from terminal import thmm_command

import thmm_torch as thmm
from thmm_torch.fitting.job import run
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.fitting.search import Search
from thmm_torch.inference.detection import Detection, DetectionSettings
from thmm_torch.inference.nulls import choose_null
from thmm_torch.inference.nulls.base import JOINT, Draws
from thmm_torch.inference.statistics import RatioAndScores, centred_squares, scaled
from thmm_torch.model.thmm import THMM

ANIMALS, HOURS, WIDTH_KM = 6, 300, 20
START = pd.Timestamp("2024-01-01")
TURBINE = pd.DataFrame({"name": ["T1"], "x": [5.0], "y": [5.0]})
STEP = {"step": "gamma"}


@cache
def ships(seed=0):
    """One sails along y = 5 every five hours or so, and takes four to cross."""
    rng = np.random.default_rng(seed)
    starts = np.sort(rng.uniform(-4, HOURS, HOURS // 5)).repeat(9)
    hours, number = starts + np.tile(np.arange(9) / 2, HOURS // 5), np.arange(HOURS // 5).repeat(9)
    columns = {"id": number, "time": START + pd.to_timedelta(hours, "h"), "x": (hours - starts) * 5, "y": 5.0}
    return pd.DataFrame(columns | {"kind": np.where(number % 2, "tanker", "ferry")})


def fixes(is_stirred, seed=0):
    """Animals in a walled square, which start to travel far more readily where `is_stirred(place, hour)`."""
    rng = np.random.default_rng(seed)
    place, is_fast, places = rng.uniform(0, WIDTH_KM, (ANIMALS, 2)), np.zeros(ANIMALS, dtype=bool), []
    for hour in range(HOURS):
        is_fast ^= rng.random(ANIMALS) < np.where(is_fast, 0.3, np.where(is_stirred(place, hour), 0.9, 0.1))
        places.append(place)
        step = rng.gamma(8, np.where(is_fast, 3.0, 0.2) / 8) * np.exp(2j * np.pi * rng.random(ANIMALS))
        place = WIDTH_KM - np.abs(WIDTH_KM - np.abs(place + np.column_stack([step.real, step.imag])))
    x, y = np.transpose(places).reshape(2, -1)
    times = np.tile(START + pd.to_timedelta(np.arange(HOURS), "h"), ANIMALS)
    return pd.DataFrame({"animal": np.arange(ANIMALS).repeat(HOURS), "time": times, "x": x, "y": y})


def near_the_turbine(place, _):
    return np.hypot(*(place - 5).T) < 4


def on_patches(offset):
    """Four of them, alike. They lie where they do whatever the turbine's place."""
    return lambda place, hour: near_the_turbine((place + offset) % 10, hour)


def on_the_lane(place, _):
    return np.abs(place[:, 1] - 5) < 4


def near_a_ship(place, hour):
    x = (hour - (ships()["time"][::9] - START) / pd.Timedelta("1h")).to_numpy() * 5
    return (np.hypot(place[:, :1] - x[(x >= 0) & (x <= WIDTH_KM)], place[:, 1:] - 5) < 5).any(1)


@cache
def prepared(is_stirred, moving, seed=0):
    sources = {"sources": ships(), "source_keep": ["kind"]} if moving else {"sources": TURBINE}
    return thmm.prepare(fixes(is_stirred, seed), units="km", **sources, quiet=True)


def fit(table, **options):
    return quick_fit(
        table, **{"streams": STEP, "threshold": NEAR, "test": "lr", "replicates": 19, "starts": 4} | options
    )


def said(result):
    return " ".join(result.summary().split())


def null_of(table, wanted="auto", hypothesis=JOINT, **model):
    return choose_null(set_up(table, **{"streams": STEP, "threshold": NEAR} | model).problem, hypothesis, wanted, 0.05)


@pytest.fixture(scope="module")
def of_ships():
    return fit(prepared(near_a_ship, True))


def test_a_response_to_ships_is_found_by_retiming_them(of_ships):
    row = of_ships.thresholds.iloc[0]
    assert of_ships.tests["null"].item() == "source"
    assert row["detected"] and 4 < row["estimate"] < 6 and np.isnan(row["p_place"])


@pytest.mark.slow
def test_a_lane_is_blamed_for_its_ground_by_shifts_and_not_by_retiming():
    tables = [prepared(on_the_lane, True, seed) for seed in range(60)]
    detected = {
        null: sum(fit(x, null=null).thresholds["detected"].item() for x in tables) for null in ("auto", "shift")
    }
    assert detected["auto"] <= 9 < 30 <= detected["shift"]  # a true 5% passes 9 of 60 in 1 run of 1,400


def p_place(is_stirred, seed):
    problem = set_up(prepared(is_stirred, False, seed), STEP, threshold=NEAR).problem
    plain_fits = run(Search(problem.plain, SearchSettings(starts=1), [seed])).plain_fits
    return run(Detection(problem, plain_fits, [seed], DetectionSettings(replicates=19, null="decoy"))).p_values.item()


def test_decoys_blame_a_source_that_stirs_the_animals_and_seldom_one_among_patches_that_do():
    # A source at the very centre of a patch has an unusual place, and is rightly blamed. So the patches lie at random.
    offsets = np.random.default_rng(0).uniform(0, 10, (8, 2))
    by_source = sum(p_place(near_the_turbine, seed) <= 0.05 for seed in range(8))
    by_ground = sum(p_place(on_patches(offset), seed) <= 0.05 for seed, offset in enumerate(offsets))
    assert by_ground <= 3 < by_source  # true rates of 5% and 85% fail this in 1 run of 300


def test_p_place_is_the_test_against_decoys_and_is_put_in_words():
    result = fit(prepared(near_the_turbine, False), replicates=39)
    assert result.tests["null"].item() == "shift" and result.thresholds["detected"].item()
    deciding = fit(result.data, null="decoy", replicates=39).thresholds.iloc[0]
    assert deciding["p_value"] == deciding["p_place"] == result.thresholds["p_place"].item()
    for p_value, words in {0.05: "more than at decoy sites", 0.1: "cannot blame the source"}.items():
        result.view.findings.thresholds["p_place"] = p_value
        assert words in said(result)


def test_with_distances_alone_place_is_untested():
    result = fit(pd.DataFrame(prepared(near_the_turbine, False)[["ID", "step", "distance_km"]].to_dict("list")))
    assert np.isnan(result.thresholds["p_place"].item())
    assert "untested" in said(result) and "sources=" in said(result)
    assert not any("sources" in warning for warning in result.warnings)


def test_a_draw_is_the_table_that_prepare_makes_of_ships_moved_by_hand():
    table, by_kind = prepared(near_a_ship, True), thmm.Threshold("distance_km", "below", by="kind")
    null = null_of(table, streams=STEP | {"source_heading": "vonmises"}, threshold=by_kind)
    fits = null.problem.fits_at(torch.zeros(1, null.problem.model.layout.size, dtype=torch.float64))
    drawn, lag = null.samples(fits, [Draws(1, JOINT, range(1))]).data, pd.Timedelta(hours=null.change(1, 0).units)
    later = ships().assign(time=ships()["time"] + lag)
    options = {"units": "km", "source_keep": ["kind"], "unknown_exposure": "keep", "quiet": True}
    by_hand = thmm.prepare(fixes(near_a_ship), sources=later, **options)
    by_hand = table[["ID", "time"]].merge(by_hand, how="left")
    # Earlier rows meet the ships that came round from the end.
    rows = ((by_hand["time"] >= table["time"].min() + lag) & by_hand["distance_km"].notna()).to_numpy()
    scale, (value, group) = null.problem.model.encoding.scale, (tensor[0].numpy()[rows] for tensor in drawn.exposures)
    assert rows.sum() > 20 and not null.keeps_behaviour
    assert_allclose(1 / scale.unscaled(value, group), by_hand["distance_km"][rows], rtol=1e-6)
    assert np.array(scale.groups)[group].tolist() == by_hand["kind"][rows].tolist()
    assert_allclose(drawn.observations["source_heading"][0].numpy()[rows], by_hand["source_heading"][rows], atol=1e-6)


def test_to_test_one_group_the_rows_that_others_disturb_stay():
    by_kind = thmm.Threshold("distance_km", "below", by="kind")
    null = null_of(prepared(near_a_ship, True), hypothesis=0, threshold=by_kind)
    problem, (value, group) = null.problem, null.problem.data.exposures
    fits = problem.fits_at(torch.zeros(1, problem.model.layout.size, dtype=torch.float64))
    level = torch.from_numpy(problem.model.encoding.scale.to_exposure(5.0))
    fits = fits.with_log_beta(-level.log()[None]).but(on=torch.tensor([[False, True]]))
    drawn = null.samples(fits, [Draws(1, 0, range(3))]).data.exposures
    is_disturbed = (group == 1) & (value > level[1])
    assert ((drawn.group == 1) & (drawn.value > level[1])).equal(is_disturbed.expand(3, -1))
    assert (drawn.value != value)[drawn.group == 0].double().mean() > 0.95


def test_sources_outlast_filters_new_columns_and_another_unit():
    table = prepared(near_a_ship, True)
    changed = (
        table[table["animal"] != "2"].assign(range_m=lambda x: 1000 * x["distance_km"]).sample(frac=1, random_state=0)
    )
    assert null_of(changed, threshold=thmm.Threshold("range_m", "below")).name == "source"


def test_a_table_made_elsewhere_is_given_its_sources(of_ships):
    table = pd.DataFrame(of_ships.data[["ID", "time", "x", "y", "step", "distance_km"]].to_dict("list"))
    elsewhere = fit(table, sources={"sources": ships(), "units": "km"})
    assert elsewhere.tests["null"].item() == "source" and elsewhere.thresholds["detected"].item()
    assert elsewhere.log_likelihood == pytest.approx(of_ships.log_likelihood)


@pytest.mark.parametrize("fault", ["stale", "lost"])
def test_stale_or_lost_sources_are_named_and_the_exposure_is_shifted(fault):
    table = prepared(near_a_ship, True).copy()
    if fault == "stale":
        table["distance_km"] += 1
    else:
        table.attrs.clear()
    result, phrase = fit(table), "do not give the table's distance_km" if fault == "stale" else "no longer brings"
    assert result.tests["null"].item() == "shift" and phrase in " ".join(result.warnings)
    with pytest.raises(thmm.InputError, match=f"null='source'.*{phrase}"):
        fit(table, null="source")


def test_a_design_that_cannot_be_retimed_or_moved_says_why():
    table = prepared(near_a_ship, True)
    sized = table.assign(size=table["kind"].map({"tanker": "large", "ferry": "small"}))
    assert "source_keep" in null_of(sized, threshold=thmm.Threshold("distance_km", "below", by="size")).why_chosen
    seen = table.assign(kind=table["kind"].fillna("none"))
    assert "kind comes from them" in null_of(seen, transitions="~ kind").why_chosen
    with pytest.raises(thmm.InputError, match="these move"):
        null_of(table, "decoy")
    with pytest.raises(thmm.InputError, match="no timetable"):
        null_of(prepared(near_the_turbine, False), "source")
    with pytest.raises(thmm.InputError, match="sources are for a threshold in a distance"):
        quick_fit(table, sources=ships())


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_size_of_a_batch():
    table = prepared(on_the_lane, True)
    whole, cut_up = (fit(table, replicates=30, **budget) for budget in ({}, {"memory_gb": 0.005}))
    pd.testing.assert_frame_equal(whole.null_draws, cut_up.null_draws)


def test_nor_does_any_bit_of_a_draws_exposure(monkeypatch):
    def exposures(numbers):
        null = null_of(prepared(on_the_lane, True))
        fits = null.problem.fits_at(torch.zeros(1, null.problem.model.layout.size, dtype=torch.float64))
        return null.samples(fits, [Draws(1, JOINT, numbers)]).data.exposures

    together = exposures(range(12))
    monkeypatch.setattr("thmm_torch.geometry.backend.BATCH", 111)
    assert all(torch.equal(alone[0], many[7]) for alone, many in zip(exposures(range(7, 8)), together, strict=True))


def test_draws_that_are_wanted_later_are_measured_once_with_the_first_and_then_let_go(monkeypatch):
    null = null_of(prepared(on_the_lane, True))
    fits = null.problem.fits_at(torch.zeros(1, null.problem.model.layout.size, dtype=torch.float64))
    alone = null.samples(fits, [Draws(1, JOINT, range(4, 12))]).data.exposures
    scene, sizes = type(null.surroundings.scene), []
    measure = scene.measure_each
    monkeypatch.setattr(scene, "measure_each", lambda *given: sizes.append(len(given[2])) or measure(*given))
    null.samples(fits, [Draws(1, JOINT, range(4), later=range(4, 12))])
    ahead = null.samples(fits, [Draws(1, JOINT, range(4, 12))]).data.exposures
    assert sizes == [12] and all(map(torch.equal, alone, ahead))
    null.samples(fits, [Draws(1, JOINT, range(4, 12))])
    assert sizes == [12, 8]


def test_a_saved_fit_keeps_its_sources_for_the_bootstrap(of_ships, tmp_path):
    again = thmm.load(of_ships.save(tmp_path / "fit"), device="cpu")
    assert again.summary() == of_ships.summary()
    null, statistic, _ = again.view.bootstrap_job(None, None, None)._calibrations[0].comparisons[0]
    assert null.inner.name == "source" and isinstance(statistic, RatioAndScores)
    assert again.bootstrap(3, progress=False)["detection_rate"].item() == 1
    (tmp_path / "fit/sources.npz").write_bytes(b"other")
    with pytest.raises(thmm.InputError, match=r"sources\.npz is not the one that was saved"):
        thmm.load(tmp_path / "fit")


@pytest.mark.usefixtures("without_reports")
def test_the_command_line_takes_the_sources_from_prepare_to_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fixes(near_the_turbine).to_csv("fixes.csv", index=False)
    TURBINE.to_csv("turbine.csv", index=False)
    thmm_command("prepare", "data.path=fixes.csv", "units=km", "sources=turbine.csv", "out=table.csv")
    model = ["model.streams.step=gamma", "model.states=2", "model.threshold={column:distance_km,disturbed:below}"]
    thmm_command("fit", "data=prepared", "data.path=table.csv", *model, "starts=2", "replicates=19", "out=fit")
    assert pd.read_csv("fit/thresholds.csv")["p_place"].item() <= 0.1


@pytest.mark.parametrize("null", ["source", "decoy", "shift"])
def test_draws_are_ranked_and_fitted_on_the_device(null):
    table = prepared(near_a_ship, True) if null == "source" else prepared(near_the_turbine, False)
    host = set_up(table[table["animal"] == "0"], STEP, threshold=NEAR).problem
    plain_fits = run(Search(host.plain, SearchSettings(starts=1), [1])).plain_fits
    settings = DetectionSettings(alpha=0.25, replicates=3, null=null)
    expected = run(Detection(host, plain_fits, [1], settings))
    with fake_device():
        model, data = THMM(host.model.encoding).to(DEVICE), host.data.to(DEVICE)
        problem = Problem.of(model, data, host.compute, StandInKernel(), host.surroundings)
        found = run(Detection(problem, problem.saved_fits(plain_fits.tensors()), [1], settings))
    assert_allclose(found.draws, expected.draws, rtol=1e-6)


def test_the_scaled_statistic_treats_the_data_as_one_more_draw():
    rng = np.random.default_rng(0)
    ratios, by_cut, order = rng.gamma(2, size=20), rng.gamma(2, size=(20, 24)), rng.permutation(20)
    assert_allclose(scaled(ratios[order], by_cut[order]), scaled(ratios, by_cut)[order])


def test_what_a_place_adds_to_every_retiming_does_not_hide_a_response():
    rng = np.random.default_rng(0)
    scores, place, order = rng.normal(size=(20, 24, 2)), rng.normal(0, 10, (24, 2)), rng.permutation(20)
    scores[0, 3, 0] -= 8 * np.sign(place[3, 0])  # a response that works against the place
    assert_allclose(centred_squares(scores + place), centred_squares(scores))
    assert_allclose(centred_squares(scores[order]), centred_squares(scores)[order])
    assert scaled(np.ones(20), centred_squares(scores + place)).argmax() == 0


def test_one_state_has_no_transitions_to_score_and_is_tested_by_its_ratio():
    threshold = thmm.Threshold("distance_km", "below", affects=["step"])
    result = fit(prepared(near_a_ship, True), states=1, threshold=threshold, null="source")
    assert result.thresholds["detected"].item() and result.tests["statistic"].item() > 20
    assert "likelihood ratio statistic" in result.methods() and "scaled likelihood" not in result.methods()


def test_a_group_that_adds_nothing_has_a_ratio_of_0_and_a_p_value_of_1():
    table = prepared(near_a_ship, True)
    is_far = table["distance_km"] > 8
    table = table.assign(zone=np.where(is_far, "far", "near"))
    result = fit(table, threshold=thmm.Threshold("distance_km", "below", by="zone"), null="shift", replicates=39)
    assert (result.null_draws["statistic"] >= 0).all() and (result.null_draws["statistic"] == 0).any()
    assert result.tests.set_index("null_hypothesis").iloc[1][["statistic", "p_value"]].tolist() == [0, 1]
    assert result.thresholds["detected"].tolist() == (result.thresholds["p_value"] <= 0.05).tolist() == [False, True]
