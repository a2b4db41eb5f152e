"""The picture of what `prepare` read."""

import io

import numpy as np
import pandas as pd
import pytest
from at_sea import clock, prepared, raw
from matplotlib import dates
from terminal import thmm_command

import thmm_torch as thmm
from thmm_torch.preparation.source import Source


def drawn(table):
    figure = thmm.plots.inputs(table)
    figure.savefig(io.BytesIO(), dpi=30)
    return figure


def height_at(figure, label, hours):
    """The share of a strip that is filled at each of some times."""
    (strip,) = (patch for patch in figure.axes[1].patches if patch.get_label().startswith(label))
    values, edges, base = strip.get_data()
    heights = values - base
    return heights[np.searchsorted(edges, dates.date2num(clock(hours))) - 1] / heights.max()


def test_the_timeline_shows_when_each_animal_and_source_was_there_and_what_is_covered():
    fixes, ships = raw()
    piling = pd.DataFrame({"name": ["P1", "P2"], "x": [0, 1], "y": 0, "start": clock([10, 70]), "end": clock([20, 75])})
    covered = [list(map(str, clock(hours))) for hours in ([0, 40], [60, 100])]
    sources = [Source(ships, name="ships", coverage=covered), Source(piling, name="piling")]
    early = fixes[(fixes["animal"] != "A1") | (fixes["time"] < clock([30])[0])]
    figure = drawn(thmm.prepare(early, sources=sources, interval="30min", units="km", quiet=True))
    hours = [15, 35, 50, 72]
    assert height_at(figure, "A0", hours).tolist() == height_at(figure, "coverage", hours).tolist() == [1, 1, 0, 1]
    assert height_at(figure, "A1", hours).tolist() == height_at(figure, "piling: P1", hours).tolist() == [1, 0, 0, 0]
    assert height_at(figure, "piling: P2", hours).tolist() == [0, 0, 0, 1]
    spans = ships.groupby("vessel")["time"].agg(["min", "max"])
    hours = np.arange(1, 99) + 0.25
    counts = [((spans["min"] <= time) & (time <= spans["max"])).sum() for time in clock(hours)]
    assert np.corrcoef(height_at(figure, "ships", hours), counts)[0, 1] > 0.97


@pytest.mark.parametrize("lon", [10, 180])
def test_the_map_reaches_a_source_that_lies_far_off(lon):
    times = pd.date_range("2024-01-01", periods=9, freq="h")
    fixes = pd.DataFrame({"time": times, "lon": lon + np.linspace(-0.1, 0.1, 9), "lat": 50})
    chart = drawn(thmm.prepare(fixes, sources=pd.DataFrame({"lon": [lon + 3], "lat": 52}), quiet=True)).axes[0]
    west, east = chart.get_xlim()
    (source,) = np.concatenate([line.get_xydata() for line in chart.lines if line.get_label() == "sources"])
    assert source == pytest.approx([lon + 3, 52]) and west < lon - 0.1 and lon + 3 < east < west + 10


def test_a_table_with_no_sources_or_no_times_is_drawn_and_one_with_no_positions_is_refused():
    bare = pd.DataFrame(prepared().to_dict("list"))
    assert "brings no sources" in drawn(bare).texts[0].get_text()
    assert len(drawn(bare.drop(columns="time")).axes) == 1
    with pytest.raises(thmm.InputError, match="no lon and lat"):
        drawn(bare.drop(columns="x"))


def test_the_command_saves_it_and_its_table_can_be_drawn_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, frame in zip(("fixes", "turbines"), raw("turbines", 2), strict=True):
        frame.to_csv(f"{name}.csv", index=False)
    thmm_command("prepare", "data.path=fixes.csv", "sources=turbines.csv", "units=km", "out=table.csv")
    assert (tmp_path / "table.csv.png").read_bytes().startswith(b"\x89PNG")
    assert height_at(drawn("table.csv"), "coverage", [1, 99]).tolist() == [1, 1]
