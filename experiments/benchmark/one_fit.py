"""One fit of simulated data, in a process of its own. Prints its seconds and peak memory as JSON.

python -m experiments.benchmark.one_fit STARTS TEST DEVICE TRACKSxLENGTH...
"""

import json
import re
import resource
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

import thmm_torch as thmm

_STEP_MEANS = np.array([1.0, 5.0, 15.0])
_REPLICATES = 39  # enough to fill the test's batches at a million rows; more take only time


def simulated_table(lengths: list[int]) -> pd.DataFrame:
    """Three states of gamma steps. Above an exposure of 0.7, states last far less long."""
    rng, rows = np.random.default_rng(0), sum(lengths)
    exposure = rng.random(rows)
    moves = rng.random(rows) < np.where(exposure > 0.7, 0.4, 0.1)
    state = (moves * rng.integers(1, 3, rows)).cumsum() % 3
    step = rng.gamma(6, _STEP_MEANS[state] / 6)
    return pd.DataFrame({"ID": np.repeat(np.arange(len(lengths)), lengths), "step": step, "exposure": exposure})


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, `ru_maxrss` would start from the parent's peak
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(starts: str, test: str, device: str, *sizes: str) -> None:
    pairs = [map(int, size.split("x")) for size in sizes]
    table = simulated_table([length for tracks, length in pairs for _ in range(tracks)])

    def fit(table: pd.DataFrame, starts: int) -> thmm.Result:
        streams, threshold = {"step": "gamma"}, thmm.Threshold("exposure")
        model = {"track": "ID", "states": 3, "streams": streams, "threshold": threshold}
        return thmm.fit(table, **model, test=test, replicates=_REPLICATES, starts=starts, device=device)

    fit(table.head(500), 1)  # imports and compiles
    began = perf_counter()
    estimate = float(fit(table, int(starts)).thresholds["estimate"].iloc[0])
    print(json.dumps({"seconds": perf_counter() - began, "peak_bytes": peak_bytes(), "threshold": estimate}))


if __name__ == "__main__":
    main(*sys.argv[1:])
