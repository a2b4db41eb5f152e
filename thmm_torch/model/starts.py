"""Random starting values: for the plain HMM from clusters in the data, and for a gate across its range."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.model.assembly import Assembly
from thmm_torch.model.blocks import Parameters, Role
from thmm_torch.model.components.lingering import DURATION

# A start need only be rough. More rows and rounds would cost time, and make the starts more alike.
_MOST_ROWS = 2000
_CLUSTER_ROUNDS = 4  # of k-means
_PERSISTENCE = 0.6, 0.95  # the range from which a start's chance of staying in a state is drawn
_SPILL = 0.002  # every row counts a little for every state, so that no start makes a row impossible
# The standard deviation of what parts two regimes or two mixtures. Were they alike, nothing would tell them apart.
_PARTING = 0.5


def random_starts(model: Assembly, data: Dataset, count: int, seed: int) -> Tensor:
    """Draw starts [count, P] for any model, on the CPU."""
    layout = model.layout
    rng = np.random.default_rng([seed, 1])
    theta = layout.adopt(plain_starts(model.plain, data, 0, count, seed), model.plain.layout)
    theta = model.with_fixed(theta)[:, layout.baseline_index]
    is_parted = layout.is_disturbed & ~layout.having(Role.EMISSION)
    if model.mixture:
        is_parted |= layout.mask(*(block.name for block in model.mixture.blocks()))
    theta = theta + is_parted * torch.from_numpy(rng.normal(0, _PARTING, theta.shape))
    gate: Parameters = model.gate.random_values(data, count, rng) if model.gate else {}
    if model.lingering:
        gate[DURATION] = torch.from_numpy(rng.choice(model.lingering.candidates, (count, 1)))
    return model.with_fixed(layout.put(theta, gate))


def plain_starts(model: Assembly, data: Dataset, sample: int, count: int, seed: int) -> Tensor:
    """Draw starts [count, P] for a model with no threshold."""
    rng = np.random.default_rng(seed)
    layout = model.layout
    n = model.spec.states
    observed = {name: x[sample % len(x)].cpu() for name, x in data.observations.items()}
    rows = _informative_rows(observed, rng)
    observed = {name: x[rows] for name, x in observed.items()}
    families = model.encoding.families
    positions = np.stack([family.position(observed[name]).numpy() for name, family in families.items()], 1)
    # Ranks resist outliers; the values themselves show where a stream has separate modes.
    views = [_ranks(positions), _trimmed(positions)]
    known = observed[model.spec.known_states].numpy() if model.spec.known_states else np.full(len(rows), np.nan)
    members = torch.from_numpy(np.stack([_members(views[k % 2], known, n, k, rng) for k in range(count)]))

    persistence = torch.from_numpy(rng.uniform(*_PERSISTENCE, (count, 1)))
    values = model.transitions.starting_values(persistence)
    for stream, emission in model.emissions.items():
        present = ~observed[stream].isnan()
        values |= emission.starting_values(observed[stream][present], members[..., present] + _SPILL)
    theta = layout.put(torch.zeros(count, layout.size, dtype=torch.float64), values).to(data.device)
    theta = model.roughness.with_starting_lambdas(theta)
    return theta if model.spec.known_states else model.in_state_order(theta)


def _informative_rows(observed: dict[str, Tensor], rng: np.random.Generator) -> np.ndarray:
    """A sample of rows that has enough of every stream, however sparse its values or its non-zero values."""
    chosen = []
    for values in observed.values():
        x = values.numpy()
        present = np.flatnonzero(~np.isnan(x))
        nonzero = np.flatnonzero(np.nan_to_num(x))
        chosen += [rng.permutation(present)[: _MOST_ROWS // len(observed)], rng.permutation(nonzero)[:10]]
    return np.unique(np.concatenate(chosen))


def _ranks(positions: np.ndarray) -> np.ndarray:
    return (pd.DataFrame(positions).rank().to_numpy() - 0.5) / np.count_nonzero(~np.isnan(positions), 0)


def _trimmed(positions: np.ndarray) -> np.ndarray:
    low, high = np.nanquantile(positions, [0.02, 0.98], axis=0)
    return ((positions - low) / np.where(high > low, high - low, 1)).clip(0, 1)


def _members(view: np.ndarray, known: np.ndarray, states: int, start: int, rng: np.random.Generator) -> np.ndarray:
    """Choose the rows [N, rows] that stand for each state: slices of one stream, or k-means on a random blend."""
    streams = view.shape[1]
    if start % 6 == 0:
        shares = rng.dirichlet(np.full(states, 2.0)) if start else np.full(states, 1 / states)
        column = view[:, rng.integers(streams) if start else 0]
        labels = np.where(np.isnan(column), -1, np.searchsorted(shares.cumsum()[:-1], column))
    else:
        weight = ~np.isnan(view) * rng.dirichlet(np.full(streams, 2.0))
        filled = np.nan_to_num(view, nan=0.5)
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
