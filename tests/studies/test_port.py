from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from experiments.scenarios import built_in_scenario
from thmm_torch import InputError
from thmm_torch.scenarios.scenario import read_scenario


def test_the_table_brings_named_sources_with_their_attributes():
    port = built_in_scenario("port", days=2, tracks=3)
    table = port.simulate(1)
    sources = table.attrs["sources"].sources
    assert len(table) == port.rows == 3 * 96
    assert sources.names == ["ships", "piling"]
    ships = sources.named("ships")
    leg = np.flatnonzero(ships.reports.linked)
    km = np.hypot(*(ships.reports.points[leg + 1] - ships.reports.points[leg]).T)
    hours = np.diff(ships.reports.time)[leg] / 3.6e12
    np.testing.assert_allclose(km / hours / 1.852, ships.label("sog", leg), rtol=1e-4)
    assert set(ships.label("kind", leg)) == {"cargo", "ferry", "fishing"}
    pd.testing.assert_frame_equal(table, port.simulate(1))


def test_whales_are_in_range_where_the_reports_say():
    table = built_in_scenario("port_lane", days=3, fix_minutes=5).simulate(2)
    assert table["true_disturbed"].sum() > 100
    assert (table["true_disturbed"] == (table["distance_km"] < 3)).all()


def test_whales_that_ignore_ships_keep_their_natural_budget():
    port = built_in_scenario("port_lane", days=3, radius_km=0)
    assert port.rerun(1, copies=16) == port.rerun(1, copies=16, traffic=0) == pytest.approx(24 * 400 / 550, abs=0.5)


def test_whales_head_away_only_if_they_flee():
    port = built_in_scenario("port_lane", days=4, fix_minutes=5)
    for flees, least, most in ((True, 0.3, 1), (False, -0.15, 0.15)):
        table = replace(port, whales=replace(port.whales, flees=flees)).simulate(1)
        assert least < np.cos(table["source_heading"][table["true_disturbed"]]).mean() < most


def test_a_speed_limit_helps_only_if_the_radius_grows_with_speed():
    port = built_in_scenario("port_lane", days=3)
    for power, sign in ((1, 1), (0, -1)):
        own = replace(port, speed_power=power)
        assert sign * (own.rerun(1, max_knots=5, copies=8) - own.rerun(1, copies=8)) > 0.1


def test_errors_have_the_stated_size():
    port = built_in_scenario("port_lane", days=3)
    true, noisy = port.simulate(1), replace(port, error_km=0.5).simulate(1)
    assert ((noisy["x"] - true["x"]) / noisy["position_error_km"]).std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("values", "message"),
    [({"fleet": {}}, "must name a kind"), ({"fleet": {"tug": {"a_day": 2, "knots": 9}}}, "give two numbers")],
)
def test_bad_ports_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        read_scenario(values)
