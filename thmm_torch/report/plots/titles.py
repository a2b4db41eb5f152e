"""Titles of panels, in the summary's words."""

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.drawing.canvas import short
from thmm_torch.report import words


def group_title(fit: FittedModel, group: str, remark: str = "") -> str:
    """Name a panel by its group, and leave room for the remark."""
    name = short(words.group_name(fit, group), 26 if remark else 48)
    return ": ".join(filter(None, [name, remark]))
