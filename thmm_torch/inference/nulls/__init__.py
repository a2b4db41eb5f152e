"""Null distributions: ways to draw samples in which a hypothesis holds. A statistic does not know which it is given."""

from collections.abc import Iterator

from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.nulls.base import JOINT, NULLS, Null
from thmm_torch.inference.nulls.exchanged import TrialNull
from thmm_torch.inference.nulls.shifted import ShiftNull
from thmm_torch.inference.nulls.simulated import ModelNull
from thmm_torch.inference.nulls.sources import DecoyNull, RetimedNull


def choose_null(problem: Problem, hypothesis: int, wanted: str, alpha: float, replicates: int = 199) -> Null:
    """Choose a null from the design alone: nothing here looks at behaviour."""
    if wanted != "auto":
        null = NULLS[wanted](problem, hypothesis, alpha, replicates)
        null.check()
        return null
    reasons: list[str] = []
    for null in _candidates(problem, hypothesis, alpha, replicates):
        if not null.unsuitable:
            null.why_chosen = "; ".join(reasons)
            return null
        reasons.append(null.unsuitable)
    return ModelNull(problem, hypothesis, alpha, replicates, "; ".join(reasons))


def _candidates(problem: Problem, hypothesis: int, alpha: float, replicates: int) -> Iterator[Null]:
    """Yield the nulls that keep the real behaviour, best first."""
    scene = problem.surroundings.scene if problem.surroundings else None
    trials = TrialNull(problem, hypothesis, alpha, replicates)
    is_pursuit = False
    if scene is not None and scene.sources.has_timetable:
        yield RetimedNull(problem, hypothesis, alpha, replicates)
        # A pursuit runs its course in each trial, and shifts would blame it for whatever else does.
        is_pursuit = trials.has_trials and scene.seeks_the_animals
    if is_pursuit:
        yield trials
    yield ShiftNull(problem, hypothesis, alpha, replicates)
    if not is_pursuit and trials.has_trials:
        yield trials


def place_null(problem: Problem, alpha: float, replicates: int) -> Null | None:
    """Return the null that tells a source from its place by moving it, if the sources can be moved."""
    decoys = DecoyNull(problem, JOINT, alpha, replicates)
    return None if decoys.unsuitable else decoys
