"""Clocks, cores and tables."""

import os
import platform
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from statistics import median
from time import perf_counter, process_time

import torch

# Does the work once, and returns the seconds it took.
Timer = Callable[[], float]

_SECONDS_A_TURN = 0.2


def timer_of(work: Callable[[], object], cores: int | None = None) -> Timer:
    """Time work on one core by the CPU's clock, which other programs disturb less, and other work by the wall's."""
    clock = process_time if cores == 1 else perf_counter

    def timer() -> float:
        with on_cores(cores):
            began = clock()
            work()
            return clock() - began

    return timer


def take_turns(timers: Sequence[Timer], rounds: int) -> list[float]:
    """The median seconds of each. Turns are interleaved, so a slow spell of the machine falls on all alike."""
    turns = [[_turn(timer) for timer in timers] for _ in range(rounds)]
    return [median(seconds) for seconds in zip(*turns, strict=True)]


def _turn(timer: Timer) -> float:
    seconds = [timer()]
    while sum(seconds) < _SECONDS_A_TURN:
        seconds.append(timer())
    return median(seconds)


@contextmanager
def on_cores(count: int | None) -> Iterator[None]:
    """Limit torch and, on Linux, this thread and whatever it starts."""
    threads, allowed = torch.get_num_threads(), _cores()
    torch.set_num_threads(count or threads)
    _pin(allowed[:count])
    try:
        yield
    finally:
        _pin(allowed)
        torch.set_num_threads(threads)


def _cores() -> list[int]:
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def _pin(cores: list[int]) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)


def hardware(device: torch.device) -> str:
    details = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.+)", details.read_text()) if details.exists() else []
    parts = [names[0] if names else platform.processor(), torch.backends.cpu.get_cpu_capability()]
    parts.append(f"{len(_cores())} cores")
    if device.type == "cuda":
        parts.append(torch.cuda.get_device_name(device))
    software = ", ".join(f"{name} {version(name)}" for name in ("torch", "llvmlite"))
    return f"{', '.join(parts)}. {platform.system()}, Python {platform.python_version()}, {software}."


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
