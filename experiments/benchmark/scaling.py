"""What ten times the rows, or the fits, costs."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

from experiments.benchmark.contenders import our_kernel
from experiments.benchmark.fits import herd
from experiments.benchmark.measuring import print_table, take_turns
from experiments.benchmark.workloads import WORKLOADS, threshold_case
from thmm_torch.kernels.cpu import CpuKernel

_HEADER = ["Work", "Seconds", "Ten times the rows, as a ratio", "Ten times the fits, as a ratio"]
_FIT_ROUNDS = 3
_SCENARIO_OF_NULL = {"shift": "step", "model": "step", "source": "lane", "decoy": "turbines"}
_REPLICATES = 39  # enough to fill the test's batches at a million rows; more take only time


def measure_scaling(options: Namespace) -> None:
    print_table("Scaling", _HEADER, _rows(options))


def _rows(options: Namespace) -> Iterator[list[str]]:
    fits = 8 if options.quick else 64
    for name, small in WORKLOADS.items():
        large = (
            small._replace(tracks=small.tracks * 10) if small.tracks > 1 else small._replace(length=small.length * 10)
        )
        cases = threshold_case(small, fits), threshold_case(large, fits), threshold_case(small, fits * 10)
        timers = [our_kernel(name, CpuKernel(threads=1), case, 1).timer for case in cases]
        yield _row(f"Value and gradient, {name}, {fits} fits, one core", take_turns(timers, options.rounds))

    def fit_seconds(tracks: int, starts: int) -> float:
        return (
            herd(tracks * 1000, tracks=tracks).but(starts=starts, test="none", device=str(options.device)).run()["fit"]
        )

    tracks, starts = (1, 2) if options.quick else (10, 32)
    sizes = (tracks, starts), (tracks * 10, starts), (tracks, starts * 10)
    seconds = take_turns([partial(fit_seconds, *size) for size in sizes], min(options.rounds, _FIT_ROUNDS))
    yield _row(f"`thmm.fit`, {tracks * 1000:,} rows, {starts} starts, no test", seconds)


def measure_nulls(options: Namespace) -> None:
    sizes, starts = ((2500, 5000), 4) if options.quick else ((100_000, 1_000_000), 100)
    common = {"starts": starts, "replicates": _REPLICATES, "device": str(options.device)}

    def row(name: str, null: str, tracks: int | None = None) -> list[str]:
        fits = [herd(rows, _SCENARIO_OF_NULL[null], tracks).but(null=null, **common).run() for rows in sizes]
        figures = (f"{fit['fit']:.0f} s, {fit['fit_peak_bytes'] / 1e9:.2f} GB" for fit in fits)
        return [name, *figures, f"{fits[1]['fit'] / fits[0]['fit']:.1f}", f"{fits[1]['threshold']:.3f}"]

    def rows() -> Iterator[list[str]]:
        yield from (row(null, null) for null in _SCENARIO_OF_NULL)
        yield row("shift, on two long tracks", "shift", tracks=2)

    header = ["Null", *(f"{rows:,} rows" for rows in sizes), "Ratio of times", "Threshold (truth 3)"]
    print_table(f"`thmm.fit` with {_REPLICATES} replicates: CPU seconds and peak host memory", header, rows())


def _row(name: str, seconds: list[float]) -> list[str]:
    return [name, f"{seconds[0]:.3g}", *(f"{more / seconds[0]:.1f}" for more in seconds[1:])]
