"""The pictures share their colours, and have letters large enough to read on a phone."""

from typing import Any

from matplotlib.figure import Figure

from thmm_torch.drawing.canvas import ACCENT, GREY, INK, STATE_COLOURS

ORANGE, PALE_ORANGE, BLUE, SOURCE = STATE_COLOURS[0], "#F8DFA8", STATE_COLOURS[3], ACCENT
THRESHOLD_KM = 3.0
STYLE: Any = {
    "font.size": 13,
    "text.color": INK,
    "axes.titlesize": 13.5,
    "axes.titlelocation": "left",
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.handlelength": 1.2,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 1.2,
}


def blank(height: float) -> Figure:
    """Make a figure of the common width. Its height is in inches."""
    return Figure(figsize=(6, height), layout="constrained")
