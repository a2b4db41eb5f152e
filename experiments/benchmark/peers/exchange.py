"""How the benchmark talks to a peer, which may run under another Python or under R.

The peer's last argument is a folder of arrays. The data are [tracks, length, ...] and the terms [fits, ...]. It writes
`result` there and prints "ready: NAME". For each line on its input, it then evaluates every fit and prints
"seconds: TIME". An array is a file of float64: the number of axes, their lengths, then the values in C order.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import numpy as np


def write_array(path: Path, array: np.ndarray) -> None:
    np.concatenate([[array.ndim], array.shape, array.ravel()]).astype(np.float64).tofile(path)


def read_array(path: Path) -> np.ndarray:
    numbers = np.fromfile(path)
    start = 1 + int(numbers[0])
    return numbers[start:].reshape(numbers[1:start].astype(int))


def given(name: str) -> np.ndarray:
    return read_array(Path(sys.argv[-1], name))


def serve(name: str, evaluate: Callable[[], object], result: np.ndarray) -> None:
    write_array(Path(sys.argv[-1], "result"), result)
    print("ready:", name, flush=True)
    for _ in sys.stdin:
        began = perf_counter()
        evaluate()
        print("seconds:", perf_counter() - began, flush=True)
