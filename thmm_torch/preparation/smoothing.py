"""`method="crw"`: each row's expected position and its error, from a random walk fitted to its animal."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import runs
from thmm_torch.options import check_number
from thmm_torch.preparation.accuracy import GPS, NO_CLASS, is_argos, usual_error_km
from thmm_torch.preparation.chart import Chart
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.kalman import Kalman
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.random_walk import Errors, FittedWalk, fit_walk
from thmm_torch.preparation.settings import HOUR
from thmm_torch.reading.names import POSITION_ERROR

MIN_FIXES = 10  # of an animal, for its walk to be fitted; one with fewer is dropped
_WILD_FACTOR = 100  # of the covariance: the fix is some ten standard deviations off
_MOST_WILD = 0.15  # with a larger share of wild fixes, it is rather the model that is wrong


def smooth_positions(fixes: Positions, rows: Positions, errors_m: Any, ledger: Ledger) -> Positions:
    """The rows at their expected places, with the standard deviation along the least certain direction."""
    if fixes.location_class is None:
        fixes = replace(fixes, location_class=np.full(len(fixes), "all", dtype=object))
    stated = _stated_errors(errors_m, sorted(set(_classes(fixes))))
    points = np.empty_like(rows.points)
    deviation = np.empty(len(rows))
    for wanted in runs(rows.animal):
        tagged = fixes.take(np.flatnonzero(fixes.animal == rows.animal[wanted.start]))
        hours = (tagged.time - tagged.time[0]) / HOUR
        grid = (rows.time[wanted] - tagged.time[0]) / HOUR
        chart = Chart(tagged.space, tagged.points)
        errors = _errors(tagged, chart, stated)
        fitted = fit_walk(hours, chart.positions, errors, chart.path)
        mean, covariance = positions_at(grid, hours, chart.positions, fitted)
        points[wanted] = chart.points(mean, np.searchsorted(hours, grid, side="right") - 1)
        deviation[wanted] = np.sqrt(np.linalg.eigvalsh(covariance)[:, 1].clip(min=0))
        _record(tagged, errors, fitted, ledger)
    ledger.count("rows", "placed by the random walk", len(rows))
    return replace(rows, points=points, extra=rows.extra.assign(**{POSITION_ERROR: deviation}))


def positions_at(
    grid: np.ndarray, hours: np.ndarray, positions: np.ndarray, fitted: FittedWalk
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the position at each time of a sorted grid."""
    order = np.argsort(np.append(hours, grid), kind="stable")
    mean, covariance = Kalman(
        fitted.walk,
        np.append(hours, grid)[order],
        np.vstack([positions, np.tile(positions[0], (len(grid), 1))])[order],
        np.concatenate([fitted.precision, np.zeros((len(grid), 2, 2))])[order],
    ).smoothed()
    return mean[order >= len(hours)], covariance[order >= len(hours)]


def _classes(fixes: Positions) -> np.ndarray:
    assert fixes.location_class is not None
    return fixes.location_class


def _errors(fixes: Positions, chart: Chart, stated: dict[str, float]) -> Errors:
    """Describe each fix's error: by what the user states, or else by its ellipse, or else by its class.

    The first two sizes scale all the major and all the minor axes, as real errors are often wider than the ellipses.
    """
    labels, classes = np.unique(_classes(fixes), return_inverse=True)
    is_stated = np.isin(labels, list(stated))
    ellipses = np.full((len(fixes), 3), np.nan) if fixes.ellipses is None else fixes.ellipses
    by_ellipse = (~np.isnan(ellipses[:, 0]) & ~is_stated[classes])[:, None]
    size_index = np.where(by_ellipse, [0, 1], 2 + classes[:, None])
    expected = np.array([1, 1, *(stated.get(label, usual_error_km(label)) for label in labels)])
    fixed = np.append([False, False], is_stated) | ~np.isin(np.arange(len(expected)), size_index)
    bearing = np.where(by_ellipse[:, 0], ellipses[:, 2] + chart.north, 0)
    argos = np.array([is_argos(label) for label in labels])[classes] | ~np.isnan(ellipses[:, 0])
    return Errors(size_index, np.where(by_ellipse, ellipses[:, :2], 1), bearing, argos, expected, fixed)


def _record(fixes: Positions, errors: Errors, fitted: FittedWalk, ledger: Ledger) -> None:
    name = fixes.names[fixes.animal[0]]
    walk = fitted.walk
    classes = _classes(fixes)
    per_axis = 1000 * np.sqrt(np.mean(errors.deviations(fitted.sizes) ** 2, axis=1))
    metres = {label: float(np.median(per_axis[classes == label])) for label in sorted(set(classes))}
    ellipses = int((errors.size_index[:, 0] == 0).sum())
    wild = int((fitted.factors >= _WILD_FACTOR).sum())
    estimates = {"persistence_h": walk.persistence, "velocity_sd_kmh": walk.velocity_sd, "error_m": metres}
    scales = {"ellipses": ellipses, "ellipse_scale": fitted.sizes[:2].tolist() if ellipses else None}
    ledger.walks.append({"animal": name, **estimates, **scales, "wild_fixes": wild, "converged": fitted.converged})
    ledger.note(
        f"Random walk of {name}: persistence {walk.persistence:.3g} h, velocity {walk.velocity_sd:.3g} km/h, error "
        + ", ".join(f"{error:.0f} m ({label})" for label, error in metres.items())
        + f". Of {len(fixes):,} fixes, {ellipses:,} have an ellipse and {wild:,} were discounted as wild."
    )
    remedy = "Set location_error_m or max_speed_kmh, or use method=linear."
    if not fitted.converged:
        ledger.warn(f"The random walk of {name} did not converge. {remedy}")
    if wild > max(_MOST_WILD * len(fixes), MIN_FIXES / 2):
        ledger.warn(f"The random walk suits {name} poorly: it takes {wild:,} of {len(fixes):,} fixes as wild. {remedy}")


def _stated_errors(errors_m: Any, labels: list[str]) -> dict[str, float]:
    if errors_m is None:
        return {}
    by_class = errors_m if isinstance(errors_m, Mapping) else dict.fromkeys(labels, errors_m)
    stated = {str(label): check_number("location_error_m", error, 0) / 1000 for label, error in by_class.items()}
    if NO_CLASS in stated:  # the file gives a GPS fix no class, so a user may well call it so
        stated.setdefault(GPS, stated[NO_CLASS])
    if not set(stated) & set(labels):
        raise InputError(
            f"location_error_m names none of the classes of the fixes ({', '.join(labels)}). "
            "Name their column with location_class, or give one number for all."
        )
    return stated
