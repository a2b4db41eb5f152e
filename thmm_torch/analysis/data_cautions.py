"""Plain warnings about what errors in the data do to a threshold."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from thmm_torch.analysis.setup import Setup
from thmm_torch.data.exposure import is_true
from thmm_torch.data.rows import Rows
from thmm_torch.data.threshold import Threshold
from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import CLOSEST
from thmm_torch.preparation.tracks import INTERPOLATED
from thmm_torch.reading.names import POSITION_ERROR, USUAL_NAMES, letters
from thmm_torch.reading.ordering import GAP_STEPS, RowOrder, row_times
from thmm_torch.reading.table import Table

# Rules of thumb, which decide only whether a warning is given.
_LARGE_SHARE = 0.2  # 95% of the errors then span some two fifths of the threshold on either side
_NEAR_SHARE = 0.5  # of the threshold
_LARGE_CHANGE = 0.5  # of the threshold, from one row to the next
# Between the shares of interpolated rows on the two sides of a cut: a difference that matters, and is beyond chance.
_LARGE_DIFFERENCE = 0.15
_CLEAR_Z = 3.5
_CUTS = np.array([0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98])
_CHANCE = 0.01  # the level of the test of whether distances go missing with positions
_UNEVEN_STEP = 0.2  # more than a tag is late while it looks for satellites
_MANY_STEPS = 0.02  # as few as may lie within a threshold
_EXCESS = 0.2  # one missed fix takes two steps with it, so even a perfect link shows in only half of the lost steps
_POSITIONS = (*USUAL_NAMES["lon"], *USUAL_NAMES["lat"], *USUAL_NAMES["x"], *USUAL_NAMES["y"])
_STEP = re.compile(r"(step|steplength|sl)(km|m)?")


def about_the_distances(setup: Setup, thresholds: pd.DataFrame) -> Iterator[str]:
    threshold = setup.settings.model.threshold
    table = setup.rows.table
    order = setup.rows.order
    if threshold is None:
        return
    yield from about_interpolated_rows(table, threshold, order.rows)
    if not threshold.is_distance:
        return
    if threshold.missing != "unknown":
        yield from about_missing_distances(table, threshold.column, order.rows, order.starts)
    for row in thresholds[thresholds["detected"]].itertuples():
        group = row.group if threshold.by else None
        rows = np.array(table.text(threshold.by)) == row.group if threshold.by else None
        if threshold.error is None:
            yield from about_position_error(table, threshold.column, row.estimate, group, rows, threshold.needs_sources)
        yield from about_passes_between_fixes(table, threshold, order, row.estimate, group, rows)


def about_uneven_steps(rows: Rows) -> Iterator[str]:
    """Warn if enough steps differ from the usual one to matter. The notes count all that do."""
    times = row_times(rows.table, rows.order)
    if times is None:
        return
    labels = rows.order.label_of_row()[rows.order.rows]
    steps = np.diff(times[0])[labels[1:] == labels[:-1]]
    if not len(steps):
        return
    ratios = steps / np.quantile(steps, 0.5, method="lower")
    is_gap = ratios > GAP_STEPS
    uneven = np.mean(~is_gap & (np.abs(ratios - 1) > _UNEVEN_STEP))
    # One gap is a missed fix. Several in a row are a slower schedule, which splitting leaves as tracks of one row.
    slower = np.mean(is_gap & np.append(False, is_gap[:-1]) & np.append(is_gap[1:], False))
    if uneven + slower >= _MANY_STEPS:
        yield (
            f"The time steps are uneven: {uneven + slower:.0%} of them differ from the usual one by over "
            f"{_UNEVEN_STEP:.0%}. The model takes all as equal, so a change in the rate of fixes can pass for a change "
            "of behaviour, and for a response. Prepare the table at an interval that the tags kept everywhere."
        )


def _whose(group: str | None) -> str:
    return "the threshold" if group is None else f"the threshold of group {group}"


def about_passes_between_fixes(
    table: Table,
    threshold: Threshold,
    order: RowOrder,
    estimate: float,
    group: str | None = None,
    rows: np.ndarray | None = None,
) -> Iterator[str]:
    """Warn if distances change so fast that a source can come and go unseen. `rows` masks those of one `group`."""
    if letters(threshold.column).startswith("closest") or not 0 < estimate < np.inf:
        return
    distance = table.numbers(threshold.column)[order.rows]
    is_near = distance <= (1 + _NEAR_SHARE) * estimate
    if rows is not None:
        is_near &= rows[order.rows]
    if threshold.missing == "no_source":  # a source that is out of range is at least this far away
        distance = np.nan_to_num(distance, nan=np.nanmax(distance))
    change = np.abs(np.diff(distance))
    change[order.starts[1:-1] - 1] = np.nan
    change = change[(is_near[:-1] | is_near[1:]) & ~np.isnan(change)]
    usual = np.median(change) if len(change) else 0.0
    if usual >= _LARGE_CHANGE * estimate:
        yield (
            f"Near {_whose(group)} ({estimate:.3g}), {threshold.column} changes by {usual:.2g} from row to row at the "
            f"median, which is {usual / estimate:.0%} of it. Close passes between fixes are then missed, so the "
            f"estimate may be far too large. For moving sources, fit {CLOSEST} from `prepare`, which is the closest "
            "approach around each row. For fixed ones, use a shorter interval."
        )


def about_interpolated_rows(table: Table, threshold: Threshold, rows: np.ndarray) -> Iterator[str]:
    """Warn if the share of rows that rest on no fix changes with the exposure. `rows` are those of a `RowOrder`."""
    if table.find(INTERPOLATED) is None:
        return
    is_interpolated = is_true(table.text(INTERPOLATED))[rows]
    values = table.numbers(threshold.column)[rows]
    if threshold.missing == "unknown":
        is_interpolated = is_interpolated[~np.isnan(values)]
        values = values[~np.isnan(values)]
    share = is_interpolated.mean()
    if not 0 < share < 1:
        return
    # Gaps run on for many rows, which leaves fewer independent ones.
    persistence = max(0.0, 1 - (is_interpolated[1:] != is_interpolated[:-1]).mean() / (2 * share * (1 - share)))
    variance = share * (1 - share) * (1 + persistence) / (1 - persistence)
    found = []
    for cut in np.unique(np.nanquantile(values, _CUTS, method="nearest")):
        is_exposed = values <= cut if threshold.is_distance else values >= cut
        if not is_exposed.all():
            exposed = is_interpolated[is_exposed]
            others = is_interpolated[~is_exposed]
            difference = abs(exposed.mean() - others.mean())
            z = difference / np.sqrt(variance * (1 / len(exposed) + 1 / len(others)))
            if difference >= _LARGE_DIFFERENCE and z >= _CLEAR_Z:
                found.append((z, cut, exposed.mean(), others.mean()))
    if found:
        _, cut, of_exposed, of_others = max(found)
        yield (
            f"The share of interpolated rows changes with the exposure: it is {of_exposed:.0%} "
            f"{threshold.phrase(cut)}, and {of_others:.0%} elsewhere. Such rows look straighter and steadier "
            "than real movement, so a change in the rate of fixes can pass for a response. Prepare the table at an "
            "interval that the tags kept everywhere, or leave the streams empty on those rows."
        )


def about_position_error(
    table: Table,
    column: str,
    estimate: float,
    group: str | None = None,
    rows: np.ndarray | None = None,
    is_zone: bool = False,
) -> Iterator[str]:
    """Warn if the positions near a threshold are too uncertain to place it.

    `column` holds the distances. They can be compared with `position_error_km` only if their name shows their unit.
    `rows` masks the table's rows of one `group`.
    """
    km_per_unit = _km_per_unit(column)
    if table.find(POSITION_ERROR) is None or km_per_unit is None or not 0 < estimate < np.inf:
        return
    error = table.numbers(POSITION_ERROR)
    threshold = estimate * km_per_unit
    # A row whose error is large may be near the threshold wherever it seems to be.
    near = np.abs(table.numbers(column) * km_per_unit - threshold) <= np.maximum(_NEAR_SHARE * threshold, error)
    if rows is not None:
        near &= rows
    if not near.any():
        return
    usual = np.median(error[near])
    if usual >= _LARGE_SHARE * threshold:
        option = f"error={POSITION_ERROR!r}" if km_per_unit == 1 else f"error= to a column of {POSITION_ERROR} in m"
        remedy = f"Set {option} in the Threshold."
        if is_zone:
            remedy = f"A Zone cannot allow for them, but a Threshold with {option} can."
        yield (
            f"Near {_whose(group)} ({threshold:.3g} km) the positions are uncertain by {usual:.2g} km at the median, "
            f"which is {usual / threshold:.0%} of it. This fit takes distances as exact, so the estimate may be biased "
            f"and its confidence interval too narrow. {remedy}"
        )


def about_missing_distances(table: Table, column: str, rows: np.ndarray, starts: np.ndarray) -> Iterator[str]:
    """Warn if distances go missing just where positions or steps do, when missing is taken to mean no source.

    `rows` and `starts` are those of a `RowOrder`.
    """
    names = {letters(name) for name in _POSITIONS}
    headers = [h for h in table.columns if letters(h) in names or _STEP.fullmatch(letters(h))]
    headers = [h for h in headers if headers.count(h) == 1 and h != table.column(column) and table.is_numeric(h)]
    missing = np.isnan(table.numbers(column))[rows]
    # Gaps in both run on for many rows, so only their beginnings count as evidence. A track's last row has no step.
    at_risk = np.append(False, ~missing[:-1])
    at_risk[starts[:-1]] = at_risk[starts[1:] - 1] = False
    for header in headers:
        lost = _is_missing(table, header)[rows]
        counts = np.bincount(2 * ~lost[at_risk] + ~missing[at_risk], minlength=4).reshape(2, 2)
        if not counts.sum(axis=1).all():
            continue
        with_loss, without = counts[:, 0] / counts.sum(axis=1)
        if with_loss - without >= _EXCESS * (1 - without) and _is_beyond_chance(counts):
            yield (
                f"{column} goes missing where {header} does: {(missing & lost).sum():,} of its {missing.sum():,} "
                f"missing values are in rows with no {header}. They were taken to mean that no source was near. If "
                "they are missed fixes, set missing='unknown' in the Threshold."
            )
            return


def _is_missing(table: Table, column: str) -> np.ndarray:
    try:
        return np.isnan(table.numbers(column))
    except InputError:  # stray text is no fault in a column that the model does not use
        return pd.isna(table.text(column))


def _is_beyond_chance(counts: np.ndarray) -> bool:
    from scipy.stats import fisher_exact  # half a second to import, and seldom needed

    return bool(fisher_exact(counts, "greater").pvalue < _CHANCE)


def _km_per_unit(column: str) -> float | None:
    name = column.casefold().rstrip(")] .")
    if name.endswith("km") or name == "dtoshore":  # `prepare` writes that one in km too
        return 1.0
    return 0.001 if name[-2:] in ("_m", "(m", "[m", ".m", " m") else None
