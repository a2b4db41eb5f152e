"""A response, none detected, or not testable; and the advice that a default fit gives."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from examples import NEAR, fit_herd, herd, paper_scenario, quick_fit, set_up

import thmm_torch as thmm
from thmm_torch.fitting.job import run
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.fitting.search import Search
from thmm_torch.inference import advice
from thmm_torch.inference.detection import Detection, DetectionSettings
from thmm_torch.inference.misfit import failed_checks


def said(result):
    return " ".join(result.summary().split())


def test_too_few_draws_for_three_groups_are_raised():
    table = herd(thresholds={"a": 5.0, "b": None, "c": None}, rows=3000).simulate(1)
    result = fit_herd(table, by="group", test="lr", replicates=19)
    assert result.thresholds["answer"].tolist() == ["response", "none detected", "none detected"]
    assert result.thresholds["smallest_p"].tolist() == [0.05] * 3
    assert result.tests["replicates"].max() == 39 and "raised to 39" in said(result)


def test_a_design_with_too_few_distinct_draws_says_so_and_keeps_its_estimate(tmp_path):
    table = herd().simulate(1)[["ID", "step", "distance_km"]].query("ID <= 3")
    table["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(table)), "h")
    result = thmm.load(fit_herd(table, test="lr", null="trial", replicates=23).save(tmp_path), device="cpu")
    row = result.thresholds.iloc[0]
    assert (row["answer"], row["detected"], row["smallest_p"]) == ("not testable", False, pytest.approx(1 / 6))
    assert "cannot be tested" in said(result) and "the design allows only 5 different exchanges" in said(result)
    assert f"best estimate is a change within {row['estimate']:.3g}" in said(result)
    assert "No response was detected" not in said(result)


def test_a_fallback_on_the_model_does_not_decide_for_animals_that_break_it_unless_it_is_chosen():
    table = herd(misfit="personality", thresholds={"all": None}, rows=4800, tracks=12).simulate(1)
    # Each animal has one distance throughout, and the restless ones happen to be near.
    table["distance_km"] = 1 / table.groupby("ID")["step"].transform("mean")
    fallback, chosen = (fit_herd(table, test="lr", replicates=19, null=null) for null in ("auto", "model"))
    row = fallback.thresholds.iloc[0]
    assert row["answer"] == "not testable" and not row["detected"] and np.isnan(row["p_value"])
    assert "the model cannot stand in, as the transitions vary" in said(fallback)
    assert chosen.thresholds["answer"].item() == "response"
    assert fallback.bootstrap(3, progress=False)["detection_rate"].item() == 0


@pytest.mark.parametrize("misfit", ["weather", None])
def test_animals_that_share_spells_of_weather_fail_the_fallbacks_checks(misfit):
    table = herd(misfit=misfit, thresholds={"all": None}, rows=7200, tracks=12).simulate(1)
    view = fit_herd(table).view
    assert ("the animals act together" in failed_checks(view.problem, view.final)) == bool(misfit)


def test_the_look_for_a_lingering_response_finds_the_same_with_its_durations_in_turns(monkeypatch):
    view = fit_herd(herd(rows=3000, duration=6).simulate(1)).view
    together = advice.better_shape(view.problem, view.final)
    monkeypatch.setattr(advice, "_ROWS_AT_ONCE", 6000)
    in_turns = advice.better_shape(view.problem, view.final)
    assert together.option == "lingers=True" and torch.equal(in_turns.fit.theta, together.fit.theta)


def test_the_papers_scenario_passes_the_checks_and_is_detected():
    scenario = paper_scenario("1a", rows=3000)
    problem = set_up(scenario.simulate(1), {"y": "gamma"}, 3, threshold=scenario.spec.threshold).problem
    plain = run(Search(problem.plain, SearchSettings(starts=4), [1])).plain_fits
    test = run(Detection(problem, plain, [1], DetectionSettings(replicates=19)))
    assert test.nulls[0].name == "model" and test.group_p_values.item() == 0.05


@pytest.mark.parametrize("stream", [{"dive": "bernoulli"}, {"depth": "gamma"}], ids=str)
@pytest.mark.parametrize("factor", [0.2, 1])
def test_a_drop_in_rare_events_is_pointed_to(stream, factor):
    rng, tracks, rows = np.random.default_rng(1), 40, 500
    level = rng.uniform(90, 150, tracks * rows // 10).repeat(10)
    rate = 0.03 * np.exp(rng.normal(0, 1, tracks)).repeat(rows) * np.where(level > 130, factor, 1)
    dive = (rng.random(len(rate)) < rate).astype(int)
    table = pd.DataFrame({"ID": np.arange(tracks).repeat(rows), "dive": dive, "level_db": level})
    table["depth"] = dive * rng.gamma(5, 100, len(dive))
    result = quick_fit(table, streams=stream, threshold=thmm.Threshold("level_db"), starts=4)
    assert any("Try the threshold with affects" in warning for warning in result.warnings) == (factor < 1)


@pytest.mark.parametrize(
    ("truth", "kind"), [({"slope": 2.0}, {"shape": "gradual"}), ({"duration": 6}, {"lingers": True})], ids=str
)
def test_the_summary_gives_the_range_of_a_kind_that_fits_better(truth, kind):
    table = herd(**truth, rows=8000).simulate(1)
    default = quick_fit(table, advised=True, streams={"step": "gamma"}, threshold=NEAR)
    sentence = said(default).split("fits clearly better: with it,")[1]
    given = [float(text) for text in re.findall(r"\d+\.\d+", sentence)[:3]]
    refitted = fit_herd(table, **kind).thresholds.iloc[0]
    assert given == pytest.approx(refitted[["estimate", "lower", "upper"]].tolist(), rel=0.02)
