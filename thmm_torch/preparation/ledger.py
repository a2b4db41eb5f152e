"""The account of what became of every row."""

from collections import Counter
from typing import Any

import numpy as np


class Ledger:
    """Counts by part ("fixes", "rows", "sources", "sensor") and reason, in the order in which they arose."""

    def __init__(self) -> None:
        self.counts: dict[str, Counter[str]] = {}
        self.notes: list[str] = []
        self.walks: list[dict[str, Any]] = []  # each animal's fitted random walk

    def count(self, part: str, reason: str, rows: int | np.ndarray) -> None:
        """Add a number, or the rows that a mask marks."""
        if number := int(np.sum(rows)):
            self.counts.setdefault(part, Counter())[reason] += number

    def sift(self, part: str, size: int, reasons: dict[str, np.ndarray]) -> np.ndarray:
        """The mask of rows that no reason drops. A row counts under the first reason that marks it."""
        kept = np.ones(size, dtype=bool)
        for reason, dropped in reasons.items():
            self.count(part, f"dropped: {reason}", dropped & kept)
            kept &= ~dropped
        return kept

    def note(self, *sentences: str) -> None:
        self.notes += [sentence for sentence in sentences if sentence not in self.notes]

    def as_attrs(self) -> dict[str, Any]:
        counts = {part: dict(reasons) for part, reasons in self.counts.items()}
        return {"counts": counts, "notes": self.notes, "walks": self.walks}

    def __str__(self) -> str:
        lines = []
        for part, reasons in self.counts.items():
            lines += [part.capitalize(), *(f"{number:>12,}  {reason}" for reason, number in reasons.items())]
        return "\n".join(lines + self.notes)
