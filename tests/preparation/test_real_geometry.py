"""The faults of real layers are mended or counted. Distances are on a plane in km, from the origin."""

import json
import struct

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

from thmm_torch.errors import InputError
from thmm_torch.preparation import prepare

PLANE = pd.DataFrame({"x": [0.0] * 3, "y": 0.0})
EARTH = pd.DataFrame({"lon": [5.0] * 3, "lat": 55.0})
FAR = {"type": "LineString", "coordinates": [[50, 50], [60, 50]]}
# Each is 5 km from the origin at its nearest.
FAULTY = {
    "a line of no length": ("MultiLineString", [[[3, 4], [3, 4]]]),
    "a line of one vertex": ("MultiLineString", [[[3, 4]], [[9, 9], [9, 8]]]),
    "Z and M": ("LineString", [[-9, 5, 1, 2], [9, 5]]),
    "a vertex that is no number": ("LineString", [[-9, 5], [np.nan, np.nan], [9, 5]]),
    "an open ring": ("Polygon", [[[9, 5], [9, 9], [-9, 9], [-9, 5]]]),
    "a ring that crosses itself": ("Polygon", [[[-9, 5], [9, 5], [-9, 9], [9, 9], [-9, 5]]]),
    "a polygon of no area": ("Polygon", [[[-9, 5], [9, 5], [1, 5], [-9, 5]]]),
    "a polygon of two vertices": ("Polygon", [[[-9, 5], [9, 5]]]),
    "a polygon at one place": ("Polygon", [[[3, 4]] * 4]),
    "a polygon with a spike": ("Polygon", [[[0, 8], [0, 5], [0, 8], [9, 8], [9, 9], [0, 9], [0, 8]]]),
    "a hole of no size": ("Polygon", [[[-9, 5], [9, 5], [0, 9], [-9, 5]], [[0, 6]], []]),
    "an empty part": ("MultiPolygon", [[], [[[-9, 5], [9, 5], [0, 9], [-9, 5]]]]),
}


def collection(*geometries):
    features = [{"type": "Feature", "properties": None, "geometry": geometry} for geometry in geometries]
    return {"type": "FeatureCollection", "features": features}


def on_the_plane(**options):
    return prepare(PLANE, units="km", quiet=True, **options)


@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_shape_keeps_its_distance(tmp_path, fault):
    shape = dict(zip(("type", "coordinates"), FAULTY[fault], strict=True))
    nested = {"type": "GeometryCollection", "geometries": [{"type": "GeometryCollection", "geometries": [shape]}, FAR]}
    (tmp_path / "layer.geojson").write_text(json.dumps(collection(nested)))
    for source in (collection(FAR, shape), tmp_path / "layer.geojson"):
        np.testing.assert_allclose(on_the_plane(sources=source)["distance_km"], 5)


def test_a_line_of_no_length_in_a_projected_layer(tmp_path):
    wkb = shapely.to_wkb([shapely.LineString([(500_000, 0)] * 2), None])
    pyogrio.raw.write(path := str(tmp_path / "a.gpkg"), wkb, [], [], crs="EPSG:32631", geometry_type="LineString")
    # The point is at longitude 3 on the equator, where a degree is 111.319 km.
    with pytest.warns(UserWarning, match="1 of the 2 features"):
        table = prepare(EARTH.assign(lon=4.0, lat=0.0), sources=path, quiet=True)
    np.testing.assert_allclose(table["distance_km"], 111.319, atol=0.001)


def test_both_halves_of_a_projected_ring_that_crosses_itself_count():
    ring = np.array([[0, -1], [0, 1], [4, -1], [4, 1], [0, -1]]) * 5000 + [500_000, 0]
    layer = collection({"type": "Polygon", "coordinates": [ring.tolist()]})
    halves = pd.DataFrame({"x": [501_000, 519_000, 519_000], "y": 0})
    assert prepare(halves, crs="EPSG:32631", sources=layer, quiet=True)["distance_km"].tolist() == [0] * 3


def test_null_and_empty_shapes_are_counted():
    empty = [{"type": kind, "coordinates": []} for kind in ("Point", "Polygon")]
    with pytest.warns(UserWarning, match="3 of the 4 features"):
        table = on_the_plane(sources=collection(None, *empty, FAR))
    assert table.attrs["counts"]["sources"]["dropped: no geometry"] == 3
    with pytest.raises(InputError, match="holds no geometry"):
        on_the_plane(sources=collection(None, *empty))


@pytest.mark.filterwarnings("ignore:Non closed ring")
@pytest.mark.parametrize(
    "wkb",
    [
        struct.pack("<BIII8d", 1, 3, 1, 4, 9, 5, 9, 9, -9, 9, -9, 5),  # an open ring
        struct.pack("<BII BII2d BII4d", 1, 5, 2, 1, 2, 1, 3, 4, 1, 2, 2, 9, 9, 9, 8),  # one of two lines has one vertex
        struct.pack("<BII8d", 1, 3002, 2, -9, 5, 1, 2, 9, 5, 1, 2),  # Z and M
        struct.pack("<BII6d", 1, 8, 3, -1, 6, 0, 5, 1, 6),  # an arc
    ],
    ids=["open", "one vertex", "ZM", "arc"],
)
def test_shapes_that_geos_refuses_in_a_geopackage(tmp_path, wkb):
    path = str(tmp_path / "a.gpkg")
    pyogrio.raw.write(path, np.array([wkb], dtype=object), [], [], crs="EPSG:32631", geometry_type="Unknown")
    np.testing.assert_allclose(prepare(PLANE, units="m", sources=path, quiet=True)["distance_km"], 0.005, atol=1e-5)
    with pytest.warns(UserWarning, match="whose unit is the metre"):
        on_the_plane(sources=path)


def test_land_with_faults_is_mended_and_said_so():
    shapes = [{"type": "Polygon", "coordinates": FAULTY[fault][1]} for fault in FAULTY if "ring" in fault]
    sliver = {"type": "Polygon", "coordinates": [[[1, 1], [2, 2]]]}
    with pytest.warns(UserWarning, match="have no geometry"):
        table = on_the_plane(land=collection(*shapes, sliver, None))
    np.testing.assert_allclose(table["dtoshore"], 5)
    assert all(words in " ".join(table.attrs["notes"]) for words in ("1 open ring", "2 invalid polygon", "no area"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.gpkg", b"SQLite format 3\0" + b"\1" * 200),
        ("a.shp", b"text"),
        ("a.kml", b"<kml><Placemark>"),
        ("a.geojson", b'{"type": "FeatureCollection", "features": [3]}'),
        ("a.geojson", b'{"type": "Point", "coordinates": [1]}'),
        ("a.geojson", b'{"type": "Point", "coordinates": [1, 2], "crs": {"properties": {"name": "nowhere"}}}'),
        ("a.json", b'{"type": "Topology", "objects": {}}'),
    ],
)
def test_a_damaged_layer_is_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    for options in ({"sources": tmp_path / name}, {"land": tmp_path / name}):
        with pytest.raises(InputError, match=name):
            prepare(EARTH, quiet=True, **options)
    with pytest.raises(InputError, match=name):
        prepare(tmp_path / name)
