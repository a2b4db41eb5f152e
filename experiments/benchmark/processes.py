"""Whole commands and whole fits, each in a new process on two cores."""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from time import perf_counter

from experiments.benchmark.measuring import on_cores, print_table

_ROOT = Path(__file__).resolve().parents[2]
_WARM_RUNS = 3


def _run(command: list[str], folder: Path, **environment: str) -> str:
    with on_cores(2):
        done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"`{' '.join(command)}` failed:\n{done.stderr}")
    return done.stdout


def fit_in_a_process(options: Namespace, starts: int, *sizes: tuple[int, int]) -> dict[str, float]:
    """`sizes` are numbers of tracks with their length. Gives `seconds`, `peak_bytes` and `threshold`."""
    arguments = [str(starts), str(options.device), *(f"{tracks}x{length}" for tracks, length in sizes)]
    output = _run([sys.executable, "-m", "experiments.benchmark.one_fit", *arguments], _ROOT)
    return json.loads(output.splitlines()[-1])


def time_commands(options: Namespace) -> None:
    fit = ["fit", f"device={options.device}", *(["starts=4", "test=none"] if options.quick else [])]
    commands = {"`thmm --help`": ["--help"], "`thmm fit`, the demo": fit}
    if options.narwhal:
        for experiment in ("narwhal_paper", "narwhal"):
            overrides = [f"experiment={experiment}", f"data.path='{options.narwhal.resolve()}'"]
            commands[f"`thmm fit experiment={experiment}`"] = [*fit, *overrides]

    def rows() -> Iterator[list[str]]:
        for name, arguments in commands.items():
            first, *later = _times_from_an_empty_cache(arguments, 1 + min(options.rounds, _WARM_RUNS))
            usual = median(later)
            yield [
                name,
                f"{usual:.2f}",
                f"{min(later):.2f} to {max(later):.2f}",
                f"{first:.2f}",
                f"{first - usual:.2f}",
            ]

    header = ["Command", "Seconds", "Range", "First ever", "Of which compiling (the difference)"]
    print_table("Whole processes, two cores", header, rows())
    if not options.narwhal:
        print("\nSkipped the narwhal fits: pass --narwhal with the paper's data.")


def _times_from_an_empty_cache(arguments: list[str], runs: int) -> Iterator[float]:
    thmm = str(Path(sysconfig.get_path("scripts"), "thmm"))
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: str(Path(folder, name.lower())) for name in ("THMM_CACHE_DIR", "TRITON_CACHE_DIR")}
        for run in range(runs):
            out = [f"out=run{run}"] if arguments[0] == "fit" else []
            began = perf_counter()
            _run([thmm, *arguments, *out], Path(folder), **caches)
            yield perf_counter() - began


def measure_memory(options: Namespace) -> None:
    shrink, starts = (100, 4) if options.quick else (1, 100)
    layouts = [[(1000 // shrink, 1000)], [(1, 500_000 // shrink), (10_000 // shrink, 50)]]

    def rows() -> Iterator[list[str]]:
        for sizes in layouts:
            fit = fit_in_a_process(options, starts, *sizes)
            name = " and ".join(f"{tracks:,} of {length:,} rows" for tracks, length in sizes)
            yield [name, f"{fit['peak_bytes'] / 1e9:.2f}", f"{fit['seconds']:.0f}", f"{fit['threshold']:.4f}"]

    header = ["Tracks", "Peak host memory, GB", "Seconds", "Threshold (truth 0.7)"]
    print_table(f'`thmm.fit(starts={starts}, test="none")`, two cores', header, rows())
