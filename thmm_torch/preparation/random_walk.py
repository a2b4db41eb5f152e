"""The continuous-time correlated random walk (Johnson et al. 2008), fitted to each animal by maximum likelihood.

Velocity is an Ornstein-Uhlenbeck process and position its integral. Axes are independent and alike, so they share
one covariance recursion, and the walk can run in Earth-centred coordinates with no map projection.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import minimize

from thmm_torch.errors import InputError
from thmm_torch.options import check_number
from thmm_torch.preparation.fixes import Positions, runs
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.settings import HOUR

MIN_FIXES = 10
START_VARIANCE = 1e4  # km², about the first fix: next to no knowledge
_ERROR_RANGE_KM = (1e-4, 200.0)


@dataclass(frozen=True)
class Walk:
    persistence: float  # hours over which the velocity's correlation falls to 1/e
    velocity_sd: float  # km/h along each axis


class Kalman:
    """The filter over one animal's times. `variance` is each fix's error in km², infinite at a time with no fix."""

    def __init__(self, walk: Walk, hours: np.ndarray, positions: np.ndarray, variance: np.ndarray) -> None:
        drift, decay, *noise = _transitions(walk, np.diff(hours, append=hours[-1]))
        self._p00, self._p01 = _covariances(walk, drift, decay, noise, variance)
        self._precision = 1 / (self._p00 + variance)
        gain_position = (self._p00 + drift * self._p01) * self._precision
        gain_velocity = decay * self._p01 * self._precision

        # The predicted means obey a linear recursion, which is a triangular system with three sub-diagonals.
        self._band = np.zeros((4, 2 * len(hours)), order="F")
        self._band[2, 0::2], self._band[3, 0::2] = gain_position - 1, gain_velocity
        self._band[1, 1::2], self._band[2, 1::2] = -drift, -decay
        centred = positions - positions[0]
        pushes = np.zeros((2 * len(hours), positions.shape[1]))
        pushes[2::2], pushes[3::2] = (gain_position[:, None] * centred)[:-1], (gain_velocity[:, None] * centred)[:-1]
        predicted = dtbtrs(self._band, pushes, uplo="L", diag="U")[0][0::2]
        self._innovations = centred - predicted
        self._predicted = predicted + positions[0]

    def log_likelihood(self) -> float:
        """Fixes scatter in two dimensions, even where three coordinates describe them."""
        precision = self._precision[self._precision > 0]
        misfit = np.einsum("t,ta,ta->", self._precision, self._innovations, self._innovations)
        return float(np.log(precision / (2 * np.pi)).sum() - misfit / 2)

    def smoothed(self) -> np.ndarray:
        """The expected positions given every fix. The backward pass is the transpose of the forward system."""
        pulls = np.zeros((2 * len(self._predicted), self._predicted.shape[1]))
        pulls[0::2] = self._precision[:, None] * self._innovations
        weights = dtbtrs(self._band, pulls, uplo="L", trans="T", diag="U")[0]
        return self._predicted + self._p00[:, None] * weights[0::2] + self._p01[:, None] * weights[1::2]


def fit_walk(
    hours: np.ndarray, positions: np.ndarray, classes: np.ndarray, known: np.ndarray
) -> tuple[Walk, np.ndarray, bool]:
    """The walk, each class's error in km, and whether the search converged. `known` is NaN for errors to estimate."""
    free = np.isnan(known)
    elapsed, lengths = np.diff(hours), np.linalg.norm(np.diff(positions, axis=0), axis=1)
    spacing, length = np.median(elapsed), max(np.median(lengths), 1e-3)

    def unpack(logs: np.ndarray) -> tuple[Walk, np.ndarray]:
        errors = known.copy()
        errors[free] = np.exp(logs[2:])
        return Walk(*np.exp(logs[:2]).tolist()), errors

    def cost(logs: np.ndarray) -> float:
        walk, errors = unpack(logs)
        return -Kalman(walk, hours, positions, errors[classes] ** 2).log_likelihood() / len(hours)

    speed = length / spacing
    bounds = np.log([(spacing / 1e3, spacing * 1e4), (speed / 1e4, speed * 1e3), *[_ERROR_RANGE_KM] * free.sum()])
    # Jitter can be read as error or as quick turning, so start from the likeliest of several readings.
    starts = [
        np.clip(np.log([spacing * steps, speed * share, *[length * blur] * free.sum()]), *bounds.T)
        for steps, share, blur in product((1, 10), (0.2, 1), (0.1, 0.5))
    ]
    search = minimize(cost, min(starts, key=cost), method="L-BFGS-B", bounds=bounds, options={"eps": 1e-6})
    return *unpack(search.x), bool(search.success or np.abs(search.jac).max() < 1e-3)


def smooth_positions(fixes: Positions, rows: Positions, errors_m: Any, ledger: Ledger) -> np.ndarray:
    """The expected position at each row's time, from a walk fitted to all the fixes of its animal."""
    labels = np.full(len(fixes), "all", dtype=object) if fixes.location_class is None else fixes.location_class
    stated = _stated_errors(errors_m, sorted(set(labels)))
    points = np.empty_like(rows.points)
    for wanted in runs(rows.animal):
        own = fixes.animal == rows.animal[wanted.start]
        name, origin = fixes.names[rows.animal[wanted.start]], fixes.time[own][0]
        hours, positions = (fixes.time[own] - origin) / HOUR, fixes.space.embed(fixes.points[own])
        class_names, classes = np.unique(labels[own], return_inverse=True)
        known = np.array([stated.get(label, np.nan) for label in class_names])
        walk, errors, converged = fit_walk(hours, positions, classes, known)

        grid = (rows.time[wanted] - origin) / HOUR
        order = np.argsort(np.append(hours, grid), kind="stable")
        merged = Kalman(
            walk,
            np.append(hours, grid)[order],
            np.vstack([positions, np.tile(positions[0], (len(grid), 1))])[order],
            np.append(errors[classes] ** 2, np.full(len(grid), np.inf))[order],
        )
        points[wanted] = fixes.space.surface(merged.smoothed()[order >= len(hours)])

        metres = dict(zip(class_names.tolist(), (1000 * errors).tolist(), strict=True))
        estimates = {"persistence_h": walk.persistence, "velocity_sd_kmh": walk.velocity_sd, "error_m": metres}
        ledger.walks.append({"animal": name, **estimates, "converged": converged})
        ledger.note(
            f"Random walk of {name}: persistence {walk.persistence:.3g} h, velocity {walk.velocity_sd:.3g} km/h, error "
            + ", ".join(f"{error:.0f} m ({label})" for label, error in metres.items())
            + ("." if converged else ". The fit did not converge: set location_error_m, or use method=linear.")
        )
    ledger.count("rows", "placed by the random walk", len(rows))
    return points


def _stated_errors(errors_m: Any, labels: list[str]) -> dict[str, float]:
    if errors_m is None:
        return {}
    by_class = errors_m if isinstance(errors_m, Mapping) else dict.fromkeys(labels, errors_m)
    stated = {str(label): check_number("location_error_m", error, 0) / 1000 for label, error in by_class.items()}
    if not set(stated) & set(labels):
        raise InputError(
            f"location_error_m names none of the classes of the fixes ({', '.join(labels)}). "
            "Name their column with location_class, or give one number for all."
        )
    return stated


def _transitions(walk: Walk, elapsed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Per step: how far a unit of velocity carries, how much of it is left, and the noise's 00, 01 and 11 entries."""
    tau, variance = walk.persistence, walk.velocity_sd**2
    u = elapsed / tau
    lost = -np.expm1(-u)
    # The closed form cancels to nothing for short steps.
    spread = np.where(u < 1e-3, u**3 * (2 / 3 - u / 2 + 7 * u**2 / 30), 2 * (u - lost) - lost**2)
    return tau * lost, 1 - lost, variance * tau**2 * spread, variance * tau * lost**2, variance * lost * (2 - lost)


def _covariances(
    walk: Walk, drift: np.ndarray, decay: np.ndarray, noise: list[np.ndarray], variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Before each fix: the variance of position, and its covariance with velocity. Plain floats are quickest."""
    p00, p01, p11 = START_VARIANCE, 0.0, walk.velocity_sd**2
    of_position, with_velocity = [], []
    columns = (column.tolist() for column in (drift, decay, *noise, 1 / variance))
    for carry, left, q00, q01, q11, weight in zip(*columns, strict=True):
        of_position.append(p00)
        with_velocity.append(p01)
        shrink = 1 / (1 + p00 * weight)
        p11 -= p01 * p01 * weight * shrink
        p01 *= shrink
        moved = p01 + carry * p11
        p00 = p00 * shrink + carry * (p01 + moved) + q00
        p01 = left * moved + q01
        p11 = left * left * p11 + q11
    return np.array(of_position), np.array(with_velocity)
