"""Whole commands and whole fits, each in a new process on two cores."""

import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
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


def fit_in_a_process(options: Namespace, starts: int, *sizes: tuple[int, int], test: str = "none") -> dict[str, float]:
    """`sizes` are numbers of tracks with their length. Gives `seconds`, `peak_bytes` and `threshold`."""
    arguments = [str(starts), test, str(options.device), *(f"{tracks}x{length}" for tracks, length in sizes)]
    output = _run([sys.executable, "-m", "experiments.benchmark.one_fit", *arguments], _ROOT)
    return json.loads(output.splitlines()[-1])


def time_commands(options: Namespace) -> None:
    """This code and an earlier commit's take turns, each from an empty cache of kernels."""
    fit = ["fit", f"device={options.device}", *(["starts=4", "test=none"] if options.quick else [])]
    commands = {"`thmm fit`, the demo": fit}
    if options.narwhal:
        for experiment in ("narwhal_paper", "narwhal"):
            overrides = [f"experiment={experiment}", f"data.path='{options.narwhal.resolve()}'"]
            commands[f"`thmm fit experiment={experiment}`"] = [*fit, *overrides]

    def rows(sources: list[Path]) -> Iterator[list[str]]:
        for name, arguments in commands.items():
            runs = (_times_from_an_empty_cache(own, arguments, 1 + min(options.rounds, _WARM_RUNS)) for own in sources)
            (first, *now), (first_before, *before) = zip(*zip(*runs, strict=True), strict=True)
            spans = (f"{median(own):.1f} ({min(own):.1f} to {max(own):.1f})" for own in (now, before))
            yield [name, *spans, f"{median(now) / median(before):.2f}", f"{first:.1f}", f"{first_before:.1f}"]

    header = ["Command", "Seconds", f"At {options.against}", "Ratio", "First ever", f"At {options.against}"]
    with checked_out(options.against) as earlier:
        print_table("Whole processes, two cores", header, rows([_ROOT, earlier]))
    if not options.narwhal:
        print("\nSkipped the narwhal fits: pass --narwhal with the paper's data.")


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        _run(["git", "archive", "--output", f"{folder}/source.tar", commit], _ROOT)
        _run(["tar", "--extract", "--file", "source.tar"], Path(folder))
        yield Path(folder)


def _times_from_an_empty_cache(source: Path, arguments: list[str], runs: int) -> Iterator[float]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: str(Path(folder, name.lower())) for name in ("THMM_CACHE_DIR", "TRITON_CACHE_DIR")}
        for run in range(runs):
            command = [sys.executable, "-m", "thmm_torch", *arguments, f"out=run{run}"]
            began = perf_counter()
            _run(command, Path(folder), PYTHONPATH=str(source), **caches)
            yield perf_counter() - began


def measure_memory(options: Namespace) -> None:
    shrink, starts = (100, 4) if options.quick else (1, 100)
    layouts = [[(1000 // shrink, 1000)], [(1, 500_000 // shrink), (10_000 // shrink, 50)]]

    def rows() -> Iterator[list[str]]:
        for sizes in layouts:
            fit = fit_in_a_process(options, starts, *sizes, test="lr")
            name = " and ".join(f"{tracks:,} of {length:,} rows" for tracks, length in sizes)
            yield [name, f"{fit['peak_bytes'] / 1e9:.2f}", f"{fit['seconds']:.0f}", f"{fit['threshold']:.4f}"]

    header = ["Tracks", "Peak host memory, GB", "Seconds", "Threshold (truth 0.7)"]
    print_table(f"`thmm.fit(starts={starts})` with its test, two cores", header, rows())
