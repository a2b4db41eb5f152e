"""Fitting a correlated random walk to one animal's fixes, with their errors and despite the wild ones.

A fix's error is Gaussian, but with a small chance its covariance is 10, 100, ... times what its ellipse or class says.
The walk, the sizes of the errors and each fix's factor are those of highest posterior density.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import maximum_filter1d

from thmm_torch.preparation.kalman import Kalman, Walk, determinant, inverse

_FACTORS = 10.0 ** np.arange(17)  # enough for a GPS fix on the wrong side of the Earth
_DOUBTFUL_SHARE = 0.05  # the prior chance that a fix is widened: a larger one discounts more fixes
# Each factor is ten times rarer than the one before, which is the tail of Student's t with two degrees of freedom.
_LOG_PRIOR = np.log(np.append(1 - _DOUBTFUL_SHARE, _DOUBTFUL_SHARE * 9 / _FACTORS[1:]))
_PRIOR_SD = float(np.log(2))  # of a size's log: studies of Argos' errors differ by about this factor
_SIZE_RANGE = (1e-4, 200.0)  # km, or times an ellipse's axis
_FAR_STEPS = 3.0  # a fix is far from the running median if it is this many long steps off
_LONG = 0.75  # the quantile of the steps that stands for a long one
_LONGEST = 0.98  # and for the longest, which a few wild fixes do not move
_NEIGHBOURS = 5  # of so many fixes in a row, one changes its factor at a time: each is judged by the others
_MOST_ROUNDS = 10  # of improving the parameters and then the factors; a walk that needs more is warned of
_MOST_PASSES = 30  # over the factors, in one round
_NEGLIGIBLE_GAIN = 0.1  # in log density: a fix keeps its factor for less
_SETTLED_GAIN = 1.0  # in log density: the rounds end when all factors together gain less
_BROWNIAN = 10  # a velocity that is lost this many times between fixes cannot be told from none
_FLAT_SLOPE = 1e-3  # of the log density per fix


@dataclass(frozen=True)
class Errors:
    """Each fix's error, as standard deviations along two axes that are multiples of a few sizes."""

    size_index: np.ndarray  # [fixes, 2]
    multiple: np.ndarray  # [fixes, 2]
    bearing: np.ndarray  # of the first axis, in radians
    heavy_tailed: np.ndarray  # [fixes] as Argos' errors are; any other fix is either good or far off
    expected: np.ndarray  # [sizes]; NaN where nothing is known
    fixed: np.ndarray  # [sizes] whether the expected size is certain

    def deviations(self, sizes: np.ndarray) -> np.ndarray:
        return sizes[self.size_index] * self.multiple

    def axes(self) -> np.ndarray:
        """The directions of each fix's two axes, as [fixes, 2, 2] with a unit vector in each column."""
        sine = np.sin(self.bearing)
        cosine = np.cos(self.bearing)
        return np.moveaxis(np.array([[sine, cosine], [cosine, -sine]]), 2, 0)


@dataclass(frozen=True)
class FittedWalk:
    walk: Walk
    sizes: np.ndarray
    factors: np.ndarray  # by which each fix's covariance was widened
    precision: np.ndarray  # [fixes, 2, 2], with those factors
    converged: bool


def fit_walk(hours: np.ndarray, positions: np.ndarray, errors: Errors, path: np.ndarray) -> FittedWalk:
    """Improve the parameters and the fixes' factors in turn. `path` is a running median of the positions."""
    off_path = np.linalg.norm(positions - path, axis=1)
    # Animals dart further than a Gaussian walk allows, so a GPS fix is doubted only beyond the animal's own reach.
    doubted = errors.heavy_tailed | (off_path > _FAR_STEPS * _reach(hours, path))
    posterior = _Posterior(hours, positions, errors, doubted)
    logs, levels = posterior.start(off_path)
    for _ in range(_MOST_ROUNDS):
        logs, converged = posterior.best_parameters(logs, levels)
        levels, gain = posterior.best_levels(logs, levels)
        # What is left to gain moves no parameter by a visible amount.
        settled = gain < max(_SETTLED_GAIN, _FLAT_SLOPE * len(hours))
        if settled:
            break
    walk, sizes = posterior.unpack(logs)
    return FittedWalk(walk, sizes, _FACTORS[levels], posterior.precision(sizes, levels), converged and settled)


def _reach(hours: np.ndarray, path: np.ndarray) -> np.ndarray:
    """At each fix, how far one of the animal's longest or fastest steps would take it in the time at hand."""
    elapsed = np.diff(hours)
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    at_hand = np.maximum(np.append(elapsed, 0), np.append(0, elapsed))
    return np.minimum(np.quantile(lengths, _LONGEST), np.quantile(lengths / elapsed, _LONGEST) * at_hand)


class _Posterior:
    """The posterior density of one animal's walk.

    Its parameters are `logs`: of the persistence, the velocity and the free sizes. `levels` index `_FACTORS`.
    """

    def __init__(self, hours: np.ndarray, positions: np.ndarray, errors: Errors, doubted: np.ndarray) -> None:
        self.hours = hours
        self.positions = positions
        self.errors = errors
        self.axes = errors.axes()
        self.free = ~errors.fixed
        self.doubted = doubted
        self.lengths = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        self.spacing = np.median(np.diff(hours))
        self.length = max(np.median(self.lengths), 1e-3)
        speed = self.length / self.spacing
        self.bounds = np.log(
            [(self.spacing / 1e3, self.spacing * 1e4), (speed / 1e4, speed * 1e3), *[_SIZE_RANGE] * self.free.sum()]
        )

    def unpack(self, logs: np.ndarray) -> tuple[Walk, np.ndarray]:
        sizes = self.errors.expected.copy()
        sizes[self.free] = np.exp(logs[2:])
        return Walk(*np.exp(logs[:2]).tolist()), sizes

    def variances(self, sizes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self.errors.deviations(sizes) ** 2 * _FACTORS[levels, None]

    def precision(self, sizes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self.axes / self.variances(sizes, levels)[:, None] @ self.axes.swapaxes(-1, -2)

    def kalman(self, logs: np.ndarray, levels: np.ndarray) -> Kalman:
        walk, sizes = self.unpack(logs)
        return Kalman(walk, self.hours, self.positions, self.precision(sizes, levels))

    def start(self, off_path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pick the likeliest of several starts, since jitter can be read as error or as quick turning."""
        far = self.doubted & (off_path > _FAR_STEPS * max(np.quantile(self.lengths, _LONG), self.length))
        starts = []
        for steps, share, blur in product((1, 10), (0.04, 0.2, 1), (0.1, 0.5)):
            sizes = np.nan_to_num(self.errors.expected, nan=self.length * blur)
            guess = [self.spacing * steps, self.length / self.spacing * share, *sizes[self.free]]
            excess = np.where(far, off_path / self.errors.deviations(sizes).min(axis=1), 1) ** 2
            levels = np.searchsorted(_FACTORS, excess).clip(max=len(_FACTORS) - 1)
            starts.append((np.clip(np.log(guess), *self.bounds.T), levels))
        distinct = {logs.tobytes(): (logs, levels) for logs, levels in starts}.values()
        return max(distinct, key=lambda start: self.kalman(*start).log_likelihood())

    def cost(self, logs: np.ndarray, levels: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log density per fix, and its gradient."""
        kalman = self.kalman(logs, levels)
        errors = self.errors
        along_axes = (self.axes * (kalman.error_score() @ self.axes)).sum(axis=1)
        by_fix = 2 * along_axes * self.variances(self.unpack(logs)[1], levels)
        by_size = np.bincount(errors.size_index.ravel(), by_fix.ravel(), len(self.free))[self.free]
        surprise = np.nan_to_num(logs[2:] - np.log(errors.expected[self.free])) / _PRIOR_SD
        value = kalman.log_likelihood() - surprise @ surprise / 2
        return -value / len(levels), -np.append(kalman.walk_score(), by_size - surprise / _PRIOR_SD) / len(levels)

    def best_parameters(self, logs: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, bool]:
        """Find the best parameters near `logs`, and say whether the density is flat there."""
        from scipy.optimize import OptimizeResult, minimize  # here, as every command would wait for it

        def climb(start: np.ndarray) -> OptimizeResult:
            return minimize(
                self.cost, start, (levels,), "L-BFGS-B", True, bounds=self.bounds, options={"gtol": _FLAT_SLOPE}
            )

        search = climb(logs)
        # Towards Brownian motion the density is level, so a search that strays there stops. Try the same diffusion
        # with a velocity that lasts from one fix to the next.
        short = np.log(self.spacing) - search.x[0]
        if short > np.log(_BROWNIAN):
            lasting = search.x + np.append([short, -short / 2], np.zeros(len(logs) - 2))
            search = min(search, climb(lasting), key=lambda found: found.fun)
        slope = np.clip(search.x - search.jac, *self.bounds.T) - search.x
        return search.x, bool(np.abs(slope).max() < 10 * _FLAT_SLOPE)

    def best_levels(self, logs: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, float]:
        """Give each fix the factor that suits its distance from where the others put it; and the gain of doing so."""
        levels = levels.copy()
        total = 0.0
        every = np.arange(len(levels))
        if not self.doubted.any():
            return levels, total
        of_fix = self.errors.deviations(self.unpack(logs)[1])[:, None] ** 2 * np.eye(2)
        for _ in range(_MOST_PASSES):
            residual, covariance = self.kalman(logs, levels).left_out()
            residual = self.axes.swapaxes(-1, -2) @ residual[:, :, None]
            with_own_error = self.axes.swapaxes(-1, -2) @ covariance @ self.axes
            spread, directions = np.linalg.eigh(with_own_error - of_fix * _FACTORS[levels, None, None])
            spread = spread.clip(min=0)  # rounding can leave it negative
            of_others = directions * spread[:, None] @ directions.swapaxes(-1, -2)
            by_factor = [_log_density(residual, of_others + of_fix * factor) for factor in _FACTORS]
            density = np.array(by_factor).T + _LOG_PRIOR
            gain = np.where(self.doubted, density.max(axis=1) - density[every, levels], 0)
            changes = (gain > _NEGLIGIBLE_GAIN) & (gain == maximum_filter1d(gain, _NEIGHBOURS))
            if not changes.any():
                break
            levels[changes] = density.argmax(axis=1)[changes]
            total += gain[changes].sum()
        return levels, total


def _log_density(residual: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return -(np.log(determinant(covariance)) + (residual * (inverse(covariance) @ residual)).sum(axis=(1, 2))) / 2
