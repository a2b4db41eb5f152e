"""Named inputs, and the attributes of their features."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from thmm_torch.errors import InputError
from thmm_torch.geometry import Scene, Sources
from thmm_torch.geometry.arrays import HOUR
from thmm_torch.geometry.attributes import Attribute, as_labels

TIMES = HOUR * np.arange(6)
SHIPS = Sources.on_plane(
    name="ships",
    voyages=[(TIMES[:3], [[0, 1], [1, 1], [2, 1]]), (TIMES[4:], [[0, 2], [0, 3]])],
    coverage=[0, 9 * HOUR],
    attributes={"SOG": [[8, 9, None], 12], "kind": ["cargo", None], "length": [100, 100, 100, 30, 30]},
)
PILES = Sources.on_plane(
    name="piling",
    points=[[0, 0.5], [5, 0]],
    timetables=[HOUR * np.array([[1, 2], [4, 5]]), None],
    coverage=[HOUR, 20 * HOUR],
    attributes={"energy": [[800, 1200], 50], "kind": "pile"},
)


def distances(sources):
    return Scene(sources, np.zeros((6, 2)), TIMES, np.zeros(6)).measure(["distance_km"])["distance_km"].to_numpy()


@pytest.fixture(params=["joined", "saved", "pickled"])
def both(request, tmp_path):
    joined = Sources.join([SHIPS, PILES])
    joined.save(tmp_path / "both.npz")
    copies = {"saved": Sources.load(tmp_path / "both.npz"), "pickled": pickle.loads(pickle.dumps(joined))}
    return copies.get(request.param, joined)


def test_each_input_comes_back_alone_with_its_own_coverage(both):
    assert both.names == ["ships", "piling"]
    assert_array_equal(distances(both), [np.nan, 0.5, np.sqrt(5), 5, 0.5, 3])
    assert_array_equal(distances(both.named("ships")), [1, np.sqrt(2), np.sqrt(5), np.nan, 2, 3])
    assert_array_equal(distances(both.named("piling")), [np.nan, 0.5, 5, 5, 0.5, 5])
    with pytest.raises(InputError, match="Did you mean 'ships'"):
        both.named("ship")


def test_attributes_follow_their_features(both):
    features, none = np.array([0, 1, 2, 3, 4, 5, 6, 7, -1]), np.nan
    assert both.attribute_names == ["SOG", "kind", "length", "energy"]
    assert_array_equal(both.label("sog", features), [none, none, none, 8, 9, none, 12, 12, none])
    assert_array_equal(both.label("energy", features), [800, 1200, 50, *[none] * 6])
    assert both.label("kind", features).tolist() == ["pile"] * 3 + ["cargo"] * 3 + [None] * 3
    assert_array_equal(both.named("ships").label("length", np.arange(5)), [100, 100, 100, 30, 30])
    assert both.named("piling").attribute_names == ["energy", "kind"]
    with pytest.raises(InputError, match="no attribute 'draught'"):
        both.label("draught", features)


def test_what_seldom_changes_is_held_once_for_each_run():
    values = np.repeat([30.0, np.nan, 180.0, 30.0], 1000)
    attribute = Attribute.of(as_labels(values))
    assert len(attribute.codes) == 4
    assert_array_equal(attribute.at(np.arange(len(values)), as_text=False), values)


def test_sources_with_no_name_are_one_input():
    sources = Sources.on_plane(points=[[3, 4]])
    assert sources.names == ["sources"] and sources.named("sources") is sources and not sources.attribute_names
    assert Sources.join([sources, SHIPS]).named("sources").label("source", np.array([0])).tolist() == ["1"]


def test_inputs_that_cannot_be_joined_are_refused():
    with pytest.raises(InputError, match="Two inputs are called 'ships'"):
        Sources.join([SHIPS, SHIPS])
    with pytest.raises(InputError, match="one entry for each of the 2 sources"):
        Sources.on_plane(points=[[0, 0], [1, 1]], attributes={"height": pd.Series([1, 2, 3])})
