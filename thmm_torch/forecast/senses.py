"""The fitted gate, for animals whose next step is not yet known.

An animal has come straight from its last fix, and waits at this one for the half step after it. Each `slot` is an
animal or a row, and has several `lives`, which may differ in their parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.data.radius import APPROACHING
from thmm_torch.data.zone_scale import NEAREST_KM, PassageTensors, ZoneDesign, scene_of
from thmm_torch.forecast.ground import Grid, Land, dot, unit
from thmm_torch.forecast.nearby import CannotMove, Finder, Nearby, TermsOf, half_window
from thmm_torch.forecast.tagged import Tagged
from thmm_torch.geometry.scene import DISTANCE, Scene
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.traffic import Traffic
from thmm_torch.model.components.lingering import DURATION
from thmm_torch.model.components.zone import ZoneGate
from thmm_torch.model.time_within import EDGE, time_in_any

_LEGS_A_STEP = 2  # to which reports are thinned
# A threshold's curve in log distance has so many points, and ends where the chance of a response falls to this.
_CURVE_POINTS = 2048
_LEAST_CHANCE = 1e-3
_LOOKS_FOR_LAND = 8


class Met(NamedTuple):
    """The halves of a row's window [2, M] during which a source comes near a life, and the closest approach in each."""

    life: Tensor  # [M] numbered as if [slots, lives] were flat
    log_radius: Tensor  # [M]
    offset: Tensor  # [2, 2, M] from the animal to the source at time 0; the first axis is east and north
    drift: Tensor  # [2, 2, M] of that, in a step
    start: Tensor
    end: Tensor
    abeam: Tensor  # when the two would be closest, if they kept on
    closest: Tensor  # the same, within the half

    def at(self, time: Tensor) -> Tensor:
        return torch.addcmul(self.offset, self.drift, time)

    def log_km(self, time: Tensor) -> Tensor:
        offset = self.at(time)
        return dot(offset, offset).clamp(min=NEAREST_KM**2).log() / 2


@dataclass(frozen=True, eq=False)
class Sense:
    """One zone, or one threshold in distance. Its parameters begin with the axis [lives]."""

    design: ZoneDesign | None  # None for a threshold
    log_radius: Tensor  # of a typical source; for a threshold, the furthest at which it acts
    slopes: Tensor  # [lives, K]
    duration: Tensor  # the rows for which it lingers
    rate: Tensor  # a zone's 1 / kappa; for a threshold, the hazard [lives, points] at evenly spaced log distances
    log_span: tuple[float, float]  # of the distances that it knows

    def for_lives(self, draw: Tensor) -> "Sense":
        names = "log_radius", "slopes", "duration", "rate"
        return replace(self, **{name: getattr(self, name)[draw] for name in names})

    def finder(self, fit: FittedModel, tagged: Tagged, sources: Sources) -> Finder | None:
        """Make what pairs this sense's sources with rows, or return None if the zone has no source left."""
        assert fit.surroundings is not None
        scene: Scene = replace(tagged.scene, sources=sources)
        own = (scene_of(self.design.zone, scene) if self.design else scene).sources
        if not (own.fixed or own.reports):
            return None
        covariates = self.design.formula.covariates if self.design else None
        traffic = Traffic(
            own, tagged.scene.steps.usual, _LEGS_A_STEP, covariates.of_sources if covariates else [], None
        )
        terms_of: TermsOf = partial(_radius_terms, fit, self.design)
        is_instant = not self.design and fit.surroundings.distance == DISTANCE
        splits = bool(covariates and APPROACHING in covariates.worked_out)
        return Finder(tagged, traffic, terms_of, splits, half_window(is_instant))

    def widest_km(self, finder: Finder) -> float:
        """Bound the radius of any source in any life. The table's covariates are those of a spread of rows."""
        legs = np.arange(len(finder.traffic.legs.start))
        known = finder.tagged.scene.known
        terms = finder.terms_of(finder.traffic, legs, known[legs * 7919 % len(known)], legs % 2 == 0)
        log_radii = self.log_radius.cpu().numpy() + np.unique(terms.round(1), axis=0) @ self.slopes.cpu().numpy().T
        return float(np.exp(min(log_radii.max() + 2 * EDGE, self.log_span[1])))

    def feel(
        self, nearby: Nearby, place: Tensor, last_move: Tensor, maps: tuple[Grid, Tensor] | None, land: Land | None
    ) -> tuple[Tensor, Tensor]:
        """Give the hazard [slots, lives] of animals at places [2, slots, lives], and a vector away from its sources."""
        hazard = torch.zeros_like(place[0]).flatten()
        away = torch.zeros_like(place).flatten(1)
        met = self._met(nearby, place, last_move, maps)
        if met is not None:
            towards = met.at(met.closest)
            log_near = met.log_km(met.closest)
            counts = (met.start <= met.end) & (log_near < self.log_span[1])
            if land and self.design and not self.design.zone.through_land:
                counts &= ~land.crossed(place.flatten(1)[:, None, met.life], towards, _LOOKS_FOR_LAND)
            log_near = log_near.where(counts, torch.inf)
            hazard = (self._time_within if self.design else self._on_the_curve)(met, log_near, place.shape[1:])
            depth = (1 - (log_near - met.log_radius).exp()).clamp(min=0)
            away.index_add_(1, met.life, -(depth * unit(towards)).sum(1))
        hazard = hazard.view_as(place[0])
        return hazard, hazard * unit(away.view_as(place))

    def _met(self, nearby: Nearby, place: Tensor, last_move: Tensor, maps: tuple[Grid, Tensor] | None) -> Met | None:
        """Pick out the few pairs of a leg and a life that come near, from all [pairs, lives]."""
        if not len(nearby.slot):
            return None
        here = place.index_select(1, nearby.slot)
        source = nearby.source[..., None]
        if maps:
            mapped = nearby.mapped[:, None]
            source = torch.where(mapped >= 0, maps[1][:, mapped.clamp(min=0), maps[0].cell(here)], source)
        offset = source - here
        velocity = nearby.velocity[..., None]
        time = dot(offset, -velocity / (dot(velocity, velocity) + 1e-12))
        gap = torch.addcmul(offset, velocity, time.clamp_(nearby.start[:, None], nearby.end[:, None]))
        log_radius = torch.addmm(self.log_radius, nearby.terms.T, self.slopes.T)
        speed = dot(last_move, last_move).sqrt_().index_select(0, nearby.slot)
        reach = torch.addcmul((log_radius + EDGE).exp_(), speed, (-nearby.start[:, None]).clamp(min=0))
        pair, life = (dot(gap, gap) < reach.square_()).nonzero().unbind(1)
        if not len(pair):
            return None
        return _halves(nearby.select(pair), life, offset[:, pair, life], log_radius[pair, life], last_move)

    def _time_within(self, met: Met, log_near: Tensor, shape: torch.Size) -> Tensor:
        """Make a passage from each closest approach to each end of its half, and let the zone's own rule time them."""
        ends = torch.stack([met.start, met.end])  # [2, 2, M]
        duration = ends - met.closest
        along_ratio = ((met.closest - met.abeam).abs() / ((ends - met.abeam).abs() + 1e-12)).clamp(max=1)
        end, half, pair = ((log_near < met.log_radius + EDGE) & (duration != 0)).nonzero().unbind(1)
        passages = PassageTensors(
            row=met.life[pair],
            log_near=log_near[half, pair],
            log_far=torch.stack([met.log_km(met.start), met.log_km(met.end)])[end, half, pair],
            along_ratio=along_ratio[end, half, pair],
            near_time=met.closest[half, pair],
            duration=duration[end, half, pair],
            terms=met.log_radius[pair, None],
            is_filled=torch.zeros_like(pair, dtype=torch.bool),
        )
        tau = time_in_any(passages, log_near.new_zeros(1), log_near.new_ones(1, 1), shape.numel())
        return tau.view(shape) * self.rate

    def _on_the_curve(self, met: Met, log_near: Tensor, shape: torch.Size) -> Tensor:
        lowest, highest = self.log_span
        point = ((log_near.amin(0) - lowest) / (highest - lowest)).clamp(0, 1) * (_CURVE_POINTS - 1)
        hazards = self.rate[met.life % shape[1], point.round().long()]
        return hazards.new_zeros(shape.numel()).scatter_reduce_(0, met.life, hazards, "amax")


def _halves(pairs: Nearby, life: Tensor, offset: Tensor, log_radius: Tensor, last_move: Tensor) -> Met:
    """Split each pair's time at the fix, where the animal stops."""
    velocity = pairs.velocity[:, None]
    drift = torch.stack([pairs.velocity - last_move[:, pairs.slot, life], pairs.velocity], 1)
    offset = offset[:, None].expand_as(drift)
    start = torch.stack([pairs.start, pairs.start.clamp(min=0)])
    end = torch.stack([pairs.end.clamp(max=0), pairs.end])
    closing = dot(drift, velocity)
    passes = torch.where(closing > 0, -dot(offset, velocity) / closing, -1.0)  # when the source stops approaching
    start = torch.where(pairs.side < 0, torch.maximum(start, passes), start)
    end = torch.where(pairs.side > 0, torch.minimum(end, passes), end)
    abeam = -dot(offset, drift) / (dot(drift, drift) + 1e-12)
    flat = pairs.slot * last_move.shape[2] + life
    return Met(flat, log_radius, offset, drift, start, end, abeam, abeam.clamp(start, end))


def senses_of(fit: FittedModel, theta: Tensor) -> list[Sense]:
    """Make a sense for each zone that was detected, with a life for each draw of `theta` [draws, P]."""
    if isinstance(fit.gate, ZoneGate):
        return list(_zones(fit, fit.gate, theta))
    threshold = fit.scale.threshold
    if threshold.by or threshold.by_animal or threshold.error is not None:
        option = "by" if threshold.by else "by_animal" if threshold.by_animal else "error"
        raise CannotMove(f"the threshold was fitted with {option}=, where a Zone or a single threshold is needed")
    return [_threshold(fit, theta)]


def _zones(fit: FittedModel, gate: ZoneGate, theta: Tensor) -> Iterator[Sense]:
    parameters = fit.model.layout.unpack(theta.float())
    for zone, design in enumerate(gate.designs):
        if fit.findings.final.on[zone]:
            log_radius, slopes = gate.log_radius(parameters, zone)
            duration = sum((parameters[name][:, 0] for name in gate.duration_blocks(zone)), 0 * log_radius)
            rate = (-parameters[gate.kappa_block(zone)][:, 0]).exp()
            span = np.log(design.nearest), np.log(design.reach)
            yield Sense(design, log_radius, slopes, duration.round().long(), rate, span)


def _threshold(fit: FittedModel, theta: Tensor) -> Sense:
    assert fit.surroundings is not None
    model = fit.model
    scale = fit.scale
    nearest, furthest = (np.log(max(end, scale.nearest) / fit.surroundings.units_a_km) for end in fit.observed_range())
    log_km = np.linspace(nearest, furthest, _CURVE_POINTS)
    in_user_units = np.exp(log_km)[:, None] * fit.surroundings.units_a_km
    exposure = torch.from_numpy(scale.to_exposure(in_user_units)[:, 0].clip(min=0)).to(theta)
    terms = model.chain_terms(theta)
    covariate = fit.gate.covariate(exposure, torch.zeros_like(exposure, dtype=torch.int64))
    hazard = softplus(terms.sharpness * (terms.beta * covariate - 1)) * (exposure > fit.final.floor[0, 0])
    hazard[:, -1] = 0  # which stands for no source
    last = ((hazard > _LEAST_CHANCE).sum(1) - 1).clamp(min=0)
    log_radius = torch.from_numpy(log_km).to(theta)[last].float()
    duration = torch.zeros_like(last)
    if model.lingering:
        duration = model.lingering.durations[model.lingering.index(model.layout.get(theta, DURATION))].long()
    return Sense(None, log_radius, log_radius[:, None][:, :0], duration, hazard.float(), (nearest, furthest))


def _radius_terms(
    fit: FittedModel,
    design: ZoneDesign | None,
    traffic: Traffic,
    leg: np.ndarray,
    row: np.ndarray,
    approaching: np.ndarray,
) -> np.ndarray:
    if design is None or not design.formula.names:
        return np.zeros((len(leg), 0))
    formula = design.formula
    # Many pairs share a leg, and then their terms, unless the formula reads the table.
    key = (leg * 2 + approaching) * fit.row_count + row * bool(formula.covariates.of_rows)
    _, first, copy = np.unique(key, return_index=True, return_inverse=True)
    of_rows = formula.covariates.of_table(fit.rows.table, fit.rows.order.rows[row[first]])
    frame = formula.covariates.gather(traffic, leg[first], approaching[first], of_rows)
    return formula.terms(formula.filled(frame)[0])[copy]
