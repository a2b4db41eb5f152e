"""An estimate of the least time that one core could take for a row's value and gradient."""

import torch

from experiments.benchmark.measuring import take_turns, timer_of
from experiments.benchmark.workloads import STATES, Workload

# In vector instructions, of which a fused multiply-add is one.
_EXP, _DIVISION = 20, 6
_SIDE = 1000


def instructions(workload: Workload) -> float:
    """A row's, with nothing for loads and stores, and nothing computed twice."""
    moves, cells, regimes = STATES * (STATES - 1), STATES**2, 1 + workload.open_share
    emissions = 2 * STATES * workload.features + STATES * (_EXP + 2)
    slopes = moves * (2 * workload.covariates + _EXP) if workload.covariates else 0
    normalising = regimes * (2 * cells + STATES * _DIVISION) if workload.covariates else 0
    gate = workload.open_share * (_EXP + _DIVISION + 3 * cells)
    recursions = 2 * (cells + 2 * STATES) + _DIVISION
    return emissions + slopes + normalising + gate + recursions + regimes * 2 * cells


def arithmetic_limit(workload: Workload) -> float:
    """Seconds, at the rate of multiply-adds that a large float64 matrix product reaches."""
    matrix = torch.ones(_SIDE, _SIDE, dtype=torch.float64)
    (seconds,) = take_turns([timer_of(lambda: matrix @ matrix, 1)], 3)
    return instructions(workload) * seconds / _SIDE**3
