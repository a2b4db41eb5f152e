import json

import numpy as np
import pandas as pd
import pytest
import torch
from examples import NEAR, quick_fit, ships
from pandas.testing import assert_frame_equal

import thmm_torch as thmm

TABLES = ("thresholds", "emissions", "coefficients", "initial", "optima", "tests")


@pytest.fixture(scope="module")
def frame():
    frame = ships(rows=900).simulate(1)
    times = pd.date_range("2024-03-01", periods=len(frame), freq="30min", tz="America/Iqaluit")
    return frame.assign(time=times, **{"=1+1": np.where(frame.index % 3, "007", "<script>")})


@pytest.fixture(scope="module")
def result(frame):
    result = quick_fit(
        frame, threshold=NEAR, transitions="~ `=1+1` + cosinor(hour(time), 24)", test="lr", replicates=19
    )
    result.bootstrap(5, progress=False)
    return result


def test_a_saved_fit_opens_whole(result, tmp_path):
    loaded = thmm.load(result.save(tmp_path / "my run, 2"), device="cpu")
    for name in (*TABLES, "bootstrap_limits", "bootstrap_draws"):
        assert_frame_equal(getattr(loaded, name), getattr(result, name), check_exact=True)
    for name in ("decode", "residuals", "profile", "time_budget", "transitions"):
        assert_frame_equal(getattr(loaded, name)(), getattr(result, name)(), check_exact=True)
    assert loaded.summary() == result.summary()
    assert loaded.data["=1+1"].tolist() == result.data["=1+1"].tolist()
    assert (loaded.data["time"] == result.data["time"]).all()
    assert loaded.simulate(3)["step"].equals(result.simulate(3)["step"])


def test_result_json_is_strict_json_with_the_headline_figures(result, tmp_path):
    document = json.loads((result.save(tmp_path) / "result.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["log_likelihood"]) == (4, result.log_likelihood)
    assert document["null_log_likelihood"] == result.null_log_likelihood
    assert document["thresholds"] == result.thresholds.replace({float("nan"): None}).to_dict("records")


@pytest.mark.parametrize("name", ["result.json", "data.npz"])
@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_fit_is_refused(result, tmp_path, name, share):
    path = result.save(tmp_path) / name
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(thmm.InputError, match="damaged or cut short"):
        thmm.load(tmp_path)


def test_an_edited_fit_runs_no_code_and_a_newer_one_is_named(result, tmp_path):
    path = result.save(tmp_path) / "result.json"
    document = json.loads(path.read_text())
    document["settings"]["model"]["transitions"] = formula = f"~ I(open('{tmp_path / 'ran'}', 'w'))"
    document["learned"]["formulas"][formula] = next(iter(document["learned"]["formulas"].values()))
    for edited, message in ((document, "may hold only"), (document | {"format": 99}, "newer release")):
        path.write_text(json.dumps(edited))
        with pytest.raises(thmm.InputError, match=message):
            thmm.load(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_saving_over_a_result_must_be_asked_for_and_leaves_no_stale_table(frame, result, tmp_path):
    result.save(tmp_path)
    plain = quick_fit(frame)
    with pytest.raises(thmm.InputError, match="already holds a result"):
        plain.save(tmp_path)
    with pytest.raises(thmm.InputError, match="true or false"):
        plain.save(tmp_path, overwrite="no")
    plain.save(tmp_path, overwrite=True)
    assert thmm.load(tmp_path).thresholds.empty
    assert not (tmp_path / "thresholds.csv").exists()


def test_fit_writes_nothing_changes_nothing_and_repeats_with_its_seed(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before, threads = frame.copy(), torch.get_num_threads()
    first, second = (quick_fit(frame, threshold=NEAR, test="score", seed=4) for _ in range(2))
    for name in TABLES:
        assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)
    assert not list(tmp_path.iterdir())
    assert_frame_equal(frame, before)
    assert torch.get_num_threads() == threads


def test_shuffled_rows_fit_the_same_and_decode_in_their_own_order(frame):
    shuffled = frame.sample(frac=1, random_state=0)
    sorted_fit, shuffled_fit = (quick_fit(data, threshold=NEAR) for data in (frame, shuffled))
    assert shuffled_fit.log_likelihood == sorted_fit.log_likelihood
    assert_frame_equal(shuffled_fit.decode(), sorted_fit.decode().loc[shuffled.index])
    assert (shuffled_fit.decode()["state"] == shuffled["true_state"]).mean() > 0.9


def test_new_data_are_decoded_on_the_fitted_scale(frame, result):
    one_track = frame[frame["ID"] == 4]
    assert_frame_equal(result.decode(one_track), result.decode().loc[one_track.index])
    assert result.decode()["disturbed"].equals(frame["distance_km"] < result.thresholds["estimate"].item())


def test_gaps_in_new_data_are_reported(frame, result):
    with pytest.warns(UserWarning, match="split at 1 gap"):
        result.decode(frame.drop(index=range(10, 20)))


def test_summary_quotes_the_finding(result):
    row, text = result.thresholds.iloc[0], " ".join(result.summary().split())
    assert text.startswith("Is there a response? Behaviour changes near the source (p = 0.05).")
    assert f"within {row['estimate']:.2f} km (95% confidence interval {row['lower']:.2f} to {row['upper']:.2f})" in text
    questions = ["Could it be the place?", "At what range?", "What changes?", "What does it cost?", "What next?"]
    assert sorted(questions, key=text.index) == questions
    assert f"This rests on {row['tracks_exposed']} tracks that came so close." in text


@pytest.mark.parametrize("method", ["global", "paper"])
def test_an_unexposed_group_zero_and_missing_distances_and_one_row_tracks_are_fitted(frame, method):
    far = frame["distance_km"] > 25
    frame = frame.assign(place=np.where(far, "bay", "strait"), ID=frame["ID"].mask(frame.index < 3, -frame.index))
    frame.loc[frame["distance_km"].nsmallest(2).index, "distance_km"] = 0
    frame.loc[frame["distance_km"] > 35, ["distance_km", "place"]] = None
    threshold = thmm.Threshold("distance_km", "below", "place", baseline_beyond=20)
    result = quick_fit(frame, threshold=threshold, method=method, test="lr", replicates=19, starts=24)
    bay, strait = (row for _, row in result.thresholds.iterrows())
    assert np.isnan(bay["estimate"]) and not bay["detected"] and "too few exposed rows" in bay["note"]
    assert strait["detected"] and strait["estimate"] == pytest.approx(6, rel=0.15)
    assert "distance_km of 0" in result.summary()
    assert result.decode()["disturbed"][frame["distance_km"] == 0].all()
