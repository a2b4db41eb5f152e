"""Whales simulated by the minute among ships, and fitted from rarer fixes."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import xlogy

import thmm_torch as thmm
from experiments.calibration import trials
from experiments.calibration.trials import Cell, Outcome
from experiments.scenarios import built_in_scenario
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.inference.intervals import Intervals, upper_limit_divisor
from thmm_torch.inference.pipeline import Pipeline
from thmm_torch.model.components.gate import CHANGE_POINT_DROP, LEAST_SHARE_REACHED

MINUTES = (10, 30, 60)
_STARTS = 2
# Of a response with no ship near, and how much a direct hit adds to it.
_CHANCES = ((0.02, 0.3), (0.07, 0.6), (0.15, 0.7))
_PASSES_WITHIN = (30, 100, 300, 1000)
_scenario = cache(built_in_scenario)


def whales(minutes: int, **changes: Any) -> thmm.Scenario:
    scenario = _scenario("passing_ships")
    return replace(scenario, fieldwork=replace(scenario.fieldwork, fix_minutes=minutes), **changes)


def estimated(column: str, minutes: int, seed: int, _: Path) -> Outcome:
    """There is no test, so that every data set has an interval."""
    scenario = whales(minutes, covariate=column)
    settings = Settings(scenario.spec, SearchSettings(starts=_STARTS), DetectionSettings("none"), track="ID")
    problem = Setup.read(scenario.simulate(seed), settings, Compute("cpu")).problem
    pipeline = Pipeline(problem, [seed], settings.search, settings.detection)
    search = pipeline.search()
    decision = pipeline.decide(search)
    intervals = Intervals(problem, decision.final, decision.step, search.plain_fits)
    estimate, (lower, upper, _) = intervals.threshold(0, intervals.threshold_profile(0))
    truth = scenario.truth["all"]
    return {
        "held": bool(lower <= truth <= upper),
        "held by the profile alone": bool(lower <= truth <= upper * upper_limit_divisor(problem)),
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "likelihood ratio": 2 * float(decision.final.log_likelihood - search.plain_fits.log_likelihood),
    }


def no_response(minutes: int, seed: int, _: Path) -> Outcome:
    scenario = whales(minutes, thresholds={"all": None})
    return trials.tested(scenario.simulate(seed), trials.options_of(scenario), seed)


def grazing(seed: int, _: Path) -> Outcome:
    """Each pass draws a response or none, with a chance that rises with its time within a threshold of 1."""
    rng = np.random.default_rng(seed)
    (baseline, rise), within = rng.choice(_CHANCES), rng.choice(_PASSES_WITHIN)
    closest = np.sort(rng.uniform(0, 4, 4 * within))
    responses = np.cumsum(rng.random(len(closest)) < baseline + rise * np.sqrt((1 - closest**2).clip(min=0)))
    passes = np.arange(1, len(closest))
    profile = _binomial(responses[:-1], passes) + _binomial(responses[-1] - responses[:-1], len(closest) - passes)
    accepted = np.flatnonzero(profile >= profile.max() - CHANGE_POINT_DROP)
    lower, upper = closest[accepted[0]], closest[accepted[-1] + 1]
    return {
        "held": bool(lower <= 1 <= upper / LEAST_SHARE_REACHED),
        "held by the profile alone": bool(lower <= 1 <= upper),
        "estimate": closest[profile.argmax()],
    }


def _binomial(responses: np.ndarray, passes: np.ndarray) -> np.ndarray:
    """Return the highest log-likelihood of one chance for all these passes."""
    return xlogy(responses, responses / passes) + xlogy(passes - responses, 1 - responses / passes)


CELLS = {
    **{f"ships/closest_{m}": Cell(300, partial(estimated, "closest_km", m)) for m in MINUTES},
    **{f"ships/at_the_fix_{m}": Cell(100, partial(estimated, "distance_km", m)) for m in MINUTES},
    **{f"ships/no_response_{m}": Cell(100, partial(no_response, m)) for m in MINUTES},
    "ships/grazing": Cell(1000, grazing),
}
