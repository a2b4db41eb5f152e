"""Forecasts of plans: against reruns of the port, and the simulated animals against real ones."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import thmm_torch as thmm
from experiments.calibration import false_sources, trials
from experiments.calibration.trials import Cell, Outcome
from experiments.scenarios import built_in_scenario
from thmm_torch.forecast.forecaster import Forecaster
from thmm_torch.scenarios.port import Port

# Each plan, and the same in the words of `Port.rerun`.
PLANS = {
    "lane": (thmm.Plan(shift_km=(0, -5), where="kind = cargo"), {"shift_km": (0, -5), "only": "cargo"}),
    "slow": (thmm.Plan(max_knots=10), {"max_knots": 10}),
    "more": (thmm.Plan(traffic=1.3), {"traffic": 1.3, "only": "ships"}),
}
_STREAMS = {"step": "gamma", "angle": "vonmises", "dive": "gamma"}
_STARTS = 2
_scenario = cache(built_in_scenario)


def _fitted(port: Port, radius: str, seed: int) -> thmm.Result:
    options = {"track": "ID", "states": 2, "streams": _STREAMS, "threshold": thmm.Zone("ships", radius=radius)}
    return trials.fitted(port.simulate(seed), options, seed, starts=_STARTS)


def forecast(port: Port, radius: str, names: tuple[str, ...], seed: int, _: Path) -> Outcome:
    """Set each plan's forecast gain in foraging, which is state 1, against the truth."""
    forecaster = Forecaster.of(_fitted(port, radius, seed).view)
    plans = {name: PLANS[name][0] for name in names}
    tables = {animals: forecaster.compare(plans, animals) for animals in ("moving", "held")}
    outcome: Outcome = {"passes": not forecaster.why_held, "flees": forecaster.animals.flight.is_clear}
    today = port.rerun(seed)
    for name in names:
        truth = outcome[f"{name} truth"] = port.rerun(seed, **PLANS[name][1]) - today
        for animals, table in tables.items():
            change, lower, upper = table.set_index(["plan", "state"]).loc[(name, 1), ["change", "lower", "upper"]]
            outcome |= {f"{name} {animals}": change, f"{name} {animals} error": abs(change - truth)}
            outcome[f"{name} {animals} width"] = upper - lower
            outcome[f"{name} {animals} covers"] = bool(lower <= truth <= upper)
        outcome[f"{name} apart"] = abs(outcome[f"{name} moving"] - outcome[f"{name} held"])
        outcome[f"{name} harms"] = bool(outcome[f"{name} moving"] < 0)
    return outcome


def in_the_port(seed: int, folder: Path) -> Outcome:
    return forecast(replace(_scenario("port"), piling=None), "~ log(sog) + log(length)", tuple(PLANS), seed, folder)


def on_the_lane(names: tuple[str, ...], seed: int, folder: Path, **changes: Any) -> Outcome:
    """Whales that do not flee meet ships at 6 to 22 knots."""
    port = replace(_scenario("port_lane"), fleet={"cargo": {"a_day": 8, "knots": [6, 22]}}, **changes)
    return forecast(port, "~ log(sog)", names, seed, folder)


def like_life(name: str, seed: int, folder: Path) -> Outcome:
    """Check the simulated animals of real tracks, with a false lane and a response in the nearest 5% of rows."""
    table = false_sources.with_a_response(false_sources.exposed(name, "lane", seed, folder), 0.05, seed)
    result = trials.fitted(table, false_sources.OPTIONS, seed, starts=_STARTS)
    if not result.thresholds["detected"].any():
        return {}
    check = result.check_movement().set_index("measure")
    ratio = check["simulated"] / check["real"]
    outcome = {"exposure ratio": ratio["exposure"], "range ratio": ratio["range_km"], "drift": check["real"]["drift"]}
    outcome["exposure far off"] = bool(abs(np.log(ratio["exposure"] + 1e-9)) > np.log(4 / 3))
    return outcome | {
        "passes": bool(check["passes"].all()),
        "flees": Forecaster.of(result.view).animals.flight.is_clear,
    }


CELLS = {
    "plans/port": Cell(20, in_the_port),
    "plans/no_flight": Cell(2, partial(on_the_lane, ("lane", "slow", "more"))),
    "plans/radius_ignores_speed": Cell(2, partial(on_the_lane, ("slow",), speed_power=0)),
    **{f"plans/{name}": Cell(2, partial(like_life, name)) for name in ("reindeer", "fishers", "boobies")},
}
