"""The kept outcomes of the cells, each marked with the code that made it, and the docs' figures that rest on them.

A figure in the docs is followed by a comment that names its cells and its column, as in
`7% (3 to 14)<!--false_lane/*:auto-->`. The figure's own form says what is shown: a percentage with or without its
interval or its number of data sets, a count, or a median.
"""

import hashlib
import json
import re
from dataclasses import asdict, dataclass
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
from scipy.stats import binomtest

import thmm_torch as thmm
from thmm_torch.reading.writing import atomic_write

ROOT = Path(__file__).parents[2]
FOLDER = Path(__file__).parent / "outcomes"
FIGURE = re.compile(
    r"(?P<number>-?\d+(?:\.(?P<decimals>\d+))?)(?P<percent>%)?(?P<interval> \(\d+ to \d+\))?(?P<total> of [\d,]+)?"
    r"(?P<mark><!-- ?(?P<cells>[^\s:]+/[^\s:]+)[ :](?P<column>[^>]+?) ?-->)"
)


def this_code() -> str:
    """Name the version, with a digest of every file that an outcome could depend on."""
    digest = hashlib.sha256()
    folders = Path(thmm.__file__).parent, ROOT / "conf", Path(__file__).parent
    paths = [path for folder in folders for ending in ("py", "yaml") for path in sorted(folder.rglob(f"*.{ending}"))]
    for path in (*paths, ROOT / "experiments" / "scenarios.py", ROOT / "experiments" / "argos_errors.py"):
        digest.update(path.read_text(encoding="utf-8").encode())
    return f"{thmm.__version__} {digest.hexdigest()[:12]}"


@dataclass
class Outcomes:
    """One cell's outcomes."""

    code: str
    columns: dict[str, list]  # a value for each data set, in order

    def __len__(self) -> int:
        return max(map(len, self.columns.values()), default=0)

    @classmethod
    def read(cls, path: Path) -> "Outcomes":
        return cls(**json.loads(path.read_text(encoding="utf-8")))

    def write(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            temporary.write_text(json.dumps(asdict(self), separators=(",", ":")) + "\n", encoding="utf-8")

    def values(self, column: str) -> list:
        """List a column's values, for the data sets that have one."""
        return [value for value in self.columns[column] if value is not None]

    def add(self, outcome: dict) -> None:
        """Add one data set. A column that it lacks, or that the others lacked, gets None there."""
        before = len(self)
        for name in dict.fromkeys([*self.columns, *outcome]):
            value = np.asarray(outcome.get(name)).item()
            if isinstance(value, float):
                value = float(f"{value:.5g}") if np.isfinite(value) else None
            self.columns.setdefault(name, [None] * before).append(value)


def values_of(patterns: str, column: str, folder: Path = FOLDER) -> list:
    """Pool a column over the cells that match any of some patterns, which commas separate."""
    paths = {path.relative_to(folder).with_suffix("").as_posix(): path for path in sorted(folder.rglob("*.json"))}
    cells = [Outcomes.read(path) for name, path in paths.items() if any(fnmatch(name, x) for x in patterns.split(","))]
    if not cells:
        raise LookupError(f"No outcomes are kept for {patterns}.")
    return [value for cell in cells for value in cell.values(column)]


def with_current_figures(text: str, folder: Path = FOLDER) -> str:
    """Write every marked figure of a page afresh from the outcomes."""

    def current(figure: re.Match) -> str:
        values = values_of(figure["cells"], figure["column"], folder)
        decimals = len(figure["decimals"] or "")
        if not isinstance(values[0], bool):
            return f"{np.median(values):.{decimals}f}{figure['mark']}"
        written = f"{np.mean(values):.{decimals}%}" if figure["percent"] else str(sum(values))
        if figure["interval"]:
            low, high = binomtest(sum(values), len(values)).proportion_ci()
            written += f" ({100 * low:.0f} to {100 * high:.0f})"
        if figure["total"]:
            written += f" of {len(values):,}"
        return written + figure["mark"]

    return FIGURE.sub(current, text)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
