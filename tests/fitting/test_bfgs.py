import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize

from thmm_torch.fitting.bfgs import BatchedBFGS, Status

# In three dimensions Rosenbrock's function has one minimum; in more it has two.
STARTS = torch.from_numpy(np.random.default_rng(0).uniform(-0.5, 2, (9, 3)))


def rosenbrock(points, rows):
    x = points.numpy().T
    return torch.from_numpy(optimize.rosen(x)), torch.from_numpy(np.stack([optimize.rosen_der(p) for p in x.T]))


def minimise(starts, closure=rosenbrock, scale=None, **options):
    points = starts.clone()
    scale = torch.full_like(points, 0.01) if scale is None else scale
    return points, BatchedBFGS(points, scale, **{"tolerance": 1e-14} | options).minimise(closure)


def test_every_row_reaches_the_minimum_in_its_own_time():
    points, result = minimise(STARTS)
    assert_allclose(points, 1, atol=1e-6)
    assert (result["status"] == Status.CONVERGED).all()
    assert len(result["evaluations"].unique()) > 1


def test_a_row_does_not_depend_on_its_neighbours():
    assert torch.equal(minimise(STARTS[4:5])[0][0], minimise(STARTS)[0][4])


def test_a_failing_row_affects_no_other():
    starts = STARTS.clone()
    starts[2] = torch.nan
    points, result = minimise(starts)
    assert result["status"].tolist() == [Status.FAILED if row == 2 else Status.CONVERGED for row in range(9)]
    assert torch.equal(points[3:], minimise(STARTS)[0][3:])


def test_line_search_backs_out_of_a_region_with_no_value():
    def barrier(points, rows):
        return (points - 0.01 * points.log()).sum(1), 1 - 0.01 / points

    assert_allclose(minimise(STARTS.abs(), barrier, torch.ones_like(STARTS))[0], 0.01, rtol=1e-5)


def test_held_parameters_give_scipys_constrained_minimum():
    scale = torch.full_like(STARTS[:1], 0.01).index_fill(1, torch.tensor(0), 0)
    start = torch.full_like(scale, 0.8)
    expected = optimize.minimize(lambda x: optimize.rosen([0.8, *x]), [0.8] * 2, tol=1e-10).x
    assert_allclose(minimise(start, scale=scale)[0][0], [0.8, *expected], atol=1e-5)


def test_the_step_limit_is_not_called_convergence():
    assert (minimise(STARTS, max_steps=5)[1]["status"] == Status.STEP_LIMIT).all()


def test_a_wrong_gradient_stalls_where_it_began():
    def uphill(points, rows):
        return points.sum(1) * 1e3 - STARTS[rows].sum(1) * 1e3, -torch.ones_like(points)

    points, result = minimise(STARTS, uphill, torch.ones_like(STARTS))
    assert (result["status"] == Status.STALLED).all()
    assert points.numpy() == pytest.approx(STARTS.numpy())
