"""From reports to voyages: whose each report is and which are joined, with a word on whatever is in doubt."""

import numpy as np
import pandas as pd

from thmm_torch.geometry.arrays import HOUR, SECOND
from thmm_torch.geometry.attributes import Labels, recoded
from thmm_torch.geometry.moving import Reports
from thmm_torch.preparation import ais, labelling, linking
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.ledger import Ledger, listed
from thmm_torch.preparation.paths import SLACK_KM, Sightings, part_shared_labels
from thmm_torch.preparation.settings import Settings
from thmm_torch.reading.ordering import describe_duration

_IN_PIECES = 0.3  # with a smaller share of the reports inside a path, its pieces are mostly of one leg
_SPARSE = 3 * HOUR  # in which a ship goes further than an animal's range is wide


class VoyageMaker:
    """Makes the voyages of one input."""

    def __init__(self, rows: Positions, settings: Settings, ledger: Ledger) -> None:
        self.rows = rows
        self.settings = settings
        self.ledger = ledger
        self.is_ais = False
        self.files: set[str] = set()  # the labels that only name a file
        self._is_gap_auto = settings.source_max_gap == "auto"
        self.usual_gap: int = linking.USUAL_GAP if self._is_gap_auto else settings.source_max_gap
        self._limit_kmh = settings.source_max_speed_kmh or ais.MAX_SPEED_KMH

    def told_apart(self, sightings: Sightings, labels: Labels) -> pd.Categorical:
        """Return a label for each report that follows one source, as far as the files and the other columns show."""
        names = labels["source"]
        named = self.settings.source_columns.get("id", "auto")
        if not len(names):
            return names
        if len(self.files) > 1:
            names = self._by_file(sightings, names, is_one=named is None)
            sightings = sightings._replace(source=names.codes.astype(np.int32))
        if self.is_ais and named == "auto":
            return names
        others = {name: column for name, column in labels.items() if name != "source"}
        better = labelling.better_label(sightings, others, self.rows.space)
        if better is None:
            return names
        column, is_enough = better
        said = f"Under their labels the sources jump to and fro, but not if {column!r} tells them apart."
        if named not in ("auto", None):
            self.ledger.warn(f"{said} If it is their label, set source_columns.id={column!r}.")
            return names
        self.ledger.warn(f"{said} So it was taken as their label. To choose one yourself, set source_columns.id.")
        return labelling.relabelled(names, labels[column], is_enough)

    def _by_file(self, sightings: Sightings, names: pd.Categorical, is_one: bool) -> pd.Categorical:
        is_file = names.categories.isin(self.files)
        chain = labelling.chain_files(sightings, is_file, self.rows.space, is_one)
        levels = names.categories.to_numpy(object)[chain]
        count = len(set(chain[is_file]))
        if is_one and count == 1:
            levels[is_file] = "1"
        self.ledger.note(f"The {len(self.files):,} files with no labels were taken as {count:,} source(s).")
        return recoded(names.codes, levels)

    def as_paths(self, sightings: Sightings, names: pd.Index) -> tuple[Sightings, np.ndarray]:
        """Sort the reports by path and time. Return them with their places before the sort."""
        space = self.rows.space
        order = sightings.sort()
        is_expected = self.is_ais or bool(self.settings.source_max_speed_kmh)
        if not is_expected:
            self._limit_kmh = linking.believable_speed(sightings, space, self._limit_kmh)
        limit = self._limit_kmh
        jumps = sightings.followed_within(self.usual_gap) & sightings.jumps(space, limit, SLACK_KM)
        if not jumps.any():
            return sightings, order
        self.ledger.count("sources", f"jumps faster than {limit:g} km/h, not interpolated", jumps)
        if not is_expected:
            self.ledger.warn(
                f"{listed(names[np.unique(sightings.source[jumps])])} reported from two places at one time, or jumped "
                f"faster than {limit:g} km/h, {jumps.sum():,} time(s). No path was drawn across those jumps. Check the "
                "label, source_columns.id. If the speed is real, set source_max_speed_kmh above it."
            )
        sightings, shared = part_shared_labels(sightings, jumps, space, limit, self.usual_gap)
        if shared:
            self.ledger.warn(
                f"The reports of {listed(names[shared])} jump to and fro faster than {limit:g} km/h. They were taken "
                "as those of several sources that share the label, and each was followed on its own."
            )
        return sightings, order[sightings.sort()]

    def links(self, sightings: Sightings, names: pd.Categorical) -> tuple[np.ndarray, Reports | None]:
        """Mark the sorted reports from which a path leads to the next. Also return the gaps that leave a doubt."""
        ledger = self.ledger
        linked = linking.within_own_rate(sightings) if self._is_gap_auto else sightings.followed_within(self.usual_gap)
        gaps = np.flatnonzero((np.diff(sightings.source) == 0) & ~linked[:-1])
        ledger.count("sources", "gaps over source_max_gap, not interpolated", len(gaps))
        if linked.sum() < len(linked) / 2:
            ledger.note(
                "Most reports have no next report of their source within source_max_gap, so many rows will see no "
                "source. Check source_columns.id and source_max_gap."
            )
        is_strict = self.is_ais or bool(self.settings.source_max_speed_kmh)
        jumps = linked & sightings.jumps(self.rows.space, self._limit_kmh, 0 if is_strict else SLACK_KM)
        ledger.count("sources", f"jumps faster than {self._limit_kmh:g} km/h, not interpolated", jumps)
        linked &= ~jumps
        if linked.any() and not self.settings.source_max_speed_kmh:
            self._warn_of_odd_paths(sightings, linked, names)
        if not self._is_gap_auto:
            return linked, None
        self._account_for_long_legs(sightings, linked)
        return linked, self._doubtful(sightings, gaps, linked, names)

    def _warn_of_odd_paths(self, sightings: Sightings, linked: np.ndarray, names: pd.Categorical) -> None:
        is_in_pieces = np.mean(linked & np.roll(linked, 1)) < _IN_PIECES and len(linked) > 2 * len(names.categories)
        codes = labelling.to_and_fro(sightings, linked, self.rows.space, self.is_ais)
        if len(codes):
            labels = pd.unique(np.asarray(names[np.searchsorted(sightings.source, codes)]))
            self.ledger.warn(
                f"The path of {listed(labels)} keeps turning back, as if it jumped between several "
                "sources. If so, name their label with source_columns.id, or set source_events if each row is an "
                "event. If it is one source, state its top speed with source_max_speed_kmh."
            )
        elif is_in_pieces and not self.is_ais:
            self.ledger.warn(
                "The rows of each source were joined into a path, but few of them follow one another closely. If each "
                "is an event at an instant, set source_events."
            )

    def _account_for_long_legs(self, sightings: Sightings, linked: np.ndarray) -> None:
        long = np.flatnonzero(linked & ~sightings.followed_within(self.usual_gap))
        self.ledger.count("sources", "gaps over 1 h, interpolated since their source reports so seldom", len(long))
        intervals = sightings.time[long + 1] - sightings.time[long]
        if np.count_nonzero(intervals > _SPARSE) > linked.sum() / 2:
            self.ledger.warn(
                f"The sources report only every {describe_duration(np.median(intervals) / SECOND)} or so, and were "
                "taken to go straight from report to report. Set source_max_gap to the longest gap to interpolate."
            )

    def _doubtful(
        self, sightings: Sightings, gaps: np.ndarray, linked: np.ndarray, names: pd.Categorical
    ) -> Reports | None:
        """Draw a path across each gap of under a day, or between lone reports, unless its source left."""
        space = self.rows.space
        is_short = sightings.time[gaps + 1] - sightings.time[gaps] < linking.LONGEST_GAP
        gaps = gaps[is_short | ~(linked[gaps - 1] | linked[gaps + 1])]
        places = self.rows.points[~np.isnan(self.rows.points).any(axis=1)]
        if not len(gaps) or not len(places):
            return None
        gaps = gaps[~linking.has_left(sightings, gaps, linked, space.embed(places), space)]
        ends = np.column_stack([gaps, gaps + 1]).ravel()
        is_first = np.arange(len(ends)) % 2 == 0
        labels = {"source": names[ends]}
        return Reports(space, sightings.time[ends], sightings.points[ends], is_first, 0, labels) if len(ends) else None
