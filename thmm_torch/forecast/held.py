"""Plans for animals that are held on their real tracks."""

from dataclasses import replace

import numpy as np

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.data.dataset import Exposures
from thmm_torch.data.exposure import UNKNOWN
from thmm_torch.data.surroundings import Surroundings
from thmm_torch.data.zone_scale import scene_of, zone_data
from thmm_torch.fitting.problem import Problem
from thmm_torch.geometry.changes import Change
from thmm_torch.geometry.sources import Sources
from thmm_torch.inference import impact
from thmm_torch.model.components.zone import ZoneGate


def problem_with(fit: FittedModel, sources: Sources) -> Problem:
    """Give the fitted rows the exposure that other sources would have given them."""
    today = fit.surroundings
    data = fit.problem.data
    assert today is not None
    scene = replace(today.scene, sources=sources)
    if not isinstance(fit.gate, ZoneGate):
        planned = Surroundings(scene, today.distance, today.units_a_km, today.by, today.group_of_row, None, "")
        value, group, _ = planned.redrawn([Change()], fit.scale, data.device)[0]
        group_of_row = group.to(data.exposures.group).where(data.exposures.group != UNKNOWN, UNKNOWN)
        return fit.problem.with_exposures(Exposures(value[None], group_of_row))
    passages = []
    zones = zone_data(data)
    for design, fitted, of_rows in zip(fit.gate.designs, zones.passages, zones.of_rows, strict=True):
        own = scene_of(design.zone, scene).sources
        passages.append(design.encode(scene, of_rows)[0] if own.fixed or own.reports else fitted.select(slice(0)))
    gate_data = replace(zones, passages=tuple(passages)).to(data.device)
    return replace(fit.problem, bound=fit.problem.bound._replace(data=replace(data, gate_data=gate_data)))


def changes(fit: FittedModel, plans: list[Sources]) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares of time [1 + plans, N], today's first.

    Also return how far below and above its estimate [2, plans, N] the interval of each plan's change reaches.
    """
    problems = [fit.problem, *(problem_with(fit, sources) for sources in plans)]
    shares = np.stack([impact.expected_shares(problem, fit.final)[1] for problem in problems])
    departures = np.stack([impact.departures(problem, fit.final, fit.parameter_draws) for problem in problems], 1)
    return shares, impact.reach_of(departures[:, 1:] - departures[:, :1])
