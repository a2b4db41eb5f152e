"""Gathering the reports of moving sources, a part of a file at a time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import DAY, EVER, around, within
from thmm_torch.geometry.attributes import Labels, as_labels, join_labels, recoded
from thmm_torch.geometry.moving import Reports
from thmm_torch.preparation import ais, linking, static
from thmm_torch.preparation.columns import Columns, refuse_beyond
from thmm_torch.preparation.details import Details
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.lost import LostReports, times_by_order
from thmm_torch.preparation.paths import Sightings
from thmm_torch.preparation.settings import Settings
from thmm_torch.preparation.voyages import VoyageMaker
from thmm_torch.reading.names import about_look_alikes
from thmm_torch.reading.table import Table

MAX_REPORTS = 50_000_000
SPARE_REPORTS = 12_000_000  # up to so many, reports far from the rows' times are kept too, for re-timing
_NOT_NEEDED = "not near the time of any row"
_NO_FIX = "position not available"
_FAULTS = {"no time": "a time", "no label": "a label", "no coordinates": "a position", _NO_FIX: "a position"}


@dataclass(frozen=True)
class Gathered:
    reports: Reports  # whose labels are all the attributes
    heard: np.ndarray  # the sorted times of all messages, usable or not: the receiver was working
    lost: LostReports | None
    usual_gap: int  # up to which any source is interpolated
    gaps: Reports | None  # straight paths across the gaps in which a source may have stayed


class ReportGatherer:
    """Collects the reports of one input's moving sources. `held` is the periods for which every report is kept."""

    def __init__(self, rows: Positions, settings: Settings, details: Details, ledger: Ledger) -> None:
        self.rows = rows
        self.settings = settings
        self.details = details
        self.ledger = ledger
        self.held = np.array([[-EVER, EVER]])
        self._margin = 512 * DAY  # by which `held` will next exceed the rows' times
        self._parts: dict[str, list[np.ndarray]] = {"time": [], "points": [], "heard": []}
        self._labels: list[Labels] = []
        self._messages: list[tuple[Labels, np.ndarray]] = []  # the rows with no position, and their times
        self._voyages = VoyageMaker(rows, settings, ledger)
        self._lost: list[pd.DataFrame] = []
        self._in_file: dict[str, int] = {}  # the counts of reports, and of each fault, in the file that is being read
        self._only_dates = False
        self._read = 0

    def add(self, table: Table, columns: Columns, crs: object) -> None:
        """Take in a part of a file: keep its usable reports, and account for the others."""
        names = self._names(table, columns)
        labels = np.array([*names.categories.tolist(), None], dtype=object)[names.codes]
        stamps = columns.times(table, labels)
        coordinates = columns.coordinates(table)
        self._read += len(table)
        if columns.time and columns.time.bare:
            self._only_dates = True
            rows = pd.DataFrame({"source": names.codes, "time": stamps, "x": coordinates[:, 0], "y": coordinates[:, 1]})
            columns.refuse_shared_dates(table, rows, "id")
        unplaced = np.isnan(coordinates).any(axis=1)
        no_fix = np.zeros(len(table), dtype=bool)
        others = columns.marked(table)  # the rows that were never a source's position
        if mmsi := columns.found.get("mmsi"):
            self._voyages.is_ais = True
            for reason, marked in ais.not_vessels(table, mmsi, columns.found.get("message_type"), unplaced).items():
                others[reason] = marked | others.get(reason, False)
            if "lon" in columns.found:
                no_fix = ais.position_not_available(coordinates)
        described = self.details.labels(table, names, columns.others)
        is_message = unplaced & (names.codes >= 0)
        if is_message.any():
            sent = stamps[is_message].view(np.int64)
            self._messages.append(({name: column[is_message] for name, column in described.items()}, sent))
        others |= self.details.dropped(table)
        self.ledger.expect("sources", *others)
        is_report = self.ledger.sift("sources", len(table), others)
        faults = dict(zip(_FAULTS, (np.isnat(stamps), names.codes < 0, unplaced, no_fix), strict=True))
        faults = {fault: marked & is_report for fault, marked in faults.items()}
        usable = is_report & self.ledger.sift("sources", len(table), faults)
        for key, marked in {"reports": is_report, "usable": usable, **faults}.items():
            self._in_file[key] = self._in_file.get(key, 0) + int(marked.sum())

        time = stamps.view(np.int64)
        kept = usable & self.ledger.sift("sources", len(table), {_NOT_NEEDED: usable & ~self._is_needed(time)})
        coordinates[~is_report | unplaced | no_fix] = np.nan
        points = columns.place(table, coordinates, self.rows.space, crs, "source_crs")
        self._labels.append({name: column[kept] for name, column in described.items()})
        self._parts["time"].append(time[kept])
        self._parts["points"].append(points[kept])
        self._parts["heard"].append(pd.unique(time[~np.isnat(stamps)]))
        lost = is_report & ~usable
        if lost.any():
            if np.isnat(stamps).all():
                self.ledger.warn(f"A long run of reports in {table.name} has no times, so those sources are missed.")
            guessed = times_by_order(stamps, names.codes).view(np.int64)
            described = {"label": labels, "time": guessed, "x": points[:, 0], "y": points[:, 1], "no_fix": no_fix}
            self._lost.append(pd.DataFrame(described)[lost & self._is_needed(guessed)])
        while self._size() > SPARE_REPORTS and self._margin:
            self._hold_less()
        remedy = "Cut the sources to the study's area."
        refuse_beyond(MAX_REPORTS, self._size(), "The reports near the rows' times", remedy)

    def _size(self) -> int:
        return sum(map(len, self._parts["time"] + self._lost))

    def _names(self, table: Table, columns: Columns) -> pd.Categorical:
        """Label each row. A table with no labels is one source, named after its file if it is one of several."""
        if "id" not in columns.found:
            label = columns.file_label or "1"
            self._voyages.files.add(label)
            return recoded(np.zeros(len(table), dtype=int), np.array([label], dtype=object))
        if columns.maker.numbered_tracks:
            return as_labels(columns.labels(table, "id"))
        return recoded(*table.coded_text(columns.found["id"]))

    def close_file(self, name: str) -> None:
        """Refuse a file in which a whole column is empty, which would otherwise pass for a time with no source."""
        counts = self._in_file
        self._in_file = {}
        if counts.get("reports") and not counts["usable"]:
            fault = max(_FAULTS, key=counts.__getitem__)
            raise InputError(
                f"No report of {name} can be used: {counts[fault]:,} of {counts['reports']:,} lack {_FAULTS[fault]}. "
                "Export it again, or name other columns in source_columns."
            )

    def finish(self) -> Gathered | None:
        """Join the reports of all files into paths. None if no file had any."""
        if not self._parts["time"]:
            return None
        ledger = self.ledger
        settings = self.settings
        # One array at a time, and each list freed as it goes, to keep the peak of memory low.
        time, points, heard = (np.concatenate(self._parts.pop(name)) for name in list(self._parts))
        labels = self._completed(time)
        reasons = self.details.dropped_by_attributes(labels)
        kept = ledger.sift("sources", len(time), reasons)
        if not kept.all():
            ledger.expect("sources", *reasons)
            time = time[kept]
            points = points[kept]
            labels = {name: column[kept] for name, column in labels.items()}
        if not len(time) and self.details.rules:
            raise InputError(f"source_drop_where leaves no report of a source. Loosen its rules.\n{ledger}")
        sightings = Sightings(labels["source"].codes.astype(np.int32), time, points)
        del time, points
        lost = self._lost_reports(sightings, labels["source"].categories)
        labels["source"] = self._voyages.told_apart(sightings, labels)
        names = labels["source"].categories
        sightings = sightings._replace(source=labels["source"].codes.astype(np.int32))
        sightings, order = self._voyages.as_paths(sightings, names)

        repeated = np.roll(sightings.followed_within(0), 1)
        kept = ledger.sift("sources", len(order), {"same source and time as another": repeated})
        ledger.count("sources", "used", kept)
        ledger.expect("sources", _NOT_NEEDED)
        ledger.warn_of_losses("sources", "reports of sources", int(kept.sum()), "Check their times and labels.")
        ledger.warn(*about_look_alikes(names, "the sources", "sources"))
        if not kept.all():
            sightings = sightings.take(kept)
            order = order[kept]
        for name in labels:
            labels[name] = labels[name][order]
        del order
        linked, gaps = self._voyages.links(sightings, labels["source"])
        if not self._voyages.is_ais and (len(names) == self._read > 1 or (self._only_dates and not linked.any())):
            ledger.warn(
                "No report is joined to another, so a source is present at the moments of its reports only. If each "
                "is an event, set source_events. If the sources stand still, set source_columns.time to None (null on "
                "the command line)."
            )
        reports = Reports(self.rows.space, sightings.time, sightings.points, linked, settings.source_window, labels)
        heard.sort()
        return Gathered(reports, heard, lost, self._voyages.usual_gap, gaps)

    def _completed(self, time: np.ndarray) -> Labels:
        """Join the attributes of all parts, and add what static messages and registers say."""
        labels = join_labels(self._labels)
        self._labels.clear()
        is_ais = self._voyages.is_ais
        labels = ais.without_codes(labels, is_ais, self.ledger)
        if self._messages and len(time):
            messages = ais.without_codes(join_labels([part for part, _ in self._messages]), is_ais, Ledger())
            sent = np.concatenate([times for _, times in self._messages])
            labels = static.with_messages(labels, time, messages, sent, self.ledger)
        labels = static.with_own_values(labels, self.ledger)
        if self.settings.source_static is None or not len(time):
            return labels
        return ais.without_codes(self.details.with_registers(labels), is_ais, self.ledger)

    def _lost_reports(self, usable: Sightings, names: pd.Index) -> LostReports | None:
        if not self._lost:
            return None
        frame = pd.concat(self._lost)
        settings = self.settings
        # Those with no label count as one more source.
        lost = Sightings(names.get_indexer(frame["label"]), frame["time"].to_numpy(), frame[["x", "y"]].to_numpy())
        no_fix = frame["no_fix"].to_numpy()
        return LostReports.of(lost, no_fix, usable, self.rows.space, self._voyages.usual_gap, settings.source_window)

    def _is_needed(self, time: np.ndarray) -> np.ndarray:
        max_gap = self.settings.source_max_gap
        reach = max(linking.LONGEST_GAP if max_gap == "auto" else max_gap, self.settings.source_window)
        return within(self.held + np.array([-reach, reach]), time)

    def _hold_less(self) -> None:
        """Halve the margin. The last one still holds the days on which there are rows."""
        self.held = around(self.rows.time, self._margin)
        self._margin = self._margin // 2 if self._margin > DAY else 0
        for index, time in enumerate(self._parts["time"]):
            kept = self.ledger.sift("sources", len(time), {_NOT_NEEDED: ~self._is_needed(time)})
            self._parts["time"][index] = time[kept]
            self._parts["points"][index] = self._parts["points"][index][kept]
            self._labels[index] = {name: column[kept] for name, column in self._labels[index].items()}
        self._lost = [lost[self._is_needed(lost["time"].to_numpy())] for lost in self._lost]
