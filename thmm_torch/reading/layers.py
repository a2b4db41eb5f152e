"""GIS layers: a shape and a row of attributes for each feature. This needs the `geo` extra."""

import json
import os
import re
import struct
import warnings
import zipfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.extras import require
from thmm_torch.reading import files, mending, r_data
from thmm_torch.reading.options import ReadOptions
from thmm_torch.reading.points import with_points

LAYER_FORMATS = ("geojson", "gis", "geoparquet")
_KML_DISPLAY = ["altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon"]


@dataclass(frozen=True)
class Layer:
    name: str
    attributes: pd.DataFrame
    shapes: np.ndarray  # [features], of shapely; None where a feature has no shape
    crs: Any = None
    notes: list[str] = field(default_factory=list)
    is_file: bool = False
    is_geojson: bool = False  # whose coordinates are degrees unless it says otherwise

    def points(self) -> np.ndarray:
        """Return [features, 2], with NaN for each feature that is not one point."""
        shapely = require("shapely", "geo")
        single = shapely.get_num_coordinates(self.shapes) == 1
        return np.where(single[:, None], shapely.bounds(self.shapes)[:, :2], np.nan)

    def count_larger(self) -> int:
        """Count the features that are more than one point."""
        return int((require("shapely", "geo").get_num_coordinates(self.shapes) > 1).sum())

    def is_blank(self) -> bool:
        return not require("shapely", "geo").get_num_coordinates(self.shapes).any()

    def as_frame(self) -> pd.DataFrame:
        """Return the attributes, with the points as columns of coordinates if there are any."""
        points = self.points()
        crs = self.crs
        if np.isnan(points).all():
            return self.attributes
        if crs is None and self.is_geojson and not (np.abs(points) > [360, 91]).any():
            crs = "EPSG:4326"
        return with_points(self.attributes, points, crs, self.name)


def is_layer(source: Any, options: ReadOptions) -> bool:
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, Layer | Mapping) or hasattr(type(source), "__geo_interface__")
    path = files.existing_file(source)
    with files.reporting_damage(path, options):
        kind = files.file_format(path, options, layers_first=True)
        return kind in LAYER_FORMATS or (kind == "r" and r_data.holds_shapes(path, options))


def read_layer(source: Any, options: ReadOptions, name: str = "the GeoDataFrame") -> Layer:
    """Read a GIS file, a GeoDataFrame, a GeoJSON mapping or a shapely shape. `name` is for those that are no file."""
    if isinstance(source, Layer):
        return source
    if not is_layer(source, options):
        name = Path(source).name if isinstance(source, str | os.PathLike) else name
        raise InputError(f"{name} must be GeoJSON, a shapefile or a GeoPackage, not a table.")
    faults: Counter[str] = Counter()
    if isinstance(source, pd.DataFrame | pd.Series):
        layer = _from_geopandas(source, name)
    elif not isinstance(source, str | os.PathLike):
        layer = _from_geojson(getattr(source, "__geo_interface__", source), name, faults)
    else:
        layer = replace(_from_file(files.existing_file(source), options, faults), is_file=True)
    if len(layer.shapes) == 0:
        raise InputError(f"{layer.name} holds no geometry. Export it again.")
    layer.shapes[:] = mending.flat_and_finite(layer.shapes, faults)
    layer.notes.extend(f"{layer.name}: {count:,} {fault}." for fault, count in faults.items() if count)
    return layer


def _from_file(path: Path, options: ReadOptions, faults: Counter[str]) -> Layer:
    with files.reporting_damage(path, options):
        kind = files.file_format(path, options, layers_first=True)
        if kind == "gis":
            return _from_gdal(path, options, faults)
        if kind == "r":
            table = r_data.read_r(path, options)
            assert table.shapes is not None
            return Layer(path.name, table.frame, table.shapes, table.crs, table.notes)
        if kind == "geoparquet":
            return _from_geoparquet(path, faults)
        with files.open_bytes(path, options) as stream:
            raw = stream.read()
        notes = []
        try:
            text = raw.decode(options.encoding or json.detect_encoding(raw))
        except UnicodeError:
            text = raw.decode(options.encoding or "cp1252", "replace")
            notes.append(f"{path.name} is not UTF-8. If names look wrong, set {options.prefix}.encoding.")
    layer = _from_geojson(text, path.name, faults)
    layer.notes.extend(notes)
    return layer


def _from_geopandas(source: Any, name: str) -> Layer:
    try:
        geometry = source.geometry
    except AttributeError as error:
        raise InputError(f"{name} has no active geometry. Call its set_geometry, or pass a DataFrame.") from error
    attributes = pd.DataFrame(index=source.index)
    if isinstance(source, pd.DataFrame):
        attributes = pd.DataFrame(source.drop(columns=geometry.name))
    return Layer(name, attributes, geometry.to_numpy().copy(), source.crs)


def _from_geojson(document: Any, name: str, faults: Counter[str]) -> Layer:
    shapely = require("shapely", "geo")
    try:
        if isinstance(document, str):
            document = json.loads(document)
        features = document["features"] if document["type"] == "FeatureCollection" else [document]
        features = [item if item["type"] == "Feature" else {"geometry": item} for item in features]
        shapes = np.array([mending.shape_of(item.get("geometry"), faults) for item in features], dtype=object)
        attributes = pd.DataFrame([item.get("properties") or {} for item in features], dtype=object)
        declared = (document.get("crs") or {}).get("properties", {}).get("name")
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{name} is not valid GeoJSON ({type(error).__name__}: {error}). Export it again as GeoJSON, "
            "a shapefile or a GeoPackage."
        ) from error
    return Layer(name, attributes.infer_objects(), shapes, declared, is_geojson=True)


def _from_gdal(path: Path, options: ReadOptions, faults: Counter[str]) -> Layer:
    shapely = require("shapely", "geo")
    pyogrio = require("pyogrio", "geo")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)  # GDAL's own
            warnings.simplefilter("ignore", UserWarning)  # about M values, which are not used
            address, layer = _choose_layer(path, options)
            # As text, times keep their offsets from UTC.
            meta, _, blobs, fields = pyogrio.raw.read(
                address, layer=layer, encoding=options.encoding, force_2d=True, datetime_as_string=True
            )
        if blobs is None:
            blobs = np.full(len(fields[0]) if len(fields) else 0, None)
        shapes = mending.shapes_from_wkb(blobs, faults)
    except (InputError, UnicodeError):
        raise
    except (RuntimeError, ValueError, struct.error, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path.name} cannot be read ({error}). Export it again, with its side files.") from error
    attributes = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), index=range(len(shapes)))
    if path.suffix.lower() == ".kml" or "altitudeMode" in attributes:
        attributes = _kml_attributes(attributes, path)
    said = dict.fromkeys(str(warning.message) for warning in caught if warning.category is RuntimeWarning)
    return Layer(path.name, attributes, shapes, meta["crs"], [f"{path.name}: {text}" for text in list(said)[:3]])


def _kml_attributes(attributes: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Leave out the fields that GDAL gives every KML file, unless the file fills them."""
    if "begin" not in attributes and re.search(rb"<(\w+:)?Time(Span|Stamp)\b", path.read_bytes()):
        raise InputError(f"{path.name} has times, which this build of GDAL cannot read. Export it as a GeoPackage.")
    attributes = attributes.drop(columns=_KML_DISPLAY, errors="ignore").dropna(axis=1, how="all")
    if "end" in attributes:  # GDAL gives a bare date a midnight with no zone
        attributes["end"] = attributes["end"].astype(object).str.removesuffix("T00:00:00")
    return attributes


def _choose_layer(path: Path, options: ReadOptions) -> tuple[str, str]:
    """Return GDAL's address of the file, which may be in a zip archive, and the layer's name."""
    pyogrio = require("pyogrio", "geo")
    addresses = {"": str(path)}
    if zipfile.is_zipfile(path) and (members := files.zipped_layers(path)):
        members = [member for member in members if member.lower().endswith(".shp")] or members
        addresses = {member: f"/vsizip/{{{path.absolute()}}}/{member}" for member in members}
    wanted = options.layer or options.sheet
    listed = [(member, *layer) for member, address in addresses.items() for layer in pyogrio.list_layers(address)]
    # A table with no geometry, such as the styles that QGIS saves, counts only if it is named or all that there is.
    layers = [(member, str(layer)) for member, layer, geometry_type in listed if geometry_type or layer == wanted]
    layers = layers or [(member, str(layer)) for member, layer, _ in listed]
    if not layers:
        raise InputError(f"{path.name} holds no layer. Export it again.")
    names = [layer for _, layer in layers]
    if len(set(names)) < len(names):
        names = [f"{member}/{layer}" for member, layer in layers]
    if wanted is None and len(names) == 1:
        wanted = names[0]
    if str(wanted) not in names:
        option = "land_layer" if options.prefix == "land" else f"{options.prefix}.layer"
        raise InputError(f"{path.name} holds the layers {', '.join(names)}. Set {option} to one of them.")
    member, layer = layers[names.index(str(wanted))]
    return addresses[member], layer


def _from_geoparquet(path: Path, faults: Counter[str]) -> Layer:
    parquet = require("pyarrow.parquet", "formats")
    arrow = require("pyarrow", "formats")
    try:
        table = parquet.read_table(path)
        described = json.loads(table.schema.metadata[b"geo"])
        column = described["primary_column"]
        shapes = mending.shapes_from_wkb(np.array(table[column].to_pylist(), dtype=object), faults)
        crs = described["columns"][column].get("crs", "EPSG:4326")
    except (arrow.ArrowException, ValueError, KeyError, TypeError, struct.error) as error:
        raise InputError(f"{path.name} is not GeoParquet with WKB ({error}). Export it as a GeoPackage.") from error
    others = [name for name in table.column_names if name != column and not name.startswith("__index_level_")]
    attributes = table.select(others).to_pandas(ignore_metadata=True).reindex(range(len(shapes)))
    return Layer(path.name, attributes, shapes, json.dumps(crs) if isinstance(crs, dict) else crs)
