"""Smooths, random effects and mixtures: their definitions, and whole fits with known answers."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from examples import NEAR, fit_herd, herd, quick_fit, set_up
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logit

import thmm_torch as thmm
from thmm_torch.data.predictor import Predictor
from thmm_torch.data.splines import Spline
from thmm_torch.fitting import smoothing
from thmm_torch.reading.table import read_table
from thmm_torch.scenarios.animals import draw_states

STEP = {"step": "gamma"}
TERMS = '~ s(x, k=6) + s(animal, bs="re")'


def animals(logits_of, count=16, rows=200, seed=0):
    rng, animal = np.random.default_rng(seed), np.arange(count).repeat(rows)
    x, km, odds = rng.uniform(0, 10, len(animal)), rng.uniform(0, 12, len(animal)), np.ones((len(animal), 2, 2))
    odds[:, [0, 1], [1, 0]] = np.exp(logits_of(animal, x, km))
    state = draw_states(odds, np.tile(np.arange(rows), count), False, rng)
    return pd.DataFrame(
        {"ID": animal, "animal": animal, "x": x, "distance_km": km, "step": rng.gamma(4, np.array([0.1, 0.8])[state])}
    )


OWN = stats.zscore(np.random.default_rng(1).normal(size=16)) * 0.7


@pytest.fixture(scope="module")
def additive():
    """A curve in one move and differences between animals in the other, beside a threshold at 3 km."""
    frame = animals(lambda animal, x, km: np.column_stack([np.sin(0.6 * x) - 1.5 + 2 * (km < 3), OWN[animal] - 1]))
    return quick_fit(frame, streams=STEP, transitions=TERMS, threshold=NEAR, starts=4, test="lr", replicates=19)


@pytest.fixture(scope="module")
def mixed():
    frame = animals(lambda animal, x, km: np.where(animal % 4 == 0, 0.0, -2.5)[:, None] + np.outer(km < 3, [2, 0]))
    return quick_fit(frame, streams=STEP, mixtures=2, threshold=NEAR, starts=4, test="lr", replicates=19, null="model")


@pytest.mark.parametrize("kind", ["tp", "cr", "cc"])
def test_a_splines_weights_give_the_integral_of_its_squared_second_derivative(kind):
    rng = np.random.default_rng(0)
    x = rng.gamma(2, 3, 200)
    spline = Spline.learn(x, kind, 7, None, is_centred=True)
    coefficients, grid = rng.normal(size=len(spline.weights)), np.linspace(x.min(), x.max(), 20_001)
    bend = np.diff(spline.at(grid) @ coefficients, 2) / (grid[1] - grid[0]) ** 2
    assert integrate.trapezoid(bend**2, grid[1:-1]) == pytest.approx(spline.weights @ coefficients**2, rel=2e-3)
    assert_allclose(spline.at(x).T @ spline.at(x) / 200, np.eye(len(coefficients)), atol=1e-8)
    assert_allclose(spline.at(x).mean(0), 0, atol=1e-10)
    if kind == "cc":
        assert_allclose(spline.at(x + np.ptp(x)), spline.at(x), atol=1e-9)


def test_likelihood_with_random_effects_or_mixtures_is_the_sum_over_all_paths():
    frame = animals(lambda animal, x, km: np.zeros((len(x), 2)), count=3, rows=4)

    def forward(rows, logits, first, means):
        total = 0.0
        for path in product(range(2), repeat=len(rows)):
            leaves = [expit(logits[t, i]) for t, i in enumerate(path[:-1], 1)]
            moves = [p if i != j else 1 - p for p, i, j in zip(leaves, path, path[1:], strict=False)]
            total += first[path[0]] * np.prod(moves) * stats.expon.pdf(rows["step"], scale=means[list(path)]).prod()
        return total

    streams = {"step": thmm.Gamma(formulas={"mean": '~ s(animal, bs="re")'})}
    setup = set_up(frame, streams, transitions='~ s(animal, bs="re") + s(x, animal, bs="re")')
    model, rng = setup.model, np.random.default_rng(0)
    model.effects.requires_grad_(False).copy_(torch.from_numpy(rng.normal(size=model.effects.shape)))
    effects, expected = model.effect_layout.unpack(model.effects[0]), 0.0
    for animal, rows in frame.groupby("animal"):
        intercept, slope = effects["transitions.effects"][animal].numpy()
        logits = intercept + np.outer(rows["x"] / np.sqrt((frame["x"] ** 2).mean()), slope)
        expected += np.log(forward(rows, logits, [0.5, 0.5], effects["step.mean.effects"][animal, 0].exp().numpy()))
    assert model(setup.problem.data).item() == pytest.approx(expected, abs=1e-10)

    setup, expected = set_up(frame, STEP, mixtures=2, initial="stationary"), 0.0
    values = {
        "transitions.intercepts": [-1.0, 0.5],
        "mixture.offsets": [[2.0, -1.0]],
        "mixture.logits": [0.4],
        "step.mean": [0.0, 1.0],
    }
    setup.model.theta.data = setup.model.layout.put(
        setup.model.theta.data, {k: torch.tensor(v, dtype=torch.float64) for k, v in values.items()}
    )
    for _, rows in frame.groupby("animal"):
        given = [
            forward(rows, np.tile(own, (4, 1)), expit(own)[::-1] / expit(own).sum(), np.exp([0.0, 1.0]))
            for own in (np.array([-1, 0.5]), np.array([1, -0.5]))
        ]
        expected += np.log(expit(np.array([-0.4, 0.4])) @ given)
    assert setup.model(setup.problem.data).item() == pytest.approx(expected, abs=1e-9)


def test_solving_an_animal_at_a_time_equals_inverting_the_whole_hessian(additive):
    problem, fit = additive.view.problem, additive.view.final
    near, theta, effects = smoothing.quadratic(problem, fit), fit.theta[0].numpy(), fit.effects[0].numpy()
    size = len(near.free) + effects.size
    nudges = torch.cat([torch.eye(size), -torch.eye(size)]).double() * 1e-5
    copies = fit.repeat(2 * size)
    controls = copies.controls._replace(effects=copies.effects + nudges[:, len(near.free) :].view_as(copies.effects))
    gradients = problem.unpenalised_gradients(
        copies.theta.index_add(1, torch.from_numpy(near.free), nudges[:, : len(near.free)]), controls
    )
    up, down = torch.cat([gradients[0][:, near.free], gradients[1].flatten(1)], 1).view(2, size, size)
    of_theta, of_effects = (own[0].numpy() for own in problem.model.roughness.precisions(fit.theta))
    whole = ((down - up) / 2e-5).numpy() + np.diag(np.append(of_theta[near.free], np.tile(of_effects, 16)))
    solution = smoothing.solve(problem, near, theta, effects)
    assert_allclose(np.append(solution.variance, solution.effect_variance), np.diag(np.linalg.inv(whole)), rtol=0.01)


def test_a_curve_and_the_spread_of_the_animals_come_back_beside_a_threshold(additive):
    smooths, x = additive.smooths.set_index(["term", "parameter"]), np.linspace(0.5, 9.5, 10)
    assert additive.thresholds["detected"].item()
    assert additive.thresholds["estimate"].item() == pytest.approx(3, abs=0.3)
    assert smooths.loc[("s(animal)", "2>1"), "sd"] == pytest.approx(0.7, abs=0.2)
    assert smooths.loc[("s(animal)", "1>2"), "sd"] < 0.3
    assert smooths.loc[("s(x)", "1>2"), "edf"] > 3 > smooths.loc[("s(x)", "2>1"), "edf"]
    leaving = additive.transitions({"x": x}).query("regime == 'baseline' and from_state == 1 and to_state == 2")
    assert_allclose(logit(leaving["estimate"]), np.sin(0.6 * x) - 1.5, atol=0.5)
    assert np.corrcoef(additive.animals["s(animal)[2>1]"], OWN)[0, 1] > 0.85
    assert additive.parameter_count == pytest.approx(10 + additive.smooths["edf"].sum())
    assert "conditional AIC" in " ".join(additive.summary().split())


def test_animals_that_are_copies_have_an_sd_of_exactly_0():
    one = animals(lambda animal, x, km: np.full((len(x), 2), -1.5), count=1)
    result = quick_fit(
        pd.concat([one.assign(ID=k, animal=k) for k in range(8)], ignore_index=True),
        streams=STEP,
        transitions='~ s(animal, bs="re")',
        starts=4,
    )
    assert result.smooths[["edf", "sd"]].to_numpy().tolist() == [[0, 0], [0, 0]]
    assert all(warning.endswith("limits: initial.2.") for warning in result.warnings)  # copies all begin alike


def test_a_smooth_and_a_random_effect_in_an_emission_parameter():
    frame = animals(lambda animal, x, km: np.full((len(x), 2), -2.0), rows=80)
    frame["step"] *= np.exp(0.4 * np.sin(frame["x"]) + 0.4 * OWN[frame["animal"]])
    result = quick_fit(frame, streams={"step": thmm.Gamma(formulas={"mean": '~ s(x) + s(animal, bs="re")'})}, starts=3)
    curves = result.smooth_curves()
    assert np.abs(curves["estimate"] - 0.4 * (np.sin(curves["x"]) - np.sin(frame["x"]).mean())).mean() < 0.06
    assert_allclose(result.smooths.query("term == 's(animal)'")["sd"], 0.28, atol=0.08)


def test_mixtures_find_the_two_kinds_of_animal_beside_a_threshold(mixed):
    assert mixed.thresholds["detected"].item()
    assert mixed.thresholds["estimate"].item() == pytest.approx(3, abs=0.3)
    assert mixed.animals["mixture"].tolist() == [2, 1, 1, 1] * 4
    assert_allclose(mixed.mixtures["estimate"], [0.75, 0.25], atol=0.01)
    leaving = mixed.transitions().query("regime == 'baseline' and from_state == 2 and to_state == 1")
    assert_allclose(leaving["estimate"], expit([-2.5, 0]), atol=0.07)
    by_animal = mixed.simulate(1).groupby("animal")["true_state"].agg(lambda states: (states.diff() != 0).mean())
    assert by_animal.max() > 2 * by_animal.min()


@pytest.mark.parametrize("name", ["additive", "mixed"])
def test_they_are_saved_reported_and_resampled(request, name, tmp_path):
    result = request.getfixturevalue(name)
    again = thmm.load(result.save(tmp_path / "fit"))
    assert again.summary() == result.summary()
    pd.testing.assert_frame_equal(again.animals, result.animals)
    pd.testing.assert_frame_equal(again.decode(result.data), result.decode())
    assert stats.kstest(again.residuals()["step"], "norm").pvalue > 0.001
    page = result.report(tmp_path / "page.html").read_text(encoding="utf-8")
    assert "How the animals differ" in page and "Not drawn" not in page
    job = result.view.bootstrap_job(None, None, None)
    assert_allclose(job.problem.user_thresholds(next(job.batches(range(2)))[1]), 3, atol=0.7)


def test_a_new_animal_is_decoded_at_the_populations_values_with_a_note(additive):
    rows = additive.data.query("animal == 0")
    with pytest.warns(UserWarning, match="not in the fitted data, and get the population's values: new"):
        data = additive.view.on(rows.assign(animal="new"))[1].data
    population = additive.model
    population.effects.requires_grad_(False).zero_()
    assert (
        additive.model(data).item()
        == population(additive.view.on(rows)[1].data).item()
        != additive.model(additive.view.on(rows)[1].data).item()
    )


def test_random_effects_work_beside_a_curve_that_lingers():
    frame = herd(misfit="personality", slope=3.0, duration=2, rows=1000, tracks=5).simulate(1)
    result = fit_herd(frame, shape="gradual", lingers=True, transitions='~ s(animal, bs="re")')
    assert result.response["estimate"].notna().all() and (result.smooths["sd"] > 0).any()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ s(x):step", "a term of its own"),
        ("~ log(s(x))", "a term of its own"),
        ("~ s(x) * s(step)", "a term of its own"),
        ("~ s(x, step)", "of one covariate"),
        ("~ s(x, bs='ps')", "bs is 'ps'"),
        ("~ s(x, period=24)", "no option 'period'"),
        ("~ s(x, k=len('abc'))", "give a whole number"),
        ("~ s(open('ran', 'w'))", "may hold only columns"),
        ("~ s(x, by=__import__('os'))", "may hold only columns"),
        ("~ s(ID)", "Set k=3 or less"),
        ("~ x + s(x)", "repeats the terms before it"),
        ("~ s(step, bs='re')", "too many for s"),
    ],
)
def test_what_cannot_be_a_smooth_is_refused(formula, message):
    frame = animals(lambda animal, x, km: np.zeros((len(x), 2)), count=3, rows=30)
    with pytest.raises(thmm.InputError, match=message):
        Predictor.learn(formula, read_table(frame), "animal")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixtures": 2, "by_animal": True}, "mixtures and threshold.by_animal"),
        ({"mixtures": 2, "transitions": '~ s(animal, bs="re")'}, "mixtures and s.animal."),
        ({"transitions": "~ s(step)", "slopes": "regime"}, "slopes='regime'"),
        ({"mixtures": 3, "track": None, "animal": None, "time": None}, "needs more animals"),
    ],
)
def test_options_that_do_not_go_together_are_refused_by_name(options, message):
    with pytest.raises(thmm.InputError, match=message):
        fit_herd(herd().simulate(1), **options)
