"""Each animal's own threshold, from its posterior under the fitted distribution of thresholds."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.components.by_animal import ByAnimalGate

_QUANTILES = np.array([0.5, 0.025, 0.975])


class Reach(StrEnum):
    """How an animal's exposures lie to its threshold."""

    BOTH_SIDES = ""
    NEVER_EXPOSED = "it never met a source, so its data say nothing"
    NEVER_CROSSED = "it probably never reached its threshold, so there is only a bound"
    ALWAYS_DISTURBED = "it probably responded wherever it was, so there is only a bound"


class AnimalThreshold(NamedTuple):
    """Doses: a higher one is nearer or louder."""

    estimate: float
    lowest: float
    highest: float
    reach: Reach


def animal_thresholds(problem: Problem, fit: Fits, group: int) -> list[AnimalThreshold]:
    gate, parameters = problem.model.gate, fit.layout.unpack(fit.theta)
    assert isinstance(gate, ByAnimalGate)
    likelihood = problem.likelihood(fit.theta, fit.controls)
    posterior = likelihood.log_joint(problem.kernel)[0].softmax(0).cpu().numpy()  # [K, animals]
    # Within a class the posterior follows the prior, so its distribution function is linear in the prior's.
    prior = ndtr(gate.class_limits(parameters)[0][0].cpu().numpy())
    location, sd = float(gate.location(parameters)[0, group]), float(parameters[gate.shape_block].exp())
    index = likelihood.controls.exposure_index[0]
    exposure, own_group = problem.bound.exposures.value[index], problem.series.group[index]
    dose, is_open = gate.dose(exposure, own_group.clamp(min=0)).cpu().numpy(), (own_group == group).cpu().numpy()
    animal, found = problem.data.timeline.animal, []
    for number, chances in enumerate(posterior.T):
        met = dose[is_open & (animal == number)]
        if not len(met):
            found.append(AnimalThreshold(np.nan, np.nan, np.nan, Reach.NEVER_EXPOSED))
            continue
        below = np.append(0, chances.cumsum())
        estimate, highest, lowest = location - sd * ndtri(np.interp(_QUANTILES, below, prior).clip(1e-15, 1 - 1e-15))
        if estimate > met.max():
            found.append(AnimalThreshold(np.nan, min(lowest, met.max()), np.inf, Reach.NEVER_CROSSED))
        elif estimate < met.min():
            found.append(AnimalThreshold(np.nan, -np.inf, max(highest, met.min()), Reach.ALWAYS_DISTURBED))
        else:
            found.append(AnimalThreshold(estimate, lowest, highest, Reach.BOTH_SIDES))
    return found
