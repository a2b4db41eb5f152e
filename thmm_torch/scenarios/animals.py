"""Animals that break the hidden Markov model, in the ways that real ones do."""

import numpy as np

from thmm_torch.scenarios.designs import autoregressive, time_of_day

MISFITS = ("personality", "bouts", "drift", "daily", "weather", "memory")
# Changes in the logit of each move.
_PERSONALITY_SD, _DRIFT_SD, _DRIFT_MEMORY, _DAILY_SWING, _WEATHER_SD, _WEATHER_MEMORY = 0.7, 0.7, 0.99, 0.7, 0.6, 0.97
_BOUT_START, _BOUT_DECAY = 1.0, 0.8
_STEP_MEMORY = 0.7


def logit_changes(
    misfit: str | None, track: np.ndarray, hour: np.ndarray, states: int, rng: np.random.Generator
) -> np.ndarray:
    """[rows, N, N], 0 for staying."""
    tracks, hours, changes = track.max() + 1, hour.max() + 1, np.zeros((len(track), states, states))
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
    """[rows] for the odds of each move [rows, N, N]. In bouts, the longer a stay the less likely it is to end."""
    states, uniforms = odds.shape[1], rng.random(len(hour))
    path, stayed = (uniforms * states).astype(np.int64), np.ones(len(hour))
    by_hour = np.argsort(hour, kind="stable")
    for rows in np.split(by_hour, np.flatnonzero(np.diff(hour[by_hour])) + 1)[1:]:
        before, line = path[rows - 1], odds[rows, path[rows - 1]]
        if in_bouts:
            factor = np.exp(_BOUT_START) * stayed[rows - 1] ** -_BOUT_DECAY
            line = np.where(np.arange(states) == before[:, None], line, line * factor[:, None])
        path[rows] = (line.cumsum(1)[:, :-1] <= (uniforms[rows] * line.sum(1))[:, None]).sum(1)
        stayed[rows] = np.where(path[rows] == before, stayed[rows - 1] + 1, 1)
    return path


def with_memory(values: np.ndarray, kind_of_row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same values in each kind of row, reordered so that neighbours are alike."""
    latent, result = autoregressive(rng, _STEP_MEMORY, len(values)), values.copy()
    for rows in (np.flatnonzero(kind_of_row == kind) for kind in np.unique(kind_of_row)):
        result[rows[np.argsort(latent[rows])]] = np.sort(values[rows])
    return result
