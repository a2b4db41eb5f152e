"""Checking that each label is one source or one animal, by whether one could have moved so."""

import numpy as np
import pandas as pd

from thmm_torch.geometry.arrays import HOUR, dot, length, runs
from thmm_torch.geometry.attributes import Labels, recoded, spelled
from thmm_torch.geometry.space import Space
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.paths import SLACK_KM, Sightings

# Rules of thumb. Stricter ones miss more labels that are shared, and looser ones doubt more that are sound.
_SAMPLE = 20_000  # reports, from which a better label is judged
_SHORTER = 1 / 3  # a column tells sources apart if it cuts the mean leg to this share
_LEGS_LEFT = 0.6  # and leaves this share of the legs, which a column that differs in every row does not
_JITTER_KM = 0.1  # a shorter leg may be an error of GPS
_TO_AND_FRO = 0.4  # of a label's turns; a ferry that reports three times a crossing turns back at a third
_NEARLY_ALL = 0.9  # the same share for an MMSI, which is seldom shared
_FEWEST_BACKS = 3  # turns back, or spikes, that show a pattern
_SPIKE = 3  # times the usual leg, and the leg that would pass the report by
_FEWEST_FIXES = 10  # that can show a column to label several animals
_BREAK = 3  # times the longer steps or pauses of a record
_FASTER = 2  # a file continues another if the step between them is at most so much faster than their own


def better_label(sightings: Sightings, columns: Labels, space: Space) -> tuple[str, bool] | None:
    """Find a column by which the reports make far shorter paths. Also say whether it does so without their label."""
    rows = sightings.order()[:_SAMPLE]
    sample = sightings.take(rows)
    places = space.embed(sample.points)

    def legs(code: np.ndarray) -> np.ndarray:
        order = np.lexsort((sample.time, code))
        return length(np.diff(places[order], axis=0))[np.diff(code[order]) == 0]

    now = legs(sample.source)
    if np.count_nonzero(now > _JITTER_KM) < 2:
        return None
    found = []
    for name, column in columns.items():
        code = column.codes[rows].astype(np.int64) + 1
        split = legs(code * (sample.source.max() + 1) + sample.source)
        if len(split) >= max(_LEGS_LEFT * len(now), 3) and split.mean() < _SHORTER * now.mean():
            alone = legs(code)
            # Of columns that do about as well, a name comes before a number, and then the one with the fewest values.
            rank = (round(10 * split.mean() / now.mean()), column.categories.dtype.kind == "f", -len(split))
            found.append((rank, name, bool(code.all() and alone.mean() < _SHORTER * now.mean())))
    return min(found)[1:] if found else None


def warn_of_unused_labels(fixes: Sightings, columns: Labels, space: Space, ledger: Ledger) -> None:
    """Name a column that seems to tell animals apart, in sorted fixes that were taken as one animal's."""
    placed = ~np.isnan(fixes.points).any(axis=1)
    if placed.sum() < _FEWEST_FIXES:
        return
    columns = {name: column[placed] for name, column in columns.items()}
    fixes = fixes.take(placed)
    better = better_label(fixes, columns, space)
    steps = length(np.diff(space.embed(fixes.points), axis=0))
    pauses = np.diff(fixes.time)
    is_break = (steps > _BREAK * np.quantile(steps, 0.9)) | (pauses > _BREAK * np.quantile(pauses, 0.9))
    in_turn = (name for name, column in columns.items() if _follow_in_turn(column.codes, is_break, fixes.source))
    name = better[0] if better else next(in_turn, None)
    if name:
        ledger.warn(
            f"The fixes were taken as one animal's, but the column {name!r} seems to label several. Set "
            f"track={name!r}, or set track to None (null on the command line) if there is one."
        )


def _follow_in_turn(codes: np.ndarray, is_break: np.ndarray, animal: np.ndarray) -> bool:
    """Whether each label has one stretch of the record, and the record mostly breaks where the label changes."""
    changes = (np.diff(codes) != 0) & (np.diff(animal) == 0)
    if not changes.any() or (codes < 0).any() or is_break[changes].mean() <= 0.5:
        return False
    return len(pd.unique(animal * (int(codes.max()) + 1) + codes)) == changes.sum() + len(pd.unique(animal))


def relabelled(names: pd.Categorical, column: pd.Categorical, is_enough: bool) -> pd.Categorical:
    """Label the reports by a column, after their old label unless the column is enough."""
    levels = spelled(column.categories) if column.categories.dtype.kind == "f" else list(column.categories)
    width = len(levels) + 1
    codes, pairs = pd.factorize(names.codes.astype(np.int64) * width + column.codes + 1)
    texts = []
    for name, level in zip(*np.divmod(pairs, width), strict=True):
        words = [] if is_enough and level else [names.categories[name]]
        texts.append(" ".join(words + levels[level - 1 : level] if level else words))
    return recoded(codes, np.array(texts, dtype=object))


def to_and_fro(sightings: Sightings, linked: np.ndarray, space: Space, is_ais: bool) -> np.ndarray:
    """Return the codes of the labels whose sorted reports move as those of several sources would.

    Either they mostly turn back after a long leg, or single reports keep lying far off the path of the others. An MMSI
    is seldom shared, so it must do the first at nearly every report.
    """
    sample = sightings.take(np.arange(min(len(linked), 50 * _SAMPLE)))
    legs = np.diff(space.embed(sample.points), axis=0)
    lengths = length(legs)
    is_turn = linked[: len(legs)][:-1] & linked[: len(legs)][1:]
    shorter = np.minimum(lengths[:-1], lengths[1:])
    is_back = is_turn & (shorter > SLACK_KM) & (dot(legs[:-1], legs[1:]) < 0)
    source = sample.source[1:-1]
    backs = np.bincount(source, is_back)
    turns = np.bincount(source, is_turn)
    if is_ais:
        return np.flatnonzero((backs >= _FEWEST_BACKS) & (backs >= _NEARLY_ALL * turns))
    usual = pd.Series(lengths[1:]).groupby(source).transform("median").to_numpy()
    is_spike = is_back & (shorter > _SPIKE * np.maximum(usual, length(legs[:-1] + legs[1:])))
    is_restless = (backs >= _FEWEST_BACKS) & (backs >= _TO_AND_FRO * turns)
    is_restless |= (backs > 0) & (2 * backs >= turns)  # as a few events do
    return np.flatnonzero(is_restless | (np.bincount(source, is_spike) >= _FEWEST_BACKS))


def chain_files(sightings: Sightings, is_file: np.ndarray, space: Space, is_one: bool) -> np.ndarray:
    """Return, for each label, the label that it continues, which is itself if it begins a source.

    `is_file` marks the labels that only name a file. A file continues one that ended before it began, if its source
    could have made the step, or if the user says that there `is_one` source.
    """
    own = sightings.take(is_file[sightings.source])
    own = own.take(own.order())
    chain = np.arange(len(is_file))
    ends: dict[int, tuple[int, np.ndarray, float]] = {}  # each chain's last time, place and top speed
    for rows in sorted(runs(own.source), key=lambda rows: own.time[rows.start]):
        places = space.embed(own.points[rows])
        times = own.time[rows]
        speeds = length(np.diff(places, axis=0)) * HOUR / np.maximum(np.diff(times), 1)
        top = float(np.quantile(speeds, 0.95)) if len(speeds) else 0.0
        reachable = []
        for code, (time, place, speed) in ends.items():
            apart = float(length(places[0] - place))
            hours = (times[0] - time) / HOUR
            if hours >= 0 and (apart <= SLACK_KM + _FASTER * max(speed, top) * hours or (is_one and hours > 0)):
                reachable.append((apart, code))
        code = min(reachable)[1] if reachable else int(own.source[rows.start])
        chain[own.source[rows.start]] = code
        ends[code] = (times[-1], places[-1], top)
    return chain
