"""Small simulated studies with known answers, and shortcuts for fitting them."""

from contextlib import nullcontext
from importlib.resources import files
from unittest.mock import patch

import yaml

import thmm_torch as thmm
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.threshold import RESPONSE_OPTIONS
from thmm_torch.fitting.compute import Compute
from thmm_torch.inference import advice
from thmm_torch.model.spec import ModelSpec

STREAMS = {"step": "gamma", "angle": "vonmises"}
NEAR = thmm.Threshold("distance_km", disturbed="below")
# Warnings that any module gets from a plain Trainer.
LIGHTNINGS_TIPS = ("ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning", "ignore:.*LeafSpec.*")


def ships(**changes):
    """Two states that switch far more often within 6 km of a ship."""
    options = {
        "streams": {
            "step": {"family": "gamma", "parameters": {"mean": [0.5, 3.0], "shape": [2.0, 6.0]}},
            "angle": {"family": "vonmises", "parameters": {"kappa": [0.5, 5.0]}},
        },
        "baseline": [[0.92, 0.08], [0.08, 0.92]],
        "disturbed": [[0.5, 0.5], [0.4, 0.6]],
        "thresholds": {"all": 6.0},
        "rows": 1500,
        "tracks": 15,
        "covariate": "ships",
    }
    return thmm.Scenario(**options | changes)


def paper_scenario(name, **changes):
    conf = files("thmm_torch.conf")
    thresholds = yaml.safe_load((conf / f"scenario/{name}.yaml").read_text())["thresholds"]
    return thmm.Scenario(**yaml.safe_load((conf / "paper_scenario.yaml").read_text()) | changes, thresholds=thresholds)


def herd(**changes):
    """Hourly tracks whose distance wanders, and in which state 1 is left far more often within 5 km."""
    options = yaml.safe_load((files("thmm_torch.conf") / "herd_scenario.yaml").read_text())
    options |= {"rows": 1600, "tracks": 8, "thresholds": {"all": 5.0}, "exposure_memory": 0.9}
    options["streams"] = {"step": {"family": "gamma", "parameters": {"mean": [0.3, 3.0], "shape": [4.0, 4.0]}}}
    return thmm.Scenario(**options | {"disturbed": [[0.4, 0.6], [0.12, 0.88]]} | changes)


def fit_herd(frame, **options):
    kind = {name: options.pop(name) for name in RESPONSE_OPTIONS if name in options}
    threshold = thmm.Threshold("distance_km", "below", options.pop("by", None), **kind)
    return quick_fit(frame, **{"streams": {"step": "gamma"}, "threshold": threshold, "starts": 6} | options)


def quick_fit(data, advised=False, **options):
    """Trying the other kinds of response is a quarter of a small fit's time, so it is done only if `advised`."""
    defaults = {"track": "ID", "streams": STREAMS, "states": 2, "starts": 8, "test": "none", "progress": False}
    with nullcontext() if advised else patch.object(advice, "better_shape", return_value=None):
        return thmm.fit(data, **defaults | {"device": "cpu"} | options)


def set_up(data, streams=STREAMS, states=2, track="ID", kernel="auto", **model):
    settings = Settings(ModelSpec(streams, states, **model), track=track)
    return Setup.read(data, settings, Compute("cpu", kernel))
