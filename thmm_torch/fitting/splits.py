"""A state that adds little, such as an empty or a duplicate one, and starts that put it to better use.

Starts from clusters of single rows cannot see a state that shows only over many rows, as when events are rare.
"""

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.blocks import Role
from thmm_torch.model.components.chain import INITIAL, INTERCEPTS, SLOPES

_NEVER = -40.0  # a logit
_TOLERANCE = 0.05  # log-likelihood
_MOST_STEPS = 15  # enough to tell a state that adds little from one that adds much
_SHORTEST_STAY = 2.0  # rows
_SHARES = (0.5, 0.2, 0.05)  # of its parent's rows, that the new state starts with
_GAP = 1.5  # between the two halves' parameters, on a log or logit scale: a factor of about 4


def without_weakest_state(plain: Problem, fits: Fits) -> tuple[Fits, Tensor]:
    """Refit plain fits with each state shut in turn. Return each one's best refit, and the state that it lacks."""
    states = plain.model.spec.states
    shut = torch.eye(states, dtype=torch.bool, device=fits.theta.device).repeat(len(fits), 1)  # [fits * N, N]
    copies = fits.repeat(states)
    logits = plain.model.intercepts(copies.theta)[:, 0]
    logits = logits.masked_fill(shut[:, :, None], -_NEVER).masked_fill(shut[:, None, :], _NEVER)
    copies = copies.with_blocks({INTERCEPTS: plain.model.transitions.by_move(logits)})
    if INITIAL in copies.layout:
        first = _NEVER * shut.to(logits.dtype)
        copies = copies.with_blocks({INITIAL: first[:, 1:] - first[:, :1]})
    copies = copies.but(inverse_hessian=torch.diag_embed(plain.scale(copies)))
    refits = optimise(plain, copies, _TOLERANCE, _MOST_STEPS)
    return refits.best_of(states), refits.log_likelihood.view(-1, states).argmax(1)


def split_starts(plain: Problem, fewer: Fits, spare: int, count: int, seed: int) -> Tensor:
    """Make starts [count, P] from one fit that lacks the `spare` state, each by splitting another state in two.

    The halves differ in a random direction, and last from a few rows to longer than a track.
    """
    model = plain.model
    rng = np.random.default_rng(seed)
    parents = np.resize(np.delete(np.arange(model.spec.states), spare), count)
    stays = np.geomspace(_SHORTEST_STAY, 2 * np.mean(plain.data.tracks.lengths), count)
    shares = rng.choice(_SHARES, count)
    gamma = model.intercepts(fewer.theta)[0, 0].softmax(1).cpu().numpy()
    matrices = np.stack([_split(gamma, spare, *start) for start in zip(parents.tolist(), shares, stays, strict=True)])
    logits = np.log(matrices / np.einsum("kii->ki", matrices)[..., None])
    starts = fewer.repeat(count)
    blocks: dict[str, Tensor | float] = {name: 0.0 for name in (SLOPES, INITIAL) if name in starts.layout}
    blocks[INTERCEPTS] = model.transitions.by_move(torch.from_numpy(logits).to(starts.theta))

    order = np.tile(np.arange(model.spec.states), (count, 1))
    order[:, spare] = parents
    # Each half moves away from the parent by the other's share, so that their mean stays.
    offsets = np.zeros(order.shape)
    offsets[:, spare] = 1 - shares
    offsets[np.arange(count), parents] = -shares
    parameters = starts.layout.unpack(starts.theta)
    for emission in model.emissions.values():
        copied = emission.reordered(parameters, torch.from_numpy(order).to(starts.sample))
        blocks |= {name: x for name, x in copied.items() if starts.layout.blocks[name].role == Role.EMISSION}
        for name in map(emission.block_name, emission.links):
            gaps = rng.choice([-_GAP, _GAP], (count, 1)) * rng.uniform(0.3, 1.3, (count, 1))
            blocks[name] = copied[name] + torch.from_numpy(gaps * offsets).to(starts.theta)
    return starts.with_blocks(blocks).theta


def _split(gamma: np.ndarray, spare: int, parent: int, share: float, stay: float) -> np.ndarray:
    """Return the transitions [N, N] when `spare` takes a share of the parent's rows, for `stay` rows at a time."""
    split = gamma.copy()
    split[spare] = gamma[parent]
    staying = gamma[parent, parent]
    split[:, spare] = share * split[:, parent]
    split[:, parent] *= 1 - share
    leaving = np.array([share / (1 - share), 1]) / stay
    halves = [parent, spare]
    split[halves, halves] = staying * (1 - leaving)
    split[halves, halves[::-1]] = staying * leaving
    return split.clip(min=1e-6)
