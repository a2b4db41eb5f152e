"""A table that was edited after `prepare` gives the right result, or says what could not be done."""

import numpy as np
import pandas as pd
import pytest
from at_sea import clock, fit_near, prepared, raw
from examples import set_up

import thmm_torch as thmm
from thmm_torch.analysis.cautions import about_the_choices
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting.compute import Compute
from thmm_torch.inference.nulls import choose_null
from thmm_torch.inference.nulls.base import JOINT
from thmm_torch.model.spec import ModelSpec
from thmm_torch.report.next_steps import next_steps
from thmm_torch.report.reproduction import fit_call

UNTESTED = "cannot tell a source from its place"
STEP = {"step": "gamma"}


@pytest.fixture(scope="module")
def table():
    return prepared()


def null_and_warnings(table, column="distance_km", disturbed="below", by=None, streams=STEP, **model):
    setup = set_up(table, streams, threshold=thmm.Threshold(column, disturbed, by), **model)
    return choose_null(setup.problem, JOINT, "auto", 0.05).name, " ".join(about_the_choices(setup))


def elsewhere(table):
    return pd.DataFrame(table.to_dict("list"))


def far(table):
    return table["distance_km"].fillna(30)


def by_track(table, values):
    return values.groupby(table["ID"])


@pytest.mark.parametrize("column", ["distance_km", "closest_km"])
@pytest.mark.parametrize("units_a_km", [1000, 1 / 1.852, 1 / 1.609344, 1000 / 0.3048, 0.037])
def test_a_distance_in_any_unit_keeps_its_sources(table, column, units_a_km):
    setup = set_up(table.assign(range=table[column] * units_a_km), STEP, threshold=thmm.Threshold("range", "below"))
    found = setup.problem.surroundings
    assert (found.distance, found.units_a_km) == (column, pytest.approx(units_a_km))
    assert not list(about_the_choices(setup))


EXPOSURES = {
    "log": ("below", lambda t: np.log(t["distance_km"] + 1)),
    "rounded": ("below", lambda t: t["closest_km"].round()),
    "filled": ("below", lambda t: far(t).clip(upper=8)),
    "inverse": ("above", lambda t: 1 / far(t)),
    "level": ("above", lambda t: 180 - 20 * np.log10(1000 * far(t))),
    "lagged": ("below", lambda t: by_track(t, t["distance_km"]).shift()),
    "noisy level": ("above", lambda t: 120 - 20 * np.log10(far(t)) + np.random.default_rng(0).normal(0, 3, len(t))),
}


@pytest.mark.parametrize("has_sources", [True, False])
@pytest.mark.parametrize("name", EXPOSURES)
def test_an_exposure_made_from_the_distance_says_that_place_is_untested(table, name, has_sources):
    disturbed, make = EXPOSURES[name]
    edited = table.assign(dose=make(table))
    null, warnings = null_and_warnings(edited if has_sources else elsewhere(edited), "dose", disturbed)
    assert null == "shift" and UNTESTED in warnings


@pytest.mark.parametrize("has_sources", [True, False])
def test_a_distance_to_something_else_is_not_warned_of(table, has_sources):
    edited = table.assign(to_colony=np.hypot(table["x"] - 5, table["y"]))
    assert null_and_warnings(edited if has_sources else elsewhere(edited), "to_colony") == ("shift", "")


@pytest.mark.parametrize(
    ("edit", "column"),
    [
        (lambda t: t.assign(distance_m=1000 * t["distance_km"]), "distance_m"),
        (lambda t: t.rename(columns={"distance_km": "range"}), "range"),
        (lambda t: t.drop(columns="exposure_known"), "closest_km"),
    ],
)
def test_a_merged_table_says_that_its_sources_are_lost(table, edit, column):
    merged = table.merge(pd.DataFrame({"animal": table["animal"].unique(), "sex": list("FMFM")}))
    assert "no longer brings its sources" in null_and_warnings(edit(merged), column)[1]


COVARIATES = {
    "log": lambda t: np.log(far(t)),
    "hump": lambda t: (far(t) - 6) ** 2,
    "near": lambda t: np.where(far(t) < 4, "near", "far"),
    "present": lambda t: t["distance_km"].notna().astype(float),
    "lagged": lambda t: by_track(t, far(t)).shift().fillna(30),
    "approach": lambda t: by_track(t, t["distance_km"]).diff().fillna(0),
    "dose so far": lambda t: by_track(t, far(t) < 3).cumsum().astype(float),
    "away": lambda t: np.cos(t["source_heading"]).fillna(0),
}


@pytest.mark.parametrize("name", COVARIATES)
def test_a_covariate_made_from_the_sources_stops_retiming(table, name):
    null, warnings = null_and_warnings(table.assign(made=COVARIATES[name](table)), transitions="~ made")
    assert null == "shift" and "made seems to be worked out from" in warnings


def test_so_do_such_groups_and_streams(table):
    edited = table.assign(band=np.where(far(table) < 6, "inner", "outer"), root=np.sqrt(table["closest_km"]))
    assert null_and_warnings(edited, by="band")[0] == "shift"
    assert null_and_warnings(edited, streams=STEP | {"root": "gamma"})[0] == "shift"


def test_a_covariate_that_only_follows_the_distance_is_named(table):
    smoothed = by_track(table, far(table)).transform(lambda x: x.rolling(3, center=True, min_periods=1).mean())
    assert "recent follows distance_km" in null_and_warnings(table.assign(recent=smoothed), transitions="~ recent")[1]


@pytest.mark.parametrize("kind", ["ships", "turbines"])
def test_covariates_of_place_time_and_animal_are_not_suspected(kind):
    table = prepared(kind)
    hours = (table["time"] - table["time"].min()).dt.total_seconds() / 3600
    edited = table.assign(
        depth=table["x"] + table["y"], hours=hours, tide=np.sin(hours / 2), is_a0=table["ID"] == "A0_1"
    )
    setup = set_up(
        edited, transitions="~ depth + hours + tide + is_a0", threshold=thmm.Threshold("distance_km", "below")
    )
    assert not setup.problem.surroundings.objection and not list(about_the_choices(setup))


REMOVALS = {
    "near": ("near", lambda t: far(t) < 1.5),
    "close passes": ("near", lambda t: t["closest_km"] < 1.5),
    "half the near": ("near", lambda t: (far(t) < 3) & (t["animal"] < "A2")),
    "far": ("far from", lambda t: far(t) > 12),
    "no source": ("far from", lambda t: t["distance_km"].isna()),
}


@pytest.mark.parametrize("name", REMOVALS)
def test_rows_removed_by_their_distance_are_noticed(table, name):
    side, is_removed = REMOVALS[name]
    null, warnings = null_and_warnings(table[~is_removed(table)])
    assert null != "source" and f"Rows {side} the sources seem to have been removed" in warnings


def test_beside_a_fixed_source_they_are_named_but_the_decoys_stay():
    table = prepared("turbines")
    setup = set_up(table[far(table) > 2], STEP, threshold=thmm.Threshold("distance_km", "below"))
    assert "Rows near the sources" in setup.unused_sources and not setup.problem.surroundings.objection


def test_they_are_noticed_in_a_table_made_elsewhere_too(table):
    settings = Settings(ModelSpec(STEP, 2, threshold=thmm.Threshold("distance_km", "below")), track="ID")
    given = {"sources": raw()[1], "units": "km"}
    setup = Setup.read(elsewhere(table[far(table) > 2]), settings, Compute("cpu"), given)
    assert setup.problem.surroundings.lacks_rows


@pytest.mark.parametrize("seed", range(3))
def test_rows_removed_for_other_reasons_keep_the_retiming(table, seed):
    rng = np.random.default_rng(seed)
    at_night = (table["time"].dt.hour + 8 * seed) % 24 < 6
    for is_removed in (rng.random(len(table)) < 0.15, at_night, table["animal"] == f"A{seed}", table["x"] > 4 + seed):
        null, warnings = null_and_warnings(table[~is_removed])
        assert null == "source" and "removed" not in warnings


def test_many_tracks_that_end_together_are_no_evidence():
    table = prepared(animals=40)
    threshold = thmm.Threshold("distance_km", "below")
    for first in range(0, 60, 10):
        kept = table[table["time"].between(*clock([first, first + 35]))]
        assert not set_up(kept, STEP, threshold=threshold).problem.surroundings.lacks_rows


def test_removed_rows_are_not_called_displacement_even_after_saving(table, tmp_path):
    result = thmm.load(fit_near(table[far(table) > 1.5]).save(tmp_path))
    assert "displacement:" not in result.summary() and "shun" not in result.summary()
    with pytest.raises(thmm.InputError, match="removed by their distance"):
        result.avoidance()


@pytest.mark.parametrize("as_file", [True, False])
def test_the_reports_script_repeats_a_fit_that_was_given_sources(table, as_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw()[1].to_csv("ships.csv", index=False)
    sources = {"sources": tmp_path / "ships.csv" if as_file else raw()[1], "units": "km"}
    names = {"data": elsewhere(table), **({} if as_file else {"sources": sources})}
    result = thmm.load(fit_near(names["data"], sources=sources, test="score").save("run"))
    script = fit_call(result.view)
    exec(script, names)
    assert result.tests["null"].item() == "source" and str(tmp_path) not in script
    pd.testing.assert_frame_equal(names["result"].tests, result.tests, check_dtype=False)


@pytest.mark.parametrize(("kind", "null"), [("ships", "source"), ("turbines", "decoy")])
def test_the_heading_from_the_source_fits_beside_another_stream(kind, null):
    """The recipe "Moving away", on animals that do not."""
    streams = STEP | {"source_heading": "vonmises"}
    result = fit_near(prepared(kind), threshold={"affects": ["source_heading"]}, streams=streams, test="lr", null=null)
    assert result.tests["null"].item() == null and result.null_draws["statistic"].nunique() > 3


def test_headings_that_are_uniform_in_both_regimes_still_give_a_summary(table):
    affects = {"affects": ["transitions", "source_heading"]}
    result = fit_near(table, threshold=affects, streams=STEP | {"source_heading": "vonmises"})
    assert result.thresholds["detected"].item() and "kappa of source_heading goes" not in result.summary()


def test_a_fit_with_no_cost_does_not_ask_for_one_to_be_quoted(table):
    result = fit_near(table, "closest_km", {"affects": ["step.mean"]})
    result.name_states(["resting", "travelling"])
    result.bootstrap(1, progress=False)
    advice = " ".join(next_steps(result.view))
    assert "estimates no cost" in " ".join(result.summary().split()) and "Quote the threshold with" in advice


def test_uneven_steps_are_warned_of_but_not_a_little_jitter_or_a_few_gaps(table):
    rng = np.random.default_rng(0)

    def warnings(frame):
        return " ".join(about_the_choices(set_up(frame)))

    def jittered(seconds):
        return table.assign(time=table["time"] + pd.to_timedelta(rng.uniform(0, seconds, len(table)), "s"))

    assert warnings(jittered(60)) == warnings(table[rng.random(len(table)) > 0.05]) == ""
    assert "uneven" in warnings(jittered(900))
    assert "uneven" in warnings(table[(table["animal"] == "A0") | (table.index % 2 == 0)])
    assert "uneven" in warnings(table[(table["animal"] < "A2") | (table.index % 2 == 0)])


def test_rows_of_another_step_are_not_decoded(table):
    result = fit_near(table)
    assert len(result.decode(table.tail(50))) == 50
    for method in (result.decode, result.residuals, result.impact):
        with pytest.raises(thmm.InputError, match=r"a row every 2 h.*steps of 30 min"):
            method(table[::4])
