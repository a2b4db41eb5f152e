"""Formulas, constraints, thresholds and the module."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import NEAR, paper_scenario, quick_fit, set_up, ships
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import thmm_torch as thmm
from thmm_torch.data.exposure import ExposureScale
from thmm_torch.data.formula import Design
from thmm_torch.model.simulation import simulate
from thmm_torch.reading.table import read_table


@pytest.fixture(scope="module")
def frame():
    frame, rng = ships().simulate(1), np.random.default_rng(0)
    times = pd.date_range("2024-03-01", periods=len(frame), freq="30min")
    return frame.assign(depth=rng.gamma(3, 20, len(frame)), sex=rng.choice(["f", "m"], len(frame)), time=times)


def unscaled(formula, frame, new=None):
    design = Design.learn(formula, read_table(frame))
    matrix = design.matrix(read_table(frame if new is None else new))
    return pd.DataFrame(matrix * design.sd + design.centre, columns=design.names)


def test_formula_terms_are_what_they_say(frame):
    frame = frame.rename(columns={"distance_km": "to ship (km)", "step": "step.km"})
    terms = unscaled("~ sex * depth + log(`to ship (km)`) + I(step.km**2) + cosinor(hour(time), 24)", frame)
    is_male, hour = frame["sex"] == "m", frame["time"].dt.hour + frame["time"].dt.minute / 60
    expected = {
        "sex[T.m]": is_male,
        "sex[T.m]:depth": is_male * frame["depth"],
        "log(to ship (km))": np.log(frame["to ship (km)"]),
        "I(step.km ** 2)": frame["step.km"] ** 2,
        "cosinor(hour(time), 24)[sin]": np.sin(2 * np.pi * hour / 24),
    }
    assert_allclose(terms[list(expected)], pd.DataFrame(expected).astype(float), atol=1e-9)


@pytest.mark.parametrize(
    "formula", ["~ bs(depth, df=4) + sex", "~ poly(depth, 2)", "~ cr(depth, df=3, constraints='center')", "~ C(ID)"]
)
def test_new_data_reuse_knots_levels_and_scaling(frame, formula):
    assert_allclose(unscaled(formula, frame, frame.iloc[5:6]), unscaled(formula, frame).iloc[5:6], atol=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        "~ __import__('pathlib').Path('{}').touch()",
        "~ I(open('{}', 'w'))",
        "~ {{open('{}', 'w')}}",
        "~ I(depth.to_csv('{}'))",
        "~ np.save('{}', depth)",
        "~ I((lambda: open('{}', 'w'))())",
        "~ I([open('{}', 'w') for depth in [1]])",
        "~ I(f\"{{open('{}', 'w')}}\")",
        "~ log(depth, out=eval(\"open('{}', 'w')\"))",
        "~ `open('{}', 'w')`",
    ],
)
def test_a_formula_cannot_run_code(frame, tmp_path, formula):
    with pytest.raises(thmm.InputError):
        Design.learn(formula.format(tmp_path / "ran"), read_table(frame))
    assert not list(tmp_path.iterdir())


def test_slopes_are_in_the_users_units(frame):
    metres, kilometres = (
        quick_fit(frame.assign(depth=d), transitions="~ depth") for d in (frame["depth"], frame["depth"] / 1000 + 7)
    )
    (intercepts, slopes), (moved, steeper) = (
        r.coefficients["estimate"].to_numpy().reshape(2, 2) for r in (metres, kilometres)
    )
    assert_allclose(steeper, slopes * 1000, rtol=1e-3)
    assert_allclose(moved + 7 * steeper, intercepts, atol=1e-4)
    chance = metres.transitions({"depth": 80}).query("from_state == 1 and to_state == 2")["estimate"].item()
    assert chance == pytest.approx(1 / (1 + np.exp(-intercepts[0] - 80 * slopes[0])))


def test_one_state_is_the_maximum_likelihood_distribution(frame):
    result = quick_fit(frame, states=1, streams={"step": "gamma"})
    shape, _, scale = stats.gamma.fit(frame["step"], floc=0)
    assert_allclose(result.emissions["estimate"], [shape * scale, shape], rtol=1e-5)
    assert result.aic == pytest.approx(4 - 2 * stats.gamma.logpdf(frame["step"], shape, scale=scale).sum())
    assert result.emissions["std_error"][0] == pytest.approx(scale * np.sqrt(shape / len(frame)), rel=1e-4)


def test_known_states_reduce_the_fit_to_counting(frame):
    # Labelled against the order of the means, which must then be kept.
    result = quick_fit(frame.assign(seen=3 - frame["true_state"]), known_states="seen")
    state = 3 - frame["true_state"]
    counts = pd.crosstab(state.groupby(frame["ID"]).shift(), state, normalize="index")
    assert_allclose(result.transitions()["estimate"], counts.to_numpy().ravel(), atol=1e-5)
    assert_allclose(result.emissions["estimate"][:2], frame["step"].groupby(state).mean(), rtol=1e-5)
    assert result.decode()["state"].equals(state)
    assert (result.decode(frame)["state"] == state).mean() > 0.9


def test_held_parameters_stay_where_they_were_put(frame):
    fixed = {"step.mean.1": 0.6, "1>2.depth": 0.002, "initial": [0.25, 0.75]}
    result, free = (quick_fit(frame, transitions="~ depth", threshold=NEAR, fixed=f) for f in (fixed, None))
    assert result.emissions.iloc[0][["estimate", "note"]].tolist() == [pytest.approx(0.6), "held"]
    assert result.coefficients.set_index("name").loc["1>2.depth", "estimate"] == pytest.approx(0.002)
    assert_allclose(result.initial["estimate"], [0.25, 0.75])
    assert result.parameter_count == free.parameter_count - 3
    assert result.log_likelihood < free.log_likelihood


def test_forbidden_transitions_never_happen():
    scenario = paper_scenario("1a", rows=1500)
    result = quick_fit(
        scenario.simulate(1), streams={"y": "gamma"}, states=3, forbidden=["1>3"], threshold=scenario.spec.threshold
    )
    assert (result.transitions().query("from_state == 1 and to_state == 3")["estimate"] == 0).all()
    for path in (result.decode()["state"], result.simulate()["true_state"]):
        assert not ((path.shift() == 1) & (path == 3)).any()


def test_stationary_start_is_the_chains_long_run_distribution(frame):
    result = quick_fit(frame, initial="stationary")
    gamma = result.transitions()["estimate"].to_numpy().reshape(2, 2)
    assert_allclose(result.initial["estimate"], np.linalg.matrix_power(gamma, 500)[0], atol=1e-8)
    assert_allclose(result.stationary()["estimate"], result.initial["estimate"])


def test_regimes_can_have_their_own_slopes_and_first_state(frame):
    shared, own = (
        quick_fit(frame, transitions="~ depth", threshold=NEAR, slopes=s, initial=s) for s in ("shared", "regime")
    )
    assert own.parameter_count == shared.parameter_count + 3
    assert 0 <= own.log_likelihood - shared.log_likelihood < 8
    assert "disturbed.1>2.depth" in set(own.coefficients["name"])


@pytest.mark.parametrize(("rows", "beta0"), [(1000, 3.799), (3000, 1.952), (5000, 1.980), (10_000, 1.929)])
def test_scaling_gives_the_papers_true_beta0(rows, beta0):
    scenario = paper_scenario("1a", rows=rows)
    scale = ExposureScale.learn(scenario.spec.threshold, read_table(scenario.design))
    assert 1 / scale.to_exposure(21.0)[0] == pytest.approx(beta0, abs=5e-4)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.integers(0, 10_000), min_size=4, max_size=30, unique=True), st.booleans(), st.booleans())
def test_exposure_keeps_the_order_of_the_covariate_and_maps_back(values, is_distance, grouped):
    values = np.array(values) / 10 - (0 if is_distance else 300)
    table = read_table(pd.DataFrame({"x": values, "g": np.arange(len(values)) % 2}))
    scale = ExposureScale.learn(
        thmm.Threshold("x", "below" if is_distance else "above", "g" if grouped else None), table
    )
    exposure, group = scale.apply(table)
    assert ((exposure >= 0) & (exposure <= 1)).all()
    for g in np.unique(group):
        expected = np.where(is_distance & (values == 0), scale.nearest, values)[group == g]
        assert_allclose(scale.to_user(exposure[group == g], g), expected, atol=1e-6)


@pytest.mark.parametrize("initial", ["regime", "stationary"])
def test_ordering_the_states_leaves_the_likelihood_unchanged(frame, initial):
    streams = {"step": thmm.Gamma(formulas={"mean": "~ depth"}), "angle": "vonmises"}
    setup = set_up(frame, streams, 4, transitions="~ sex", threshold=NEAR, slopes="regime", initial=initial)
    model = thmm.THMM(setup.model.encoding, fits=6)
    model.theta.data = torch.from_numpy(np.random.default_rng(0).normal(size=model.theta.shape))
    before = model(setup.problem.data)
    model.theta.data = model.in_state_order(model.theta.data)
    torch.testing.assert_close(model(setup.problem.data), before)
    assert (model.emission_parameters(model.theta, "step")["mean"].diff() > 0).all()


def test_module_gradient_matches_finite_differences(frame):
    setup = set_up(frame[:120], {"step": "weibull", "angle": "vonmises"}, transitions="~ depth", threshold=NEAR)
    theta = torch.from_numpy(np.random.default_rng(0).normal(size=(2, setup.model.layout.size))).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda t: torch.func.functional_call(setup.model, {"theta": t}, (setup.problem.data, 5.0)), theta
    )


def test_simulation_follows_each_regime_and_leaves_torchs_generator_alone(frame):
    result = quick_fit(frame, threshold=NEAR)
    model, data, before = result.model, set_up(frame, threshold=NEAR).problem.data, torch.get_rng_state()
    states, drawn = simulate(model, model.theta.detach(), model.controls(data), model.bind(data), range(200))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(
        simulate(model, model.theta.detach(), model.controls(data), model.bind(data), [7])[1]["angle"][0],
        drawn["angle"][7],
    )
    disturbed, later = result.decode()["disturbed"].to_numpy()[1:], ~data.tracks.is_first[1:].numpy()
    leaving = result.transitions().query("from_state == 1 and to_state == 2")["estimate"]
    for rows, expected in zip((~disturbed & later, disturbed & later), leaving, strict=True):
        assert states[:, 1:][:, rows][states[:, :-1][:, rows] == 0].double().mean() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("family", ["vonmises", "wrapped_cauchy"])
@pytest.mark.parametrize("kappa", [0.0, 1.0])
def test_turns_that_double_back_are_told_from_uniform_ones(family, kappa):
    rng, is_fast = np.random.default_rng(0), np.arange(600) // 20 % 2 == 1
    angle = np.where(is_fast, rng.vonmises(0, 3, 600), rng.vonmises(np.pi, kappa, 600))
    frame = pd.DataFrame({"ID": 1, "step": rng.gamma(9, 1 + 9 * is_fast), "angle": angle})
    warnings = quick_fit(frame, streams={"step": "gamma", "angle": family}, starts=3).warnings
    assert any("In state 1, angle gathers opposite" in warning for warning in warnings) == (kappa > 0)
