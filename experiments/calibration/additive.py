"""Made-up animals whose transitions follow a curve or the season, and differ between animals."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit

from experiments.calibration import trials
from experiments.calibration.real_tracks import NEAR
from experiments.calibration.trials import Outcome
from thmm_torch.scenarios.animals import draw_states
from thmm_torch.scenarios.designs import autoregressive

MODEL = {"track": "animal", "states": 2, "streams": {"step": "gamma", "angle": "vonmises"}}
_GRID = np.linspace(0.25, 9.75, 20)


def behaviour(animal: np.ndarray, logits: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The herd's streams, for logits [rows, 2] of leaving each state."""
    odds = np.ones((len(animal), 2, 2))
    odds[:, [0, 1], [1, 0]] = np.exp(logits)
    state = draw_states(odds, np.arange(len(animal)) - np.searchsorted(animal, animal), False, rng)
    step, angle = rng.gamma(3, np.array([0.1, 0.5])[state]), rng.vonmises(0, np.array([0.5, 2.5])[state])
    return pd.DataFrame({"animal": animal, "step": step, "angle": angle})


def true_curves(x: np.ndarray) -> np.ndarray:
    return np.column_stack([-2 + np.sin(x * 0.8), -2.3 + 0.05 * (x - 5) ** 2])


def with_curves(seed: int, sd: float, animals: int = 30, rows: int = 200) -> pd.DataFrame:
    rng, animal = np.random.default_rng(seed), np.arange(animals).repeat(rows)
    x = rng.uniform(0, 10, len(animal))
    return behaviour(animal, true_curves(x) + rng.normal(0, sd, (animals, 2))[animal], rng).assign(x=x)


def recovery(sd: float, seed: int, _: Path) -> Outcome:
    result = trials.fitted(
        with_curves(seed, sd), MODEL | {"transitions": '~ s(x) + s(animal, bs="re")'}, seed, starts=4
    )
    moves = result.transitions({"x": _GRID}).query("from_state != to_state")
    truth, sds = true_curves(_GRID).ravel(), result.smooths.query("term == 's(animal)'")["sd"]
    return {
        "share of the curve in its band": float(
            ((logit(moves["lower"]) <= truth) & (truth <= logit(moves["upper"]))).mean()
        ),
        "error of the curve": float(np.sqrt(((logit(moves["estimate"]) - truth) ** 2).mean())),
        "sd": float(sds.mean()),
        "share of sds that are 0": float((sds == 0).mean()),
        "warned": bool(any("converge" in warning or "boundary" in warning for warning in result.warnings)),
    }


def season(transitions: str, seed: int, _: Path) -> Outcome:
    """Eight animals, each followed daily for a year of its own. In summer they are restless, and nearer the road."""
    rng, animal, day = np.random.default_rng(seed), np.arange(8).repeat(365), np.tile(np.arange(365), 8)
    summer = -np.cos(2 * np.pi * day / 365)
    table = behaviour(animal, -2 + np.outer(summer, [0.8, -0.8]), rng)
    table["time"] = pd.to_datetime((2001 + animal).astype(str)) + pd.to_timedelta(day, "D")
    table["distance_km"] = np.exp(2 - 0.8 * summer + 0.7 * autoregressive(rng, 0.9, 8, 365).ravel())
    return trials.tested(table, MODEL | {"transitions": transitions, "threshold": NEAR}, seed)
