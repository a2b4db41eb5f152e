"""Starting values: for the plain HMM from clusters in the data, and for thresholds as the paper draws them."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.fitting.settings import SearchSettings
from thmm_torch.model.thmm import THMM
from thmm_torch.options import check_choice

_MOST_ROWS = 2000
_CLUSTER_ROUNDS = 4
_SPILL = 0.002  # every row counts a little for every state, so that no start makes a row impossible


def plain_starts(model: THMM, data: Dataset, sample: int, count: int, seed: int) -> Tensor:
    """[count, P] for a model with no threshold."""
    rng, layout, n = np.random.default_rng(seed), model.layout, model.spec.states
    observed = {name: x[sample % len(x)].cpu() for name, x in data.observations.items()}
    rows = _informative_rows(observed, rng)
    observed = {name: x[rows] for name, x in observed.items()}
    families = model.encoding.families
    positions = np.stack([family.position(observed[name]).numpy() for name, family in families.items()], 1)
    # Ranks resist outliers; the values themselves show where a stream has separate modes.
    views = [_ranks(positions), _trimmed(positions)]
    known = observed[model.spec.known_states].numpy() if model.spec.known_states else np.full(len(rows), np.nan)
    members = torch.from_numpy(np.stack([_members(views[k % 2], known, n, k, rng) for k in range(count)]))

    theta = torch.zeros(count, layout.size, dtype=torch.float64)
    for stream, family in families.items():
        present = ~observed[stream].isnan()
        weight = members[..., present] + _SPILL
        estimates = family.estimate(observed[stream][present], weight / weight.sum(-1, keepdim=True))
        for emission in (emission for emission in layout.emissions if emission.stream == stream):
            link = family.parameters()[emission.parameter]
            theta[:, emission.places[0]] = link.to_working(estimates[emission.parameter])
    stay = rng.uniform(0.6, 0.95, (count, 1))
    theta[:, layout.intercepts[0]] = torch.from_numpy(np.log((1 - stay) / max(n - 1, 1) / stay))
    theta = theta.to(data.device)
    return theta if model.spec.known_states else model.in_state_order(theta)


def _informative_rows(observed: dict[str, Tensor], rng: np.random.Generator) -> np.ndarray:
    """A sample of rows that has enough of every stream, however sparse its values or its non-zero values."""
    chosen = []
    for x in (x.numpy() for x in observed.values()):
        present, nonzero = np.flatnonzero(~np.isnan(x)), np.flatnonzero(np.nan_to_num(x))
        chosen += [rng.permutation(present)[: _MOST_ROWS // len(observed)], rng.permutation(nonzero)[:10]]
    return np.unique(np.concatenate(chosen))


def _ranks(positions: np.ndarray) -> np.ndarray:
    return (pd.DataFrame(positions).rank().to_numpy() - 0.5) / np.count_nonzero(~np.isnan(positions), 0)


def _trimmed(positions: np.ndarray) -> np.ndarray:
    low, high = np.nanquantile(positions, [0.02, 0.98], axis=0)
    return ((positions - low) / np.where(high > low, high - low, 1)).clip(0, 1)


def shaken(model: THMM, theta: Tensor, count: int, seed: int) -> Tensor:
    """[count, P] starts near one fit [P], with new slopes: a covariate's outliers make optima of their own."""
    rng, layout = np.random.default_rng(seed), model.layout
    kept, spread = np.ones(layout.size), np.full(layout.size, 0.5)
    for emission in layout.emissions:
        spread[emission.places] = 0.2
    kept[layout.slopes[0]], kept[layout.initial[0]] = 0, 0
    noise = torch.from_numpy(rng.normal(0, spread, (count, layout.size))).to(theta)
    return theta.clamp(-30, 30) * torch.from_numpy(kept).to(theta) + noise


def _members(view: np.ndarray, known: np.ndarray, states: int, start: int, rng: np.random.Generator) -> np.ndarray:
    """[N, rows] which rows stand for each state: slices of one stream, or k-means on a random blend of them."""
    streams = view.shape[1]
    if start % 6 == 0:
        shares = rng.dirichlet(np.full(states, 2.0)) if start else np.full(states, 1 / states)
        column = view[:, rng.integers(streams) if start else 0]
        labels = np.where(np.isnan(column), -1, np.searchsorted(shares.cumsum()[:-1], column))
    else:
        weight, filled = ~np.isnan(view) * rng.dirichlet(np.full(streams, 2.0)), np.nan_to_num(view, nan=0.5)
        centres = filled[rng.integers(len(view), size=states)] + rng.normal(0, 0.02, (states, streams))
        for _ in range(_CLUSTER_ROUNDS):
            labels = (weight * (filled - centres[:, None]) ** 2).sum(2).argmin(0)
            members = (labels == np.arange(states)[:, None])[..., None] * weight
            centres = ((members * filled).sum(1) + 1e-9 * centres) / (members.sum(1) + 1e-9)
    members = (labels == np.arange(states)[:, None]).astype(float)
    if np.isnan(known).all():
        return members
    # Give each known state the cluster that holds most of its rows; odd starts go by those rows alone.
    from scipy.optimize import linear_sum_assignment

    labelled = (known == np.arange(states)[:, None]).astype(float)
    members = members[linear_sum_assignment(labelled @ members.T, maximize=True)[1]]
    return np.where(labelled.sum(1, keepdims=True) >= 5, labelled, members) if start % 2 else members


def paper_starts(model: THMM, settings: SearchSettings, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Log beta [starts, G], lambda [starts], and shifts [starts, disturbed parameters] that part the regimes.

    A distance gets the draws of the paper's case study, and any other covariate those of its simulations.
    """
    rng, count, groups = np.random.default_rng(seed), settings.starts, model.layout.groups
    threshold = model.spec.threshold
    normals = {str(group): pair for group, pair in (settings.log_beta_start or {}).items()}
    for group in normals:
        check_choice("A group in log_beta_start", group, groups)
    if threshold and threshold.is_distance:
        behind_land = {"0": (-10, 1)} if str(threshold.by).lower() == "noland" else {}
        normals = dict.fromkeys(groups, (0, 2)) | behind_land | normals
        strength = np.abs(rng.standard_t(0.8, count))
    else:
        strength = np.geomspace(0.1, 1e5, count)
    log_beta = [
        rng.normal(normals[g][0], normals[g][1], count) if g in normals else np.log(rng.uniform(0.5, 5, count))
        for g in groups
    ]
    shifts = np.zeros((count, model.layout.size))
    shifts[:, model.layout.intercepts[1]] = rng.normal(0, 1, (count, len(model.layout.moves)))
    parts = np.stack(log_beta, 1), strength, shifts[:, model.layout.plain_size : -len(groups)]
    return tuple(torch.from_numpy(part).to(model.held.device) for part in parts)  # type: ignore[return-value]
