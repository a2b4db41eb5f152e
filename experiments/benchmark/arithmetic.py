"""An estimate of the least time that one core could take for a row's value and gradient."""

import numpy as np

from experiments.benchmark.measuring import take_turns, timer_of
from experiments.benchmark.workloads import STATES, Workload
from thmm_torch.kernels.cpu.compiler import lane_count, loaded, machine_code
from thmm_torch.kernels.cpu.lanes import Writer

# In vector instructions, of which a fused multiply-add is one.
_EXP, _DIVISION = 20, 6
_CHAINS = 12  # of multiply-adds that wait for no other, which is enough to keep a core busy
_ROUNDS = 2_000_000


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
    """Seconds, at the rate of a loop of nothing but multiply-adds, on vectors as wide as the kernel's."""
    writer = Writer(lane_count())
    numbers = writer.array_at(writer.arguments.integer(0))
    factor = numbers.load(_CHAINS)
    cells = writer.cells(_CHAINS)
    for k, cell in enumerate(cells):
        cell.set(numbers.load(k))
    with writer.loop(0, _ROUNDS):
        for cell in cells:
            cell.set(cell.get() * factor + factor)
    for k, cell in enumerate(cells):
        numbers.store(k, cell.get())
    program = loaded(machine_code(writer.finish()))
    memory = np.full((_CHAINS + 1, lane_count()), 0.5)
    table = np.array([memory.ctypes.data], np.int64)
    (seconds,) = take_turns([timer_of(lambda: program(table.ctypes.data), 1)], 3)
    return instructions(workload) * seconds / (_ROUNDS * _CHAINS * lane_count())
