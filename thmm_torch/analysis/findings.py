"""What a fit found, as plain values: all that is saved beside the data and the settings."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.intervals import is_a_curve
from thmm_torch.inference.uncertainty import Covariance
from thmm_torch.model.thmm import THMM


@dataclass(frozen=True)
class Estimate:
    """One fit."""

    theta: list[float]
    on: list[bool]  # by group
    log_likelihood: float

    @classmethod
    def of(cls, fit: Fits) -> "Estimate":
        return cls(fit.theta[0].tolist(), fit.on[0].tolist(), float(fit.log_likelihood[0]))

    def as_fits(self, problem: Problem) -> Fits:
        device = problem.data.device
        fit = problem.fits_at(torch.tensor([self.theta], dtype=torch.float64, device=device))
        on = torch.tensor([self.on], dtype=torch.bool, device=device)
        return fit.but(on=on, log_likelihood=torch.full_like(fit.log_likelihood, self.log_likelihood))

    def by_name(self, model: THMM) -> dict[str, Any]:
        on = dict(zip(model.group_names, self.on, strict=True))
        return {"parameters": model.layout.by_name(self.theta), "on": on, "log_likelihood": self.log_likelihood}

    @classmethod
    def from_names(cls, model: THMM, saved: dict[str, Any]) -> "Estimate":
        on = [bool(saved["on"][group]) for group in model.group_names]
        return cls([float(x) for x in model.layout.from_names(saved["parameters"])], on, float(saved["log_likelihood"]))


@dataclass(frozen=True, eq=False)
class Findings:
    final: Estimate  # with undetected groups off
    step: Estimate  # the same as one sharp threshold for all animals, where that is another model
    best: Estimate  # with every threshold that the search found
    null: Estimate  # the plain HMM
    covariance: Covariance  # of `final`
    thresholds: pd.DataFrame
    response: pd.DataFrame
    optima: pd.DataFrame
    tests: pd.DataFrame
    null_draws: pd.DataFrame
    profile: pd.DataFrame
    comparison: str  # what the test compared the data with, in a sentence; empty with no test
    penalty_strength: float | None  # lambda
    warnings: list[str]
    notes: list[str]
    run: dict  # versions, device, seconds

    @property
    def is_a_curve(self) -> bool:
        return is_a_curve(self.final.log_likelihood, self.step.log_likelihood)
