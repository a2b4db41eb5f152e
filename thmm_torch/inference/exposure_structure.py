"""What an exposure may share with innocent behaviour: a daily cycle, or the same events for several animals.

Both are judged from the exposure and the times alone. The series are animal by animal, in order of time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaincc

from thmm_torch.data.timeline import SECONDS_A_DAY

# With no dates, a day is looked for at the usual rates of fixes: every 6 hours to every 5 minutes.
_USUAL_PERIODS = (4, 6, 8, 12, 24, 48, 72, 96, 144, 288)
_HARMONICS = (1, 2)  # the second is a peak at both dawn and dusk
_CYCLE_P_VALUE = 0.01  # over all that is tried
_LEAST_SHARE = 0.005  # of the variance; a smaller cycle does no harm
_FEWEST_DAYS = 3  # of a record, for its trend to be taken off
# Animals share their exposure if its correlation stands so many standard deviations above that in so many rolls.
_SHARED_Z = 3.0
_ROLLS = 40
# To save the rolls, a correlation under the first is taken as none, and one over the second as shared.
_LEAST_CORRELATION = 0.05
_SURELY_SHARED = 0.8


class Cycle(NamedTuple):
    period: float  # in rows
    coherence: float  # 1 if the exposure peaks at the same time every day, and 0 if at any

    def slot(self, tick: np.ndarray) -> np.ndarray:
        """The time of day, in whole steps."""
        return ((tick + 0.5) / self.period % 1 * round(self.period)).astype(np.int64)


def centred(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return values - (np.bincount(unit, values) / np.bincount(unit).clip(min=1))[unit]


def find_cycle(z: np.ndarray, unit: np.ndarray, tick: np.ndarray, step_seconds: float | None) -> Cycle | None:
    """Find a daily cycle in the exposure, if it has one.

    This is Rayleigh's test on the Fourier coefficient of each animal's each day, for one phase or for one an animal.
    """
    periods = _USUAL_PERIODS if step_seconds is None else (SECONDS_A_DAY / step_seconds,)
    # With no dates, a harmonic is just another of the periods, and a multiple of the true one would do as well.
    tries = [(p, h) for p in periods for h in (_HARMONICS if step_seconds else (1,)) if p >= 2 * h]
    found = []
    for period, harmonic in tries:
        day = np.floor(tick / period).astype(np.int64)
        cluster = np.append(0, (np.diff(day) != 0) | (np.diff(unit) != 0)).cumsum()
        detrended = _detrended(z, unit, period, step_seconds is not None)
        by_day = _complex_sums(cluster, detrended * np.exp(2j * np.pi * harmonic * (tick / period % 1)))
        unit_of_day = unit[np.searchsorted(cluster, np.arange(len(by_day)))]
        for owner in (np.zeros_like(unit_of_day), unit_of_day):
            power = np.abs(_complex_sums(owner, by_day)) ** 2
            noise = np.bincount(owner, np.abs(by_day) ** 2)
            varies = noise > 1e-12
            rows = np.bincount(owner, np.bincount(cluster)).clip(min=1)
            if not varies.any() or 2 * ((power - noise) / rows).sum() < _LEAST_SHARE * (z**2).sum():
                continue
            if gammaincc(varies.sum(), (power[varies] / noise[varies]).sum()) < _CYCLE_P_VALUE / (2 * len(tries)):
                most = np.bincount(owner, np.abs(by_day)) ** 2
                found.append(Cycle(period, float((power - noise).sum() / (most - noise).sum())))
    return max(found, default=None)


def _detrended(z: np.ndarray, unit: np.ndarray, period: float, is_dated: bool) -> np.ndarray:
    """Subtract the mean over the surrounding day, since a trend has the same Fourier coefficient every day.

    A record too short for that counts as it is if it has dates, and else not at all.
    """
    window = round(period)
    row = np.arange(len(z))
    first = np.searchsorted(unit, unit)
    end = np.searchsorted(unit, unit, side="right")
    start = row - window // 2
    sums = np.append(0, z.cumsum())
    around = (sums[(start + window).clip(max=len(z))] - sums[start.clip(min=0)]) / window
    detrended = np.where((start >= first) & (start + window <= end), z - around, 0.0)
    return np.where(end - first >= _FEWEST_DAYS * window, detrended, z * is_dated)


def _complex_sums(index: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(index, values.real) + 1j * np.bincount(index, values.imag)


def shared_correlation(z: np.ndarray, unit: np.ndarray, tick: np.ndarray) -> float:
    """The mean correlation between animals at the same moment, or 0 if separate shifts would often give as much."""
    moment = pd.factorize(tick)[0]
    most = ((np.bincount(moment) - 1) * np.bincount(moment, z**2)).sum()
    if most <= 0:
        return 0.0

    def correlation(values: np.ndarray) -> float:
        return float(((np.bincount(moment, values) ** 2).sum() - (values**2).sum()) / most)

    observed = correlation(z)
    if not _LEAST_CORRELATION <= observed < _SURELY_SHARED:
        return observed * (observed >= _SURELY_SHARED)
    rng = np.random.default_rng(0)
    lengths = np.bincount(unit).clip(min=1)
    first = np.searchsorted(unit, unit)
    rank = np.arange(len(unit)) - first
    rolled = [correlation(z[first + (rank + rng.integers(lengths)[unit]) % lengths[unit]]) for _ in range(_ROLLS)]
    return observed * bool(observed > np.mean(rolled) + _SHARED_Z * np.std(rolled))


def find_structure(
    z: np.ndarray, unit: np.ndarray, tick: np.ndarray, step_seconds: float | None
) -> tuple[Cycle | None, float]:
    """Find any cycle, and how far animals share their exposure beyond it."""
    cycle = find_cycle(z, unit, tick, step_seconds)
    shared = shared_correlation(centred(z, cycle.slot(tick)) if cycle else z, unit, tick)
    if cycle and shared:  # then the animals are no separate witnesses of the cycle
        ticks, moment = np.unique(tick, return_inverse=True)
        mean = np.bincount(moment, z) / np.bincount(moment)
        cycle = find_cycle(mean, np.zeros_like(ticks), ticks, step_seconds)
    return cycle, shared
