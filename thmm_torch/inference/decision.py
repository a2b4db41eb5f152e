"""From a finished search and its p-values to the final model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting import curves, job, stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.search import Search
from thmm_torch.inference import quick_search
from thmm_torch.inference.detection import as_undisturbed

# Far under any standard error, and reached even where the curve is nearly a step and its shape hardly matters.
_CURVE_TOLERANCE = 1e-5


class Decision(NamedTuple):
    """A row a case."""

    final: Fits  # with undetected groups off
    step: Fits  # the same with one sharp threshold for all animals, where that is another model
    best: Fits  # with every threshold that the search found, as a step
    log_beta: np.ndarray  # [cases, G] the final model's, else the best candidate's, else NaN


def decide(
    whole: Problem, search: Search, significant: np.ndarray | None, run: Callable[[Search], Search] = job.run
) -> Decision:
    """As fits of `whole`. `significant` is [cases, G]; with None, any threshold that the search found counts."""
    problem, null = search.problem, search.null
    best = _with_shut_gates_off(search, search.best)
    allowed = best.on if significant is None else torch.from_numpy(significant).to(best.on.device)
    keeps_any, drops_any = allowed.any(1) & best.on.any(1), (best.on & ~allowed).any(1)
    final = _put(search, as_undisturbed(problem, null), keeps_any & ~drops_any, best[keeps_any & ~drops_any])
    for groups in allowed[keeps_any & drops_any].unique(dim=0):
        alike = keeps_any & drops_any & (allowed == groups).all(1)
        final = _put(search, final, alike, run(search.restricted(groups, alike)).best)

    if search.settings.method == "global":
        candidates = torch.where(problem.cuts.possible, quick_search.candidates(problem, null, best), torch.nan)
    else:
        candidates = torch.where(best.on, best.log_beta, torch.nan)
    final = stages.with_own_smooths(problem, final, search.settings.max_steps)
    step, best = (curves.as_curves(whole, fits) for fits in (final, best))
    final = curves.fit_curves(whole, final, _CURVE_TOLERANCE, search.settings.max_steps)
    return Decision(final, step, best, torch.where(final.on, final.log_beta, candidates).cpu().numpy())


def _with_shut_gates_off(search: Search, fits: Fits) -> Fits:
    return fits.but(on=stages.opens(search.problem, fits))


def _put(search: Search, final: Fits, cases: Tensor, fits: Fits) -> Fits:
    if not len(fits):
        return final
    return final.put(cases.nonzero()[:, 0], search.problem.evaluate(_with_shut_gates_off(search, fits)))
