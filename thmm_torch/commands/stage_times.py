"""The table in which `thmm check` sets a GPU against the CPU: each stage of a zone fit, its test and a forecast."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd
import torch

from thmm_torch import api
from thmm_torch.analysis.job import Analysis
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.zone import Zone
from thmm_torch.fitting.compute import Compute
from thmm_torch.forecast.plan import Plan
from thmm_torch.geometry.scene import CLOSEST
from thmm_torch.geometry.tensors import TorchBackend
from thmm_torch.scenarios.example_port import PORT
from thmm_torch.scenarios.scenario import TRACK

_STARTS = 100
_REPLICATES = 199
_STAGE_OF_PART = {"search": "search", "test": "test", "place": "test", None: "estimates and limits"}
_PLANS = {"slow": Plan(max_knots=10), "lane": Plan(shift_km=(0, -5))}


def stage_table(devices: Sequence[str]) -> list[str]:
    """Write the lines of a table of seconds, with a column for each device."""
    table = PORT.simulate(1)
    columns = [_seconds_by_stage(table, device) for device in devices]
    lines = [f"Seconds for a zone on {len(table):,} rows, with {_REPLICATES} re-timings, once compiled."]
    lines.append(f"{'':<30}" + "".join(f"{device:>10}" for device in devices))
    return lines + [f"{stage:<30}" + "".join(f"{own[stage]:>10.2f}" for own in columns) for stage in columns[0]]


def _seconds_by_stage(table: pd.DataFrame, device: str) -> dict[str, float]:
    compute = Compute(device)
    seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def timing(stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        if compute.search_device.type == "cuda":
            torch.cuda.synchronize(compute.search_device)
        seconds[stage] += time.perf_counter() - began

    # This fit compiles the kernels. The same work is then done again, a stage at a time.
    result = api.fit(
        table,
        track=TRACK,
        streams={"step": "gamma", "dive": "gamma"},
        states=2,
        threshold=Zone(radius="~ log(sog)"),
        starts=_STARTS,
        replicates=_REPLICATES,
        device=device,
        progress=False,
    )
    with timing("reading, and the passages"):
        setup = Setup.read(table, result.settings, compute)
    analysis = Analysis(setup)
    while not analysis.done:
        with timing(_STAGE_OF_PART[analysis.part]):
            analysis.step()
    with timing("two plans"):
        result.compare(_PLANS, animals="moving")
    assert setup.problem.surroundings is not None
    scene = setup.problem.surroundings.scene
    with timing("closest approaches alone"):
        scene.measure_each([CLOSEST], scene.retimings(_REPLICATES, seed=1), TorchBackend(setup.problem.data.device))
    return seconds
