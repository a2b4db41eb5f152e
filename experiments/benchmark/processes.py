"""Whole commands, each in a new process with one thread. CPU time then counts no waiting, whatever else is running."""

import compileall
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from experiments.benchmark.measuring import print_table

ROOT = Path(__file__).resolve().parents[2]
_WARM_RUNS = 3


def run(command: list[str], folder: Path, **environment: str) -> str:
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | environment
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"`{' '.join(command)}` failed:\n{done.stderr}")
    return done.stdout


def time_commands(options: Namespace) -> None:
    """This code and an earlier commit's take turns, each from an empty cache of kernels."""
    fit = ["fit", f"device={options.device}", *(["starts=4", "test=none"] if options.quick else [])]
    commands = {"`thmm fit`, the demo": fit}
    if options.narwhal:
        for experiment in ("narwhal_paper", "narwhal"):
            overrides = [f"experiment={experiment}", f"data.path='{options.narwhal.resolve()}'"]
            commands[f"`thmm fit experiment={experiment}`"] = [*fit, *overrides]

    def rows(sources: list[Path]) -> Iterator[list[str]]:
        # The first process of all would pay for reading the libraries from disk, and for matplotlib's list of fonts.
        run([sys.executable, "-c", "import lightning, matplotlib.pyplot, tensorboard"], ROOT)
        for name, arguments in commands.items():
            runs = (
                _times_from_an_empty_cache(source, arguments, 1 + min(options.rounds, _WARM_RUNS)) for source in sources
            )
            (first, *now), (first_before, *before) = zip(*zip(*runs, strict=True), strict=True)
            spans = (f"{median(seconds):.1f} ({min(seconds):.1f} to {max(seconds):.1f})" for seconds in (now, before))
            yield [name, *spans, f"{median(now) / median(before):.2f}", f"{first:.1f}", f"{first_before:.1f}"]

    header = ["Command", "CPU seconds", f"At {options.against}", "Ratio", "First ever", f"At {options.against}"]
    with checked_out(options.against) as earlier:
        print_table("Whole processes", header, rows([ROOT, earlier]))
    if not options.narwhal:
        print("\nSkipped the narwhal fits: pass --narwhal with the paper's data.")


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        run(["git", "archive", "--output", f"{folder}/source.tar", commit], ROOT)
        run(["tar", "--extract", "--file", "source.tar"], Path(folder))
        for source in (Path(folder), ROOT):  # as installing would, so that neither's first run pays for it
            compileall.compile_dir(source / "thmm_torch", quiet=1)
        yield Path(folder)


def _times_from_an_empty_cache(source: Path, arguments: list[str], runs: int) -> Iterator[float]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: str(Path(folder, name.lower())) for name in ("THMM_CACHE_DIR", "TRITON_CACHE_DIR")}
        for number in range(runs):
            command = [sys.executable, "-m", "thmm_torch", *arguments, f"out=run{number}"]
            began = _cpu_seconds_of_children()
            run(command, Path(folder), PYTHONPATH=str(source), **caches)
            yield _cpu_seconds_of_children() - began


def _cpu_seconds_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system
