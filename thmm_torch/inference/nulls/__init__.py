"""Null distributions: ways to draw samples in which a hypothesis holds. A statistic does not know which it is given."""

from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.nulls.base import JOINT, NULLS, Null
from thmm_torch.inference.nulls.shifted import ShiftNull
from thmm_torch.inference.nulls.simulated import ModelNull
from thmm_torch.inference.nulls.sources import DecoyNull, RetimedNull


def choose_null(problem: Problem, hypothesis: int, wanted: str, alpha: float, replicates: int = 199) -> Null:
    """Choose from the design alone: nothing here looks at behaviour."""
    if wanted != "auto":
        null = NULLS[wanted](problem, hypothesis, alpha, replicates)
        null.check()
        return null
    reasons: list[str] = []
    has_timetable = problem.surroundings is not None and problem.surroundings.scene.sources.has_timetable
    for kind in (RetimedNull, ShiftNull) if has_timetable else (ShiftNull,):
        null = kind(problem, hypothesis, alpha, replicates, "; ".join(reasons))
        if not null.unsuitable:
            return null
        reasons.append(null.unsuitable)
    return ModelNull(problem, hypothesis, alpha, replicates, "; ".join(reasons))


def place_null(problem: Problem, alpha: float, replicates: int) -> Null | None:
    """Return the null that tells a source from its place by moving it, if the sources can be moved."""
    decoys = DecoyNull(problem, JOINT, alpha, replicates)
    return None if decoys.unsuitable else decoys
