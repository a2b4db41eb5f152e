"""Threshold hidden Markov models: how close can a disturbance come before behaviour changes?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from thmm_torch.errors import InputError

if TYPE_CHECKING:
    from thmm_torch.api import compare_states, fit, load
    from thmm_torch.data.threshold import Threshold
    from thmm_torch.data.zone import Zone
    from thmm_torch.forecast.plan import Plan
    from thmm_torch.inference.nulls.base import ExposureNull, Null
    from thmm_torch.kernels.forward import forward
    from thmm_torch.model.batch import Batch
    from thmm_torch.model.components.gate import CurvedGate, CurveShape
    from thmm_torch.model.families import (
        Bernoulli,
        Beta,
        Categorical,
        Exponential,
        Family,
        Gamma,
        LogNormal,
        NegativeBinomial,
        Normal,
        Poisson,
        VonMises,
        Weibull,
        WrappedCauchy,
    )
    from thmm_torch.model.thmm import THMM
    from thmm_torch.preparation import Source, prepare
    from thmm_torch.report import plots
    from thmm_torch.result import Result
    from thmm_torch.scenarios.example import write_example
    from thmm_torch.scenarios.scenario import Scenario
    from thmm_torch.training.task import Task

__version__ = "0.4.0"
__all__ = ["THMM", "Bernoulli", "Beta", "Categorical", "Exponential", "Family", "Gamma", "InputError", "LogNormal"]
__all__ += ["NegativeBinomial", "Normal", "Poisson", "Result", "Scenario", "Threshold", "VonMises", "Weibull"]
__all__ += ["WrappedCauchy", "compare_states", "fit", "load", "plots", "prepare", "write_example"]
__all__ += ["Batch", "CurveShape", "CurvedGate", "ExposureNull", "Null", "Plan", "Source", "Task", "Zone", "forward"]

# Names are imported on first use, so that `thmm --help` does not wait for torch. The rest are emission families.
_MODULES = {"THMM": "model.thmm", "Result": "result", "Scenario": "scenarios.scenario", "Threshold": "data.threshold"}
_MODULES |= dict.fromkeys(("compare_states", "fit", "load"), "api")
_MODULES |= {"prepare": "preparation", "Source": "preparation", "write_example": "scenarios.example"}
_MODULES |= {"Batch": "model.batch", "forward": "kernels.forward", "Zone": "data.zone", "Task": "training.task"}
_MODULES |= {"Plan": "forecast.plan"}
_MODULES |= dict.fromkeys(("CurvedGate", "CurveShape"), "model.components.gate")
_MODULES |= dict.fromkeys(("ExposureNull", "Null"), "inference.nulls.base")


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "plots":
        return import_module("thmm_torch.report.plots")
    return getattr(import_module(f"thmm_torch.{_MODULES.get(name, 'model.families')}"), name)


def __dir__() -> list[str]:
    return __all__
