"""Objects that R's own packages made. `r/objects.R` saved them, with R 4.2 and sf 1.0."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import thmm_torch as thmm
from thmm_torch.reading.r_tables import as_table
from thmm_torch.reading.r_values import RValue
from thmm_torch.reading.table import read_table

HERE = Path(__file__).parent / "r"
OSLO = {"timezone": "Europe/Oslo"}


def prepare(name, **options):
    return thmm.prepare(HERE / "objects.rds", read={"sheet": name} | OSLO, quiet=True, **options)


@pytest.mark.parametrize("name", ["sf", "projected", "grouped", "move2", "amt", "calendar", "midnight", "hms"])
def test_every_container_gives_the_same_fixes(name):
    table = prepare(name)
    assert table["animal"].tolist() == ["a"] * 6
    assert table["time"].tolist() == pd.date_range("2024-01-19 23:00", periods=6, freq="h", tz="UTC").tolist()
    assert_allclose(table[["lon", "lat"]], np.column_stack([10 + 0.01 * np.arange(1, 7), [60] * 6]), atol=1e-7)


def test_a_move2_tracks_data_go_with_its_rows():
    assert prepare("move2", keep=["mass"])["mass"].tolist() == [3] * 6


def test_each_class_of_column_keeps_its_meaning():
    table = read_table(HERE / "objects.rds", {"sheet": "columns"} | OSLO)
    numbers = {"flag": [1, None, 0], "count": [1, None, 3], "dive": [60, 150, None], "clock": [0, 5400, None]}
    numbers |= {"speed": [1, 2, None], "semi_major": [1000, 2000, None], "scaled": [-1, 0, 1]}
    for column, values in numbers.items():
        assert_array_equal(table.numbers(column), np.array(values, float))
    labels = {"empty": [None] * 3, "with_na": ["b", None, "a"], "label": ["Ærø", None, None]}
    assert {column: table.text(column).tolist() for column in labels} == labels
    assert table.frame["age"].dtype == pd.CategoricalDtype(["young", "old"], ordered=True)
    for column in ("day", "unzoned"):
        assert [text and text[:19] for text in table.text(column)] == [
            "2024-01-20 00:00:00",
            "2024-01-21 00:00:00",
            None,
        ]
    assert "'nested' is a list" in table.notes[0] and "dive in seconds, speed in m/s" in table.notes[1]


def test_dates_at_midnight_in_an_unrecorded_zone_are_noted():
    def text(value):
        return RValue(np.array([value], dtype=object), {})

    midnight = pd.Timestamp("2024-01-20", tz="Pacific/Marquesas").timestamp()
    dates = RValue(np.array([midnight, midnight]), {"class": text("POSIXct")})
    frame = RValue([dates], {"names": text("Date")})
    assert "set read.timezone" in as_table(frame, "fixes.rds").notes[0]
    assert not as_table(frame, "fixes.rds", "Pacific/Marquesas").notes


def test_sf_lines_are_sources_and_polygons_are_land():
    """Both lie 0.01 degrees to the north, where a degree is 111.41 km."""
    with pytest.warns(UserWarning, match="1 of the 3 features of road.rds have no geometry"):
        table = prepare("sf", sources=HERE / "road.rds", source_columns={"id": "name"}, land=HERE / "coast.rds")
    assert_allclose(table[["distance_km", "dtoshore"]], 1.114, atol=0.02)
    assert set(table["source"]) == {"E6"}
