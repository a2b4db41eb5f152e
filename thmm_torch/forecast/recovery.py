"""How long animals take to resume each behaviour after an encounter."""

import numpy as np
import pandas as pd
import torch

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.errors import InputError
from thmm_torch.forecast.chain import transition_matrices
from thmm_torch.inference.impact import reach_of
from thmm_torch.model.components.chain import stationary
from thmm_torch.model.components.lingering import DURATION
from thmm_torch.model.components.zone import ZoneGate
from thmm_torch.options import check_choice

_MOST_ROWS = 200  # over whose covariates the transitions are averaged
_LEAK = 1e-12  # keeps the time finite where a state cannot be reached
_NEVER_ROWS = 1e9


def recovery(fit: FittedModel, zone: str | None) -> pd.DataFrame:
    """Tabulate the mean first passage time into each state, for an animal that an encounter has left in another."""
    step_seconds = fit.rows.timeline.step_seconds
    if not (fit.scale.threshold.affects_transitions and fit.is_detected and fit.settings.model.states > 1):
        raise InputError("This fit detected no response in the switching between states, so there is no recovery.")
    if not step_seconds:
        raise InputError("A recovery is in minutes, and this fit's rows have no dates. Fit with time= naming them.")
    theta = torch.cat([fit.final.theta, fit.parameter_draws.theta.flatten(0, 1)])
    exposed = np.flatnonzero(fit.decoded.nu >= fit.decoded.nu.max() / 2)
    rows = torch.from_numpy(exposed[:: len(exposed) // _MOST_ROWS + 1]).to(theta.device)
    gamma = transition_matrices(fit.problem, fit.final, theta, rows, torch.zeros_like(rows, dtype=torch.bool))
    baseline, disturbed = gamma.mean(2).cpu().unbind(1)
    after = (stationary(baseline)[:, None] @ disturbed)[:, 0].numpy()
    waits = sum(
        share * first_passage_rows(after, baseline.numpy(), disturbed.numpy(), durations)
        for share, durations in _lingering(fit, theta, zone)
    )
    assert isinstance(waits, np.ndarray)
    below, above = reach_of(waits[1:] - waits[0])
    found = {"minutes": waits[0], "lower": waits[0] + below, "upper": waits[0] + above}
    minutes = {name: np.where(x < _NEVER_ROWS, x * step_seconds / 60, np.inf) for name, x in found.items()}
    return pd.DataFrame({"state": np.arange(waits.shape[1]) + 1} | minutes)


def first_passage_rows(
    start: np.ndarray, baseline: np.ndarray, disturbed: np.ndarray, lingers: np.ndarray
) -> np.ndarray:
    """Give the mean rows [draws, N] until each state, from the chances `start` [draws, N] given that it is not that.

    The first `lingers` [draws] moves follow the disturbed matrices [draws, N, N], and the rest the baseline's.
    """
    states = start.shape[1]
    waits = np.zeros_like(start)
    for state in range(states):
        is_other = np.arange(states) != state
        waiting = (start + _LEAK) * is_other
        waiting /= waiting.sum(1, keepdims=True)
        for row in range(int(lingers.max())):
            is_on = row < lingers
            waits[:, state] += is_on * waiting.sum(1)
            waiting[is_on] = np.einsum("di,dij->dj", waiting, disturbed * is_other)[is_on]
        system = (1 + _LEAK) * np.eye(states) - baseline * is_other
        waits[:, state] += (waiting * np.linalg.inv(system).sum(2)).sum(1)
    return waits


def _lingering(fit: FittedModel, theta: torch.Tensor, zone: str | None) -> list[tuple[float, np.ndarray]]:
    """List each zone's share of the encounters, and the rows [draws] for which it lingers."""
    gate = fit.gate
    layout = fit.model.layout

    def rows(blocks: list[str]) -> np.ndarray:
        return sum((layout.get(theta, name)[:, 0].cpu().numpy() for name in blocks), np.zeros(len(theta))).round()

    if not isinstance(gate, ZoneGate):
        if zone is not None:
            raise InputError("zone is for a fit with zones. This one has a Threshold.")
        return [(1.0, rows([DURATION] * bool(fit.model.lingering)))]
    detected = [group for group, on in zip(gate.groups, fit.findings.final.on, strict=True) if on]
    if zone is not None:
        check_choice("zone", zone, detected)
    is_within = gate.rows_within(layout.unpack(fit.final.theta), fit.problem.data)[0].cpu().numpy()
    encounters = (np.diff(is_within.astype(int), prepend=0) > 0).sum(1) * np.isin(gate.groups, zone or detected)
    return [(count / encounters.sum(), rows(gate.duration_blocks(k))) for k, count in enumerate(encounters) if count]
