"""The time that an exposure costs, against brute-force simulation and cases that can be worked by hand."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import NEAR, fit_herd, herd, set_up
from gpu.fake_device import DEVICE, fake_device
from numpy.testing import assert_allclose

import thmm_torch as thmm
from thmm_torch.fitting.job import run
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.fitting.search import Search
from thmm_torch.inference import impact, occupancy
from thmm_torch.inference.parameter_draws import draw_parameters
from thmm_torch.inference.uncertainty import covariance
from thmm_torch.model.blocks import Role
from thmm_torch.model.simulation import simulate
from thmm_torch.model.thmm import THMM

STEP = {"step": "gamma"}
KINDS = {
    "groups and covariates": ({"by": "side"}, {"transitions": "~ heat", "slopes": "regime", "initial": "regime"}),
    "gradual": ({"shape": "gradual", "baseline_beyond": 9.0}, {"states": 3}),
    "by_animal": ({"by_animal": True}, {}),
    "lingers": ({"lingers": True}, {"initial": "stationary"}),
    "position error": ({"error": 2.0}, {}),
    "mixtures": ({}, {"mixtures": 2}),
    "random effects": ({}, {"transitions": "~ s(animal, bs='re')"}),
}


def made_up_fit(response, model, rows=400):
    """Random transitions, with a threshold at 5 km and a response that lasts four rows."""
    rng = np.random.default_rng(1)
    frame = herd(rows=rows).simulate(1).assign(heat=rng.normal(size=rows), side=rng.choice(["a", "b"], rows))
    setup = set_up(frame, STEP, threshold=thmm.Threshold("distance_km", "below", **response), **model)
    problem, layout = setup.problem, setup.model.layout
    is_random = layout.having(Role.TRANSITION, Role.INITIAL, Role.MIXTURE)
    theta = torch.from_numpy(rng.normal(-1, 1, (1, layout.size))) * is_random
    log_beta = torch.from_numpy(-np.log(setup.scale.to_exposure(5.0)))
    blocks = {"log_beta": log_beta, "anchor": log_beta, "duration": 4.0, "log_animal_sd": -0.5}
    fit = problem.fits_at(theta).with_blocks({name: value for name, value in blocks.items() if name in layout})
    return problem, fit.but(effects=torch.from_numpy(rng.normal(size=fit.effects.shape)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_shares_are_those_of_simulated_animals(kind, monkeypatch):
    monkeypatch.setattr(occupancy, "_CELLS_AT_ONCE", 1000)  # so that the chain is carried between chunks
    problem, fit = made_up_fit(*KINDS[kind])
    shares, seeds = impact.expected_shares(problem, fit), range(120)
    for expected, controls in zip(shares, (fit.but(on=~fit.on).controls, fit.controls), strict=True):
        states = simulate(problem.model, fit.theta, controls, problem.bound, seeds)[0].numpy()
        drawn = (states[..., None] == np.arange(len(expected))).mean(1)
        error = drawn.std(0) / len(seeds) ** 0.5
        assert (np.abs(drawn.mean(0) - expected) < 4 * error).all()
    assert np.abs(np.diff(shares, axis=0)).max() > 6 * error.max()


def test_a_sample_of_stretches_stands_for_a_long_table():
    problem, fit = made_up_fit(*KINDS["groups and covariates"], rows=20_000)
    over = occupancy.Stretches.sample(problem, fit, 3000)
    assert len(over.rows) < 3500
    sampled = occupancy.state_shares(problem, fit, fit.theta, over)[0].numpy()
    assert_allclose(np.diff(sampled, axis=0), np.diff(impact.expected_shares(problem, fit), axis=0), rtol=0.1)


def test_the_chain_runs_on_the_fits_device():
    problem, fit = made_up_fit(*KINDS["random effects"])
    with fake_device():
        moved = type(problem).of(
            THMM(problem.model.encoding).to(DEVICE), problem.data.to(DEVICE), problem.compute, problem.kernel
        )
        shares = impact.expected_shares(moved, fit.to(DEVICE))
    assert_allclose(shares, impact.expected_shares(problem, fit))


@pytest.fixture(scope="module")
def result():
    return fit_herd(herd().simulate(1), starts=3)


def test_the_table_is_reproducible_and_saved(result, tmp_path):
    table = result.impact()
    assert list(table) == ["state", "baseline", "exposed", "estimate", "lower", "upper", "hours_a_day"]
    assert_allclose(table["estimate"], table["exposed"] - table["baseline"])
    assert_allclose(table["hours_a_day"], 24 * table["estimate"])
    assert table["lower"][0] < table["estimate"][0] < table["upper"][0] < 0
    pd.testing.assert_frame_equal(thmm.load(result.save(tmp_path), device="cpu").impact(), table)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "impact.csv"), table)
    pd.testing.assert_frame_equal(result.impact(result.data), table)
    assert f"{-table['hours_a_day'][0]:.1f} hours a day less in state 1" in " ".join(result.summary().split())


def test_another_table_gets_its_own_answer_and_a_warning_where_it_extrapolates(result):
    assert_allclose(result.impact(result.data.assign(distance_km=50.0))[["estimate", "lower", "upper"]], 0)
    with pytest.warns(UserWarning, match="This extrapolates") as caught:
        always = result.impact(result.data.assign(distance_km=0.001))
    assert ["never were" in str(w.message) for w in caught] == [True, False]
    long_run = result.stationary().pivot_table("estimate", "state", "regime")
    assert_allclose(always[["baseline", "exposed"]], long_run, atol=0.01)
    with pytest.raises(thmm.InputError, match="every 2 h, but the fit's transitions are for steps of 1 h"):
        result.impact(result.data.iloc[::2])


def test_a_move_that_was_never_seen_may_be_rare_but_not_common():
    """Exposed animals never leave state 2, so that logit has no standard error."""
    result = fit_herd(herd(disturbed=[[0.4, 0.6], [0.0, 1.0]]).simulate(2), starts=3)
    view = result.view
    assert result.transitions().query("regime == 'disturbed' and from_state == 2")["estimate"].min() < 1e-3
    chances = view.model.intercepts(view.parameter_draws.theta.flatten(0, 1)).softmax(-1)[:, 1, 1, 0]
    rule_of_three = 3 / result.thresholds["rows_exposed"].item()
    assert rule_of_three / 5 < chances.quantile(0.975) < 5 * rule_of_three


def test_with_nothing_detected_there_is_a_reason_and_no_figure():
    result = fit_herd(herd(thresholds={"all": None}, rows=600).simulate(1), starts=2, test="score", replicates=19)
    table = result.impact()
    assert table[["exposed", "estimate", "lower", "upper", "hours_a_day"]].isna().all(axis=None)
    assert table["baseline"].sum() == pytest.approx(1) and "no response was detected" in table["note"][0]
    with pytest.raises(thmm.InputError, match="has no sources"):
        result.avoidance()


def test_thresholds_that_the_rows_rule_out_do_not_enter_the_interval_of_the_cost():
    """Within 3 km no animal ever rests, and just outside it they often do, so no wider threshold fits at all."""
    frame = herd(rows=3000, disturbed=[[1e-9, 1 - 1e-9], [1e-9, 1 - 1e-9]]).simulate(1)
    problem = set_up(frame, STEP, threshold=NEAR).problem
    fit = run(Search(problem, SearchSettings(starts=4), [1])).best
    position, log_beta = fit.layout.names.index("log_beta.all"), float(fit.log_beta)
    held, widened = (
        impact.impact(problem, fit, draw_parameters(problem, fit, covariance(problem, fit), intervals, 1.0, 0))
        for intervals in ({}, {position: (log_beta - 0.001, log_beta + 1)})
    )
    assert_allclose([widened.lower, widened.upper], [held.lower, held.upper], atol=0.02)


def test_the_interval_does_not_depend_on_the_signs_of_eigenvectors(monkeypatch):
    """They differ between processors. Exposed animals never leave state 2, so one direction is loose."""
    frame = herd(disturbed=[[0.4, 0.6], [0.0, 1.0]]).simulate(2)
    problem = set_up(frame, STEP, threshold=NEAR).problem
    fit, eigh = run(Search(problem, SearchSettings(starts=3), [1])).best, np.linalg.eigh
    usual = draw_parameters(problem, fit, covariance(problem, fit), {}, 1.0, 0).theta
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (eigh(matrix)[0], -eigh(matrix)[1]))
    assert_allclose(draw_parameters(problem, fit, covariance(problem, fit), {}, 1.0, 0).theta, usual, atol=1e-8)
