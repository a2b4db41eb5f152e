"""Plain warnings about what errors in the data do to a threshold."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from thmm_torch.analysis.setup import Setup
from thmm_torch.reading.names import POSITION_ERROR, USUAL_NAMES, letters
from thmm_torch.reading.table import Table

_LARGE_SHARE = 0.2  # 95% of the errors then span some two fifths of the threshold on either side
_NEAR_SHARE = 0.5  # of the threshold
_CHANCE = 0.01
_EXCESS = 0.2  # one missed fix takes two steps with it, so even a perfect link shows in only half of the lost steps
_POSITIONS = (*USUAL_NAMES["lon"], *USUAL_NAMES["lat"], *USUAL_NAMES["x"], *USUAL_NAMES["y"])
_STEP = re.compile(r"(step|steplength|sl)(km|m)?")


def about_the_distances(setup: Setup, thresholds: pd.DataFrame) -> Iterator[str]:
    threshold, table, order = setup.settings.model.threshold, setup.rows.table, setup.rows.order
    if threshold is None or not threshold.is_distance:
        return
    if threshold.missing != "unknown":
        yield from about_missing_distances(table, threshold.column, order.rows, order.starts)
    for row in thresholds[thresholds["detected"]].itertuples():
        group, rows = (row.group, np.array(table.text(threshold.by)) == row.group) if threshold.by else (None, None)
        yield from about_position_error(table, threshold.column, row.estimate, group, rows)


def about_position_error(
    table: Table, column: str, estimate: float, group: str | None = None, rows: np.ndarray | None = None
) -> Iterator[str]:
    """Whether the positions near a threshold are too uncertain to place it.

    `column` holds the distances. They can be compared with `position_error_km` only if their name shows their unit.
    `rows` masks the table's rows of one `group`.
    """
    km_per_unit = _km_per_unit(column)
    if table.find(POSITION_ERROR) is None or km_per_unit is None or not 0 < estimate < np.inf:
        return
    error, threshold = table.numbers(POSITION_ERROR), estimate * km_per_unit
    # A row whose error is large may be near the threshold wherever it seems to be.
    near = np.abs(table.numbers(column) * km_per_unit - threshold) <= np.maximum(_NEAR_SHARE * threshold, error)
    if rows is not None:
        near &= rows
    if near.any() and (usual := np.median(error[near])) >= _LARGE_SHARE * threshold:
        whose = "the threshold" if group is None else f"the threshold of group {group}"
        yield (
            f"Near {whose} ({threshold:.3g} km) the positions are uncertain by {usual:.2g} km at the median, which is "
            f"{usual / threshold:.0%} of it. The model takes distances as exact, so the estimate may be biased and "
            "its limits too narrow. Try the fit on the better fixes alone."
        )


def about_missing_distances(table: Table, column: str, rows: np.ndarray, starts: np.ndarray) -> Iterator[str]:
    """Whether distances go missing just where positions or steps do, when missing is taken to mean no source.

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
        lost = np.array([text is None for text in table.text(header)])[rows]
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


def _is_beyond_chance(counts: np.ndarray) -> bool:
    from scipy.stats import fisher_exact  # half a second to import, and seldom needed

    return bool(fisher_exact(counts, "greater").pvalue < _CHANCE)


def _km_per_unit(column: str) -> float | None:
    name = column.casefold().rstrip(")] .")
    if name.endswith("km") or name == "dtoshore":  # `prepare` writes that one in km too
        return 1.0
    return 0.001 if name[-2:] in ("_m", "(m", "[m", ".m", " m") else None
