"""The account of what became of every row."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

_DROPPED = "dropped: "
_FEWEST_LOST = 10  # the loss of a handful is plain from the counts, whatever its share


def listed(labels: Sequence[Any] | Any) -> str:
    """Quote the first few of some labels, for a message."""
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    return ", ".join(map(repr, labels[:5])) + more


class Ledger:
    """Counts by part ("fixes", "rows", "sources", "sensor") and reason, in the order in which they arose."""

    def __init__(self) -> None:
        self.counts: dict[str, Counter[str]] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []  # notes that are shown even to those who asked for quiet
        self.walks: list[dict[str, Any]] = []  # each animal's fitted random walk
        # By the option that states it, the zone of times that carry none, and the first table that has such times.
        self.zones: dict[tuple[str, str | None], str] = {}
        self._routine: set[tuple[str, str]] = set()

    def count(self, part: str, reason: str, rows: int | np.ndarray) -> None:
        """Add a number, or the rows that a mask marks."""
        if number := int(np.sum(rows)):
            self.counts.setdefault(part, Counter())[reason] += number

    def sift(self, part: str, size: int, reasons: dict[str, np.ndarray]) -> np.ndarray:
        """The mask of rows that no reason drops. A row counts under the first reason that marks it."""
        kept = np.ones(size, dtype=bool)
        for reason, dropped in reasons.items():
            self.count(part, _DROPPED + reason, dropped & kept)
            kept &= ~dropped
        return kept

    def expect(self, part: str, *reasons: str) -> None:
        """Mark reasons that lose nothing, since the rows that they drop were never of use."""
        self._routine |= {(part, _DROPPED + reason) for reason in reasons}

    def warn_of_losses(self, part: str, what: str, kept: int, remedy: str) -> None:
        """Warn if most of a part's rows were dropped."""
        counts = self.counts.get(part, Counter())
        lost = Counter({r: n for r, n in counts.items() if r.startswith(_DROPPED) and (part, r) not in self._routine})
        if lost.total() > kept and lost.total() >= _FEWEST_LOST:
            reasons = "; ".join(f"{n:,} {reason}" for reason, n in lost.most_common(3))
            self.warn(f"Only {kept:,} of {kept + lost.total():,} {what} are left ({reasons}). {remedy}")

    def note(self, *sentences: str) -> None:
        self.notes += [sentence for sentence in sentences if sentence not in self.notes]

    def warn(self, *sentences: str) -> None:
        self.warnings += [sentence for sentence in sentences if sentence not in self.warnings]

    def as_attrs(self) -> dict[str, Any]:
        counts = {part: dict(reasons) for part, reasons in self.counts.items()}
        return {"counts": counts, "notes": self.notes + self.warnings, "warnings": self.warnings, "walks": self.walks}

    def __str__(self) -> str:
        lines = []
        for part, reasons in self.counts.items():
            lines += [part.capitalize(), *(f"{number:>12,}  {reason}" for reason, number in reasons.items())]
        return "\n".join([*lines, *self.notes, *(f"WARNING: {warning}" for warning in self.warnings)])
