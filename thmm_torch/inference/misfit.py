"""The checks that a fit must pass before data simulated from it can stand in for the real animals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.decoding import pseudo_residuals
from thmm_torch.inference.dispersion import transition_dispersion
from thmm_torch.inference.exposure_structure import shared_correlation

_MOST_CORRELATION = 0.2  # of residuals
_FEWEST_PAIRS = 200  # then chance passes that correlation in about 1 stream of 400


def correlated_streams(problem: Problem, residuals: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Find the streams whose consecutive residuals are clearly correlated, with their correlations."""
    within_track = ~problem.data.tracks.is_first[1:].cpu().numpy()
    correlated = {}
    for stream, values in residuals.items():
        pairs = pd.DataFrame({"before": values[:-1], "after": values[1:]})[within_track].dropna()
        correlation = pairs.corr().iloc[0, 1] if len(pairs) >= _FEWEST_PAIRS else 0.0
        if correlation > _MOST_CORRELATION:
            correlated[stream] = float(correlation)
    return correlated


def failed_checks(problem: Problem, fit: Fits) -> list[str]:
    """Say in a clause each how the animals break one fit."""
    if problem.data.samples > 1:
        problem = problem.with_observations({name: x[fit.sample] for name, x in problem.data.observations.items()})
        fit = fit.but(sample=torch.zeros_like(fit.sample))
    residuals = pseudo_residuals(problem, fit, seed=0, spread_zeros=True)
    dispersion = transition_dispersion(problem, fit)
    is_shared = dispersion.moments.is_clear or any(_is_shared(problem, values) for values in residuals.values())
    checks = {
        "the transitions vary more than it allows": dispersion.stretches.is_clear or dispersion.hours.is_clear,
        "consecutive residuals are correlated": bool(correlated_streams(problem, residuals)),
        "the animals act together": is_shared,
    }
    return [clause for clause, has_failed in checks.items() if has_failed]


def _is_shared(problem: Problem, residuals: np.ndarray) -> bool:
    """Tell whether different animals' residuals at the same moment are clearly correlated."""
    timeline = problem.data.timeline
    rows = timeline.sequence
    values = np.nan_to_num(residuals[rows])
    return shared_correlation(values, timeline.animal[rows], timeline.tick[rows]) > _MOST_CORRELATION
