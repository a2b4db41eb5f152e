"""Do animals keep away from sources? Their time within each distance is set against that with re-timed sources."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from thmm_torch.data.surroundings import RADII_KM, Surroundings
from thmm_torch.fitting.devices import CPU
from thmm_torch.geometry.changes import Change
from thmm_torch.inference.monte_carlo import MonteCarloTest, OneLook

AVOIDANCE_COLUMNS = ["distance", "observed", "expected", "ratio", "p_value"]
_FEWEST_ROWS = 3.0  # within a distance, on average
_WIDEST_SHARE = 0.75  # of the rows that have any source in range
# The test stops after so many draws if its p-value is then above this. That saves time, and keeps it valid.
_FIRST_LOOK = 24
_HOPELESS = 0.3


def why_no_avoidance(surroundings: Surroundings | None) -> str:
    if surroundings is None:
        return "The fit has no sources, only their exposure. Fit a distance as `prepare` returns it, or give sources=."
    if surroundings.lacks_rows:
        return "Rows seem to have been removed by their distance, which would pass for avoidance or attraction."
    reason = surroundings.scene.why_not_retimed()
    if reason and surroundings.scene.is_fixed:
        return f"{reason} Decoys cannot stand in: they lie on the animals' ground, so a source beside it looks avoided."
    return reason or ""


@dataclass(frozen=True)
class Shortfall:
    """The `Statistic` of avoidance: the largest standardised shortfall of rows within any distance."""

    surroundings: Surroundings
    device: torch.device

    def measure(self, samples: Sequence[Change | None]) -> np.ndarray:
        return self.surroundings.rows_within(samples, self.device)

    def pool(self, measures: np.ndarray) -> np.ndarray:
        return largest_shortfalls(measures[:, _telling_radii(measures)])


def avoidance(
    surroundings: Surroundings, retimings: Sequence[Change], already_drawn: int = 0, device: torch.device = CPU
) -> pd.DataFrame:
    """Make a row for each distance. A first look takes the re-timings `already_drawn`, which cost nothing."""
    rule = OneLook(len(retimings), max(_FIRST_LOOK, already_drawn), _HOPELESS)
    data: Sequence[Change | None] = [None]
    shortfall = Shortfall(surroundings, device)
    test = MonteCarloTest.run(data, lambda numbers: [retimings[k] for k in numbers], shortfall, rule)
    is_telling = _telling_radii(test.measures)
    shares = test.measures[:, is_telling] / len(surroundings.scene)
    observed = shares[0]
    expected = shares[1:].mean(0)
    columns = RADII_KM[is_telling] * surroundings.units_a_km, observed, expected, observed / expected, test.p_value
    return pd.DataFrame(dict(zip(AVOIDANCE_COLUMNS, columns, strict=True)))


def _telling_radii(counts: np.ndarray) -> np.ndarray:
    """Mark the radii that hold some rows in two samples or more, and not most rows. All samples count alike."""
    usual = counts.mean(0)
    is_reached = (usual >= _FEWEST_ROWS) & ((counts > 0).sum(0) > 1)
    is_first = is_reached & (is_reached.cumsum() == 1)
    return is_first | (is_reached & (usual <= _WIDEST_SHARE * usual[-1]) & (np.diff(usual, prepend=0) > 0))


def largest_shortfalls(counts: np.ndarray) -> np.ndarray:
    """Standardise counts [samples, distances], and take each sample's largest shortfall. Roots make them symmetric."""
    roots = np.sqrt(counts)
    shortfalls = (roots.mean(0) - roots) / roots.std(0).clip(min=1e-6)
    return shortfalls.max(1, initial=-np.inf).round(9)  # so that rounding breaks no tie
