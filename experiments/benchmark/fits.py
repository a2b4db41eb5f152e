"""Calls of `thmm.fit`, each in a new process."""

import json
import pickle
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

import thmm_torch as thmm
from experiments.benchmark.measuring import print_table
from experiments.benchmark.processes import ROOT, checked_out, run
from experiments.benchmark.traffic import write_inputs
from experiments.scenarios import built_in_scenario
from thmm_torch.geometry import CarriedSources, Sources

_ROUNDS = 7
_ZONE_ROUNDS = 3
_ROWS_AN_ANIMAL = 2500
_HERD = {"track": "ID", "states": 2, "streams": {"step": "gamma", "angle": "vonmises"}}
_NEAR = {"column": "distance_km", "disturbed": "below"}
_CLOSEST = {"column": "closest_km", "disturbed": "below"}
_ZONE = {"radius": "~ log(speed_knots) + log(length)"}
_PLANS = {"slow": {"max_knots": 10}, "lane": {"shift_km": (0, -5)}, "more": {"traffic": 1.3}}
_HOST = "Would stay on the host"


@dataclass(frozen=True)
class Job:
    table: pd.DataFrame | dict[str, Any]  # or the options of `prepare`, which is then timed too
    options: dict[str, Any]  # of `thmm.fit`, with the threshold's or the zone's as a dict
    plans: dict[str, dict[str, Any]] = field(default_factory=dict)

    def but(self, **options: Any) -> "Job":
        return replace(self, options=self.options | options)

    def run(self, source: Path = ROOT, splits_the_time: bool = False) -> dict[str, float]:
        """Run it with the package in `source`. See `one_fit.py` for what comes back."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "job").write_bytes(pickle.dumps(vars(self) | {"splits": splits_the_time}))
            command = [sys.executable, str(Path(__file__).with_name("one_fit.py")), "job"]
            return json.loads(run(command, Path(folder), PYTHONPATH=str(source)).splitlines()[-1])

    def host_share(self, stage: str = "fit") -> str:
        return f"{self.but(device='cpu').run(splits_the_time=True)[f'{stage}_host_share']:.0%}"


def herd(rows: int, scenario: str = "step", tracks: int | None = None) -> Job:
    """Animals with hourly fixes that respond within 3 km. "lane" and "turbines" bring their sources."""
    design = built_in_scenario(scenario, thresholds={"all": 3.0})
    tracks = tracks or rows // _ROWS_AN_ANIMAL
    size = {"fieldwork": vars(design.fieldwork) | {"days": rows / tracks / 24}} if design.fieldwork else {"rows": rows}
    table = built_in_scenario(scenario, thresholds={"all": 3.0}, tracks=tracks, **size).simulate(1)
    return Job(table, _HERD | {"threshold": _NEAR})


def narwhal(path: Path) -> Job:
    streams = {"step": "gamma", "angle": "vonmises", "max_dep": "gamma"}
    threshold = _NEAR | {"by": "noland", "baseline_beyond": 77.396}
    model = {"track": "ID", "streams": streams, "transitions": "~ dtoshore", "threshold": threshold}
    return Job(pd.read_csv(path), model)


def tutorial() -> Job:
    with tempfile.TemporaryDirectory() as folder:
        thmm.write_example(folder, between_fixes=True)
        files = {"sensor": "dives.csv", "sources": "ais.csv", "land": "coast.geojson"}
        paths = {option: Path(folder, name) for option, name in files.items()}
        summaries = {"max_dep": "max(depth)"}
        table = thmm.prepare(Path(folder, "fixes.csv"), interval="30min", summaries=summaries, quiet=True, **paths)
    # As one unnamed input, which an earlier release can open.
    table.attrs["sources"] = CarriedSources(replace(table.attrs["sources"].sources, inputs={}))
    threshold = _CLOSEST | {"by": "closest_noland"}
    return Job(table, _HERD | {"streams": {"step": "gamma", "max_dep": "gamma"}, "threshold": threshold})


def port(rows: int, reports: int) -> Job:
    """Whales among a mixed fleet for two weeks, with as many reports as are asked for."""
    table = built_in_scenario("port", piling=None, tracks=round(rows / (14 * 48))).simulate(1)
    sources = table.attrs["sources"].sources
    own = sources.reports
    ends = np.flatnonzero(~own.linked)
    voyages = []
    for first, last in zip(np.append(0, ends[:-1] + 1), ends, strict=True):
        share = np.linspace(0, 1, round((last + 1 - first) * reports / len(own)))
        times = own.time[first] + (share * (own.time[last] - own.time[first])).astype(np.int64)
        voyages.append((times, own.points[first] + share[:, None] * (own.points[last] - own.points[first])))
    attributes = {"length": sources.label("length", ends)}
    denser = Sources.on_plane(voyages=voyages, coverage=sources.periods, name="ships", attributes=attributes)
    table.attrs["sources"] = CarriedSources(denser)
    return Job(table, _HERD | {"streams": _HERD["streams"] | {"dive": "gamma"}, "threshold": _CLOSEST})


def _common(options: Namespace) -> dict[str, Any]:
    return {"device": str(options.device)} | ({"starts": 4, "replicates": 19} if options.quick else {})


def time_fits(options: Namespace) -> None:
    """This code and an earlier commit's take turns."""
    size = 5000 if options.quick else 100_000
    jobs = {f"A herd, {size:,} rows": herd(size), "The tutorial's re-timed ferry": tutorial()}
    jobs |= {"The narwhal": narwhal(options.narwhal)} if options.narwhal else {}

    def rows(earlier: Path) -> Iterator[list[str]]:
        for name, job in ((name, job.but(**_common(options))) for name, job in jobs.items()):
            turns = [(job.run(), job.run(earlier)) for _ in range(min(options.rounds, _ROUNDS))]
            now, before = (median(fit["fit"] for fit in fits) for fits in zip(*turns, strict=True))
            yield [name, f"{now:.1f}", f"{before:.1f}", f"{now / before:.2f}", job.host_share()]

    header = ["Data", "CPU seconds", f"At {options.against}", "Ratio", _HOST]
    with checked_out(options.against) as earlier:
        print_table("`thmm.fit` with its defaults", header, rows(earlier))


def time_zones(options: Namespace) -> None:
    """A zone with two terms takes turns with a step in the closest approach. Three plans follow the zone's fit."""
    rows, reports = (2000, 10_000) if options.quick else (10_000, 50_000)
    step = port(rows, reports).but(**_common(options))
    zone = replace(step.but(threshold=_ZONE), plans=_PLANS)
    turns = [(step.run(), zone.run()) for _ in range(min(options.rounds, _ZONE_ROUNDS))]
    seconds = [median(turn[job][stage] for turn in turns) for job, stage in ((0, "fit"), (1, "fit"), (1, "compare"))]
    split = zone.but(device="cpu").run(splits_the_time=True)
    shares = ["", *(f"{split[f'{stage}_host_share']:.0%}" for stage in ("fit", "compare"))]
    names = "A fit of `closest_km`", "A zone with two terms", "Three plans"
    lines = [[name, f"{x:.1f}", f"{x / seconds[0]:.1f}", s] for name, x, s in zip(names, seconds, shares, strict=True)]
    print_table(f"A port, {rows:,} rows and {reports:,} reports", ["Work", "CPU seconds", "Ratio", _HOST], lines)


def time_traffic(options: Namespace) -> None:
    """From raw files to a re-timed fit, once with this code and once with an earlier commit's."""
    fixes, reports = (5000, 100_000) if options.quick else (100_000, 10_000_000)

    def row(name: str, found: dict[str, float]) -> list[str]:
        stages = (f"{found[s]:.0f} s, {found[f'{s}_peak_bytes'] / 1e9:.2f} GB" for s in ("prepare", "fit"))
        return [name, *stages, f"{found['threshold']:.3f}"]

    def rows(folder: Path, earlier: Path) -> Iterator[list[str]]:
        write_inputs(folder, fixes, reports)
        files = {"data": "fixes.csv", "sources": "ais.csv", "land": "land.geojson"}
        raw = {"interval": "30min"} | {option: folder / name for option, name in files.items()}
        job = Job(raw, _HERD | {"streams": {"speed": "gamma"}, "threshold": _CLOSEST}).but(**_common(options))
        yield row("`closest_km`", job.run())
        yield row(f"The same at {options.against}", job.run(earlier))
        # More draws would take only time.
        yield row("A zone with two terms, and 19 draws", job.but(threshold=_ZONE, replicates=19).run())

    title = f"{fixes:,} fixes against {reports:,} reports and 200 islands: CPU seconds, and peak memory so far"
    with tempfile.TemporaryDirectory() as folder, checked_out(options.against) as earlier:
        print_table(title, ["Fit", "`prepare`", "`thmm.fit`", "Threshold"], rows(Path(folder), earlier))
