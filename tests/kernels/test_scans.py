import numpy as np
import pytest
import torch
from kernel_cases import path_log_probabilities, random_case
from numpy.testing import assert_allclose
from scipy.special import softmax

from thmm_torch.kernels import reference, scans


@pytest.mark.parametrize("seed", range(6))
def test_viterbi_path_is_the_best_of_all_paths(seed):
    case = random_case(seed, lengths=(1, 5, 2, 1, 4)[seed % 3 :], emission_sets=1 + seed % 2, fits=1)
    path = scans.most_likely_path(reference.log_steps(*case)[0])
    best = [
        paths[values.argmax()]
        for paths, values in (path_log_probabilities(*case, 0, k) for k in range(len(case[0].tracks)))
    ]
    assert path.tolist() == np.concatenate(best).tolist()


def test_filtered_probabilities_use_no_later_row():
    series, terms, controls = random_case(1, lengths=(3, 4), fits=1)
    filtered = scans.filtered_log_probabilities(reference.log_steps(series, terms, controls)[0]).exp()
    for row in reversed(range(3, 7)):
        paths, values = path_log_probabilities(series, terms, controls, 0, 1)
        assert_allclose(filtered[row], np.bincount(paths[:, row - 3], softmax(values)), atol=1e-12)
        series.features[:, row] = 0


def test_sampled_paths_are_those_of_a_plain_loop():
    rng = np.random.default_rng(0)
    moves, uniforms = rng.dirichlet(np.ones(4), (101, 4)), rng.random((3, 101))
    moves[0] = moves[0, 0]
    for path, draws in zip(
        scans.sample_paths(torch.from_numpy(moves), torch.from_numpy(uniforms)), uniforms, strict=True
    ):
        state = 0
        assert path.tolist() == [
            state := int(np.searchsorted(m[state].cumsum(), u)) for m, u in zip(moves, draws, strict=True)
        ]
