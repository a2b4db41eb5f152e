from itertools import permutations
from unittest.mock import patch

import numpy as np
import pytest
import torch
from examples import NEAR, quick_fit, set_up, ships
from numpy.testing import assert_allclose
from scipy import stats

import thmm_torch as thmm
from thmm_torch.fitting.job import run
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.fitting.search import Search
from thmm_torch.inference.detection import Detection, DetectionSettings, familywise
from thmm_torch.inference.monte_carlo import Sequential
from thmm_torch.inference.score import largest_standardised

BY_GROUP = thmm.Threshold("distance_km", "below", by="group")


@pytest.mark.parametrize("test", ["lr", "score"])
def test_p_values_are_uniform_when_nothing_disturbs(test):
    scenario, seeds = ships(thresholds={"all": None}, rows=400, tracks=4), list(range(100))
    frames = [scenario.simulate(seed) for seed in seeds]
    problem = set_up(frames[0], {"step": "gamma"}, threshold=NEAR).problem
    problem = problem.with_observations({"step": torch.tensor(np.stack([f["step"] for f in frames]))})
    null = run(Search(problem.plain, SearchSettings(starts=3), seeds)).plain_fits
    p_values = run(Detection(problem, null, seeds, DetectionSettings(test, replicates=39))).group_p_values[:, 0]
    for level in (0.05, 0.25, 0.5):
        assert stats.binomtest(int((p_values <= level).sum()), len(seeds), level).pvalue > 0.002


@pytest.mark.parametrize("test", ["lr", "score"])
def test_only_the_disturbed_group_stays_in_the_final_model(test):
    frame = ships(thresholds={"open": 9.0, "sheltered": None}, rows=3000).simulate(1)
    result = quick_fit(frame, threshold=BY_GROUP, test=test, replicates=99)
    table = result.thresholds.set_index("group")
    assert table["detected"].to_dict() == {"open": True, "sheltered": False}
    assert table.loc["open", "lower"] < 9.0 < table.loc["open", "upper"]
    assert table.loc["open", "p_value"] == 0.01
    assert table.loc["sheltered", "estimate"] > 0
    assert "best candidate" in table.loc["sheltered", "note"]
    assert set(frame["group"][result.decode()["disturbed"]]) == {"open"}
    assert len(result.tests) == 3


def test_with_nothing_detected_the_final_model_is_the_plain_hmm_and_the_test_stops_early():
    frame = ships(thresholds={"all": None}).simulate(1)
    result, plain = quick_fit(frame, threshold=NEAR, test="lr", alpha=0.01, replicates=999), quick_fit(frame)
    assert not result.thresholds["detected"].any()
    assert result.log_likelihood == result.null_log_likelihood == pytest.approx(plain.log_likelihood)
    assert result.aic == pytest.approx(plain.aic)
    assert_allclose(result.emissions["std_error"], plain.emissions["std_error"], rtol=1e-3)
    assert result.tests["replicates"].item() < 999
    assert not result.decode()["disturbed"].any()


def test_score_statistic_keeps_its_level_with_few_draws_of_many_moves():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(1000):
        whole = rng.normal(size=(20, 6))
        whole[0] = 0  # the observed data are at their own maximum
        by_cut = rng.normal(size=(20, 12, 6)).cumsum(1) + 3 * whole[:, None]
        rejected.append(largest_standardised(by_cut, whole).argmax() == 0)
    assert stats.binomtest(sum(rejected), len(rejected), 0.05).pvalue > 0.002


def test_stopping_early_keeps_the_level_exactly():
    orders = np.array(list(permutations(range(7))))
    p_values = np.array([Sequential(most=6, enough=2).p_value(order[0], order[1:]) for order in orders])
    for value in np.unique(p_values):
        assert (p_values <= value).mean() == pytest.approx(value)


def test_groups_pass_the_joint_test_and_then_holms_steps():
    two = familywise(np.array([[0.02, 0.01, 0.3], [0.2, 0.01, 0.03]]), np.array([True, False, True]))
    assert_allclose(two, [[0.02, np.nan, 0.3], [0.2, np.nan, 0.2]])
    three = familywise(np.array([[0.001, 0.04, 0.01, 0.03]]), np.ones(3, dtype=bool))
    assert_allclose(three, [[0.06, 0.02, 0.06]])


def test_groups_stop_where_a_failed_joint_test_did_and_their_p_values_are_the_same():
    frame = ships(thresholds={"open": None, "sheltered": None}).simulate(1)
    problem = set_up(frame, threshold=BY_GROUP).problem
    null = run(Search(problem.plain, SearchSettings(starts=3), [1])).plain_fits
    settings = DetectionSettings(null="shift", replicates=99)
    stopped = run(Detection(problem, null, [1], settings))
    with patch.object(Detection, "_stop_groups_with_the_joint_test"):
        whole = run(Detection(problem, null, [1], settings))
    assert stopped.drawn.sum() < whole.drawn.sum()
    assert_allclose(stopped.group_p_values, whole.group_p_values)
