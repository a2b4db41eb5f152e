"""Trials, in which each has its own source."""

from itertools import permutations

import numpy as np
import pytest
from examples import NEAR, quick_fit, set_up
from gpu.fake_device import DEVICE, StandInKernel, fake_device

import thmm_torch as thmm
from experiments.calibration.pursuits import pursued_flocks, sheep
from thmm_torch.data.timeline import Timeline
from thmm_torch.fitting.curvature import as_undisturbed
from thmm_torch.fitting.job import run
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.fitting.search import Search
from thmm_torch.fitting.splits import split_starts, without_weakest_state
from thmm_torch.inference import advice
from thmm_torch.inference.detection import Detection, DetectionSettings
from thmm_torch.inference.misfit import failed_checks
from thmm_torch.inference.nulls import choose_null, place_null
from thmm_torch.inference.nulls.base import JOINT
from thmm_torch.inference.trials import TrialPlan
from thmm_torch.model.thmm import THMM

STEP = {"step": "gamma"}


def plan_of(lengths, animals=3, pause=1000, strength=None):
    """Make trials of the same animals. Return the plan, and each row's trial, animal and time since the start."""
    rows = [(k, animal, row) for animal in range(animals) for k, n in enumerate(lengths) for row in range(n)]
    trial, animal, row = np.transpose(rows)
    starts = np.append(0, np.cumsum(lengths)) + pause * np.arange(len(lengths) + 1)
    timeline = Timeline(animal, list("abc"), "animal", starts[trial] + row, np.arange(len(row)), 1.0)
    strength = trial if strength is None else strength  # one dose a trial
    return TrialPlan.of(strength, np.ones(len(row), dtype=bool), timeline, (row == 0).cumsum() - 1), trial, animal, row


def test_four_trials_are_dealt_in_every_order_with_their_animals_together():
    plan, trial, animal, row = plan_of([10] * 4)
    sources = plan.draws(1, range(24))
    assert (animal[sources] == animal).all() and (row[sources] == row).all()
    orders = [tuple(np.unique(trial[source][trial == k]).item() for k in range(4)) for source in sources]
    assert sorted(orders) == list(permutations(range(4))) and orders[-1] == (0, 1, 2, 3)


def test_trials_exchange_with_those_of_like_length_and_a_shorter_one_is_read_back():
    lengths = np.array([10, 11, 12, 13, 14, 50, 60, 70, 80, 90])
    plan, trial, _, row = plan_of(lengths)
    for source in plan.draws(1, range(5)):
        assert ((trial[source] < 5) == (trial < 5)).all()
        other = lengths[trial[source]]
        assert np.array_equal(row[source], np.where(row < other, row, 2 * other - 1 - row))


def test_an_exposure_that_varies_within_trials_keeps_its_values_and_takes_another_course():
    strength = np.random.default_rng(0).normal(size=(3, 4, 10)) + np.arange(4)[:, None]  # [animals, trials, rows]
    plan = plan_of([10] * 4, strength=strength.ravel())[0]
    orders = set()
    for drawn in strength.ravel()[plan.draws(1, range(24))].reshape(24, 3, 4, 10):
        assert np.array_equal(np.sort(drawn), np.sort(strength))
        has_course_of = (drawn.argsort()[:, :, None] == strength.argsort()[:, None]).all((0, 3))
        orders.add(tuple(has_course_of.nonzero()[1]))
    assert orders == set(permutations(range(4)))


def test_pieces_of_one_record_are_no_trials():
    assert plan_of([10] * 6, pause=3)[0].are_pieces and not plan_of([10] * 6)[0].are_pieces


def test_a_response_to_a_pursuer_is_found_by_exchanges_and_has_no_p_place():
    table = pursued_flocks(0, response=2.5)
    result = quick_fit(table, streams=STEP, threshold=NEAR, test="lr", replicates=19, starts=4)
    row = result.thresholds.iloc[0]
    assert result.tests["null"].item() == "trial" and row["answer"] == "response" and np.isnan(row["p_place"])
    assert row["estimate"] == pytest.approx(0.04, rel=0.2)
    assert "exchanged between the 12 trials" in result.methods()


def test_trials_that_are_too_few_or_all_alike_are_not_exchanged():
    def null_of(table, wanted="auto"):
        return choose_null(set_up(table, STEP, threshold=NEAR).problem, JOINT, wanted, 0.05)

    assert "3 trials are too few" in null_of(pursued_flocks(0, count=3), "trial").unsuitable
    table = pursued_flocks(0)[["ID", "time", "step"]]
    table.attrs.clear()
    alike = table.assign(distance_km=1 + abs(table.groupby("ID").cumcount() - 30))
    assert "much the same course" in null_of(alike, "trial").unsuitable
    with pytest.raises(thmm.InputError, match="all tracks overlap"):
        null_of(alike.drop(columns="time"), "trial")


def test_exchanges_splits_checks_and_advice_run_on_the_device():
    def work(problem, plain_fit):
        test = run(Detection(problem, plain_fit, [1], DetectionSettings(alpha=0.25, replicates=3, null="trial")))
        fewer, spare = without_weakest_state(problem.plain, plain_fit)
        starts = split_starts(problem.plain, fewer, int(spare), 2, 1)
        final = as_undisturbed(problem, plain_fit)
        numbers = [*test.draws.ravel(), float(starts.sum())]
        return numbers, failed_checks(problem, final), advice.changed_streams(problem, final, {}, 1)

    table = pursued_flocks(0, count=4)
    host = set_up(table[table["ID"].str.endswith("-0")], STEP, threshold=NEAR).problem
    plain_fit = run(Search(host.plain, SearchSettings(starts=1), [1])).plain_fits
    numbers, *words = work(host, plain_fit)
    with fake_device():
        model = THMM(host.model.encoding).to(DEVICE)
        problem = Problem.of(model, host.data.to(DEVICE), host.compute, StandInKernel())
        found, *said = work(problem, problem.saved_fits(plain_fit.tensors()))
    assert found == pytest.approx(numbers, rel=1e-4) and said == words


def test_the_sheep_are_tested_by_their_trials_and_the_dog_has_no_decoys(shared):
    problem = set_up(sheep(shared("data")), threshold=NEAR).problem
    null = choose_null(problem, JOINT, "auto", 0.05)
    assert (null.name, null.plan.count) == ("trial", 29) and "seek the animals" in null.why_chosen
    assert place_null(problem, 0.05, 199) is None
