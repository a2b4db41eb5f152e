"""A zone as a step, which is quick to search and to test.

The step is in the closest approach, with each source's distance scaled by its relative radius. The slopes of that
radius are chosen from a short list, in the same way for the data and for every draw, so that a test stays exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.data.dataset import Exposures
from thmm_torch.data.exposure import NO_SOURCE, UNKNOWN, ExposureScale
from thmm_torch.data.radius import APPROACHING
from thmm_torch.data.surroundings import Redrawn, Surroundings
from thmm_torch.data.threshold import Threshold
from thmm_torch.data.zone_scale import ZoneDesign, scene_of, zone_data
from thmm_torch.fitting.count_scan import deviance
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.geometry.changes import Change
from thmm_torch.geometry.scene import CLOSEST, DISTANCE, HEADING, Scene
from thmm_torch.geometry.tensors import TorchBackend
from thmm_torch.geometry.traffic import Traffic
from thmm_torch.inference.decoding import pseudo_residuals
from thmm_torch.kernels.contract import Bins
from thmm_torch.model.thmm import THMM

# In log radius for a standard deviation of a term. A radius in proportion to speed is about 0.4, and one that differs
# fivefold between two kinds of vessel about 0.8. The last leaves one kind all but harmless.
_SLOPES = (0.4, -0.4, 0.8, -0.8, 1.6, -1.6)
_WORTH_A_SLOPE = 1.0  # in log-likelihood, as by Akaike's criterion
# The distances at which a gain is looked for: so many, so far apart in log distance, down from the reach.
_CUT_SPACING = 0.15
_CUTS = 80
_WIDEST_SHARE = 0.5  # of the rows; beyond it, slow changes in behaviour would choose the slopes
_APPROACHES_AT_ONCE = 4_000_000  # in a batch of draws; about 300 MB with two terms


class Nearby(NamedTuple):
    """The closest approaches of the sources within reach, in some draws."""

    draws: int
    rows: int
    cell: Tensor  # [approaches] in [draws, rows], as if that were flat
    log_distance: Tensor  # [approaches]
    terms: Tensor  # [K, approaches] of the radius

    def least(self, scaled: Tensor) -> Tensor:
        """Give the least [draws, rows] of some values [approaches], which is infinite with no source."""
        least = scaled.new_full((self.draws * self.rows,), torch.inf)
        return least.scatter_reduce_(0, self.cell, scaled, "amin").view(self.draws, self.rows)

    def repeated(self, draws: int) -> "Nearby":
        """Make copies of one draw."""
        cell = (self.rows * torch.arange(draws, device=self.cell.device)[:, None] + self.cell).flatten()
        return Nearby(draws, self.rows, cell, self.log_distance.repeat(draws), self.terms.repeat(1, draws))


@dataclass(frozen=True, eq=False)
class Approaches:
    """Finds one zone's closest approaches, for its sources as they are or after changes."""

    design: ZoneDesign
    scene: Scene  # of the zone's own sources
    of_rows: pd.DataFrame  # [rows] the table's covariates of the radius

    @property
    def only_the_nearest_matters(self) -> bool:
        is_blocked = self.scene.sources.land is not None and not self.design.zone.through_land
        return not self.design.formula.names and not is_blocked

    @property
    def column(self) -> str:
        """Name the kind of distance. A long step passes closer to a road, so there the fix's own is the fairer."""
        return DISTANCE if self.only_the_nearest_matters and not self.scene.sources.has_timetable else CLOSEST

    def find(self, changes: Sequence[Change], device: torch.device) -> Nearby:
        xp = TorchBackend(device)
        formula = self.design.formula
        if self.only_the_nearest_matters:
            distance = self.scene.measure_each([self.column], changes, xp)[self.column].flatten()
            cell = xp.flatnonzero(distance <= self.design.reach)
            no_terms = distance.new_zeros(0, len(cell))
            return Nearby(len(changes), len(self.scene), cell, self._log(distance[cell]), no_terms)
        by_side = APPROACHING in formula.covariates.worked_out
        parts = [(xp.arange(0), xp.arange(0), xp.full((0,), 0.0))]
        for rows, paths in self.scene.paths(changes, xp):
            cell_of_path = (
                len(self.scene) * xp.arange(len(changes))[:, None] + xp.from_host(self.scene.known[rows])
            ).flatten()
            for found in self._traffic.closest(paths, changes, self.design.reach, by_side):
                parts.append((xp.take(cell_of_path, found.path), 2 * found.leg + found.approaching, found.distance))
        cell, side, distance = map(torch.cat, zip(*parts, strict=True))
        if formula.covariates.of_rows:
            terms = xp.from_host(self._terms(xp.to_host(side), self.of_rows.iloc[xp.to_host(cell) % len(self.scene)]))
        else:
            terms = xp.select(xp.from_host(self._terms_by_side), side)
        return Nearby(len(changes), len(self.scene), cell, self._log(distance), terms)

    def _log(self, distance: Tensor) -> Tensor:
        return distance.clamp(min=self.design.nearest).log_()

    @cached_property
    def _traffic(self) -> Traffic:
        return self.design.traffic(self.scene, legs_a_step=1)

    @cached_property
    def _terms_by_side(self) -> np.ndarray:
        return self._terms(np.arange(2 * len(self._traffic.legs.feature)), self.of_rows)

    def _terms(self, side: np.ndarray, of_rows: pd.DataFrame) -> np.ndarray:
        """Give the terms [K, sides]. Side 2k is leg k as it recedes, and the next is that leg as it approaches.

        A draw may meet sources that the data did not, which are brought within what the formula knows.
        """
        formula = self.design.formula
        frame = formula.covariates.gather(self._traffic, side // 2, side % 2 > 0, of_rows)
        return np.ascontiguousarray(formula.terms(formula.within_seen(formula.filled(frame)[0])).T)


@dataclass(frozen=True, eq=False)
class Evidence:
    """How each row departs from the plain HMM. Sums of it show roughly what a step would gain."""

    counts: Tensor  # [rows, 2, N, N] the moves inferred and expected
    residuals: Tensor  # [rows, affected streams] and 0 where they are missing

    @classmethod
    def of(cls, problem: Problem, plain_fit: Fits) -> "Evidence":
        """Work out each row's evidence from the plain fit. The problem has one sample."""
        rows = problem.data.tracks.rows
        each_row = Bins(torch.arange(rows, device=problem.data.device)[None], rows)
        counts = problem.plain.transition_counts(plain_fit, each_row)[0]
        affected = [stream for stream, emission in problem.model.emissions.items() if emission.affected]
        found = pseudo_residuals(problem.plain, plain_fit, seed=0, spread_zeros=True) if affected else {}
        residuals = np.array([np.nan_to_num(found[stream]) for stream in affected]).reshape(-1, rows).T
        return cls(counts * problem.model.transitions.is_affected, torch.from_numpy(residuals).to(counts.device))

    @cached_property
    def _columns(self) -> Tensor:
        """All that is summed over the rows within a distance, as [columns, rows]."""
        ones = torch.ones_like(self.counts[:, 0, :1, 0])
        return torch.cat([ones, self.residuals, self.counts.flatten(1)], 1).T.contiguous()

    def best_gains(self, log_distance: Tensor, log_reach: float, min_rows: int) -> Tensor:
        """Find each draw's largest gain [draws] from disturbing the rows [draws, rows] within any distance."""
        cut = ((log_distance - log_reach) / _CUT_SPACING + _CUTS).clamp_(0, _CUTS).long()
        columns = self._columns.expand(len(cut), -1, -1)
        binned = columns.new_zeros(*columns.shape[:2], _CUTS + 1).scatter_add_(
            2, cut[:, None].expand_as(columns), columns
        )
        sums = binned.cumsum(2).transpose(1, 2).contiguous()
        rows, residuals, counts = sums.split([1, self.residuals.shape[1], self.counts[0].numel()], 2)
        counts = counts.unflatten(2, self.counts.shape[1:])
        gain = deviance(counts) + deviance(counts[:, -1:] - counts)
        gain += (residuals.square() / (2 * rows.clamp(min=1))).sum(2)
        is_allowed = (rows[..., 0] >= min_rows) & (rows[..., 0] <= _WIDEST_SHARE * cut.shape[1])
        return (gain * is_allowed).amax(1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Screen(Surroundings):
    """The surroundings of one zone's step, for one data set."""

    approaches: Approaches
    evidence: Evidence | None  # with none, every source has the same radius
    is_left_out: Tensor  # [rows] where another zone acts, or the exposure is unknown
    others: list[Scene] = field(default_factory=list)  # the other inputs, which a heading may be from

    @cached_property
    def of_data(self) -> Nearby:
        return self.approaches.find([Change()], self.is_left_out.device)

    def chosen(self, nearby: Nearby, source_row: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Choose each draw's slopes [draws, K], a term at a time. Add the scaled log distances [draws, rows].

        Each row takes the sources of its `source_row` [draws, rows].
        """
        design = self.approaches.design
        left_out = torch.zeros_like(self.is_left_out, dtype=torch.float64).masked_fill_(self.is_left_out, torch.inf)

        def by_row(scaled: Tensor) -> Tensor:
            least = nearby.least(scaled)
            return (least if source_row is None else least.gather(1, source_row)).add_(left_out)

        scaled = nearby.log_distance
        slopes = scaled.new_zeros(nearby.draws, len(nearby.terms))
        if self.evidence is None or not len(nearby.terms):
            return slopes, by_row(scaled)
        limits = float(np.log(design.reach)), design.zone.min_rows
        best = self.evidence.best_gains(by_row(scaled), *limits)
        draw = nearby.cell // nearby.rows
        for k, term in enumerate(nearby.terms):
            gains = [self.evidence.best_gains(by_row(scaled.sub(term, alpha=slope)), *limits) for slope in _SLOPES]
            gain, choice = torch.stack(gains).max(0)
            is_better = gain > best + _WORTH_A_SLOPE
            best = torch.where(is_better, gain, best)
            slope = scaled.new_tensor(_SLOPES)[choice] * is_better
            slopes[:, k] = slope
            scaled = scaled - slope.index_select(0, draw) * term
        return slopes, by_row(scaled)

    def exposures(self, log_distance: Tensor) -> Exposures:
        """Scale log distances [draws, rows] as the step's exposure."""
        value = (self.approaches.design.nearest * (-log_distance).exp()).clamp(max=1)
        return Exposures(value, torch.where(value > 0, 0, NO_SOURCE))

    def redrawn(
        self, changes: Sequence[Change], scale: ExposureScale, device: torch.device, later: Sequence[Change] = ()
    ) -> list[Redrawn]:
        found: list[Redrawn] = []
        for first in range(0, len(changes), self._draws_at_once):
            some = changes[first : first + self._draws_at_once]
            value, group = self.exposures(self.chosen(self.approaches.find(some, device))[1])
            headings = (
                list(torch.from_numpy(self._headings(some)).to(device)) if self.heading_stream else [None] * len(some)
            )
            found += map(Redrawn, value, group.to(torch.int8), headings)
        return found

    def borrowed(self, rows: Tensor) -> Exposures | None:
        if self.evidence is None:
            return None
        parts = [self.chosen(self.of_data.repeated(len(some)), some)[1] for some in rows.split(self._draws_at_once)]
        return self.exposures(torch.cat(parts))

    @property
    def _draws_at_once(self) -> int:
        return max(_APPROACHES_AT_ONCE // max(len(self.of_data.cell), len(self.scene)), 1)

    def _headings(self, changes: Sequence[Change]) -> np.ndarray:
        """Give headings [changes, rows] from the nearest source of any input. Only this zone's have changed."""
        found = self.scene.measure_each([DISTANCE, HEADING], changes)
        distance = np.nan_to_num(found[DISTANCE], nan=np.inf)
        heading = found[HEADING]
        for other in self._of_others:
            heading = np.where(other[DISTANCE].to_numpy() < distance, other[HEADING].to_numpy(), heading)
            distance = np.fmin(distance, other[DISTANCE].to_numpy())
        return heading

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
    left_out = is_unknown if is_left_out is None else is_unknown | torch.tensor(is_left_out, device=is_unknown.device)
    others = [name for name in whole.scene.sources.names if asked.name not in (None, name)]
    screen = Screen(
        *(approaches.scene, approaches.column, 1.0, None, None),
        *(whole.heading_stream, whole.objection, whole.lacks_rows),
        approaches=approaches,
        evidence=evidence,
        is_left_out=left_out,
        others=[replace(whole.scene, sources=whole.scene.sources.named(name)) for name in others],
    )
    value, group = screen.exposures(screen.chosen(screen.of_data)[1])
    exposures = Exposures(value, group.masked_fill(is_unknown, UNKNOWN))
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
