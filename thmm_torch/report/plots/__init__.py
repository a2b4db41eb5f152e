"""Plots of a `Result` or a table. Each returns its matplotlib figure, and none uses pyplot. See docs/report.md."""

from thmm_torch.drawing.inputs import inputs
from thmm_torch.report.plots.chain import time_budget, transitions
from thmm_torch.report.plots.decoded import tracks
from thmm_torch.report.plots.emissions import densities
from thmm_torch.report.plots.encounters import avoidance, encounters
from thmm_torch.report.plots.forecasts import cost_map, plans
from thmm_torch.report.plots.pseudo_residuals import residuals
from thmm_torch.report.plots.radius import radius
from thmm_torch.report.plots.response import animals, dose_response, null_distribution
from thmm_torch.report.plots.smooths import smooths
from thmm_torch.report.plots.thresholds import bootstrap, profile

__all__ = [
    "animals",
    "avoidance",
    "bootstrap",
    "cost_map",
    "densities",
    "dose_response",
    "encounters",
    "inputs",
    "null_distribution",
    "plans",
    "profile",
    "radius",
    "residuals",
    "smooths",
    "time_budget",
    "tracks",
    "transitions",
]
