"""AIS that is no vessel, is two vessels, or cannot be used."""

import numpy as np
import pandas as pd
import pyproj
import pytest

from thmm_torch.errors import InputError
from thmm_torch.preparation import prepare

FIXES = pd.DataFrame({"time": pd.date_range("2031-03-14", periods=12, freq="h"), "lon": 5.0, "lat": 55.0})
MINUTES = pd.date_range("2031-03-13 23:05", "2031-03-14 12:00", freq="10min")
MIDDLE = (MINUTES > "2031-03-14 03:30") & (MINUTES < "2031-03-14 07:30")  # around the rows at 4, 5, 6 and 7


def vessel(mmsi, lon, times=MINUTES, **columns):
    return pd.DataFrame({"mmsi": mmsi, "timestamp": times, "lon": lon, "lat": 55.0, **columns})


def km_to(lon):
    return pyproj.Geod(ellps="WGS84").inv(5, 55, lon, 55)[2] / 1000


def exposure(*vessels, **options):
    return prepare(FIXES, sources=pd.concat(vessels), unknown_exposure="keep", quiet=True, **options)


@pytest.mark.parametrize(
    ("mmsi", "message", "reason"),
    [
        (111219501, 1, "aircraft"),
        (219000002, 9, "aircraft"),
        (970011234, 1, "rescue beacon"),
        (972011234, 1, "rescue beacon"),
        (974011234, 1, "rescue beacon"),
        (219000002, 4, "base station"),
        (219000002, 21, "navigation aid"),
    ],
)
@pytest.mark.parametrize("label", ["auto", "name"])
def test_what_is_no_vessel_is_dropped(mmsi, message, reason, label):
    ship, other = vessel(219000001, 6, msg_type=1, name="ship"), vessel(mmsi, 5, msg_type=message, name="other")
    table = exposure(ship, other, source_columns={"id": label})
    np.testing.assert_allclose(table["distance_km"], km_to(6))
    assert table.attrs["counts"]["sources"][f"dropped: {reason}"] == len(MINUTES)


def test_a_placeholder_mmsi_and_a_message_id_that_counts_rows_are_a_vessel():
    table = exposure(vessel(111111111, 6, message_id=np.arange(len(MINUTES))))
    assert table["distance_km"].notna().all() and "base station" not in str(table.attrs["counts"])


@pytest.mark.parametrize("lag", ["0s", "1min", "5min"])
def test_two_vessels_with_one_mmsi_are_both_followed(lag):
    near = np.linspace(5.1, 5.3, len(MINUTES))
    with pytest.warns(UserWarning, match="219000001.*several"):
        table = exposure(vessel(219000001, 9, MINUTES - pd.Timedelta(lag)), vessel(219000001, near))
    expected = [km_to(lon) for lon in np.interp(FIXES["time"].astype("int64"), MINUTES.astype("int64"), near)]
    np.testing.assert_allclose(table["distance_km"], expected, atol=1e-4)


def test_a_run_of_reports_at_0_0_is_no_voyage():
    ship = vessel(219000001, 5.1)
    ship.loc[MIDDLE, ["lon", "lat"]] = 0
    with pytest.warns(UserWarning, match="exposure of 4 row"):
        assert exposure(ship)["distance_km"].max() < 7


def test_a_wild_position_does_not_make_its_vessel_vanish():
    table = exposure(vessel(219000001, np.where(MINUTES == "2031-03-14 03:05", 60, 6)))
    np.testing.assert_allclose(table["distance_km"], km_to(6))


def test_a_label_at_two_places_at_once_is_warned_of_without_a_speed_limit():
    with pytest.warns(UserWarning, match="two places at one time|to and fro"):
        exposure(*(vessel("tug", lon).rename(columns={"mmsi": "id"}) for lon in (6, 7)))


@pytest.mark.parametrize("column", ["lat", "mmsi", "timestamp"])
def test_a_file_with_an_empty_column_is_refused_even_beside_a_good_one(column):
    broken = vessel(219000002, 5.1).assign(**{column: None})
    with pytest.raises(InputError, match="No report of the DataFrame"):
        prepare(FIXES, sources=[vessel(219000001, 6), broken])


@pytest.mark.parametrize(("column", "cell"), [("lat", np.nan), ("lat", 91), ("mmsi", np.nan), ("timestamp", pd.NaT)])
@pytest.mark.parametrize("others", [[], [vessel(219000002, 7)]])
def test_rows_at_which_the_nearest_vessels_reports_are_lost_are_unknown(column, cell, others):
    ship = vessel(219000001, 5.1)
    ship[column] = ship[column].mask(MIDDLE, cell)
    with pytest.warns(UserWarning, match="exposure of 4 row"):
        table = exposure(ship, *others)
    assert table["exposure_known"].tolist() == [True] * 4 + [False] * 4 + [True] * 4
    np.testing.assert_allclose(table["distance_km"], np.where(table["exposure_known"], km_to(5.1), np.nan))


def test_a_vessel_that_is_never_placed_leaves_no_row_without_a_source():
    placed, never = vessel(219000001, 5.1)[~MIDDLE], vessel(219000002, np.nan)[::2]
    with pytest.warns(UserWarning, match="exposure of 4 row"):
        assert exposure(placed, never)["exposure_known"].sum() == 8


def test_lost_reports_of_a_far_vessel_cost_no_row():
    far = vessel(219000002, np.where(MIDDLE, 181, 9))
    with pytest.warns(UserWarning, match="exposure of 0 row"):
        table = exposure(vessel(219000001, 6), far, max_distance_km=10)
    assert table["exposure_known"].all()


def test_static_messages_and_a_bridged_loss_are_no_loss():
    ship = vessel(219000001, np.where(np.arange(len(MINUTES)) % 4 == 1, np.nan, 6), msg_type=1)[:-1]
    assert exposure(ship, vessel(219000002, np.nan, msg_type=5))["distance_km"].notna().all()
