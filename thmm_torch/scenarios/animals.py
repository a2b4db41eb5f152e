"""Animals that break the hidden Markov model, in the ways that real ones do."""

import numpy as np

from thmm_torch.scenarios.designs import autoregressive, time_of_day

MISFITS = ("personality", "bouts", "drift", "daily", "weather", "memory")
# The sizes of the misfits define these made-up animals, and are no estimates. The published error rates are for them.
# Each _SD and _SWING is a change in the logit of a move, and each _MEMORY the correlation from one row to the next.
_PERSONALITY_SD = 0.7
_DRIFT_SD = 0.7
_DRIFT_MEMORY = 0.99
_DAILY_SWING = 0.7
_WEATHER_SD = 0.6
_WEATHER_MEMORY = 0.97
_BOUT_START = 1.0  # added to the logit of leaving, in a stay's first row
_BOUT_DECAY = 0.8  # the odds of leaving then fall as this power of the stay's length
_STEP_MEMORY = 0.7


def logit_changes(
    misfit: str | None, track: np.ndarray, hour: np.ndarray, states: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw what a misfit adds to the logit of each move, as [rows, N, N]. It is 0 for staying."""
    tracks = track.max() + 1
    hours = hour.max() + 1
    changes = np.zeros((len(track), states, states))
    if misfit == "personality":
        changes = rng.normal(0, _PERSONALITY_SD, (tracks, states, states))[track]
    elif misfit == "drift":
        changes = _DRIFT_SD * autoregressive(rng, _DRIFT_MEMORY, tracks, states, states, hours)[track, :, :, hour]
    elif misfit == "weather":
        changes = _WEATHER_SD * autoregressive(rng, _WEATHER_MEMORY, states, states, hours).transpose(2, 0, 1)[hour]
    elif misfit == "daily":
        upwards = np.sign(np.arange(states) - np.arange(states)[:, None])
        changes = _DAILY_SWING * time_of_day(hour)[:, None, None] * upwards
    return changes * (1 - np.eye(states))


def draw_states(odds: np.ndarray, hour: np.ndarray, in_bouts: bool, rng: np.random.Generator) -> np.ndarray:
    """Draw the states [rows] from the odds of each move [rows, N, N].

    In bouts, the longer a stay the less likely it is to end.
    """
    states = odds.shape[1]
    uniforms = rng.random(len(hour))
    path = (uniforms * states).astype(np.int64)
    stayed = np.ones(len(hour))
    by_hour = np.argsort(hour, kind="stable")
    for rows in np.split(by_hour, np.flatnonzero(np.diff(hour[by_hour])) + 1)[1:]:
        before = path[rows - 1]
        line = odds[rows, before]
        if in_bouts:
            factor = np.exp(_BOUT_START) * stayed[rows - 1] ** -_BOUT_DECAY
            line = np.where(np.arange(states) == before[:, None], line, line * factor[:, None])
        path[rows] = (line.cumsum(1)[:, :-1] <= (uniforms[rows] * line.sum(1))[:, None]).sum(1)
        stayed[rows] = np.where(path[rows] == before, stayed[rows - 1] + 1, 1)
    return path


def with_memory(values: np.ndarray, kind_of_row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same values in each kind of row, reordered so that neighbours are alike."""
    latent = autoregressive(rng, _STEP_MEMORY, len(values))
    result = values.copy()
    for kind in np.unique(kind_of_row):
        rows = np.flatnonzero(kind_of_row == kind)
        result[rows[np.argsort(latent[rows])]] = np.sort(values[rows])
    return result
