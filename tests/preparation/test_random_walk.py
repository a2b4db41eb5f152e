import numpy as np
import pandas as pd
import pyproj
import pytest
from scipy.optimize import minimize

from thmm_torch.preparation import prepare
from thmm_torch.preparation.random_walk import START_VARIANCE, Kalman, Walk, fit_walk


def covariance(walk, hours):
    """Of the integral of a stationary Ornstein-Uhlenbeck velocity, in closed form."""

    def half_variance(elapsed):
        u = np.abs(elapsed) / walk.persistence
        return (walk.velocity_sd * walk.persistence) ** 2 * (u + np.expm1(-u))

    return half_variance(hours)[:, None] + half_variance(hours) - half_variance(hours[:, None] - hours)


def dense_log_likelihood(walk, hours, positions, variance):
    joint = covariance(walk, hours) + START_VARIANCE + np.diag(variance)
    centred = positions - positions[0]
    return -np.linalg.slogdet(2 * np.pi * joint)[1] - (centred * np.linalg.solve(joint, centred)).sum() / 2


def simulate(rng, walk, hours):
    return np.linalg.cholesky(covariance(walk, hours) + 1e-9 * np.eye(len(hours))) @ rng.normal(size=(len(hours), 2))


@pytest.mark.parametrize("persistence", [0.01, 1.0, 2000.0])
def test_the_smoother_matches_dense_gaussian_conditioning(persistence):
    rng = np.random.default_rng(0)
    walk, hours = Walk(persistence, 3.0), np.sort(np.r_[0, 2, 2, 2.0001, rng.uniform(0, 10, 30)])
    variance = np.r_[0.01, rng.choice([0.01, 1.0, np.inf], len(hours) - 1)]
    seen = np.isfinite(variance)
    positions = 5 + simulate(rng, walk, hours) + rng.normal(0, 0.1, (len(hours), 2))
    prior = covariance(walk, hours) + START_VARIANCE
    weights = np.linalg.solve(prior[seen][:, seen] + np.diag(variance[seen]), positions[seen] - positions[0])
    kalman = Kalman(walk, hours, positions, variance)
    np.testing.assert_allclose(kalman.smoothed(), positions[0] + prior[:, seen] @ weights, rtol=0, atol=1e-7)
    expected = dense_log_likelihood(walk, hours[seen], positions[seen], variance[seen])
    assert kalman.log_likelihood() == pytest.approx(expected, abs=1e-6)


def test_the_fit_reaches_the_maximum_of_the_dense_likelihood():
    rng = np.random.default_rng(1)
    hours, classes, errors = np.r_[0, rng.exponential(0.3, 79).cumsum()], np.arange(80) % 2, np.array([0.2, 1.0])
    positions = simulate(rng, Walk(2, 3), hours) + errors[classes, None] * rng.normal(size=(80, 2))

    def cost(logs):
        return -dense_log_likelihood(Walk(*np.exp(logs[:2])), hours, positions, np.exp(2 * logs[2:])[classes])

    best = minimize(cost, np.log([2, 3, *errors]), method="Nelder-Mead")
    walk, fitted, converged = fit_walk(hours, positions, classes, np.full(2, np.nan))
    assert converged
    np.testing.assert_allclose([walk.persistence, walk.velocity_sd, *fitted], np.exp(best.x), rtol=0.01)


@pytest.mark.parametrize("centre", [(180, -16), (0, 90)])
def test_errors_by_class_are_recovered_at_the_date_line_and_the_pole(centre):
    rng = np.random.default_rng(2)
    hours, classes = np.arange(600) / 6, rng.choice(["3", "B"], 600)
    truth = simulate(rng, Walk(2, 2), hours)
    seen = truth + np.where(classes == "3", 0.15, 1.5)[:, None] * rng.normal(size=truth.shape)
    chart = pyproj.Proj(proj="aeqd", lon_0=centre[0], lat_0=centre[1], ellps="WGS84", units="km")
    lon, lat = chart(*seen.T, inverse=True)
    time = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(600) * 10, unit="min")
    fixes = pd.DataFrame({"time": time, "lon": lon, "lat": lat, "argos:lc": classes})

    table = prepare(fixes, interval="30min", method="crw")
    # 300 fixes a class fix an error to about 4%.
    assert table.attrs["walks"][0]["error_m"] == pytest.approx({"3": 150, "B": 1500}, rel=0.15)
    missed = np.column_stack(chart(table["lon"], table["lat"])) - truth[::3]
    assert np.sqrt(np.mean(missed**2)) < np.sqrt(np.mean((seen - truth) ** 2)) / 3
    stated = prepare(fixes, interval="30min", method="crw", location_error_m={3: 100})
    assert stated.attrs["walks"][0]["error_m"]["3"] == pytest.approx(100)
