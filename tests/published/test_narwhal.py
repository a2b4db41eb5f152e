"""The paper's case study, against LaMa and the paper."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from examples import LIGHTNINGS_TIPS, set_up
from numpy.testing import assert_allclose

import thmm_torch as thmm

STREAMS = {"step": "gamma", "angle": "vonmises", "max_dep": "gamma"}
MODEL = {"track": "ID", "streams": STREAMS, "states": 3, "transitions": "~ dtoshore"}
THRESHOLD = thmm.Threshold("distance_km", disturbed="below", by="noland", baseline_beyond=77.396)
EMISSIONS = {"step_mean": "step.mean", "step_shape": "step.shape", "angle_kappa": "angle.kappa"} | {
    "depth_mean": "max_dep.mean",
    "depth_shape": "max_dep.shape",
}
MOVES = ["1>2", "1>3", "2>1", "2>3", "3>1", "3>2"]
PUBLISHED_STATE = {1: 1, 2: 3, 3: 2}  # ours are in order of mean step


@pytest.fixture(scope="module")
def narwhal(shared):
    return shared("data/narwhal.csv")


@pytest.mark.parametrize("kernel", ["auto", "torch"])
def test_value_and_gradient_are_lamas(shared, narwhal, kernel):
    lama = json.loads(shared("reference/narwhal_fixed_parameters.json").read_text())
    threshold = thmm.Threshold("distance_km", "below", "noland", baseline_quantile=0.6)
    setup = set_up(narwhal, **MODEL, threshold=threshold, kernel=kernel)
    assert setup.scale.cutoff == pytest.approx(lama["baseline_beyond_km"])
    values = {f"{name}.{k + 1}": np.log(lama[key][k]) for key, name in EMISSIONS.items() for k in range(3)}
    values |= {f"initial.{k + 1}": np.log(lama["delta"][k] / lama["delta"][0]) for k in (1, 2)}
    values |= dict(zip(["log_beta.0", "log_beta.1"], lama["log_beta0"], strict=True))
    for k, move in enumerate(MOVES):
        values[f"{move}.intercept"], values[f"{move}.dtoshore"] = (line[k] for line in lama["alpha_baseline"])
        values[f"disturbed.{move}.intercept"] = lama["alpha_disturbed"][0][k]
    model = setup.model
    matrix, offset = model.layout.to_user_units(model.regressions)
    model.theta.data[0] = torch.from_numpy(np.linalg.solve(matrix, [values[n] for n in model.layout.names] - offset))
    loss = -model(setup.problem.data, kernel=setup.problem.kernel)
    loss.backward()
    assert loss.item() == pytest.approx(lama["negative_log_likelihood"], abs=1e-6)
    assert_allclose(model.theta.grad[0, -2:], lama["gradient_of_nll_wrt_log_beta0"], atol=1e-6)


def test_plain_hmm_has_lamas_likelihood_errors_and_path(shared, narwhal):
    lama = json.loads(shared("reference/narwhal_null.json").read_text())
    result = thmm.fit(narwhal, **MODEL, starts=32, progress=False)
    assert result.log_likelihood == pytest.approx(lama["log_likelihood"], abs=1e-5)
    coefficients = result.coefficients.set_index("name")
    for k, move in enumerate(MOVES):
        ours = ">".join(str(PUBLISHED_STATE[int(state)]) for state in move.split(">"))
        rows = coefficients.loc[[f"{ours}.intercept", f"{ours}.dtoshore"]]
        assert_allclose(rows["estimate"], np.array(lama["alpha"])[:, k], atol=1e-3)
        assert_allclose(rows["std_error"], np.array(lama["alpha_se"])[:, k], rtol=1e-3)
    assert result.decode()["state"].map(PUBLISHED_STATE).value_counts().sort_index().tolist() == lama["viterbi_counts"]


def test_papers_protocol_gives_the_papers_result(narwhal):
    result = thmm.fit(narwhal, **MODEL, threshold=THRESHOLD, method="paper", progress=False)
    thresholds = result.thresholds.set_index("group")
    assert thresholds["detected"].to_dict() == {"0": False, "1": True}
    assert thresholds.loc["1", "estimate"] == pytest.approx(3.41, abs=0.005)
    assert result.log_likelihood == pytest.approx(-51611.035, abs=0.001)
    table = [[0.99, 2.57, 1.32], [2.23, 13, 3], [0.65, 6.67, 1.25], [37.24, 43.85, 354.06], [1.29, 1.18, 5.17]]
    assert_allclose(result.emissions["estimate"].to_numpy().reshape(5, 3)[:, [0, 2, 1]], table, rtol=0.01)
    shares = result.time_budget().query("regime == 'all'")["share"].to_numpy()[[0, 2, 1]]
    assert_allclose(shares, [0.31, 0.36, 0.33], atol=0.01)  # printed as whole percentages that sum to 100
    assert "uncalibrated" in result.summary()


def test_global_search_finds_the_best_known_optimum(narwhal):
    result = thmm.fit(pd.read_csv(narwhal), **MODEL, threshold=THRESHOLD, test="none", progress=False)
    assert -result.log_likelihood <= 51601.70
    assert_allclose(result.thresholds["estimate"], [22.47, 6.70], atol=0.01)


@pytest.mark.filterwarnings(*LIGHTNINGS_TIPS, "ignore:The dirpath has changed")
def test_a_plain_trainer_gives_the_papers_threshold_and_again_after_a_stop(narwhal, tmp_path, monkeypatch):
    from lightning import Trainer

    monkeypatch.chdir(tmp_path)
    batch = thmm.Batch.from_table(narwhal, track="ID")

    def new_task():
        model = thmm.THMM.build(batch, streams=STREAMS, transitions="~ dtoshore", threshold=THRESHOLD, fits=64)
        return thmm.Task(model, method="paper")

    straight = new_task()
    Trainer().fit(straight, batch.loader())
    assert straight.result().thresholds["estimate"][1] == pytest.approx(3.413, abs=0.0005)
    assert straight.model.thresholds()[0, 1].item() == pytest.approx(3.413, abs=0.0005)
    assert straight.model(batch)[0].item() == pytest.approx(-51611.035, abs=0.001)

    stopped = Trainer(max_epochs=6)
    stopped.fit(new_task(), batch.loader())
    resumed = new_task()
    Trainer().fit(resumed, batch.loader(), ckpt_path=stopped.checkpoint_callback.best_model_path)
    pd.testing.assert_frame_equal(resumed.result().thresholds, straight.result().thresholds, check_exact=True)
