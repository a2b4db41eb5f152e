"""The cells: each is a number of data sets, and a function from a seed to one data set's outcome."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.integrate import quad
from scipy.special import expit, ndtr

import thmm_torch as thmm
from experiments.calibration import (
    additive,
    cost,
    edited_tables,
    false_sources,
    passing_ships,
    plans,
    position_error,
    pursuits,
    rare_events,
    short_studies,
    trials,
    zones,
)
from experiments.calibration.real_tracks import NARWHAL, real_tracks
from experiments.calibration.trials import Cell, Outcome, options_of
from experiments.scenarios import built_in_scenario
from thmm_torch.inference.bootstrap import Bootstrap

MISFITS = ("personality", "bouts", "drift", "daily", "weather")
PLACEBOS = (
    *("narwhal", "reindeer", "fishers", "pilot_whales", "elk"),
    *("fishers_daily", "reindeer_daily", "reindeer_shared"),
)
KINDS = {
    "gradual": {"shape": "gradual"},
    "by_animal": {"by_animal": True},
    "lingers": {"lingers": True},
    "affects": {"affects": ["transitions", "step"]},
}
AT_3_KM = {"thresholds": {"all": 3.0}}
_OUTER_KM = 20.0
BOTH = ("auto", "model")
_scenario = cache(built_in_scenario)


def scenario(name: str, seed: int, **changes: Any) -> thmm.Scenario:
    """Each data set has exposures of its own."""
    return replace(_scenario(name), design_seed=seed, **changes)


def placebo(name: str, nulls: tuple[str, ...], seed: int, folder: Path, **response: Any) -> Outcome:
    table, options, with_placebo = real_tracks(name, folder)
    options = options | {"threshold": replace(options["threshold"], **response)}
    return trials.tested(
        with_placebo(table, np.random.default_rng(seed)), options, seed, nulls, behaviour=f"all {name}"
    )


def made_up(
    name: str,
    nulls: tuple[str, ...],
    seed: int,
    _: Path,
    test: str = "lr",
    replicates: int = trials.REPLICATES,
    **changes: Any,
) -> Outcome:
    own = scenario(name, seed, **changes)
    return trials.tested(own.simulate(seed), options_of(own), seed, nulls, test, replicates)


def short_tracks(seed: int, _: Path) -> Outcome:
    """Ninety tracks of 40 rows that differ, with no animal or time named."""
    own = scenario("personality", seed, tracks=90)
    return trials.tested(own.simulate(seed).drop(columns=["animal", "time"]), options_of(own), seed)


@cache
def _narwhal_with_a_threshold(folder: Path, km: float) -> thmm.Result:
    """The narwhal's own fit with the threshold kept near `km`, from which data sets are then simulated."""
    table = real_tracks("narwhal", folder).table
    threshold = replace(NARWHAL["threshold"], baseline_beyond=km, min_rows=int(0.9 * (table["distance_km"] < km).sum()))
    return trials.fitted(table, NARWHAL | {"threshold": threshold}, 1)


def narwhal_design(km: float, seed: int, folder: Path) -> Outcome:
    return trials.tested(_narwhal_with_a_threshold(folder, km).simulate(seed), NARWHAL, seed, BOTH)


def coverage(name: str, seed: int, _: Path, **changes: Any) -> Outcome:
    """Untested, so that every data set has an interval."""
    own = scenario(name, seed, **changes)
    return trials.covered(trials.fitted(own.simulate(seed), options_of(own), seed), own)


def bootstrap_coverage(seed: int, _: Path) -> Outcome:
    """The paper's scenario 1.a, in 60 tracks. Its replicates are not tested, which would cost several times as much."""
    own = _scenario("1a", rows=3000, tracks=60)
    result = trials.fitted(own.simulate(seed), options_of(own), seed)
    with patch.object(Bootstrap, "_test", lambda _, __, plain_fits: np.ones((len(plain_fits), 1), dtype=bool)):
        lower, upper = result.bootstrap(99, progress=False).iloc[0][["lower", "upper"]]
    width = np.ptp(result.thresholds.iloc[0][["lower", "upper"]])
    return {"held": bool(lower <= own.truth["all"] <= upper), "times as wide": (upper - lower) / width}


def curve(name: str, seed: int, _: Path) -> Outcome:
    """Also the chance of a response at a near and a far range, and the effective range."""
    own = scenario(name, seed)
    result = trials.fitted(own.simulate(seed), options_of(own), seed)

    def chance(km: float) -> float:
        nearer = np.log(own.truth["all"] / km)
        return expit(nearer * own.response["slope"]) if name == "gradual" else ndtr(nearer / own.response["animal_sd"])

    effective = np.sqrt(2 * quad(lambda km: chance(km) * km, 0, _OUTER_KM)[0])
    quantities = {f"chance at {km} km": (result.dose_response(km), chance(km)) for km in (1.5, 6)}
    quantities["effective range"] = result.effective_range(_OUTER_KM), effective
    outcome = trials.covered(result, own)
    for label, (table, truth) in quantities.items():
        lower, upper = table.iloc[0][["lower", "upper"]]
        outcome |= {f"{label} held": bool(lower <= truth <= upper), f"{label} lower": lower, f"{label} upper": upper}
        outcome[f"{label} truth"] = truth
    return outcome


def faster(seed: int, _: Path) -> Outcome:
    own = scenario("faster", seed)
    result = trials.fitted(own.simulate(seed), options_of(own), seed, test="lr", replicates=trials.REPLICATES)
    ratios = result.response.set_index("parameter").loc[["step.mean.1", "step.mean.2"]]
    held = {f"{name} held": bool(row["lower"] <= 1.3 <= row["upper"]) for name, row in ratios.iterrows()}
    return {"detected": bool(result.thresholds["detected"].item())} | trials.covered(result, own) | held


def advice(name: str, seed: int, _: Path) -> Outcome:
    """The paper's model, fitted to another kind of response."""
    own = scenario(name, seed)
    step = options_of(own, shape="step", by_animal=False, lingers=False, affects=["transitions"])
    result = trials.fitted(own.simulate(seed), step, seed)
    return trials.advised(result) | {"threshold held": trials.covered(result, own)["threshold held"]}


CELLS = {
    **false_sources.CELLS,
    **edited_tables.CELLS,
    **short_studies.CELLS,
    **pursuits.CELLS,
    **rare_events.CELLS,
    **passing_ships.CELLS,
    **plans.CELLS,
    **cost.CELLS,
    **zones.CELLS,
    **{name: Cell(*cell) for name, cell in position_error.CELLS.items()},
    **{f"placebo/{name}": Cell(300, partial(placebo, name, ("auto",))) for name in PLACEBOS},
    **{f"misfit/{name}": Cell(100, partial(made_up, name, ("auto",))) for name in MISFITS},
    **{f"trusting/{name}": Cell(40, partial(made_up, name, ("model",))) for name in (*MISFITS, "memory")},
    **{f"trusting/{name}": Cell(40, partial(placebo, name, ("model",))) for name in PLACEBOS},
    "misfit/short_tracks": Cell(100, short_tracks),
    "groups/personality": Cell(
        100,
        partial(
            made_up,
            "personality",
            ("auto",),
            thresholds={"responds": 3.0, "other": None},
            disturbed=[[0.5, 0.5], [0.119203, 0.880797]],
        ),
    ),
    "power/clean": Cell(100, partial(made_up, "clean", BOTH, **AT_3_KM)),
    "power/score": Cell(100, partial(made_up, "clean", BOTH, test="score", replicates=199, **AT_3_KM)),
    "misfit/score": Cell(100, partial(made_up, "personality", ("auto",), test="score", replicates=39)),
    "power/narwhal_7_km": Cell(50, partial(narwhal_design, 7)),
    **{
        f"power/1a_{rows}": Cell(50, partial(made_up, "1a", ("auto",), replicates=39, rows=rows))
        for rows in (1000, 3000)
    },
    **{f"coverage/{name}": Cell(100, partial(coverage, name, **AT_3_KM)) for name in ("clean", "personality", "drift")},
    **{f"kind/{name}": Cell(100, partial(curve, name)) for name in ("gradual", "spread")},
    "bootstrap/1a": Cell(100, bootstrap_coverage),
    "kind/linger": Cell(100, partial(coverage, "linger")),
    "smooth/sd_0.7": Cell(50, partial(additive.recovery, 0.7)),
    "smooth/sd_0": Cell(30, partial(additive.recovery, 0.0)),
    "season/ignored": Cell(30, partial(additive.season, "~ 1")),
    "season/smoothed": Cell(100, partial(additive.season, "~ s(day_of_year(time))")),
    "kind/faster": Cell(100, faster),
    **{f"advice/{name}": Cell(40, partial(advice, name)) for name in ("step", "gradual", "spread", "linger", "faster")},
    # A gradual or by-animal response has the step's own test, so the placebos above are theirs too.
    **{
        f"placebo_{kind}/narwhal": Cell(60, partial(placebo, "narwhal", ("auto",), **KINDS[kind]))
        for kind in ("lingers", "affects")
    },
}
