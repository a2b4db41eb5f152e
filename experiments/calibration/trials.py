"""One data set's outcome. Each takes the steps of `thmm.fit` that its question needs, and no others."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import thmm_torch as thmm
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.job import run
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.fitting.search import Search
from thmm_torch.inference.detection import Detection, DetectionSettings
from thmm_torch.inference.monte_carlo import Sequential
from thmm_torch.inference.statistics import LikelihoodRatio
from thmm_torch.inference.zones.detection import tested_step
from thmm_torch.inference.zones.screening import Evidence
from thmm_torch.model.spec import ModelSpec

Outcome = dict[str, Any]
# With 19 a test at 5% is exact, and has a little less power than with the default 199.
REPLICATES = 19
_PLAIN_STARTS, STARTS = 4, 12
_plain_fits = {}


class Cell(NamedTuple):
    datasets: int
    trial: Callable[[int, Path], Outcome]  # of a seed, and the folder of real data


def options_of(scenario: thmm.Scenario, **response: Any) -> dict[str, Any]:
    spec = scenario.spec
    threshold = replace(spec.threshold, **response)
    return {"track": "ID", "streams": spec.streams, "states": spec.states, "threshold": threshold}


def tested(
    table: pd.DataFrame,
    options: dict[str, Any],
    seed: int,
    nulls: Sequence[str] = ("auto",),
    test: str = "lr",
    replicates: int = REPLICATES,
    behaviour: str | None = None,
) -> Outcome:
    """Find whether the test detects a threshold in each group, by each null. Like `behaviour` shares a plain fit."""
    model = {name: value for name, value in options.items() if name != "track"}
    settings = Settings(ModelSpec(**model), SearchSettings(starts=_PLAIN_STARTS), track=options["track"])
    problem = Setup.read(table, settings, Compute("cpu")).problem
    if behaviour not in _plain_fits or behaviour is None:
        _plain_fits[behaviour] = run(Search(problem.plain, settings.search, [1 if behaviour else seed])).plain_fits
    plain = _plain_fits[behaviour]
    outcome = {}
    for null in nulls:
        done = run(_quickest(problem, plain, seed, DetectionSettings(test, replicates=replicates, null=null)))
        names = [null] if problem.model.groups == 1 else [f"{null}: {group}" for group in problem.model.group_names]
        outcome |= dict(zip(names, done.group_p_values[0] <= 0.05, strict=True))
        if null == "auto":
            outcome |= {f"by {name}": done.nulls[0].name == name for name in ("source", "trial", "shift")}
            outcome["not testable"] = any(done.why_not_testable[0])
        if null == "model" and problem.model.groups == 1:
            fallback = replace(done.nulls[0], why_chosen="no other null would do")
            outcome["fallback"] = outcome[null] and not fallback.objections(plain)[0]
    return outcome


def _quickest(problem: Problem, plain_fit: Fits, seed: int, settings: DetectionSettings) -> Detection:
    """Set up the test. A bare ratio that one of 19 draws has reached cannot pass, so it stops there."""
    if problem.model.encoding.zones:
        problem = tested_step(problem, 0, Evidence.of(problem, plain_fit), settings)
    test = Detection(problem, plain_fit, [seed], settings)
    joint, *groups = test.comparisons
    if groups or settings.replicates != REPLICATES or type(joint.statistic) is not LikelihoodRatio:
        return test
    rule = Sequential(REPLICATES, enough=1, early_looks=(4,))
    return Detection(problem, plain_fit, [seed], settings, [joint._replace(rule=rule)])


def fitted(table: pd.DataFrame, options: dict[str, Any], seed: int, **more: Any) -> thmm.Result:
    return thmm.fit(
        table, **options, seed=seed, device="cpu", progress=False, **{"test": "none", "starts": STARTS} | more
    )


def covered(result: thmm.Result, scenario: thmm.Scenario) -> Outcome:
    """For the threshold and the response's other parameters: the estimate, whether its interval holds, and its ends."""
    rows = {"threshold": result.thresholds.iloc[0]} | dict(result.response.set_index("parameter").iterrows())
    outcome: Outcome = {"widened": result.view.findings.overdispersion > 1}
    for name, truth in ({"threshold": scenario.truth["all"]} | scenario.response).items():
        if name in rows:
            estimate, lower, upper = rows[name][["estimate", "lower", "upper"]]
            outcome[f"{name} held"] = bool(lower <= truth <= upper)
            outcome |= {name: estimate, f"{name} lower": lower, f"{name} upper": upper}
    return outcome


def advised(result: thmm.Result) -> Outcome:
    advice = " ".join(warning for warning in result.warnings if "Try the threshold with" in warning)
    named = {option: option in advice for option in ("gradual", "by_animal", "lingers", "affects")}
    return named | {"any advice": bool(np.any(list(named.values())))}
