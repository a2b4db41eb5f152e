"""Value and gradient, side by side."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
import torch

from experiments.benchmark.arithmetic import arithmetic_limit
from experiments.benchmark.contenders import Absent, Contender, our_kernel, python_peer, tmb_peer, yardstick
from experiments.benchmark.measuring import print_table, take_turns
from experiments.benchmark.workloads import WORKLOADS, Case, gaussian_case, threshold_case
from thmm_torch.kernels.cpu import CpuKernel
from thmm_torch.kernels.gpu import TritonKernel
from thmm_torch.kernels.reference import TorchKernel


class Disagreement(Exception):
    """Times mean nothing unless the contenders compute the same thing."""


def compare_with_peers(options: Namespace) -> None:
    fits = 8 if options.quick else 64
    for name, workload in WORKLOADS.items():
        case = threshold_case(workload, fits)
        with ExitStack() as running:
            entrants = [
                partial(our_kernel, "fused CPU kernel", CpuKernel(threads=1), case, 1),
                partial(our_kernel, "fused CPU kernel, two cores", CpuKernel(threads=2), case, 2),
                partial(our_kernel, "torch kernel", TorchKernel(), case, 1),
                partial(yardstick, options.yardstick, case, running),
                partial(python_peer, "dynamax", options.peer_python, case, running),
                *(partial(tmb_peer, engine, case, running) for engine in options.tmb),
            ]
            race(f"Threshold HMM, {name}: {fits} fits, float64, one core", entrants, case, options.rounds)
        print(f"\nThe arithmetic alone would take {arithmetic_limit(workload) * 1e9:.1f} ns a row and fit.")
    for name, workload in WORKLOADS.items():
        case = gaussian_case(workload, fits)
        with ExitStack() as running:
            entrants = [
                partial(our_kernel, "fused CPU kernel", CpuKernel(threads=1), case, 1),
                partial(python_peer, "hmmlearn", options.peer_python, case, running),
            ]
            race(f"Plain normal HMM, {name}: {fits} fits, float64, one core", entrants, case, options.rounds)


def compare_on_gpu(options: Namespace) -> None:
    for name, workload in WORKLOADS.items():
        for fits in (8,) if options.quick else (1, 64, 1024):
            case = threshold_case(workload, fits)
            wide, narrow = (case.to(options.device, dtype) for dtype in (torch.float64, torch.float32))
            entrants = [
                partial(our_kernel, "fused CPU kernel, all cores", CpuKernel(), case, None),
                partial(our_kernel, "Triton kernel, float64", TritonKernel(), wide, None),
                partial(our_kernel, "Triton kernel, float32", TritonKernel(), narrow, None),
                partial(our_kernel, "torch kernel, float64", TorchKernel(), wide, None),
            ]
            race(f"Threshold HMM on {options.device}, {name}: {fits} fits", entrants, case, options.rounds)


def race(title: str, entrants: Sequence[Callable[[], Contender]], case: Case, rounds: int) -> None:
    """Print each contender's time, and how far its results are from the first's."""
    contenders, absent = [], []
    for enter in entrants:
        try:
            contenders.append(enter())
        except Absent as reason:
            absent.append(str(reason))
    gaps = [_gaps(contender, contenders[0]) for contender in contenders]
    seconds = take_turns([contender.timer for contender in contenders], rounds)
    rows = [
        [contender.name, f"{taken / case.row_fits * 1e9:,.1f}", f"{taken / seconds[0]:,.2f}", *gap]
        for contender, taken, gap in zip(contenders, seconds, gaps, strict=True)
    ]
    print_table(title, ["Contender", "ns a row and fit", "Time over the first's", "Value gap", "Gradient gap"], rows)
    for line in dict.fromkeys(absent):
        print(f"\nSkipped {line}.")


def _gaps(contender: Contender, first: Contender) -> list[str]:
    """The largest difference in value and in gradient, each relative to the fit's own largest."""
    gaps = []
    for part in (slice(0, 1), slice(1, None)):
        found, expected = contender.result[:, part], first.result[:, part]
        if not found.size:
            gaps.append("no gradient")
            continue
        gap = np.max(np.abs(found - expected).max(1) / np.abs(expected).max(1))
        if not gap <= contender.tolerance:
            raise Disagreement(f"{contender.name} differs from the {first.name} by {gap:.0e}.")
        gaps.append(f"{gap:.0e}")
    return gaps
