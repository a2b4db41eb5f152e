"""Reading sources of disturbance from tables and layers: AIS, any other moving source, or places that stand still."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.arrays import runs
from thmm_torch.geometry.attributes import Labels, as_labels
from thmm_torch.geometry.fixed import Fixed, Outline
from thmm_torch.geometry.space import Earth
from thmm_torch.preparation import ais, motion
from thmm_torch.preparation.columns import Columns
from thmm_torch.preparation.details import Details
from thmm_torch.preparation.fixes import Positions, file_labels
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.reports import ReportGatherer
from thmm_torch.preparation.settings import Settings
from thmm_torch.preparation.shapes import Shapes
from thmm_torch.preparation.space import about_overruled_system
from thmm_torch.preparation.timetables import Timetable
from thmm_torch.reading import clocks
from thmm_torch.reading.layers import Layer, is_layer, read_layer
from thmm_torch.reading.points import usual_column
from thmm_torch.reading.table import Table, read_table


class SourceTables:
    """Sorts the sources into those that stand still and those that move, and reads each."""

    def __init__(self, rows: Positions, settings: Settings, ledger: Ledger) -> None:
        self.rows = rows
        self.settings = settings
        self.ledger = ledger
        self.details = Details(settings, rows.timed, ledger)
        self.fixed: dict[int, list[Fixed]] = {}  # by the number of their file; their labels are all the attributes
        self.moving_files: list[int] = []
        self._file = 0
        self.moving = ReportGatherer(rows, settings, self.details, ledger)
        self._timetable: Timetable | None = None  # of the table that is being read

    def read(self) -> None:
        sources = self.settings.sources
        for number, (source, file_label) in enumerate(zip(sources, file_labels(sources), strict=True)):
            self._file = number
            columns = Columns(self.settings.source_columns, self.ledger, "source_columns.")
            columns.file_label = file_label if len(sources) > 1 else None
            if is_layer(source, self.settings.source_read):
                self._add_layer(read_layer(source, self.settings.source_read, "the source geometry"), columns)
            else:
                self._add_table(source, columns)

    def _add_table(self, source: Any, columns: Columns) -> None:
        for table in columns.read(source, self.settings.source_read, lambda first: self._recognise(first, columns)):
            self.ledger.note(*table.notes)
            self.ledger.count("sources", "read", len(table))
            if "time" in columns.found:
                self.moving.add(table, columns, self._crs(columns))
            elif "segment" in columns.found:
                self._add_trails(table, columns)
            else:
                self._add_places(table, columns)
        if "time" in columns.found:
            self.moving_files.append(self._file)
        self.moving.close_file(table.name)

    def _add_layer(self, layer: Layer, columns: Columns) -> None:
        details = self.details
        table = read_table(replace(layer, crs=None, is_geojson=False), self.settings.source_read)
        timetable = details.timetable(table)
        labelled = replace(columns, found={})
        if details.has(table, "id") or not details.named("id"):
            labelled.find_source(table)
        is_named = any(details.has(table, role) for role in ("time", "lon", "lat", "x", "y"))
        is_named |= layer.is_blank() and any(usual_column(table.columns, role) for role in ("lon", "x"))
        if not layer.count_larger() and (is_named or (not timetable.found and motion.holds_reports(table, labelled))):
            self._add_table(layer, columns)
            return
        if layer.attributes.columns.empty and layer.name.lower().endswith(".shp"):
            self.ledger.warn(f"{layer.name} has no attributes, so its sources stand still. Is its .dbf file missing?")
        self._account_for_times(table, replace(labelled, found=labelled.found | timetable.found), timetable)
        self._add_shapes(layer, table, timetable)

    def _recognise(self, table: Table, columns: Columns) -> None:
        """Find the columns in the first rows, and decide whether its sources move, come and go, or stand still."""
        on_earth = isinstance(self.rows.space, Earth)
        settings = self.settings
        columns.find_position(table, projected=not on_earth or settings.source_crs is not None)
        if not on_earth and ("lon" in columns.found or settings.source_crs is not None):
            raise InputError(f"{table.name} is placed on the Earth, but the fixes are not. Set crs in place of units.")
        if on_earth and "x" in columns.found and self._crs(columns) is None:
            raise InputError(f"{table.name} has projected coordinates. Set source_crs, such as EPSG:32617.")
        if table.layer and "x" in columns.found:
            self.ledger.warn(*about_overruled_system(table.layer, self._crs(columns), self.rows.space, "source_crs"))
        identified = columns.find_source(table)
        self._timetable = self.details.timetable(table)
        columns.found |= self._timetable.found | self.details.wanted_headers(table)
        if settings.source_events:
            self.ledger.note(f"Each row of {table.name} is an event, which closest_km sees and distance_km may miss.")
        elif self._timetable.found:
            self.ledger.note(f"The sources of {table.name} stand still, and are there from their start to their end.")
        elif columns.find_time(table) is None:
            if columns.find(table, "mmsi") and not columns.declined("time"):
                raise columns.absent(table, "the time", "time")
            self.ledger.note(f"The sources of {table.name} have no time column, so they stand still.")
            if "lon" in columns.found:
                columns.find(table, "segment")
        elif not self.rows.timed:
            raise InputError(f"The sources of {table.name} move, but the fixes have no times. Name them with time=...")
        elif not identified and not columns.declined("id"):
            self._require_one_source(table, columns)
        elif columns.find(table, "mmsi"):
            headers = columns.candidates(table, "message_type")
            if header := next((header for header in headers if ais.holds_message_types(table, header)), None):
                columns.found["message_type"] = header
        self.details.mark_used(columns.found)
        self.ledger.note(columns.describe(table))
        self._account_for_times(table, columns, self._timetable)
        columns.find_marks(table)
        columns.others = self.details.attribute_headers(table, columns.found)

    def _require_one_source(self, table: Table, columns: Columns) -> None:
        """Refuse reports with no label, unless they are one of several files in which no column could be one."""
        head = clocks.first_rows(table)
        texts = [h for h in self.details.attribute_headers(table, columns.found) if head.levels(h)[1].dtype == object]
        could_label = [header for header in texts if len(set(clocks.first_cells(head, header))) > 1]
        if columns.file_label and not could_label:
            self.ledger.note("Each file of reports with no labels is one source, unless it continues another.")
            return
        raise InputError(
            f"{table.name} has no column that is plainly the label of a moving source. Name it with "
            "source_columns.id=... If each row is an event at an instant, such as a shot, set source_events. If it "
            "is a bout, name source_columns.start and source_columns.end. If each file is the path of one source, set "
            "source_columns.id to None (null on the command line). "
            f"Its columns are {', '.join(table.columns[:60])}."
        )

    def _account_for_times(self, table: Table, columns: Columns, timetable: Timetable) -> None:
        is_always_there = not timetable.found and "time" not in columns.found
        if is_always_there and (doubts := motion.about_standing_still(table, columns)):
            self.ledger.warn(*doubts)
        else:
            self.details.timetables.warn_of_passed_over(table, columns.found)

    def _crs(self, columns: Columns) -> Any:
        return (self.settings.source_crs or self.settings.crs) if "x" in columns.found else None

    def _add_places(self, table: Table, columns: Columns) -> None:
        coordinates = columns.coordinates(table)
        names = table.text(columns.found["id"]) if "id" in columns.found else np.full(len(table), None)
        labels, kept = self._described(table, names, columns.others)
        unplaced = kept & np.isnan(coordinates).any(axis=1)
        if unplaced.any():
            self.ledger.warn(f"{unplaced.sum():,} source(s) of {table.name} have no coordinates, and were left out.")
        kept &= self.ledger.sift("sources", len(table), {"no coordinates": unplaced})
        self.ledger.count("sources", "used", kept)
        assert self._timetable is not None
        points = columns.place(table, coordinates, self.rows.space, self._crs(columns), "source_crs")[kept]
        outline = Outline(points, np.zeros(len(points), dtype=bool), np.arange(len(points)))
        self._add_fixed(outline, None, self._timetable, table, labels, kept)

    def _described(self, table: Table, names: np.ndarray, headers: list[str]) -> tuple[Labels, np.ndarray]:
        """Return the attributes of fixed sources, and the rows that no rule drops."""
        details = self.details
        labels = details.labels(table, as_labels(names), headers)
        if self.settings.source_static is not None and pd.notna(names).any():
            labels = details.with_registers(labels)
        reasons = details.dropped(table)
        for rule, rows in details.dropped_by_attributes(labels).items():
            reasons[rule] = rows | reasons.get(rule, False)
        self.ledger.expect("sources", *reasons)
        return labels, self.ledger.sift("sources", len(table), reasons)

    def _add_fixed(
        self,
        outline: Outline,
        areas: Areas | None,
        timetable: Timetable,
        table: Table,
        labels: Labels,
        kept: np.ndarray,
    ) -> None:
        """Keep some fixed sources. The outline and the areas number the kept rows only."""
        periods = timetable.periods(table.take(kept)) if kept.any() else np.empty((0, 2), dtype=np.int64)
        labels = {name: column[kept] for name, column in labels.items()}
        self.fixed.setdefault(self._file, []).append(Fixed(self.rows.space, outline, areas, periods, labels))

    def _add_trails(self, table: Table, columns: Columns) -> None:
        """Add a GPX track or route with no times as a line, such as a trail."""
        points = columns.coordinates(table)
        segments = runs(pd.factorize(table.text(columns.found["segment"]))[0])
        lines = [{"type": "LineString", "coordinates": points[rows]} for rows in segments]
        layer = read_layer({"type": "FeatureCollection", "features": lines}, table.options, table.name)
        first_rows = table.take(np.array([rows.start for rows in segments]))
        assert self._timetable is not None
        self._add_shapes(layer, first_rows, self._timetable)

    def _add_shapes(self, layer: Layer, table: Table, timetable: Timetable) -> None:
        """Add a layer's features as fixed sources. Each is named after its file, unless the user names a column."""
        settings = self.settings
        details = self.details
        self.ledger.note(*layer.notes)
        found = timetable.found | details.wanted_headers(table)
        names = np.full(len(table), layer.name, dtype=object)
        if details.find(table, "id"):
            found["id"] = table.column(details.named("id"))
            names = table.text(found["id"])
        if found:
            self.ledger.note(Columns({}, self.ledger, found=found).describe(table))
        headers = [h for h in details.attribute_headers(table, found) if h in layer.attributes.columns.astype(str)]
        labels, kept = self._described(table, names, headers)
        if not kept.any():
            raise InputError(f"source_drop_where leaves no source of {layer.name}. Loosen its rules.\n{self.ledger}")
        layer = replace(layer, shapes=layer.shapes[kept])
        shapes = Shapes(layer, self.rows.space, settings.source_crs, settings.crs, "source", self.ledger)
        self.ledger.count("sources", "shapes that stand still", len(shapes.others) + len(shapes.polygons))
        self._add_fixed(shapes.outline(), shapes.areas(), timetable, table, labels, kept)
