"""moveHMM's own example, against moveHMM."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from examples import quick_fit, set_up
from numpy.testing import assert_allclose
from scipy.special import logit

import thmm_torch as thmm
from thmm_torch.inference import decoding, uncertainty
from thmm_torch.inference.parameters import ParameterTables
from thmm_torch.model.links import LOG

MODEL = {"streams": {"step": "gamma", "angle": thmm.VonMises(estimate_mean=True)}, "transitions": "~ dist_water_std"}


@pytest.fixture(scope="module")
def movehmm(shared):
    return json.loads(shared("reference/elk_movehmm.json").read_text())


@pytest.fixture(scope="module")
def rows(shared):
    return pd.read_csv(shared("reference/elk_movehmm_rows.csv"))


@pytest.fixture(scope="module")
def at_movehmm(movehmm, rows):
    setup = set_up(rows, **MODEL)
    (mean, sd, zero), (direction, kappa) = np.array(movehmm["stepPar"]), np.array(movehmm["anglePar"])
    emissions = [np.log(mean), 2 * np.log(mean / sd), logit(zero), direction, np.log(kappa)]
    values = np.concatenate([*emissions, np.ravel(movehmm["beta"]), [logit(movehmm["delta"][1])]])
    matrix, offset = setup.model.layout.to_user_units(setup.model.regressions)
    return setup, setup.problem.evaluate(
        setup.problem.fits_at(torch.from_numpy(np.linalg.solve(matrix, values - offset))[None])
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_no_starting_values_are_needed(movehmm, rows, seed):
    result = quick_fit(rows, **MODEL, starts=100, seed=seed)
    assert result.log_likelihood >= movehmm["loglik"] - 1e-6
    assert result.parameter_count == movehmm["n_par"]
    assert any("zero_mass" in note for note in result.notes)
    assert not any("collapsed" in warning for warning in result.warnings)


def test_likelihood_path_probabilities_and_residuals(movehmm, rows, at_movehmm):
    setup, fit = at_movehmm
    assert fit.log_likelihood.item() == pytest.approx(movehmm["loglik"], abs=1e-8)
    decoded = decoding.decode(setup.problem, fit)
    assert (decoded.path + 1 == rows["viterbi"]).all()
    assert_allclose(decoded.probabilities, rows[["p.1", "p.2"]], atol=1e-9)
    residuals = decoding.pseudo_residuals(setup.problem, fit, seed=1, spread_zeros=False)
    assert_allclose(residuals["step"], rows["step_res"], atol=1e-7)
    assert_allclose(residuals["angle"], rows["angle_res"], atol=1e-6)


def test_wald_limits(movehmm, at_movehmm):
    setup, fit = at_movehmm
    spread = uncertainty.covariance(setup.problem, fit)
    tables = ParameterTables(setup.problem, fit, spread, setup.rows.table)
    emissions = tables.emissions().set_index(["stream", "parameter"]).sort_index()

    def sd(theta):
        step = setup.model.emission_parameters(theta, "step")
        return step["mean"] / step["shape"].sqrt()

    for end in ("lower", "upper"):
        mean, deviation, zero_mass = movehmm["ci95"]["stepPar"][end]
        assert_allclose(emissions.loc[("step", "mean"), end], mean, rtol=2e-3)
        assert_allclose(uncertainty.wald(sd, LOG, fit.theta, spread)[end], deviation, rtol=2e-3)
        assert emissions.loc[("step", "zero_mass"), end].iloc[0] == pytest.approx(zero_mass[0], rel=2e-3)
        assert_allclose(tables.coefficients()[end], np.ravel(movehmm["ci95"]["beta"][end]), atol=2e-3)
        # moveHMM's angle limits are Monte Carlo on another scale, and comparable only where kappa is well above 0.
        direction, kappa = movehmm["ci95"]["anglePar"][end]
        assert emissions.loc[("angle", "mean"), end].iloc[0] == pytest.approx(direction[0], abs=0.02)
        assert emissions.loc[("angle", "kappa"), end].iloc[0] == pytest.approx(kappa[0], abs=0.02)
    assert emissions.loc[("step", "zero_mass"), "note"].tolist() == ["", uncertainty.Note.BOUNDARY]
