"""A zone as a step, which is quick to search and to test.

The step is in the closest approach, with each source's distance scaled by its relative radius. The slopes of that
radius are chosen from a short list, in the same way for the data and for every draw, so that a test stays exact.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.data.dataset import Exposures
from thmm_torch.data.exposure import NO_SOURCE, UNKNOWN, ExposureScale
from thmm_torch.data.surroundings import Redrawn, Surroundings
from thmm_torch.data.threshold import Threshold
from thmm_torch.data.zone_scale import ZoneDesign, scene_of, zone_data
from thmm_torch.fitting.count_scan import deviance
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.geometry.changes import Change
from thmm_torch.geometry.scene import CLOSEST, DISTANCE, HEADING, Scene
from thmm_torch.geometry.traffic import Traffic
from thmm_torch.inference.decoding import pseudo_residuals
from thmm_torch.kernels.contract import Bins
from thmm_torch.model.thmm import THMM

# In log radius for a standard deviation of a term. A radius in proportion to speed is about 0.4, and one that differs
# fivefold between two kinds of vessel about 0.8. The last leaves one kind all but harmless.
_SLOPES = (0.4, -0.4, 0.8, -0.8, 1.6, -1.6)
_WORTH_A_SLOPE = 1.0  # in log-likelihood, as by Akaike's criterion
_CUT_SPACING, _CUTS = 0.15, 80  # in log distance, down from the reach
_WIDEST_SHARE = 0.5  # of the rows; beyond it, slow changes in behaviour would choose the slopes


class Nearby(NamedTuple):
    """The closest approaches of the sources within reach."""

    row: np.ndarray  # [approaches]
    log_distance: np.ndarray  # [approaches]
    terms: np.ndarray  # [approaches, K] of the radius

    def least(self, slopes: np.ndarray, rows: int) -> np.ndarray:
        """Give each row's least scaled log distance, which is infinite with no source."""
        least = np.full(rows, np.inf)
        np.minimum.at(least, self.row, self.log_distance - self.terms @ slopes)
        return least


@dataclass(frozen=True, eq=False)
class Approaches:
    """Finds one zone's closest approaches, for its sources as they are or after a change."""

    design: ZoneDesign
    scene: Scene  # of the zone's own sources
    of_rows: pd.DataFrame  # [rows] the table's covariates of the radius

    def find(self, change: Change | None) -> Nearby:
        formula = self.design.formula
        is_blocked = self.scene.sources.land is not None and not self.design.zone.through_land
        if not formula.names and not is_blocked:  # then only the nearest source matters
            distance = self.scene.measure([CLOSEST], change or Change())[CLOSEST].to_numpy()
            row = np.flatnonzero(distance <= self.design.reach)
            return Nearby(row, self._log(distance[row]), np.zeros((len(row), 0)))
        found = self._traffic.passages(self.scene.windows, self.design.reach, change)
        row = self.scene.known[found.row]
        if formula.covariates.of_rows:
            terms = self._terms(found.leg, found.approaching, self.of_rows.iloc[row])
        else:
            terms = self._terms_by_leg.take(2 * found.leg + found.approaching, axis=0)
        return Nearby(row, self._log(found.near), terms)

    def _log(self, distance: np.ndarray) -> np.ndarray:
        return np.log(distance.clip(min=self.design.nearest))

    @cached_property
    def _traffic(self) -> Traffic:
        return self.design.traffic(self.scene, legs_a_step=1)

    @cached_property
    def _terms_by_leg(self) -> np.ndarray:
        """[2 * legs, K] for each leg as it recedes, and then as it approaches."""
        both = np.arange(2 * len(self._traffic.legs.feature))
        return self._terms(both // 2, both % 2 > 0, self.of_rows)

    def _terms(self, leg: np.ndarray, approaching: np.ndarray, of_rows: pd.DataFrame) -> np.ndarray:
        """A draw may meet sources that the data did not, which are brought within what the formula knows."""
        formula = self.design.formula
        frame = formula.covariates.gather(self._traffic, leg, approaching, of_rows)
        return formula.terms(formula.within_seen(formula.filled(frame)[0]))


@dataclass(frozen=True, eq=False)
class Evidence:
    """How each row departs from the plain HMM. Sums of it show roughly what a step would gain."""

    counts: Tensor  # [rows, 2, N, N] the moves inferred and expected, on the CPU
    residuals: Tensor  # [rows, affected streams] and 0 where they are missing

    @classmethod
    def of(cls, problem: Problem, plain_fit: Fits) -> "Evidence":
        """The problem has one sample."""
        rows = problem.data.tracks.rows
        each_row = Bins(torch.arange(rows, device=problem.data.device)[None], rows)
        counts = problem.plain.transition_counts(plain_fit, each_row)[0].cpu()
        affected = [stream for stream, emission in problem.model.emissions.items() if emission.affected]
        found = pseudo_residuals(problem.plain, plain_fit, seed=0, spread_zeros=True) if affected else {}
        residuals = np.array([np.nan_to_num(found[stream]) for stream in affected]).reshape(-1, rows).T
        return cls(counts * problem.model.transitions.is_affected, torch.from_numpy(residuals))

    @cached_property
    def _columns(self) -> Tensor:
        return torch.cat([torch.ones_like(self.counts[:, 0, :1, 0]), self.residuals, self.counts.flatten(1)], 1)

    def best_gain(self, log_distance: np.ndarray, log_reach: float, min_rows: int) -> float:
        """Find the largest gain from disturbing the rows [rows] within any distance."""
        cut = np.minimum((log_distance - log_reach) / _CUT_SPACING + _CUTS, _CUTS).clip(min=0).astype(np.int64)
        binned = self._columns.new_zeros(_CUTS + 1, self._columns.shape[1])
        sums = binned.index_add_(0, torch.from_numpy(cut), self._columns).cumsum(0)
        rows, residuals, counts = sums.split([1, self.residuals.shape[1], self.counts[0].numel()], 1)
        counts = counts.unflatten(1, self.counts.shape[1:])
        gain = deviance(counts) + deviance(counts[-1] - counts) + (residuals.square() / (2 * rows.clamp(min=1))).sum(1)
        is_allowed = (rows[:, 0] >= min_rows) & (rows[:, 0] <= _WIDEST_SHARE * len(cut))
        return float((gain * is_allowed).max())


@dataclass(frozen=True, eq=False, kw_only=True)
class Screen(Surroundings):
    """The surroundings of one zone's step, for one data set."""

    approaches: Approaches
    evidence: Evidence | None  # with none, every source has the same radius
    is_left_out: np.ndarray  # [rows] where another zone acts, or the exposure is unknown
    others: list[Scene] = field(default_factory=list)  # the other inputs, which a heading may be from

    @cached_property
    def of_data(self) -> Nearby:
        return self.approaches.find(None)

    def chosen(self, nearby: Nearby, source_row: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Choose the slopes [K], a term at a time, and give them with the scaled log distances [rows].

        Each row takes the sources of its `source_row`.
        """
        design = self.approaches.design

        def scaled(slopes: np.ndarray) -> np.ndarray:
            return np.where(self.is_left_out, np.inf, nearby.least(slopes, len(self.scene))[source_row])

        slopes = np.zeros(nearby.terms.shape[1])
        if self.evidence is None or not len(slopes):
            return slopes, scaled(slopes)
        limits = np.log(design.reach), design.zone.min_rows
        best = self.evidence.best_gain(scaled(slopes), *limits)
        for term in np.eye(len(slopes)):
            trials = [slopes + slope * term for slope in _SLOPES]
            gains = [self.evidence.best_gain(scaled(trial), *limits) for trial in trials]
            if max(gains) > best + _WORTH_A_SLOPE:
                best = max(gains)
                slopes = trials[int(np.argmax(gains))]
        return slopes, scaled(slopes)

    def exposure(self, log_distance: np.ndarray) -> Redrawn:
        """Scale log distances as the step's exposure."""
        value = (self.approaches.design.nearest * np.exp(-log_distance)).clip(max=1)
        return Redrawn(value, np.where(value > 0, 0, NO_SOURCE).astype(np.int8), None)

    def redrawn(self, change: Change, scale: ExposureScale) -> Redrawn:
        found = self.exposure(self.chosen(self.approaches.find(change))[1])
        return found._replace(heading=self._heading(change)) if self.heading_stream else found

    def borrowed(self, rows: Tensor) -> Exposures | None:
        if self.evidence is None:
            return None
        found = [self.exposure(self.chosen(self.of_data, source_row)[1]) for source_row in rows.cpu().numpy()]
        value = torch.from_numpy(np.stack([sample.value for sample in found])).to(rows.device)
        return Exposures(value, torch.where(value > 0, 0, NO_SOURCE))

    def _heading(self, change: Change) -> np.ndarray:
        """The heading is from the nearest source of any input, of which only this zone's have changed."""
        found = [self.scene.measure([DISTANCE, HEADING], change), *self._of_others]
        nearest = np.argmin([frame[DISTANCE].fillna(np.inf) for frame in found], 0)
        return np.array([frame[HEADING] for frame in found])[nearest, np.arange(len(nearest))]

    @cached_property
    def _of_others(self) -> list[pd.DataFrame]:
        return [scene.measure([DISTANCE, HEADING]) for scene in self.others]


def approaches_of(problem: Problem, zone: int) -> Approaches:
    """Make a zone's `Approaches`, once for all the problems that share these surroundings."""
    assert problem.surroundings is not None
    kept = problem.surroundings.of_zones
    if zone not in kept:
        design = problem.model.encoding.zones[zone]
        kept[zone] = Approaches(
            design, scene_of(design.zone, problem.surroundings.scene), zone_data(problem.data).of_rows[zone]
        )
    return kept[zone]


def step_problem(
    problem: Problem, zone: int, evidence: Evidence | None, is_left_out: np.ndarray | None = None
) -> Problem:
    """Make the problem of one zone's step, from that of all the zones on one sample."""
    whole = problem.surroundings
    assert whole is not None and problem.model.spec.threshold is not None
    approaches = approaches_of(problem, zone)
    asked = approaches.design.zone
    is_unknown = problem.data.exposures.group[0] == UNKNOWN
    is_left_out = is_unknown.cpu().numpy() | (False if is_left_out is None else is_left_out)
    others = [name for name in whole.scene.sources.names if asked.name not in (None, name)]
    screen = Screen(
        *(approaches.scene, CLOSEST, 1.0, None, None, whole.heading_stream, whole.objection, whole.lacks_rows),
        approaches=approaches,
        evidence=evidence,
        is_left_out=is_left_out,
        others=[replace(whole.scene, sources=whole.scene.sources.named(name)) for name in others],
    )
    found = screen.exposure(screen.chosen(screen.of_data)[1])
    value, group = (torch.from_numpy(x).to(problem.data.device)[None] for x in (found.value, found.group))
    exposures = Exposures(value, group.long().masked_fill(is_unknown, UNKNOWN))
    data = replace(problem.data, exposures=exposures, floor=problem.data.floor[:1], gate_data=None)

    affects = problem.model.spec.threshold.affects
    column = f"the distance from {asked.name or 'the sources'}"
    threshold = Threshold(column, "below", min_rows=asked.min_rows, lingers=asked.lingers, affects=affects)
    nearest = approaches.design.nearest
    scale = ExposureScale(threshold, [asked.group], np.zeros(1), np.array([1 / nearest]), nearest, None, 1.0)
    encoding = replace(problem.model.encoding, spec=replace(problem.model.spec, threshold=threshold), scale=scale)
    model = THMM(encoding).to(data.device)
    return Problem.of(model, data, problem.compute, problem.kernel, screen).penalised(problem.priors)


def of_sample(problem: Problem, fit: Fits) -> tuple[Problem, Fits]:
    """Keep only the sample that one fit is of."""
    data = problem.data
    if data.samples == 1:
        return problem, fit
    if any(len(values) > 1 for values in data.observations.values()):
        problem = problem.with_observations({name: x[fit.sample % len(x)] for name, x in data.observations.items()})
    weights = data.track_weights[fit.sample % len(data.track_weights)]
    return problem.with_track_weights(weights), fit.but(sample=torch.zeros_like(fit.sample))
