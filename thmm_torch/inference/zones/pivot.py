"""The confidence limits of any source's radius, from those of a zone's coefficients.

As with a regression line, the log radius is known best at a pivot: the mean of the terms over the passages that cross a
zone's edge. There its error does not depend on the slopes' errors, and elsewhere theirs are added. Each side of an
interval is joined on its own, as in Zou and Donner's recovery of variance estimates.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.zone_scale import zone_data
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.components.zone import zone_gate
from thmm_torch.model.penalties import LOG_BETA
from thmm_torch.model.time_within import log_radii

_RIDGE = 1e-6  # keeps the terms' covariance invertible when they hardly vary


def terms_at_the_edge(problem: Problem, fit: Fits, zone: int) -> tuple[Tensor, Tensor]:
    """Give the mean [K] and covariance [K, K] of the terms, over the passages that cross a zone's edge in one fit.

    Each counts by its radius, since a small circle holds too little time to tell much. If none crosses, all count.
    """
    passages = zone_data(problem.data).passages[zone]
    log_radius = log_radii(passages, *zone_gate(problem.model.gate).log_radius(fit.layout.unpack(fit.theta), zone))[0]
    crosses = (passages.log_near < log_radius) & (log_radius < passages.log_far)
    weights = log_radius.masked_fill(~crosses & crosses.any(), -torch.inf).softmax(0)
    mean = weights @ passages.terms
    centred = passages.terms - mean
    return mean, (centred.T * weights) @ centred


def centred_on_the_pivots(problem: Problem, fit: Fits) -> tuple[Problem, Tensor]:
    """Give the same problem with each zone's intercept at its pivot, and the matrix that takes theta there."""
    gate = zone_gate(problem.model.gate)
    data = zone_data(problem.data)
    change = torch.eye(fit.layout.size).to(fit.theta)
    centred = []
    for zone, passages in enumerate(data.passages):
        pivot = terms_at_the_edge(problem, fit, zone)[0]
        slopes = [int(fit.layout.indices(name)[0]) for name in gate.slope_blocks(zone)]
        change[int(fit.layout.indices(LOG_BETA)[zone]), slopes] = pivot
        centred.append(passages._replace(terms=passages.terms - pivot))
    moved = replace(problem.data, gate_data=replace(data, passages=tuple(centred)))
    return replace(problem, bound=problem.bound._replace(data=moved)), change


@dataclass(frozen=True, eq=False)
class Pivot:
    terms: np.ndarray  # [K] scaled, so that a typical source's are 0
    correlation: np.ndarray  # [K, K] of the slopes' errors
    slope_margins: np.ndarray  # [2, K] how far each slope's interval reaches below its estimate, and above

    @classmethod
    def of(cls, problem: Problem, fit: Fits, zone: int, slope_limits: np.ndarray) -> "Pivot":
        """Find a zone's pivot in one fit. `slope_limits` are [K, 2], for the scaled terms."""
        mean, spread = (x.cpu().numpy() for x in terms_at_the_edge(problem, fit, zone))
        slopes = zone_gate(problem.model.gate).log_radius(fit.layout.unpack(fit.theta), zone)[1]
        covariance = np.linalg.inv(spread + _RIDGE * np.eye(len(mean)))
        errors = np.sqrt(np.diag(covariance))
        margins = np.abs(slope_limits.T - slopes[0].cpu().numpy())
        return cls(mean, covariance / np.outer(errors, errors), margins)

    def squared_margins(self, terms: np.ndarray) -> np.ndarray:
        """Give what the slopes add to the squared margins of the log radius [2, rows], below and above."""
        offsets = terms - self.terms  # [rows, K]
        parts = offsets * np.where(offsets > 0, self.slope_margins[:, None], self.slope_margins[::-1, None])
        return ((parts @ self.correlation) * parts).sum(-1).clip(min=0)

    @property
    def squared_margins_of_typical(self) -> np.ndarray:
        """Give those of a typical source, [2]."""
        return self.squared_margins(np.zeros((1, len(self.terms))))[:, 0]
