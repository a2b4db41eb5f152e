"""The plain HMM's search, where a state shows only over many rows or is not there at all."""

import numpy as np
import pandas as pd
import pytest
from examples import quick_fit, set_up, ships
from scipy.optimize import minimize
from scipy.special import expit, logit

from experiments.calibration.rare_events import rare_dives
from thmm_torch.fitting import stages
from thmm_torch.fitting.added_starts import with_added_starts

DIVES = {"dive": "bernoulli"}


def scipy_optimum(dives):
    """Maximise a hand-written forward recursion over dives [tracks, rows], from the true parameters."""

    def loss(working):
        *chances, up, down, first = expit(working)
        belief, total = np.tile([first, 1 - first], (len(dives), 1)), 0.0
        for density in np.where(dives.T[..., None], chances, 1 - np.array(chances)):
            joint = belief * density
            total += np.log(joint.sum(1)).sum()
            belief = joint / joint.sum(1, keepdims=True) @ [[1 - up, up], [down, 1 - down]]
        return -total

    return -minimize(loss, logit([0.008, 0.035, 0.005, 0.015, 0.75]), options={"gtol": 1e-2}).fun


@pytest.mark.parametrize("seed", range(2))
def test_six_starts_find_a_weak_state_among_rare_events(seed):
    table = rare_dives(seed, tracks=60, rows=200)
    result = quick_fit(table, streams=DIVES, starts=6)
    assert result.log_likelihood > scipy_optimum(table["dive"].to_numpy().reshape(60, 200)) - 0.05
    assert result.optima["starts"].sum() > 6


def test_a_state_that_the_data_do_not_have_is_named():
    table = pd.DataFrame({"ID": np.arange(4000) // 400, "dive": np.random.default_rng(0).binomial(1, 0.05, 4000)})
    assert "fewer than 2 states" in " ".join(quick_fit(table, streams=DIVES).warnings)
    assert "fewer than" not in " ".join(quick_fit(ships(rows=500).simulate(1)).warnings)


def test_starts_are_added_only_to_a_case_whose_best_was_reached_once():
    plain = set_up(ships(rows=500).simulate(1)).problem
    agreed = stages.fit_plain(plain, plain.data.tracks.track_of_row[:1], [1], 4, 1000)
    assert len(with_added_starts(plain, agreed, [1], 1000)) == 4
    lone = agreed.but(log_likelihood=agreed.log_likelihood - agreed.log_likelihood.new_tensor([0, 5, 5, 5]))
    added = with_added_starts(plain, lone, [1], 1000)
    assert (added.log_likelihood > agreed.log_likelihood.max() - 0.05).sum() > 1
