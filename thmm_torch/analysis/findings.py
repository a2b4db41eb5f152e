"""What a fit found, as plain values: all that is saved beside the data and the settings."""

from dataclasses import dataclass

import pandas as pd
import torch

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.uncertainty import Covariance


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


@dataclass(frozen=True, eq=False)
class Findings:
    final: Estimate  # with undetected groups off
    best: Estimate  # with every threshold that the search found
    null: Estimate  # the plain HMM
    covariance: Covariance  # of `final`
    thresholds: pd.DataFrame
    optima: pd.DataFrame
    tests: pd.DataFrame
    profile: pd.DataFrame
    penalty_strength: float | None  # lambda
    warnings: list[str]
    notes: list[str]
    run: dict  # versions, device, seconds
