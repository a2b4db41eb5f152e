"""The regression of headings and the chain's sums, against known answers."""

import numpy as np
import pytest
from scipy.stats import vonmises

from thmm_torch.forecast.movement import Movement, Steps
from thmm_torch.forecast.recovery import first_passage_rows
from thmm_torch.forecast.simulation import _turn_table

CENTRES = np.array([0, 10 + 5j, -4j, 3 + 3j])


def walks(flight, rng, rows=1500):
    """Steps of 1 km. A third of them are frightened by a source in the south, which pushes the animals north."""
    place, last, found = CENTRES.copy(), np.ones(4, complex), []
    for _ in range(rows):
        fright = (rng.random(4) < 1 / 3) * 1.0
        vector = 0.8 * last + 0.3 * (1 - fright) * (CENTRES - place) + flight * fright * 1j
        move = np.exp(1j * rng.vonmises(np.angle(vector), np.abs(vector)))
        found.append((np.arange(4), place, move, last, fright * 1j, fright, np.ones((4, 1))))
        place, last = place + move, move
    steps = Steps(*map(np.concatenate, zip(*found, strict=True)))
    return steps, steps.place.reshape(-1, 4).mean(0)


def test_centres_are_found_where_mean_positions_are_displaced():
    steps, means = walks(3, np.random.default_rng(1))
    movement = Movement.fit(steps, means, np.full(4, 3.0))
    drawn = movement.draws(200, np.random.default_rng(2))
    assert np.abs(means - CENTRES).min() > 2
    assert np.abs(drawn.centre[0] - CENTRES).max() < 0.7
    assert (np.abs(drawn.centre[0] - CENTRES) < 3 * drawn.centre.std(0)).all()
    np.testing.assert_allclose(drawn.coefficients[0, 0, [0, 2, 3, 4]], [0.8, 0.8, 0, 3], atol=0.2)
    np.testing.assert_allclose(drawn.coefficients[0, 0, 1] * drawn.pull[0], 0.3, rtol=0.2)
    np.testing.assert_allclose(movement.step_km, 1)
    km, error = movement.flight_km()
    assert km > 20 * error


def test_no_flight_is_found_where_there_is_none():
    steps, means = walks(0, np.random.default_rng(1))
    km, error = Movement.fit(steps, means, np.full(4, 3.0)).flight_km()
    assert abs(km) < 3 * error


@pytest.mark.parametrize("row", [0, 100, 200, 250])
def test_the_table_of_turns_holds_von_mises_quantiles(row):
    shares = (np.arange(256) + 0.5) / 256
    np.testing.assert_allclose(_turn_table()[row], vonmises.ppf(shares, shares[row] / (1 - shares[row])), atol=2e-3)


@pytest.mark.parametrize("lingers", [0, 4])
def test_first_passage_times_match_simulated_chains(lingers):
    rng = np.random.default_rng(1)
    baseline, disturbed = rng.dirichlet([2, 2, 2], (2, 3))
    start = np.array([0.2, 0.5, 0.3])
    paths = [rng.choice(3, 40_000, p=start)]
    for row in range(80):
        paths.append(((disturbed if row < lingers else baseline).cumsum(1)[paths[-1]] < rng.random((40_000, 1))).sum(1))
    waits = [(np.array(paths) == state).argmax(0)[paths[0] != state].mean() for state in range(3)]
    found = first_passage_rows(start[None], baseline[None], disturbed[None], np.array([lingers]))
    np.testing.assert_allclose(found[0], waits, rtol=0.02)
