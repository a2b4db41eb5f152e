"""What all plots share: colours, a figure laid out by arithmetic, and labels that are never interpreted."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from thmm_torch.options import check_choice
from thmm_torch.wording import Unit

# Okabe and Ito's colours, which stay apart under each kind of colour blindness. The first three are moveHMM's too.
STATE_COLOURS = ("#E69F00", "#56B4E9", "#009E73", "#0072B2", "#D55E00", "#CC79A7", "#F0E442", "#000000")
INK = "#222222"
GREY = "#777777"
PALE = "#DDDDDD"
ACCENT = "#882255"
TINT = "#F1DFE8"

# In inches. Fixed margins spare the trial drawing by which a layout engine doubles the time.
_LEFT = 0.68
_RIGHT = 0.16
_ABOVE = 0.3
_BELOW = 0.5
_LINE = 0.18  # of the legend
_LETTERS_AN_INCH = 14
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")

# The user's style would upset the margins and colours. Their fonts are kept, as they may hold their script.
_RESET = (
    "axes.",
    "xtick.",
    "ytick.",
    "legend.",
    "lines.",
    "patch.",
    "text.",
    "figure.auto",
    "figure.constr",
    "figure.face",
)
_STYLE: Any = {key: mpl.rcParamsDefault[key] for key in mpl.rcParamsDefault if key.startswith(_RESET)} | {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.formatter.limits": (-4, 5),
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.borderaxespad": 0.1,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.2,
}
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "thmm", "svg.image_inline": True, "savefig.bbox": "standard"}


@contextmanager
def styled() -> Iterator[None]:
    """Make and draw figures in this. A script that the font lacks is no cause to warn: SVG still shows it."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield


class Plot(Figure):
    """A figure that a notebook shows without pyplot, and that keeps its style whenever it is drawn."""

    draw = styled()(Figure.draw)
    savefig = styled()(Figure.savefig)
    get_tightbbox = styled()(Figure.get_tightbbox)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=110)
        return image.getvalue()

    def _repr_svg_(self) -> str:
        return self.to_svg()

    def to_svg(self) -> str:
        """Write SVG with its text left as text, so that the browser's fonts serve any script."""
        unsigned = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        with mpl.rc_context(_SVG):
            self.savefig(image := io.StringIO(), format="svg", dpi=170, metadata=unsigned)
        return image.getvalue()


def grid(
    panels: int,
    legend: Mapping[str, Artist],
    notes: Sequence[str] = (),
    *,
    size: tuple[float, float] = (3.5, 2.7),
    columns: int = 3,
) -> tuple[Plot, list[Axes]]:
    """Lay out panels of one size in inches, under a legend and over the notes."""
    rows = math.ceil(panels / columns)
    columns = math.ceil(panels / rows)
    width = columns * size[0]
    names = [short(name, 38) for name in legend]
    across = _legend_columns(names, width)
    lines = [line for note in notes for line in textwrap.wrap(short(note, 400), int((width - 0.2) * 16))]
    foot = 0.15 * len(lines) + 0.06 * bool(lines)
    height = _LINE * math.ceil(len(names) / across) + 0.06 + rows * size[1] + foot
    figure = Plot(figsize=(width, height))
    inner = size[0] - _LEFT - _RIGHT, size[1] - _ABOVE - _BELOW
    for row, column in (divmod(place, columns) for place in range(panels)):
        left = column * size[0] + _LEFT
        bottom = foot + (rows - 1 - row) * size[1] + _BELOW
        axes = figure.add_axes((left / width, bottom / height, inner[0] / width, inner[1] / height))
        # Ticks are most of the time that drawing takes.
        axes.xaxis.set_major_locator(MaxNLocator(5 if size[0] < 4.5 else 7, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(5 if size[1] > 2 else 3, steps=[1, 2, 5, 10]))
        axes.xaxis.set_label_coords(0.5, -0.26 / inner[1])
        axes.yaxis.set_label_coords(-0.5 / inner[0], 0.5)
    if legend:
        # A legend fills columns first, and drops a label that starts with an underscore.
        order = sorted(range(len(names)), key=lambda place: place % across)
        keys = [list(legend.values())[place] for place in order]
        corner = (0.1 / width, 1)  # on the left, where a phone shows it without scrolling
        box = figure.legend(keys, ["-"] * len(keys), loc="upper left", bbox_to_anchor=corner, ncols=across)
        for text, place in zip(box.get_texts(), order, strict=True):
            text.set_text(literal(names[place]))
    if lines:
        figure.text(0.1 / width, 0.05 / height, literal("\n".join(lines)), size=7.5, color="#555555", va="bottom")
    return figure, figure.axes


def _legend_columns(names: list[str], width: float) -> int:
    for across in range(len(names), 1, -1):
        letters = sum(max(map(len, names[first::across])) + 5 for first in range(across))
        if letters <= width * (_LETTERS_AN_INCH + 1):
            return math.ceil(len(names) / math.ceil(len(names) / across))
    return 1


def short(text: object, most: int = 36) -> str:
    """Put a user's text on one line, cut to fit, without the characters that an SVG file cannot hold."""
    line = _UNPRINTABLE.sub(" ", str(text))
    return line if len(line) <= most else f"{line[: most - 1]}…"


def literal(text: str) -> str:
    """Escape text, so that matplotlib shows it as it is: `$x$` is no formula."""
    return text.replace("$", r"\$")


def name_axes(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set_xlabel(literal(short(x, 40)))
    axes.set_ylabel(literal(short(y, 30)))
    axes.set_title(literal(short(title, int(axes.bbox.width / axes.figure.dpi * _LETTERS_AN_INCH))))


def show_in(axis: Axis, unit: Unit) -> None:
    """Label an axis's ticks in another unit. What is drawn on it stays in the data's own."""
    if unit.factor != 1:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value * unit.factor:g}"))


def name_levels(axes: Axes, levels: Sequence[object]) -> None:
    """Label the places 0, 1, ... of the x axis, leaving out as many as would overlap."""
    step = math.ceil(len(levels) / 8)
    shown = levels[::step]
    axes.set_xticks(range(0, len(levels), step), [literal(short(level, 42 // len(shown))) for level in shown])
    axes.set_xlim(-0.6, len(levels) - 0.4)


def use_log_scale(axes: Axes) -> None:
    """Put it on the x axis, with a few ticks in plain numbers."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high < 300 * low else LogLocator(numticks=7))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_locator(NullLocator())


def key(colour: str, **style: Any) -> Line2D:
    """Make a legend's sample of a line, or with `marker` of points."""
    style.setdefault("linestyle", "none" if "marker" in style else "-")
    return Line2D([], [], color=colour, **style)


def state_keys(labels: Sequence[str], **style: Any) -> dict[str, Artist]:
    return {label: key(colour, **style) for label, colour in zip(labels, STATE_COLOURS, strict=False)}


def chosen(what: str, given: object, available: Sequence[str]) -> list[str]:
    """Pick the one that is asked for, or else all."""
    if given is None:
        return list(available)
    label = as_label(given, available)
    check_choice(what, label, list(available))
    return [label]


def as_label(given: object, available: Container[str]) -> str:
    """Spell a label as text. R writes the label 1 as a double, which arrives here as 1.0."""
    is_whole = isinstance(given, float) and given.is_integer()
    return f"{given:.0f}" if is_whole and str(given) not in available else str(given)


def evenly(count: int, most: int) -> np.ndarray:
    """Pick up to `most` of the positions below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
