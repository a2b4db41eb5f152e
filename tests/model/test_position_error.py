"""`Threshold(error=...)`, from its probability to a whole fit. test_responses.py has its sum over all paths."""

import numpy as np
import pytest
import torch
from examples import herd, quick_fit, set_up
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import thmm_torch as thmm
from thmm_torch.inference.intervals import Intervals
from thmm_torch.model.rice import logit_within

STEP = {"step": "gamma"}


def near(error="error_km", **options):
    return thmm.Threshold("distance_km", "below", error=error, **options)


@pytest.fixture(scope="module")
def frame():
    """The true threshold is 5 km, and the errors are about 2 km."""
    frame, rng = herd().simulate(1), np.random.default_rng(1)
    error = rng.gamma(4, 0.5, len(frame))
    along, across = rng.normal(0, error, (2, len(frame)))
    return frame.assign(distance_km=np.hypot(frame["distance_km"] + along, across), error_km=error)


@pytest.fixture(scope="module")
def result(frame):
    return quick_fit(frame, streams=STEP, threshold=near(), starts=4, test="lr", replicates=19)


def test_the_logit_and_its_slope_are_scipys_far_into_both_tails():
    rng = np.random.default_rng(0)
    distance = 10 ** rng.uniform(-3, 2.7, 6000)
    radius = np.concatenate([10 ** rng.uniform(-3, 1, 2000), np.abs(rng.normal(distance[2000:], 5))])
    radius[-100:] = distance[-100:]
    leaf = torch.tensor(radius, requires_grad=True)
    found = logit_within(torch.tensor(distance), leaf)
    found.sum().backward()
    inside, outside = (tail(radius**2, 2, distance**2) for tail in (stats.ncx2.cdf, stats.ncx2.sf))
    assert_allclose(found.detach().sigmoid(), inside, rtol=0, atol=1e-9)
    counts = np.minimum(inside, outside) > np.exp(-60)
    assert_allclose(found.detach()[counts], np.log(inside[counts] / outside[counts]), rtol=0, atol=1e-6)
    slope = stats.rice.pdf(radius, distance)[counts] / (inside * outside)[counts]
    assert_allclose(leaf.grad[counts], slope, rtol=1e-6)
    assert found[~counts].abs().min() > 59.99


def test_a_fits_gradient_does_not_depend_on_its_batch(frame):
    problem = set_up(frame[:777], STEP, threshold=near()).problem
    theta = torch.randn(5, problem.model.layout.size, generator=torch.Generator().manual_seed(0)).double()
    fits = problem.fits_at(problem.model.layout.put(theta, {"log_beta": theta[:, :1] / 3 + 3}))
    values, gradients = problem.value_and_gradient(fits.theta, fits.controls)
    for k in range(5):
        value, gradient = problem.value_and_gradient(fits[[k]].theta, fits[[k]].controls)
        assert torch.equal(value[0], values[k]) and torch.equal(gradient[0], gradients[k])


def test_a_fit_finds_the_true_distance_and_gives_each_row_its_chance(frame, result):
    row, decoded = result.thresholds.iloc[0], result.decode()
    assert row.detected and row.lower < 5 < row.upper < 1.6 * row.lower
    chance = stats.ncx2.cdf((row.estimate / frame["error_km"]) ** 2, 2, (frame["distance_km"] / frame["error_km"]) ** 2)
    assert_allclose(decoded["p_disturbed"], chance, atol=1e-8)
    assert decoded["disturbed"].equals(frame["distance_km"] < row.estimate)
    assert result.dose_response([0.99 * row.estimate, 1.01 * row.estimate])["probability"].tolist() == [1, 0]
    assert result.effective_range()["estimate"].item() == pytest.approx(row.estimate)


@pytest.mark.parametrize(("error", "is_smooth"), [("error_km", True), (0.02, False)])
def test_only_errors_that_blur_many_rows_give_chi_squared_limits(frame, result, error, is_smooth):
    problem, fit = set_up(frame, STEP, threshold=near(error)).problem, result.view.final
    plain_fit = result.view.findings.plain.as_fits(problem.plain)
    assert Intervals(problem, fit, fit, plain_fit).is_a_curve == is_smooth


def test_it_is_saved_reported_and_applied_to_new_data(frame, result, tmp_path):
    result.save(tmp_path)
    loaded = thmm.load(tmp_path)
    assert_frame_equal(loaded.decode(), result.decode())
    exact = loaded.decode(frame.assign(error_km=0))
    is_clear = (frame["distance_km"] / result.thresholds["estimate"][0] - 1).abs() > 0.1
    assert_allclose(exact["p_disturbed"][is_clear], exact["disturbed"][is_clear], atol=1e-9)
    with pytest.raises(thmm.InputError, match="error_km"):
        loaded.decode(frame.drop(columns="error_km"))
    loaded.report(tmp_path / "page.html")
    assert "circular normal error" in (tmp_path / "page.html").read_text("utf-8")


def test_the_bootstrap_refits_with_the_errors(result):
    limits, estimate = result.bootstrap(replicates=8, progress=False).iloc[0], result.thresholds["estimate"][0]
    assert 0.7 * estimate < limits.lower < limits.upper < 1.4 * estimate


def test_copied_tags_keep_their_errors(frame):
    data = set_up(frame, STEP, threshold=near()).problem.data.of_tags([np.array([2]), np.array([2])])
    assert_allclose(data.gate_data.values[0], np.tile(frame.query("ID == 3")["error_km"], 2))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"error": -1}, "at least 0"),
        ({"error": True}, "give a number"),
        ({"error": np.nan}, "give a number"),
        ({"error": "distance_km"}, "the distance itself"),
        ({"error": "error_m"}, "Convert it to km"),
        ({"disturbed": "above"}, "disturbed='below'"),
        ({"shape": "gradual"}, "shape='gradual'"),
        ({"by_animal": True}, "by_animal=True"),
        ({"lingers": True}, "lingers=True"),
    ],
    ids=str,
)
def test_bad_options_are_refused(options, complaint):
    with pytest.raises(thmm.InputError, match=complaint):
        thmm.Threshold("distance_km", **{"disturbed": "below", "error": 1} | options)


@pytest.mark.parametrize(("value", "complaint"), [(np.nan, "missing"), (-1, "negative"), (np.inf, "inf")])
def test_bad_errors_are_refused(frame, value, complaint):
    with pytest.raises(thmm.InputError, match=f"error_km.*{complaint}"):
        set_up(frame.assign(error_km=frame["error_km"].mask(frame.index == 9, value)), STEP, threshold=near())


def test_the_papers_protocol_is_refused(frame):
    with pytest.raises(thmm.InputError, match="paper's model only, not error"):
        quick_fit(frame, threshold=near(), method="paper")
