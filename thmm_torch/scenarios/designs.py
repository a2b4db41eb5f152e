"""The exposures that a scenario's data sets share."""

import numpy as np

TRACK = "ID"
FIRST_HOUR = np.datetime64("2024-06-01T00", "s")
STATE = "true_state"
DISTURBED = "true_disturbed"
ROWS_A_DAY = 24
MINUTES_A_DAY = 1440
KM_A_NAUTICAL_MILE = 1.852
# The made-up ships, and the made-up distance that wanders.
_PASSAGE_ROWS = 40
_SHIP_KM_A_ROW = 1.2
_WIDEST_MISS_KM = 12.0
_MEAN_LOG_KM = 2.0
# Of log distance: between animals with personalities, and over the day.
_PERSONALITY_SD = 0.7
_DAILY_SWING = 0.6


def clock_times(minutes: np.ndarray) -> np.ndarray:
    """Return the times that lie so many minutes into a study."""
    return FIRST_HOUR + np.round(minutes * 60_000).astype("timedelta64[ms]")


def wave(rows: int) -> np.ndarray:
    """The paper's smooth series."""
    row = np.arange(1, rows + 1)
    return 20 + 10 * (np.sin(row / 150) + np.cos(row / 650))


def ships(rows: int, rng: np.random.Generator) -> np.ndarray:
    """The distance to one ship after another, each passing on a straight course."""
    passage, phase = np.divmod(np.arange(rows), _PASSAGE_ROWS)
    miss = rng.uniform(0.02, 1, passage[-1] + 1)[passage]
    closest = rng.uniform(0.02, 1, passage[-1] + 1)[passage]
    return np.hypot(miss * _WIDEST_MISS_KM, (phase - closest * _PASSAGE_ROWS) * _SHIP_KM_A_ROW)


def wandering(
    track: np.ndarray, hour: np.ndarray, memory: float, misfit: str | None, rng: np.random.Generator
) -> np.ndarray:
    """A distance whose log is autoregressive, with a standard deviation of 1. Tracks are numbered from 0."""
    tracks = track.max() + 1
    series = autoregressive(rng, memory, tracks, hour.max() + 1)
    log_km = _MEAN_LOG_KM + series[np.zeros_like(track) if misfit == "weather" else track, hour]
    if misfit == "personality":
        log_km += rng.normal(0, _PERSONALITY_SD, tracks)[track]
    if misfit == "daily":
        log_km += _DAILY_SWING * time_of_day(hour)
    return np.exp(log_km)


def time_of_day(hour: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * hour / ROWS_A_DAY)


def autoregressive(rng: np.random.Generator, memory: float, *shape: int) -> np.ndarray:
    """Draw series that are autoregressive along their last axis, and stationary with variance 1."""
    from scipy.signal import lfilter  # it takes a second to import

    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise)
