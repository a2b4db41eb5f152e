"""Scenarios whose animals have positions."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import chi2_contingency
from terminal import thmm_command

import thmm_torch as thmm
from experiments.calibration import passing_ships
from experiments.scenarios import built_in_scenario
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.inference.intervals import upper_limit_divisor
from thmm_torch.preparation import sources_file
from thmm_torch.studies.populations import of_scenario
from thmm_torch.studies.rules import RULES
from thmm_torch.studies.shards import Shard
from thmm_torch.studies.study import Study, dataset_seed
from thmm_torch.studies.tables import StudyTables

DESIGN = {
    "tracks": 4,
    "covariate": "distance_km",
    "thresholds": {"all": 3.0},
    "fieldwork": {"sources": "turbines", "days": 5, "range_km": 8},
    "streams": {
        "step": {"family": "gamma", "parameters": {"mean": [0.2, 2.0], "shape": [6.0, 6.0]}},
        "angle": {"family": "vonmises", "parameters": {"kappa": [0.5, 4.0]}},
    },
    "baseline": [[0.9, 0.1], [0.3, 0.7]],
    "disturbed": [[0.3, 0.7], [0.3, 0.7]],
}
QUICK = {"starts": 2, "ladder": [20], "max_steps": 20}


def design(changes=(), **fieldwork):
    return thmm.Scenario(**DESIGN | {"fieldwork": DESIGN["fieldwork"] | fieldwork} | dict(changes))


def leaves_state_1(table):
    """For each row that follows state 1, whether it is in state 2."""
    after = table[table.groupby("ID")["true_state"].shift() == 1]
    return after.assign(left=after["true_state"] == 2)


@pytest.mark.parametrize("sources", ["lane", "turbines", "piling"])
def test_animals_move_by_their_streams_and_respond_to_the_distance(sources):
    table = design({"tracks": 100}, sources=sources, knots=3).simulate(1)
    assert table["true_disturbed"].equals(table["distance_km"] < 3)
    assert (table["closest_km"] <= table["distance_km"] + 1e-9)[table["distance_km"].notna()].all()
    rates = leaves_state_1(table).groupby("true_disturbed")["left"].mean()
    assert rates.tolist() == pytest.approx([0.1, 0.7], abs=0.05)
    assert table.groupby("true_state")["step"].mean().tolist() == pytest.approx([0.2, 2.0], rel=0.02)
    moved = table.groupby("ID")[["x", "y"]].diff(-1)
    np.testing.assert_allclose(np.hypot(moved["x"], moved["y"]), table["step"])
    from_middle = np.hypot(table["x"], table["y"])
    assert from_middle.quantile(0.99) < 8 + 2 * 2.0  # the range, and two fast steps
    inside = table[(from_middle < 8) & (table["true_state"] == 2)]
    assert np.cos(inside["angle"]).mean() == pytest.approx(0.8635, abs=0.01)  # I1(4) / I0(4)


@pytest.mark.parametrize(("ground_sd", "differs"), [(0, False), (1, True)])
def test_ground_makes_behaviour_differ_by_place(ground_sd, differs):
    rows = leaves_state_1(design({"tracks": 100, "thresholds": {"all": None}}, ground_sd=ground_sd).simulate(1))
    rows = rows[np.hypot(rows["x"], rows["y"]) < 8]
    counts = pd.crosstab([rows["x"] // 4, rows["y"] // 4], rows["left"])
    assert (chi2_contingency(counts).pvalue < 1e-4) == differs


def test_rarer_fixes_are_of_the_same_animals():
    fine, coarse = (design(days=1, step_minutes=2, fix_minutes=minutes).simulate(3) for minutes in (2, 30))
    columns = ["ID", "time", "x", "y", "distance_km", "true_state"]
    pd.testing.assert_frame_equal(fine[columns][::15].reset_index(drop=True), coarse[columns])
    assert design(step_minutes=2).observed_as_drawn == []


def test_sizes_follow_from_days():
    whales = built_in_scenario("passing_ships")
    assert [whales.rows, whales.resized(tags=5).rows, whales.resized(rows=1500).rows] == [7200, 2400, 1500]


@pytest.mark.parametrize(
    ("changes", "fieldwork", "message"),
    [
        ({"rows": 77}, {}, "follow from its days"),
        ({"covariate": "ships"}, {}, "Give both, or neither"),
        ({"fieldwork": None}, {}, "Give both, or neither"),
        ({"slope": 2}, {}, "scenario.slope cannot"),
        ({"misfit": "bouts"}, {}, "scenario.misfit cannot"),
        ({"thresholds": {"a": 1, "b": 2}}, {}, "one threshold"),
        ({"streams": {"step": DESIGN["streams"]["step"]}}, {}, "step and angle"),
        ({}, {"step_minutes": 7}, "multiple of step_minutes"),
        ({}, {"step_minutes": 1e-4}, "would simulate"),
        ({}, {"days": 0.01}, "fewer than 3 fixes"),
        ({}, {"day": 3}, "Did you mean 'days'"),
    ],
)
def test_refusals(changes, fieldwork, message):
    with pytest.raises(InputError, match=message):
        design(changes, **fieldwork)


def test_a_simulated_file_brings_its_sources(tmp_path):
    (path := tmp_path / "design.yaml").write_text(yaml.safe_dump(DESIGN, sort_keys=False))
    out = tmp_path / "tags.csv"
    thmm_command("simulate", f"scenario={path}", "scenario.fieldwork.sources=lane", f"out={out}")
    settings = Settings(design({"covariate": "closest_km"}).spec, track="ID")
    assert len(Setup.read(out, settings, Compute("cpu")).problem.surroundings.scene.sources.reports) > 50
    thmm_command("simulate", "rows=200", f"out={out}", "overwrite=true")
    assert not sources_file(out).exists()


def test_a_study_gives_each_data_set_its_own_sources_however_it_is_split(tmp_path):
    population, search = of_scenario(design(), Compute("cpu")), SearchSettings(**QUICK)

    def run(folder, shard, estimates=True):
        study = Study(population, [RULES["score"]], 2, 1, search, DetectionSettings(replicates=19), estimates)
        study.run(store := study.claim(tmp_path / folder, shard), shard, batch=2)
        return store

    run("split", Shard(1, 2), estimates=False)
    whole, split = (StudyTables(run(folder, Shard())) for folder in ("whole", "split"))
    for name in ("datasets", "summary", "emissions"):
        pd.testing.assert_frame_equal(getattr(whole, name), getattr(split, name), check_exact=True)

    found, seeds = whole.datasets, [dataset_seed(1, dataset) for dataset in range(2)]
    tables = [design().simulate(seed) for seed in seeds]
    assert found["rows_disturbed"].tolist() == [table["true_disturbed"].sum() for table in tables]
    assert whole.summary[["null", "place_rate"]].values.tolist() == [["shift", (found["p_place"] <= 0.05).mean()]]
    assert whole.emissions["parameter"].str.startswith("step.").all()

    spec, columns = design().spec, ["estimate", "p_value", "p_place"]
    model = {"streams": spec.streams, "states": 2, "threshold": spec.threshold, "track": "ID"}
    alone = thmm.fit(tables[1], **model, **QUICK, test="score", replicates=19, seed=seeds[1], progress=False)
    assert alone.thresholds.loc[0, columns].tolist() == pytest.approx(found.loc[1, columns].tolist())


def test_the_allowance_for_grazing_passes_restores_coverage():
    outcomes = pd.DataFrame(passing_ships.grazing(seed, None) for seed in range(400))
    assert outcomes["held by the profile alone"].mean() < 0.7
    assert outcomes["held"].mean() > 0.92


@pytest.mark.parametrize(
    ("column", "shape", "divisor"),
    [("closest_km", "step", 0.85), ("closest_km", "gradual", 1), ("distance_km", "step", 1)],
)
def test_only_a_step_in_the_closest_approach_has_the_allowance(column, shape, divisor):
    population = of_scenario(design({"covariate": column}, sources="lane"), Compute("cpu"), response={"shape": shape})
    assert upper_limit_divisor(population.setup.problem) == divisor
