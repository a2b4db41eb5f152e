"""Re-timing a timetable with a daily cycle that is too short to be moved round."""

import numpy as np
import pytest

from thmm_torch.geometry.arrays import DAY, HOUR
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.sources import Sources

START = 19_000 * DAY


def scene_of(ships_a_day, outage=None):
    """Two animals by a lane, whose ships sail between 8 and 16 o'clock and take two hours."""
    rng, days = np.random.default_rng(0), len(ships_a_day)
    day = np.repeat(np.arange(days), ships_a_day)
    departures = START + day * DAY + rng.integers(8 * HOUR, 16 * HOUR, len(day))
    voyages = [([time, time + 2 * HOUR], [[-10, 0], [10, 0]]) for time in departures]
    edges = [0, *(outage or ()), days * 24 - 1]
    sources = Sources.on_plane(voyages=voyages, coverage=START + HOUR * np.reshape(edges, (-1, 2)))
    times = np.tile(START + HOUR * np.arange(days * 24), 2)
    return Scene(sources, rng.normal(0, 3, (len(times), 2)), times, np.repeat([0, 1], days * 24))


def times_seen(scene, change):
    return change.seen_by_sources(scene.instants).times[0]


@pytest.mark.parametrize("outage", [None, (110, 160)])
def test_a_shuffle_permutes_the_hours_covered_and_keeps_the_time_of_day_and_the_animals_together(outage):
    scene = scene_of([6] * 14, outage)
    real, changes = scene.instants.times[0], scene.retimings(199, 1)
    assert scene.why_not_retimed() is None and "shuffled" in scene.about_retimings()
    assert len({times_seen(scene, change).tobytes() for change in changes} - {real.tobytes()}) == 199
    for seen in (times_seen(scene, change) for change in changes[:10]):
        assert np.array_equal(np.sort(seen), np.sort(real)) and not ((seen - real) % DAY).any()
        assert np.array_equal(*seen.reshape(2, -1))


def test_shuffles_keep_spells_of_traffic():
    ships_a_day = np.array([1, 1, 2, 2, 9, 10, 12, 10, 9, 2, 1, 2, 1, 1])
    scene = scene_of(ships_a_day)
    noons = slice(12, 14 * 24, 24)
    traffic = [ships_a_day[(times_seen(scene, change)[noons] - START) // DAY] for change in scene.retimings(99, 1)]
    # A free shuffle would give about -0.08.
    assert np.mean([np.corrcoef(days[1:], days[:-1])[0, 1] for days in traffic]) > 0.4


def test_turns_are_used_while_they_are_enough_and_four_days_are_too_few():
    month = scene_of([6] * 30)
    assert month.count_retimings(0.05) == 29 and month.count_retimings(0.025) > 199
    assert scene_of([20] * 4).count_retimings() == 3
