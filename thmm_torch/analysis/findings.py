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
    log_likelihood: float  # given the random effects, with no penalty
    effects: list[list[float]]  # by animal
    roughness: float  # the penalty on smooths and random effects

    @property
    def penalised(self) -> float:
        return self.log_likelihood - self.roughness

    @classmethod
    def of(cls, problem: Problem, fit: Fits) -> "Estimate":
        roughness = float(problem.model.roughness(fit.theta, fit.effects))
        log_likelihood = float(fit.log_likelihood) + roughness
        return cls(fit.theta[0].tolist(), fit.on[0].tolist(), log_likelihood, fit.effects[0].tolist(), roughness)

    def as_fits(self, problem: Problem) -> Fits:
        device = problem.data.device
        fit = problem.fits_at(torch.tensor([self.theta], dtype=torch.float64, device=device))
        on = torch.tensor([self.on], dtype=torch.bool, device=device)
        effects = fit.theta.new_tensor(self.effects)
        log_likelihood = torch.full_like(fit.log_likelihood, self.penalised)
        return fit.but(on=on, effects=effects.view_as(fit.effects), log_likelihood=log_likelihood)

    def by_name(self, model: THMM) -> dict[str, Any]:
        return {
            "parameters": model.layout.by_name(self.theta),
            "on": dict(zip(model.group_names, self.on, strict=True)),
            "effects": dict(
                zip(model.animals_with_effects, map(model.effect_layout.by_name, self.effects), strict=True)
            ),
            "log_likelihood": self.log_likelihood,
            "roughness": self.roughness,
        }

    @classmethod
    def from_names(cls, model: THMM, saved: dict[str, Any]) -> "Estimate":
        return cls(
            [float(x) for x in model.layout.from_names(saved["parameters"])],
            [bool(saved["on"][group]) for group in model.group_names],
            float(saved["log_likelihood"]),
            [model.effect_layout.from_names(saved["effects"][animal]) for animal in model.animals_with_effects],
            float(saved["roughness"]),
        )


@dataclass(frozen=True, eq=False)
class Findings:
    final: Estimate  # with undetected groups off
    step: Estimate  # the same as one sharp threshold for all animals, where that is another model
    best: Estimate  # with every threshold that the search found
    plain: Estimate  # the plain HMM
    covariance: Covariance  # of `final`
    thresholds: pd.DataFrame
    response: pd.DataFrame
    optima: pd.DataFrame
    tests: pd.DataFrame
    null_draws: pd.DataFrame
    place_tests: pd.DataFrame  # as those two, against decoys
    place_draws: pd.DataFrame
    avoidance: pd.DataFrame  # empty if the sources cannot be re-timed
    profile: pd.DataFrame
    smooths: pd.DataFrame
    animal_effects: pd.DataFrame
    comparison: str  # what the test compared the data with, in a sentence; empty with no test
    other_ranges: list[str]  # a sentence for each other kind of response that fits clearly better
    is_blurred: bool  # whether position errors make the likelihood smooth
    overdispersion: float  # the factor on the profiles' critical values
    penalty_strength: float | None  # lambda
    warnings: list[str]  # all, with those that bear on the answer first
    lesser_warnings: list[str]  # those of them that do not
    notes: list[str]
    run: dict  # versions, device, seconds

    @property
    def is_a_curve(self) -> bool:
        return self.is_blurred or is_a_curve(self.final.penalised, self.step.penalised)
