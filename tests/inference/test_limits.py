import numpy as np
import pandas as pd
import pytest
import torch
from examples import NEAR, STREAMS, quick_fit, set_up, ships
from numpy.testing import assert_allclose
from scipy import optimize

import thmm_torch as thmm
from thmm_torch.inference import replicates, uncertainty
from thmm_torch.kernels import reference


@pytest.fixture(scope="module")
def frame():
    return ships().simulate(1)


@pytest.fixture(scope="module")
def result(frame):
    return quick_fit(frame, threshold=NEAR)


def test_hessian_is_the_second_derivative_of_the_definition(frame, result):
    problem = set_up(frame, threshold=NEAR).problem
    fit = problem.fits_at(result.model.theta.detach())

    def loss(theta):
        own = problem.likelihood(theta[None], fit.controls)
        return -reference.log_likelihood(own.series, own.terms, own.controls)[0]

    exact = torch.autograd.functional.hessian(loss, fit.theta[0])[:-1, :-1]
    assert_allclose(uncertainty.hessian(problem, fit)[:-1, :-1], exact, rtol=1e-8, atol=1e-7)


def test_profile_point_is_scipys_maximum_with_that_threshold_held(frame, result):
    setup, model, point = set_up(frame, threshold=NEAR), result.model, result.profile().iloc[-8]
    log_beta = -np.log(setup.scale.to_exposure(point["threshold"]))

    def loss(x):
        model.theta.data[0], model.theta.grad = torch.from_numpy(np.append(x, log_beta)), None
        value = -model(setup.problem.data)
        value.backward()
        return value.item(), model.theta.grad[0, :-1].numpy()

    best = optimize.minimize(loss, model.theta.detach()[0, :-1].numpy().copy(), jac=True)
    assert point["log_likelihood"] == pytest.approx(-best.fun, abs=0.02)
    assert point["rows_exposed"] == (frame["distance_km"] < point["threshold"]).sum()


def test_limits_enclose_all_of_the_profile_that_is_not_rejected(result):
    grid, row = result.profile(points=2000), result.thresholds.iloc[0]
    kept = grid["threshold"][grid["log_likelihood"] >= grid["log_likelihood"].max() - 7.352 / 2]
    assert 0.97 * kept.min() < row["lower"] < kept.min() < kept.max() < row["upper"] < 1.03 * kept.max()


def test_weights_are_the_same_as_copying_tracks(frame, result):
    problem = set_up(frame, threshold=NEAR).problem
    weighted = replicates.resampled(problem, np.arange(15) // 3, [4])
    counts = weighted.data.track_weights[0].long().tolist()
    assert counts[0::3] == counts[1::3] != [1] * 5 and sum(counts) == 15
    copies = pd.concat(
        [frame[frame["ID"] == k + 1].assign(ID=f"{k}.{c}") for k, n in enumerate(counts) for c in range(n)]
    )
    copied = result.view.on(copies)[1].data
    assert result.model(weighted.data).item() == pytest.approx(result.model(copied).item(), abs=1e-8)


def test_bootstrap_resamples_tracks_or_says_that_it_cannot(frame):
    result = quick_fit(frame.assign(animal=frame["ID"] % 3), threshold=NEAR)
    by_track = result.bootstrap(40, progress=False).iloc[0]
    first = result.bootstrap_draws[:10]
    assert by_track["resampling"] == "resampled 15 track(s)"
    assert 4 < by_track["lower"] < 6 < by_track["upper"] < 9
    assert by_track["detection_rate"] == 1
    result.bootstrap(10, progress=False)
    pd.testing.assert_frame_equal(result.bootstrap_draws, first)
    by_animal = result.bootstrap(20, unit="animal", progress=False).iloc[0]
    assert by_animal["resampling"].startswith("parametric")
    assert by_animal["lower"] < by_animal["estimate"] < by_animal["upper"]


def test_bootstrap_of_noise_ranges_widely_and_seldom_detects():
    result = quick_fit(ships(thresholds={"all": None}).simulate(1), threshold=NEAR, test="score")
    row = result.bootstrap(40, progress=False).iloc[0]
    assert row["upper"] > 3 * row["lower"]
    assert row["detection_rate"] < 0.5


@pytest.mark.slow
def test_bootstrap_by_the_papers_protocol(frame):
    row = quick_fit(frame, threshold=NEAR, method="paper", starts=16).bootstrap(6, progress=False).iloc[0]
    assert 4 < row["lower"] <= row["upper"] < 9
    assert row["detection_rate"] == 1


def test_cutoff_table_equals_separate_fits(frame, result):
    table = result.profile(cutoffs=[5.0, 20.0])
    for row in table.itertuples():
        alone = quick_fit(frame, threshold=thmm.Threshold("distance_km", "below", baseline_beyond=row.cutoff))
        assert row.log_likelihood == pytest.approx(alone.log_likelihood, abs=0.2)
        assert row.estimate == pytest.approx(alone.thresholds["estimate"].item(), rel=0.01)


def test_simulation_check_passes_the_right_model_and_fails_a_wrong_one(frame, result):
    assert result.check(100)["p_value"].min() > 0.02
    wrong = quick_fit(frame, states=1).check(100).set_index(["stream", "statistic"])
    assert wrong.loc[("step", "autocorrelation at lag 1"), "p_value"] < 0.02


def test_bic_picks_the_true_number_of_states():
    frame = ships(thresholds={"all": None}).simulate(1)
    table = thmm.compare_states(frame, [1, 2, 3], track="ID", streams=STREAMS, starts=6, progress=False)
    assert table["parameters"].tolist() == [3, 9, 17]
    assert table.set_index("states")["bic"].idxmin() == 2
