"""From fixes to tracks: filters, splits at gaps, and positions on a regular grid of times."""

from dataclasses import replace

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import DAY, ranges, runs
from thmm_torch.preparation import accuracy, smoothing
from thmm_torch.preparation.columns import refuse_beyond
from thmm_torch.preparation.deployments import trim_to_deployments, warn_of_still_tags
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.inputs import kept_names
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.plausibility import warn_of_wild_fixes
from thmm_torch.preparation.settings import HOUR, SECOND, Settings
from thmm_torch.reading.names import name_key
from thmm_torch.reading.ordering import GAP_STEPS, UNEVEN_SHARE, describe_duration

MAX_ROWS = 10_000_000
_GAP_INTERVALS = 3  # the paper splits at 90 minutes on a grid of 30
_WITNESSES = 4  # fixes on each side that judge which end of an impossible step is wrong
# So few fixes, so long before the others, are a test of the tag.
_STRAY_FIXES = 10
_STRAY_GAP = 30 * DAY
_MOST_CODES = 20  # a column with more different whole numbers is a measurement, and is interpolated
INTERPOLATED = "interpolated"


def usable_fixes(fixes: Positions, settings: Settings, ledger: Ledger) -> Positions:
    """Apply the deployments and the filters, and warn of fixes that are left but look wrong."""
    if settings.deployments is not None:
        fixes = trim_to_deployments(fixes, settings, ledger)
    fixes = _filter(fixes, settings, ledger)
    warn_of_still_tags(fixes, ledger)
    if not settings.max_speed_kmh and settings.method != "crw":
        warn_of_wild_fixes(fixes, ledger)
    return fixes


def make_tracks(fixes: Positions, settings: Settings, ledger: Ledger) -> tuple[Positions, np.ndarray]:
    """Return the rows of the result, and each row's track number."""
    same_animal = np.diff(fixes.animal) == 0
    spacing = np.diff(fixes.time)
    usual = int(np.quantile(spacing[same_animal], 0.5, method="lower")) if same_animal.any() else 0
    max_gap = settings.max_gap or (_GAP_INTERVALS * settings.interval if settings.interval else GAP_STEPS * usual)
    gaps = same_animal & (spacing > max_gap) & fixes.timed
    if gaps.any():
        ledger.note(f"Tracks were split at {gaps.sum():,} gap(s) longer than {_span(max_gap)} (max_gap).")
    if fixes.segment is not None:
        ends = same_animal & (np.diff(fixes.segment) != 0)
        if ends.any():
            ledger.note(f"Tracks were split at {ends.sum():,} end(s) of a GPX segment, a burst or a deployment.")
        gaps |= ends
    track = np.append(0, np.cumsum(gaps | ~same_animal))
    first = np.flatnonzero(np.diff(track, prepend=-1))
    last = np.append(first[1:], len(track)) - 1

    begin = fixes.time[first]
    sizes = last - first + 1
    interval = settings.interval
    if interval:
        begin = begin + (-begin % interval if settings.align == "clock" else 0)
        sizes = (fixes.time[last] - begin) // interval + 1
        what = f"At interval={_span(interval)}, the rows"
        refuse_beyond(MAX_ROWS, int(sizes.sum(dtype=float)), what, "Choose a longer interval.")
    long = sizes >= settings.min_rows
    used = ledger.sift("fixes", len(fixes), {f"in a track of under {settings.min_rows} rows": ~long[track]})
    ledger.count("fixes", "used", used)
    if not long.any():
        if len(fixes) > 1 and not same_animal.any():
            raise InputError(
                f"Each fix has a label of its own ({', '.join(fixes.names[:3])}, ...), so their column counts rows and "
                f"not animals. Name the animals' with track=..., or set track to None (null) for one animal.\n{ledger}"
            )
        spaced = f" Fixes are usually {_span(usual)} apart and max_gap is {_span(max_gap)}." if fixes.timed else ""
        raise InputError(
            f"No track has {settings.min_rows} rows.{spaced} Change interval, max_gap or min_rows.\n{ledger}"
        )
    remedy = "Check the columns that were taken as the animal and the time, and the options that drop fixes."
    ledger.warn_of_losses("fixes", "fixes", int(used.sum()), remedy)
    classes = set() if fixes.location_class is None else set(fixes.location_class)
    if settings.method != "crw" and any(map(accuracy.is_argos, classes)):
        ledger.note("Argos fixes were taken as exact, though they can be kilometres off. method=crw allows for that.")
    if not interval:
        uneven = same_animal & ~gaps & used[1:] & (np.abs(spacing - usual) > UNEVEN_SHARE * usual) & fixes.timed
        if uneven.any():
            ledger.note(f"{uneven.sum():,} steps differ from the usual {_span(usual)}. Set interval to even them.")
        return _marked(fixes.take(used), np.zeros(used.sum(), dtype=bool), settings, ledger), track[used]

    if usual > GAP_STEPS * interval:
        ledger.note(
            f"Fixes are usually {_span(usual)} apart, more than the interval, so many steps and angles reflect the "
            "interpolation and not the animal."
        )
    row_track = np.repeat(np.flatnonzero(long), sizes[long])
    times = begin[row_track] + interval * ranges(0, sizes[long])[1]
    rows, interpolated = _interpolate(fixes, fixes.animal[first][row_track], times, interval, ledger)
    if settings.method == "crw":
        rows = smoothing.smooth_positions(fixes, rows, settings.location_error_m, ledger)
    return _marked(rows, interpolated, settings, ledger), row_track


def _marked(rows: Positions, interpolated: np.ndarray, settings: Settings, ledger: Ledger) -> Positions:
    """Add the column that says which rows were interpolated, unless the user has one of that name."""
    if name_key(INTERPOLATED) in map(name_key, [*settings.keep, *settings.summaries, *kept_names(settings)]):
        ledger.note(f"You have a column {INTERPOLATED} of your own, so ours was left out.")
        return rows
    return replace(rows, extra=rows.extra.assign(**{INTERPOLATED: interpolated}))


def too_fast(embedded: np.ndarray, hours: np.ndarray, limit: float) -> np.ndarray:
    """Mark the fixes to drop, so that no step of one animal exceeds the speed limit.

    Of the two ends of an impossible step, the one that more of its neighbours cannot reach goes. A filter that only
    looks back would trust a wrong first fix and drop all the good ones after it.
    """

    def speed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        elapsed = np.abs(hours[one] - hours[other])
        return np.linalg.norm(embedded[one] - embedded[other], axis=-1) / np.where(one == other, np.nan, elapsed)

    kept = np.arange(len(hours))
    fast = speed(kept[:-1], kept[1:]) > limit  # for the step that leaves each kept fix
    while fast.any():
        ends = np.flatnonzero(fast)[:, None] + np.arange(2)
        around = ends[..., None] + np.arange(-_WITNESSES, _WITNESSES + 1)
        around = np.where((around >= 0) & (around < len(kept)), around, ends[..., None])
        speeds = speed(kept[ends][..., None], kept[around])
        typical = np.nanmean(speeds, axis=-1)
        blame = (speeds > limit).sum(axis=-1) / np.isfinite(speeds).sum(axis=-1) + 1e-3 * typical / (typical + limit)
        stays = np.ones(len(kept), dtype=bool)
        stays[ends[np.arange(len(ends)), blame.argmax(axis=1)]] = False
        joined = np.flatnonzero(np.diff(np.flatnonzero(stays)) > 1)
        kept = kept[stays]
        fast = np.zeros(len(kept), dtype=bool)
        fast[joined] = speed(kept[joined], kept[joined + 1]) > limit
    return ~np.isin(np.arange(len(hours)), kept)


def _span(nanoseconds: float) -> str:
    return describe_duration(nanoseconds / SECOND)


def _filter(fixes: Positions, settings: Settings, ledger: Ledger) -> Positions:
    """Drop the fixes that are too early or too fast, and the animals that then have too few."""
    early, fast, few = np.zeros((3, len(fixes)), dtype=bool)
    for rows in runs(fixes.animal):
        elapsed = fixes.time[rows] - fixes.time[rows.start]
        if settings.skip_first:
            strays = _leading_strays(elapsed, settings.skip_first)
            early[rows] = elapsed < elapsed[strays] + settings.skip_first
            if strays:
                ledger.warn(
                    f"The first {strays} fix(es) of {fixes.names[fixes.animal[rows.start]]} lie "
                    f"{_span(elapsed[strays] - elapsed[strays - 1])} before the others. They were dropped, and "
                    f"skip_first counts from {pd.Timestamp(fixes.time[rows.start + strays]):%Y-%m-%d %H:%M} UTC."
                )
        later = np.flatnonzero(~early[rows])
        if settings.max_speed_kmh:
            embedded = fixes.space.embed(fixes.points[rows][later])
            fast[rows.start + later] = too_fast(embedded, elapsed[later] / HOUR, settings.max_speed_kmh)
        few[rows] = settings.method == "crw" and len(later) - fast[rows].sum() < smoothing.MIN_FIXES
    reasons = {
        f"within {_span(settings.skip_first)} of the animal's first fix": early,
        f"faster than {settings.max_speed_kmh or 0:g} km/h": fast,
        f"animal has under {smoothing.MIN_FIXES} fixes to fit a random walk": few,
    }
    kept = ledger.sift("fixes", len(fixes), reasons)
    if not kept.any():
        raise InputError(f"No fix is left. Loosen skip_first or max_speed_kmh, or use method=linear.\n{ledger}")
    return fixes.take(kept)


def _leading_strays(elapsed: np.ndarray, skipped: int) -> int:
    """Count the few fixes that come so long before the rest that they would use up `skip_first`."""
    gaps = np.diff(elapsed)
    if not len(gaps):
        return 0
    long = np.flatnonzero(gaps[: min(_STRAY_FIXES, len(elapsed) // 4)] > max(_STRAY_GAP, skipped, 20 * np.median(gaps)))
    return int(long[-1]) + 1 if len(long) else 0


def _are_codes(values: np.ndarray) -> bool:
    """Whether numbers stand for classes, such as known states, between which there is nothing."""
    known = values[~np.isnan(values)]
    return not np.any(known % 1) and 0 < len(pd.unique(known)) <= min(_MOST_CODES, len(known) / 2)


def _interpolate(
    fixes: Positions, animal: np.ndarray, times: np.ndarray, interval: int, ledger: Ledger
) -> tuple[Positions, np.ndarray]:
    """Return the rows at times within the animals' tracks, and mark those with no fix within half an interval."""
    before = np.empty(len(times), dtype=np.int64)
    for rows in runs(animal):
        low, high = np.searchsorted(fixes.animal, animal[rows.start] + np.arange(2))
        before[rows] = low + np.searchsorted(fixes.time[low:high], times[rows], side="right") - 1
    between = times > fixes.time[before]
    after = before + between
    fraction = (times - fixes.time[before]) / np.maximum(fixes.time[after] - fixes.time[before], 1)
    ledger.count("rows", "at the time of a fix", ~between)
    ledger.count("rows", "interpolated between fixes", between)

    extra = fixes.extra.iloc[before].reset_index(drop=True)
    for name in extra.columns:
        if pd.api.types.is_float_dtype(extra[name]):
            values = fixes.extra[name].to_numpy()
            if not _are_codes(values):
                extra[name] = values[before] + fraction * (values[after] - values[before])
            elif between.any():
                ledger.note(f"{name!r} holds a few whole numbers, so each row has that of the fix before, as for text.")
    points = fixes.space.between(fixes.points[before], fixes.points[after], fraction)
    interpolated = (2 * (times - fixes.time[before]) > interval) & (2 * (fixes.time[after] - times) >= interval)
    grid = Positions(fixes.space, fixes.names, True, animal, times, points, extra, label_column=fixes.label_column)
    return grid, interpolated
