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

import thmm_torch as thmm
from experiments.benchmark.measuring import print_table

ROOT = Path(__file__).resolve().parents[2]
_WARM_RUNS = 5


def run(command: list[str], folder: Path, **environment: str) -> str:
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | environment
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"`{' '.join(command)}` failed:\n{done.stderr}")
    return done.stdout


def _commands(options: Namespace) -> dict[str, list[str]]:
    """List the commands by name. `{n}` stands for a run's number, and `{inputs}` for the folder of `_write_inputs`."""
    device = f"device={options.device}"
    fit = ["fit", device, "out=run{n}", *(["starts=4", "test=none"] if options.quick else [])]
    commands = {"`thmm fit`, the demo": fit}
    for experiment in ("narwhal_paper", "narwhal") if options.narwhal else ():
        overrides = [f"experiment={experiment}", f"data.path='{options.narwhal.resolve()}'"]
        commands[f"`thmm fit experiment={experiment}`"] = [*fit, *overrides]
    raw = ["data.path='{inputs}/fixes.csv'", "sources='{inputs}/ais.csv'", "land='{inputs}/coast.geojson'"]
    saved = "run='{inputs}/fit'"
    return commands | {
        "`thmm prepare`, the ferry": ["prepare", *raw, "interval=30min", "out=table{n}.csv"],
        "`thmm decode`": ["decode", saved, "out=table{n}.csv"],
        "`thmm report`": ["report", saved, "out=report{n}.html"],
        "`thmm simulate`": ["simulate", saved, "out=table{n}.csv"],
        "`thmm bootstrap`, 20 replicates": ["bootstrap", device, saved, "replicates=20", "out=run{n}"],
        "`thmm study`, 4 data sets": ["study", device, "datasets=4", "rows=1000", "replicates=19", "out=run{n}"],
    }


def time_commands(options: Namespace) -> None:
    """This code and an earlier commit's take turns, each from an empty cache of kernels."""

    def rows(inputs_of_source: dict[Path, Path]) -> Iterator[list[str]]:
        for name, arguments in _commands(options).items():
            runs = (
                _times_from_an_empty_cache(source, inputs, arguments, 1 + min(options.rounds, _WARM_RUNS))
                for source, inputs in inputs_of_source.items()
            )
            (first, *now), (first_before, *before) = zip(*zip(*runs, strict=True), strict=True)
            spans = (f"{median(seconds):.1f} ({min(seconds):.1f} to {max(seconds):.1f})" for seconds in (now, before))
            yield [name, *spans, f"{median(now) / median(before):.2f}", f"{first:.1f}", f"{first_before:.1f}"]

    header = ["Command", "CPU seconds", f"At {options.against}", "Ratio", "First ever", f"At {options.against}"]
    with checked_out(options.against) as earlier, tempfile.TemporaryDirectory() as folder:
        inputs_of_source = {ROOT: Path(folder, "now"), earlier: Path(folder, "before")}
        for source, inputs in inputs_of_source.items():
            _write_inputs(source, inputs)
        print_table("Whole processes", header, rows(inputs_of_source))
    if not options.narwhal:
        print("\nSkipped the narwhal fits: pass --narwhal with the paper's data.")


def _write_inputs(source: Path, folder: Path) -> None:
    """Write the ferry's raw files, and the demo's fit by this source. That also brings the libraries in from disk."""
    folder.mkdir()
    thmm.write_example(folder, between_fixes=True)
    run([sys.executable, "-m", "thmm_torch", "fit", "device=cpu", "out=fit"], folder, PYTHONPATH=str(source))


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        run(["git", "archive", "--output", f"{folder}/source.tar", commit], ROOT)
        run(["tar", "--extract", "--file", "source.tar"], Path(folder))
        for source in (Path(folder), ROOT):  # as installing would, so that neither's first run pays for it
            compileall.compile_dir(source / "thmm_torch", quiet=1)
        yield Path(folder)


def _times_from_an_empty_cache(source: Path, inputs: Path, arguments: list[str], runs: int) -> Iterator[float]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {name: str(Path(folder, name.lower())) for name in ("THMM_CACHE_DIR", "TRITON_CACHE_DIR")}
        for number in range(runs):
            words = (word.replace("{n}", str(number)).replace("{inputs}", str(inputs)) for word in arguments)
            command = [sys.executable, "-m", "thmm_torch", *words]
            began = _cpu_seconds_of_children()
            run(command, Path(folder), PYTHONPATH=str(source), **caches)
            yield _cpu_seconds_of_children() - began


def _cpu_seconds_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system
