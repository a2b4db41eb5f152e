"""Starting values for a search's later rounds: near a good fit, and for thresholds as the paper draws them."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from thmm_torch.model.blocks import Role
from thmm_torch.model.components.chain import SLOPES
from thmm_torch.model.thmm import THMM
from thmm_torch.options import check_choice

# Around the best start, on the scale that is optimised. A logit further out than the last has no gradient left.
_EMISSION_NOISE = 0.2
_CHAIN_NOISE = 0.5
_FARTHEST_LOGIT = 30


def perturbed(model: THMM, theta: Tensor, count: int, seed: int) -> Tensor:
    """Draw starts [count, P] near one fit [P], with new slopes: a covariate's outliers make optima of their own."""
    layout = model.layout
    sd = torch.where(layout.having(Role.EMISSION), _EMISSION_NOISE, torch.full_like(theta, _CHAIN_NOISE))
    noise = torch.from_numpy(np.random.default_rng(seed).normal(0, sd.cpu().numpy(), (count, layout.size))).to(theta)
    redrawn = layout.mask(SLOPES) | layout.having(Role.INITIAL)
    noise = noise / (1 + model.roughness.precisions(theta[None])[0]).sqrt()
    moved = theta.clamp(-_FARTHEST_LOGIT, _FARTHEST_LOGIT).masked_fill(redrawn, 0) + noise
    return torch.where(layout.having(Role.SMOOTHING), theta, moved)


def paper_starts(
    model: THMM, count: int, given: Mapping[str, Sequence[float]], seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw log beta [starts, G], lambda [starts], and changes [starts, moves] that part the regimes' intercepts.

    A distance gets the draws of the paper's case study, and any other covariate those of its simulations.
    """
    rng = np.random.default_rng(seed)
    groups = model.group_names
    threshold = model.spec.threshold
    normals = {str(group): pair for group, pair in given.items()}
    for group in normals:
        check_choice("A group in log_beta_start", group, groups)
    if threshold and threshold.is_distance:
        behind_land = {"0": (-10, 1)} if str(threshold.by).lower() == "noland" else {}
        normals = dict.fromkeys(groups, (0, 2)) | behind_land | normals
        lasso_weight = np.abs(rng.standard_t(0.8, count))
    else:
        lasso_weight = np.geomspace(0.1, 1e5, count)
    log_beta = [
        rng.normal(normals[g][0], normals[g][1], count) if g in normals else np.log(rng.uniform(0.5, 5, count))
        for g in groups
    ]
    parts = np.stack(log_beta, 1), lasso_weight, rng.normal(0, 1, (count, len(model.transitions.moves)))
    return tuple(torch.from_numpy(part).to(model.fixed.device) for part in parts)  # type: ignore[return-value]
