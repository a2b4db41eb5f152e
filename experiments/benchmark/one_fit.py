"""One job in a process of its own. Prints the CPU seconds of its stages, and its peak memory, as JSON.

python one_fit.py JOB.pickle

A job without zones or plans uses only what release 0.3 has, so that it can time that too. `fits.py` writes the job.
"""

import json
import pickle
import re
import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd

import thmm_torch as thmm

_WARM_UP_ROWS = 3000


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, `ru_maxrss` would start from the parent's peak
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def forget_the_peak() -> None:
    """Start the peak memory afresh, where the system lets us."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def with_a_response(table: pd.DataFrame) -> pd.DataFrame:
    """Add a stream that responds within the nearest 5% of rows, so that the test makes every draw."""
    rng = np.random.default_rng(0)
    is_near = table["closest_km"] < table["closest_km"].quantile(0.05)
    state = (rng.random(len(table)) < np.where(is_near, 0.5, 0.1)).cumsum() % 2
    return table.assign(speed=rng.gamma(4, np.where(state, 1, 0.1)))


def main(path: str) -> None:
    job = pickle.loads(Path(path).read_bytes())
    found: dict[str, float] = {}

    def stage(name: str, work: Callable[[], Any]) -> Any:
        if job["splits"] and name != "prepare":
            from host_share import DeviceWork  # it imports torch, which `prepare` must do without

            with DeviceWork() as watch:
                result = work()
            found[f"{name}_host_share"] = watch.host_share()
            return result
        began = process_time()
        result = work()
        found[name] = process_time() - began
        found[f"{name}_peak_bytes"] = peak_bytes()
        return result

    table = job["table"]
    if isinstance(table, dict):
        table = with_a_response(stage("prepare", lambda: thmm.prepare(**job["table"], quiet=True)))
    asked = job["options"]["threshold"]
    threshold = thmm.Threshold(**asked) if "column" in asked else thmm.Zone(**asked)
    options = job["options"] | {"threshold": threshold, "progress": False}
    small = table.head(_WARM_UP_ROWS)
    if "column" in asked:  # the sources' index is the timed fit's to build
        small.attrs.clear()
    thmm.fit(small, **options | {"starts": 1, "test": "none", "null": "auto"})  # imports, and compiles
    if "column" not in asked:  # a zone on few rows keeps every report, and so needs more memory than on many
        forget_the_peak()
    result = stage("fit", lambda: thmm.fit(table, **options))
    found["threshold"] = float(result.thresholds["estimate"].iloc[-1])
    if job["plans"]:
        stage("compare", lambda: result.compare({name: thmm.Plan(**plan) for name, plan in job["plans"].items()}))
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
