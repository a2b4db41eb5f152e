"""Which pipeline serves a problem."""

from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.pipeline import Pipeline
from thmm_torch.inference.zones.pipeline import ZonePipeline


def pipeline_for(problem: Problem) -> type[Pipeline]:
    return ZonePipeline if problem.model.encoding.zones else Pipeline
