"""Moving sources, checked against what one source can do and how often it reports."""

import re

import numpy as np
import pandas as pd
import pytest
from harbour import MINUTES, at, boat, prepare, present
from numpy.testing import assert_allclose

from thmm_torch import InputError

EVERY_20 = np.arange(-60, 1520, 20)


def test_a_vessel_that_reports_about_hourly_stays_present():
    hourly = boat(1, np.cumsum(np.tile([60, 62.5], 14)) - 150, vessel="near")
    table, warned = prepare(pd.concat([hourly, boat(30, vessel="far")]))
    assert not warned and set(table["distance_km"]) == {1}


def test_a_vessel_is_followed_where_it_reports_more_slowly():
    slows = boat(1, [*range(-60, 600, 2), *range(600, 1700, 180)], vessel="near")
    assert set(prepare(pd.concat([slows, boat(30, vessel="far")]))[0]["distance_km"]) == {1}


def test_a_gap_beside_the_animal_is_named_but_a_voyage_elsewhere_is_not():
    pauses = boat(1, [m for m in EVERY_20 if not 400 < m < 800], vessel="near")
    table, warned = prepare(pd.concat([pauses, boat(30, vessel="far")]))
    assert "'near'" in warned and "source_max_gap" in warned and table["distance_km"].max() == 30
    table, warned = prepare(pd.concat([pauses, boat(30, vessel="far")]), source_max_gap="7h")
    assert not warned and set(table["distance_km"]) == {1}
    ferry = boat([0, 5, 10, 15, 15, 10, 5, 0], [0, 20, 40, 60, 600, 620, 640, 660], vessel="ferry")
    assert not prepare(pd.concat([ferry, boat(30, vessel="far")]))[1]


@pytest.mark.parametrize("header", ["vessel_name", "Fartøy"])
@pytest.mark.parametrize("feed", ["source", "name"])
def test_vessels_are_told_apart_by_name_and_not_by_their_feed(header, feed):
    north, south = boat(10, EVERY_20, **{header: "N"}), boat(-10, EVERY_20 + 10, **{header: "S"})
    table, _ = prepare(pd.concat([north, south]).assign(**{feed: "T-AIS"}), interval="25min")
    assert_allclose(table["distance_km"], 10)
    assert set(table["source"]) <= {"N", "S"}


@pytest.mark.parametrize(("km", "cause"), [(10, "turning back"), (40, "faster than 150")])
def test_two_boats_that_nothing_tells_apart_are_warned_of(km, cause):
    both = pd.concat([boat(km, EVERY_20), boat(-km, EVERY_20 + 10)])
    assert cause in prepare(both, source_columns={"id": None})[1]


@pytest.mark.parametrize(("label", "minutes"), [({"mmsi": 219000001}, 20), ({"vessel": "tug"}, 120)])
def test_a_label_that_two_slow_boats_share_is_warned_of(label, minutes):
    both = pd.concat([boat(3, EVERY_20), boat(-3, range(-50, 1520, minutes))]).assign(**label)
    assert "turning back" in prepare(both)[1]


def test_an_aircraft_keeps_its_speed_and_a_wild_report_is_no_voyage():
    minutes = np.arange(-60, 1520, 10)
    table, warned = prepare(boat(3, minutes, x=5.0 * (minutes - 605), vessel="plane"))
    assert not warned and table["closest_km"].min() == pytest.approx(3)
    table, warned = prepare(boat(np.where(minutes == 610, -400, 3), minutes, vessel="tug"))
    assert "faster than 150" in warned and table["closest_km"].min() == 3


@pytest.mark.parametrize("columns", [{}, {"id": None}])
def test_a_file_for_each_boat_gives_two_boats_and_daily_files_give_one(columns):
    table, warned = prepare([boat(10, EVERY_20), boat(-10, EVERY_20 + 10)], source_columns=columns)
    assert not warned and set(table["closest_km"]) == {10}
    table, warned = prepare([boat(2, range(-60, 590, 20)), boat(2, range(620, 1520, 20))], source_columns=columns)
    assert not warned and present(table) == MINUTES.tolist() and table["source"].nunique() == 1


def test_shots_are_not_joined_into_a_path():
    shots = boat(0, [550, 590, 790, 830], x=[-5, 5, 6, -6])
    with pytest.raises(InputError, match="source_events"):
        prepare(shots)
    assert "source_events" in prepare(shots, source_columns={"id": None})[1]
    assert "source_events" in prepare(shots.assign(name="Ola"))[1]
    close_in_time = boat(0, [550, 580, 610, 640], x=[-5, 5, 8, -6])
    assert "source_events" in prepare(close_in_time, source_columns={"id": None})[1]
    table, warned = prepare(shots, source_events=True)
    assert not warned and table["exposure_known"].all()
    assert table["closest_km"].dropna().to_dict() == {18: 5, 20: 5, 26: 6, 28: 6}


BEFORE, AFTER = range(-60, 361, 10), range(1080, 1520, 10)


@pytest.mark.parametrize(
    ("before", "after", "is_outage"),
    [("abcde", "abcde", True), ("abc", "def", True), ("a", "a", True), ("a", "b", False), ("ab", "cd", False)],
)
def test_an_outage_of_the_feed_is_not_an_empty_sea(before, after, is_outage):
    sides = ((before, BEFORE), (after, AFTER))
    ships = pd.concat(boat(ord(name) - 95, minutes, vessel=name) for names, minutes in sides for name in names)
    table, warned = prepare(ships)
    assert MINUTES[~table["exposure_known"]].tolist() == list(range(390, 1080, 30)) * is_outage
    assert ("fall silent" in warned) == is_outage
    assert prepare(ships, coverage=[at(0), at(1440)])[0]["exposure_known"].all()


def written(ships, container, folder):
    if container == "each boat":
        return [part.iloc[:, 1:] for _, part in ships.groupby(ships.columns[0])]
    if container == "days":
        return [part for _, part in ships.groupby(ships.iloc[:, 1].dt.day)]
    if container == "parquet":
        pytest.importorskip("pyarrow")
        ships.to_parquet(folder / "ships.parquet")
    elif container == "layer":
        geopandas = pytest.importorskip("geopandas")
        return geopandas.GeoDataFrame(
            ships.drop(columns=["x", "y"]), geometry=geopandas.points_from_xy(ships.x, ships.y)
        )
    else:
        ships.to_csv(folder / f"ships.{container}", index=False, sep=";" if container == "txt" else ",")
    return folder / f"ships.{container}"


def judged(seed, folder):
    """Write three boats on straight courses in some way. Return what came of it, and the causes that it may name."""
    rng = np.random.default_rng(seed)
    origins, knots = np.array([[-6, 2], [5, -3], [1, 7]]), np.array([[0.5, 0], [-0.4, 0.1], [0, -0.2]])
    gap = rng.choice(["none", "none", "one boat", "feed"])
    parts = []
    for number in range(3):
        minutes = (np.cumsum(rng.choice([5, 20, 62, 100]) * rng.uniform(0.8, 1.2, 500)) - 400).round()
        minutes = minutes[minutes < 1800]
        if gap == "feed" or (gap == "one boat" and number == 0):
            minutes = minutes[(minutes < 500) | (minutes > 1000)]
        x, y = (origins[number] + minutes[:, None] / 60 * knots[number]).T
        parts.append(pd.DataFrame({"label": 219000001 + number, "time": at(minutes), "x": x, "y": y}))
    label = rng.choice(["MMSI", "vessel name", "Ship_ID", "id", "Fartøy", "callsign"])
    headers = [label, rng.choice(["timestamp", "BaseDateTime", "Date Time (UTC)", "seen"]), "x", "y"]
    ships = pd.concat(parts).sample(frac=1, random_state=seed).set_axis(headers, axis=1)
    container = rng.choice(["csv", "csv.gz", "txt", "parquet", "layer", "each boat", "days"])
    if rng.random() < 0.3 and container != "each boat":
        ships["source"] = "T-AIS"
    causes = {"none": [], "one boat": ["gaps that are long"], "feed": ["fall silent", "gaps that are long"]}[gap]
    causes += ["source_columns.id|their label"] * (label in ("Fartøy", "callsign"))
    causes += ["source_columns.time"] * (headers[1] == "seen")
    try:
        table, warned = prepare(written(ships, container, folder))
    except InputError as error:
        return "refused", str(error), causes
    truth = np.linalg.norm(origins + MINUTES[:, None, None] / 60 * knots, axis=2).min(axis=1)
    return "right" if np.allclose(table["distance_km"], truth, atol=1e-6) else "differs", warned, causes


@pytest.mark.parametrize("seed", range(40))
def test_one_set_of_sources_gives_the_same_distances_however_it_is_written_or_says_why_not(seed, tmp_path):
    outcome, said, causes = judged(seed, tmp_path)
    if causes:
        assert outcome == "right" or re.search("|".join(causes), said), said
    else:
        assert (outcome, said) == ("right", "")
