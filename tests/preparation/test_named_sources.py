"""`Source`: inputs with their own names, options and attributes."""

import sys

import numpy as np
import pandas as pd
import pytest
from harbour import FIXES, MINUTES, at, boat, prepare, present
from numpy.testing import assert_allclose, assert_array_equal

from thmm_torch import InputError, Source, cli
from thmm_torch.geometry import Sources
from thmm_torch.preparation import find_sources
from thmm_torch.reading import delimited
from thmm_torch.reading import table as reading

SHIPS = pd.concat([boat(3, mmsi=219000001, SOG=8.5, Length=180), boat(2, mmsi=219000002, SOG=4.0, Length=12)])
PILING = pd.DataFrame({"x": [0], "y": [1], "start": "2024-05-14 05:00", "end": "2024-05-14 06:00", "kJ": 900})
SHOTS = pd.DataFrame({"fired": at([550, 590]), "x": [-0.5, 0.5], "y": 0, "shots": [2, 4]})


def attribute(table, name):
    sources = find_sources(table)
    return sources.label(name, np.arange(len(sources.fixed or ()) + len(sources.reports or ())))


def test_each_input_is_read_in_its_own_way():
    table, warned = prepare(
        [
            Source(SHIPS, "ships", drop_where="length < 20", read={"timezone": "UTC"}),
            Source(PILING, "piling", read={"timezone": "Europe/Oslo"}),
            Source(SHOTS, "shots", events=True, read={"timezone": "UTC"}),
        ],
        read={"timezone": "UTC"},
    )
    assert not warned
    assert_allclose(table["distance_km"], np.where(np.isin(MINUTES, [180, 210]), 1, 3))
    assert MINUTES[table["closest_km"] == 0.5].tolist() == [540, 600]
    sources = find_sources(table)
    assert sources.names == ["ships", "piling", "shots"]
    assert sources.named("piling").periods is None and sources.named("ships").periods is not None
    assert sources.named("shots").label("shots", np.arange(2)).tolist() == [2, 4]
    assert set(sources.named("ships").label("sog", np.arange(len(sources.reports)))) == {8.5}


def test_attributes_add_no_column_unless_they_are_kept():
    assert not {"SOG", "Length", "kJ"} & set(prepare([SHIPS, PILING])[0])
    table, _ = prepare([Source(SHIPS, keep="length"), PILING])
    assert_array_equal(table["length"], np.where(np.isin(MINUTES, [300, 330]), np.nan, 12))


def test_plain_files_are_named_after_themselves_and_daily_files_are_one_input(tmp_path):
    paths = [tmp_path / name for name in ("AIS_2024_05_13.csv", "piling.csv.gz", "AIS_2024_05_14.csv")]
    is_early = SHIPS["time"] < at(0)
    for frame, path in zip((SHIPS[is_early], PILING, SHIPS[~is_early].rename(columns=str.lower)), paths, strict=True):
        frame.to_csv(path, index=False)
    table, _ = prepare(paths)
    assert find_sources(table).names == ["AIS", "piling"]
    assert not np.isnan(attribute(table, "length")[1:]).any()


def test_a_long_file_keeps_numbers_as_numbers_across_its_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BULK_CHARACTERS", 3000)
    monkeypatch.setattr(reading, "CHUNK_ROWS", 150)
    ship = boat(3, range(-60, 1500, 2), mmsi=219000001)
    draught = np.where(ship.index < 300, np.nan, ship.index / 100)
    kinds = np.where(ship.index < 500, "70", "Tug")
    ship.assign(draught=pd.Series(draught).fillna(-1).replace(-1, "Unknown"), kind=kinds).to_csv(tmp_path / "a.csv")
    table, _ = prepare(tmp_path / "a.csv")
    assert_array_equal(attribute(table, "draught"), draught)
    assert attribute(table, "kind").tolist() == kinds.tolist()


@pytest.mark.parametrize("names", [("SOG", "COG", "Heading"), ("fart", "kurs", "retning")])
def test_the_codes_of_ais_for_not_available_are_missing(names):
    ship = boat(3, mmsi=219000001, length=102.3, draught=0)
    is_lost = ship.index % 5 == 1
    for name, value, code in zip(names, (8, 90, 91), (102.3, 360, 511), strict=True):
        ship[name] = np.where(is_lost, code, value)
    table, _ = prepare(ship, source_keep=list(names))
    assert table[list(names)].max().tolist() == [8, 90, 91]
    assert_array_equal(np.isnan(attribute(table, names[1])), is_lost)
    assert set(attribute(table, "length")) == {102.3} and "draught" not in find_sources(table).attribute_names


def test_static_messages_give_each_report_the_latest_value_and_count_for_the_rules():
    ships = pd.concat([boat(3, mmsi=219000001, msg_type=1, sog=8.0), boat(2, mmsi=219000002, msg_type=1, sog=3.0)])
    messages = pd.DataFrame({"mmsi": [219000001, 219000001, 219000002], "time": at([100, 700, 0]), "msg_type": 5})
    messages = messages.assign(length=[180, 180, 12], draught=[9.5, 7.0, 1.0])
    options = {"source_keep": ["length", "draught"], "source_drop_where": "length < 20"}
    table, warned = prepare(pd.concat([ships, messages]), **options)
    assert not warned and set(table["distance_km"]) == {3} and set(table["length"]) == {180}
    assert_array_equal(table["draught"], np.where(MINUTES < 700, 9.5, 7.0))


def test_a_length_that_one_report_states_is_the_vessels_but_a_remark_is_not():
    ships = SHIPS.assign(Length=SHIPS["Length"].where(SHIPS.index == 9), sonar=np.where(SHIPS.index == 9, "on", None))
    table, _ = prepare(ships, source_keep=["length", "sonar"])
    assert set(table["length"]) == {12} and table["sonar"].count() == 1


def test_a_second_table_gives_static_data_and_names_whom_it_lacks():
    register = pd.DataFrame({"Nr": [219000002, 219000009], "tonnage": [40, 7], "kind": ["pilot", "tug"]})
    table, warned = prepare(Source(SHIPS, static=register, keep="tonnage"))
    assert set(table["tonnage"]) == {40} and "no row for '219000001'" in warned
    assert set(prepare(Source(SHIPS, static=register, drop_where="kind = pilot"))[0]["distance_km"]) == {3}
    with pytest.raises(InputError, match="names the sources"):
        prepare(Source(SHIPS, static=register.iloc[1:]))


def test_rules_drop_fixed_sources_and_shapes():
    pytest.importorskip("shapely")
    lines = [
        {"type": "Feature", "properties": {"class": kind}, "geometry": {"type": "LineString", "coordinates": ends}}
        for kind, ends in (("path", [[-1, 1], [1, 1]]), ("trunk", [[-1, 4], [1, 4]]))
    ]
    roads = Source({"type": "FeatureCollection", "features": lines}, "roads", drop_where="class = path")
    rigs = Source(pd.DataFrame({"x": 0, "y": [2, 5], "MW": [0, 8]}), "rigs", drop_where="MW = 0")
    table, _ = prepare([roads, rigs])
    assert set(table["distance_km"]) == {4} and attribute(table, "class").tolist() == ["trunk", None]


def test_an_input_has_its_own_coverage_and_window():
    lone = boat(1, [605], vessel="skiff")
    table, _ = prepare([Source(lone, window="10min", coverage=[at(300), at(900)]), Source(SHIPS, window="0s")])
    assert present(table) == list(range(300, 901, 30)) and MINUTES[table["distance_km"] == 1].tolist() == [600]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Source(SHIPS, source_max_gap="1h"), "is called max_gap"),
        (lambda: Source(SHIPS, maxgap="1h"), "Did you mean 'max_gap'"),
        (lambda: Source(SHIPS, max_gap=3), "must be a duration"),
        (lambda: Source(SHIPS, drop_where="beam > 3"), "no source has such a column"),
        (lambda: Source(SHIPS, drop_where="length > 3"), "leaves no report"),
        (lambda: Source(PILING, events=True, columns={"end": "end"}), "Events have a time and no end"),
        (lambda: [Source(SHIPS, "a"), Source(PILING, "a")], "Two sources are called 'a'"),
    ],
)
def test_a_bad_source_says_what_to_do(make, message):
    with pytest.raises(InputError, match=message):
        prepare(make())


def test_the_command_takes_a_mapping_for_each_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, frame in {"fixes": FIXES, "ais": SHIPS, "shots": SHOTS}.items():
        frame.to_csv(f"{name}.csv", index=False)
    sources = "sources=[{path: ais.csv, name: ships, drop_where: 'length < 20'}, {path: shots.csv, events: true}]"
    monkeypatch.setattr(sys, "argv", ["thmm", "prepare", "data.path=fixes.csv", "units=km", sources])
    cli.main()
    assert Sources.load("prepared.csv.sources.npz").names == ["ships", "shots"]
    assert set(pd.read_csv("prepared.csv")["closest_km"]) == {0.5, 3}
