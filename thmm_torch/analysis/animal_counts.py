"""How many animals a fit rests on."""

import numpy as np
import pandas as pd

from thmm_torch.data.timeline import Timeline
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.decoding import disturbed_by_group


def what_is_counted(timeline: Timeline) -> str:
    """Say "animal", or "track" if one animal may have several. Tracks that all run at once are of different animals."""
    if timeline.column or len(timeline.names) == 1:
        return "animal"
    ticks = pd.Series(timeline.tick).groupby(timeline.animal)
    return "animal" if timeline.step_seconds and ticks.min().max() < ticks.max().min() else "track"


def animals_exposed(problem: Problem, final: Fits) -> list[int]:
    """Count the animals that were disturbed at some time, for each group."""
    animal = problem.data.timeline.animal
    return [len(np.unique(animal[is_disturbed])) for is_disturbed in disturbed_by_group(problem, final)]
