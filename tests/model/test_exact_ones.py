"""Exact ones in a beta stream, alone and beside exact zeros."""

import numpy as np
import pandas as pd
import pytest
from examples import quick_fit
from scipy import stats

import thmm_torch as thmm

ROWS = 3000
ONES, SHAPES = np.array([0.05, 0.4]), np.array([[2.0, 9.0], [8.0, 3.0]])


def proportions(zeros):
    rng = np.random.default_rng(0)
    state = np.cumsum(rng.random(ROWS) < 0.05) % 2
    chance = rng.random(ROWS)
    values = np.select([chance < ONES[state], chance > 1 - np.array(zeros)[state]], [1, 0], rng.beta(*SHAPES[state].T))
    return pd.DataFrame({"ID": 1, "dry": values})


@pytest.mark.parametrize("zeros", [(0, 0), (0.3, 0.1)])
def test_one_state_has_the_shares_of_the_data_and_scipys_likelihood(zeros):
    values = proportions(zeros)["dry"]
    result = quick_fit(proportions(zeros), streams={"dry": "beta"}, states=1, starts=1)
    assert result.emissions.set_index("parameter")["estimate"]["one_mass"] == pytest.approx(np.mean(values == 1), 1e-3)
    inside = values[values.between(0, 1, "neither")]
    counts = np.array([count for count in (sum(values == 0), sum(values == 1), len(inside)) if count])
    within = stats.beta.logpdf(inside, *stats.beta.fit(inside, floc=0, fscale=1)).sum()
    assert result.log_likelihood == pytest.approx(counts @ np.log(counts / ROWS) + within, abs=1e-3)


@pytest.mark.parametrize("zeros", [(0, 0), (0.3, 0.1)])
def test_two_states_are_recovered_saved_simulated_and_drawn(zeros, tmp_path):
    result = thmm.load(quick_fit(proportions(zeros), streams={"dry": "beta"}, starts=3).save(tmp_path))
    masses = result.emissions.query("parameter == 'one_mass'")
    assert masses["estimate"].to_numpy() == pytest.approx(ONES, abs=0.04)
    assert stats.kstest(result.residuals(spread_zeros=True)["dry"], "norm").pvalue > 0.01
    drawn = result.simulate()
    assert (drawn["dry"] == 1).groupby(drawn["true_state"]).mean().to_numpy() == pytest.approx(ONES, abs=0.06)
    assert "Ones of dry" in thmm.plots.densities(result).texts[0].get_text()


def test_what_cannot_be_fitted_is_refused():
    frame = proportions((0.3, 0.1))
    with pytest.raises(thmm.InputError, match="fitted data had no ones"):
        quick_fit(frame[frame["dry"] < 1], streams={"dry": "beta"}, states=1, starts=1).decode(frame)
    with pytest.raises(thmm.InputError, match="bernoulli"):
        quick_fit(frame.round(), streams={"dry": "beta"})
    with pytest.raises(thmm.InputError, match="divide percentages by 100"):
        quick_fit(frame * 100, streams={"dry": "beta"})
