"""Time near the sources against re-timed ones, and the pictures that show the sources."""

import numpy as np
import pandas as pd
import pytest
from examples import NEAR, quick_fit
from numpy.testing import assert_allclose

import thmm_torch as thmm
from thmm_torch.analysis.encounters import mean_around, strongest_rows
from thmm_torch.geometry.retiming import Retiming
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.sources import CarriedSources, Sources
from thmm_torch.inference.avoidance import largest_shortfalls
from thmm_torch.inference.monte_carlo import StoppingRule

ANIMALS, HOURS = 4, 300
TIMES = np.datetime64("2024-01-01", "ns") + np.arange(HOURS) * np.timedelta64(1, "h")


def fit_beside(sources, moved_off=False, **options):
    """Animals that switch state at random within 3 km of the origin, or with `moved_off` leave when it is on."""
    rng, rows = np.random.default_rng(1), ANIMALS * HOURS
    table = pd.DataFrame({"ID": np.repeat(np.arange(ANIMALS), HOURS), "time": np.tile(TIMES, ANIMALS)})
    points = rng.uniform(-6, 6, (rows, 2))

    def distances():
        scene = Scene(sources, points, table["time"].to_numpy(), table["ID"].to_numpy())
        return scene.measure(["distance_km"])["distance_km"]

    if moved_off:
        points[(distances() < 2) & (rng.random(rows) < 0.8), 0] = 5.5
    state = np.cumsum(rng.random(rows) < np.where(distances() < 3, 0.7, 0.05)) % 2
    table = table.assign(x=points[:, 0], y=points[:, 1], distance_km=distances(), step=rng.gamma(8, 0.1 + state))
    table.attrs["sources"] = CarriedSources(sources)
    return quick_fit(table, streams={"step": "gamma"}, threshold=NEAR, starts=2, replicates=39, **options)


@pytest.fixture(scope="module")
def piling():
    switches = np.sort(np.random.default_rng(2).choice(HOURS, 60, replace=False))
    return Sources.on_plane(points=[[0, 0]], on=TIMES[switches].reshape(-1, 2))


def shortfall_p_value(counts):
    observed, *draws = largest_shortfalls(counts)
    return StoppingRule(len(draws)).p_value(observed, np.array(draws))


def test_the_p_value_is_exact_when_the_data_are_one_more_draw():
    counts = np.random.default_rng(1).poisson([3, 20, 200], (20, 3)).cumsum(1)
    p_values = [shortfall_p_value(np.roll(counts, -first, 0)) for first in range(20)]
    assert (np.sort(p_values) >= np.arange(1, 21) / 20).all() and min(p_values) == 0.05
    assert shortfall_p_value(np.ones((20, 3))) == 1


def test_animals_that_leave_are_found_told_and_saved(piling, tmp_path):
    result = fit_beside(piling, moved_off=True)
    table = result.avoidance()
    assert list(table) == ["distance", "observed", "expected", "ratio", "p_value"]
    assert_allclose(table["observed"], [(result.data["distance_km"] <= km).mean() for km in table["distance"]])
    assert (table["p_value"] == 1 / 40).all() and 0.1 < table.set_index("distance")["ratio"][2.0] < 0.5
    assert "displacement" in result.summary() and "tested for avoidance" in result.methods()
    pd.testing.assert_frame_equal(thmm.load(result.save(tmp_path), device="cpu").avoidance(), table)
    assert_allclose(thmm.plots.avoidance(result).axes[0].lines[-1].get_ydata(), table["ratio"])


def test_animals_that_stay_are_not_said_to_leave_and_the_tests_draws_are_not_measured_again(piling, monkeypatch):
    measure, changes = Scene.measure_each, []

    def counting(scene, columns, some, *backend):
        changes.extend(some)
        return measure(scene, columns, some, *backend)

    monkeypatch.setattr(Scene, "measure_each", counting)
    result = fit_beside(piling, test="score")
    assert len([change for change in changes if isinstance(change, Retiming)]) == 39
    assert result.avoidance()["p_value"][0] > 0.05 and "displacement" not in result.summary()


def test_a_source_that_is_always_there_is_refused_but_drawn_with_its_zone_and_decoys():
    result = fit_beside(Sources.on_plane(points=[[0, 0]]), test="lr")
    with pytest.raises(thmm.InputError, match=r"always there.*Decoys cannot stand in"):
        result.avoidance()
    axes = thmm.plots.tracks(result).axes[0]
    (zone,) = (artist for artist in axes.collections if artist.get_label() == "zone")
    assert_allclose(np.hypot(*zone.get_paths()[0].vertices.T), result.thresholds["estimate"].item(), rtol=0.01)
    assert axes.lines[-1].get_xydata().tolist() == [[0, 0]]
    axes = thmm.plots.null_distribution(result, decoys=True).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("scaled likelihood ratio statistic", "decoys")
    assert result.view.encounters.draws_name == "decoys" and "To tell the source from its place" in result.methods()


def test_encounters_are_averaged_round_their_peaks_within_tracks():
    exposure, track = np.array([0, 2, 3, 0, 4, 5, 2, 0.0]), np.array([0, 0, 0, 0, 0, 1, 1, 1])
    peaks = strongest_rows(exposure, exposure > 1, track)
    assert peaks.tolist() == [2, 4, 5]
    values = np.array([10, 20, 30, np.nan, 50, 60, 70, 80])
    assert_allclose(mean_around(values, peaks, np.array([-1, 0, 1, 5]), track), [20, 140 / 3, 70, np.nan])
