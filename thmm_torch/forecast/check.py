"""Whether simulated animals, under today's sources, are like the real ones."""

import numpy as np
import pandas as pd

from thmm_torch.forecast.simulation import Outcome
from thmm_torch.forecast.tagged import Tagged

RANGE = "range_km"
DRIFT = "drift"
EXPOSURE = "exposure"
# A cost goes with the exposure, and held tracks err by a quarter or more. Moving animals must do about as well.
_MOST_RATIO = 4 / 3
_MOST_SHARE_APART = 0.05
# The drift is about 0.4 for a resident, 1.2 for a random walk and 1.7 for steady migration.
_MOST_DRIFT = 1.0


def compare_with_life(
    tagged: Tagged, fright: np.ndarray, state_chances: np.ndarray, today: Outcome, states: list[str]
) -> pd.DataFrame:
    """Tabulate each `measure` as `real` and `simulated`, and whether it `passes`. The real arrays are by row."""
    counts = (tagged.is_real & tagged.is_placed[tagged.row])[..., None]
    real_range, real_drift = _range_and_drift(np.nan_to_num(tagged.place)[tagged.row, None], counts)
    simulated_range, simulated_drift = _range_and_drift(today.place[:, 0], counts)
    rows = tagged.row[tagged.is_real]
    real_exposure = fright[rows].mean()
    simulated_exposure = float(today.fright[:, 0][tagged.is_real].mean())
    found = [
        (RANGE, real_range, simulated_range, _is_alike(real_range, simulated_range)),
        (DRIFT, real_drift, simulated_drift, real_drift <= _MOST_DRIFT),
        (EXPOSURE, real_exposure, simulated_exposure, _is_alike(real_exposure, simulated_exposure)),
    ]
    for state, (label, real) in enumerate(zip(states, state_chances[rows].mean(0), strict=True)):
        simulated = (today.state[:, 0][tagged.is_real] == state).mean()
        found.append((f"time in {label}", real, simulated, abs(simulated - real) <= _MOST_SHARE_APART))
    return pd.DataFrame(found, columns=["measure", "real", "simulated", "passes"])


def failures(check: pd.DataFrame) -> str:
    """Say how the simulated animals fall short, or nothing if they do not."""
    parts = []
    for row in check[~check["passes"]].itertuples():
        if row.measure == DRIFT:
            parts.append("the real animals drift or migrate, and keep to no home range")
        elif row.measure == RANGE:
            parts.append(f"simulated animals range over {row.simulated:.3g} km, and the real ones {row.real:.3g}")
        else:
            parts.append(f"the simulated {row.measure} is {row.simulated:.1%}, and the real {row.real:.1%}")
    return "; ".join(parts)


def _is_alike(real: float, simulated: float) -> bool:
    return bool(real / _MOST_RATIO <= simulated <= real * _MOST_RATIO)


def _range_and_drift(places: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Measure paths [steps, stretches, copies], each by the steps that count, and average by their length.

    A range is the root mean square distance from the mean position. The drift is the distance between the mean
    positions of the first half and the second, in ranges.
    """

    def mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        return (values * where).sum(0) / where.sum(0).clip(min=1)

    is_early = counts.cumsum(0) <= counts.sum(0) / 2
    ranges = np.sqrt(mean(np.abs(places - mean(places, counts)) ** 2, counts)).clip(min=1e-6)
    drifts = np.abs(mean(places, counts & is_early) - mean(places, counts & ~is_early)) / ranges
    weights = np.broadcast_to(counts.sum(0), ranges.shape)
    return float(np.exp(np.average(np.log(ranges), weights=weights))), float(np.average(drifts, weights=weights))
