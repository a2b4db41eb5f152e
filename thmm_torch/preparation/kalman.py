"""The Kalman filter and smoother of a continuous-time correlated random walk in the plane (Johnson et al. 2008).

Velocity is an Ornstein-Uhlenbeck process and position its integral. The state is (x, y, vx, vy), and the letters are
those of Durbin and Koopman, Time Series Analysis by State Space Methods, chapter 4.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

START_VARIANCE = 1e6  # km², about the first fix: next to no knowledge, even if that fix is wild
_NUDGE = 1e-5  # of the log of the persistence, for the slopes of the transitions


@dataclass(frozen=True)
class Walk:
    persistence: float  # hours over which the velocity's correlation falls to 1/e
    velocity_sd: float  # km/h along each axis


class _Backward(NamedTuple):
    states: np.ndarray  # smoothed
    n: np.ndarray  # what a time's own fix and the later ones tell
    r_after: np.ndarray  # this and the next: what the later ones tell alone
    n_after: np.ndarray
    u: np.ndarray
    d: np.ndarray


class Kalman:
    """Both passes over one animal's times. `precision` is [times, 2, 2]: the inverse of each fix's error, or zero."""

    def __init__(self, walk: Walk, hours: np.ndarray, positions: np.ndarray, precision: np.ndarray) -> None:
        self._walk = walk
        self._elapsed = np.diff(hours, append=hours[-1])
        self._origin = positions[0]
        self._seen = precision[:, 0, 0] > 0
        terms = _transitions(walk, self._elapsed)
        move = _matrices(terms)[0]
        self._p = p = _predicted_covariances(walk, terms, precision)
        self._f_inverse = precision @ inverse(np.eye(2) + p[:, :2, :2] @ precision)
        self._gain = move @ p[:, :, :2] @ self._f_inverse
        self._l = move - np.concatenate([self._gain, np.zeros_like(self._gain)], axis=2)

        centred = (positions - self._origin)[:, :, None]
        ahead = _recur(self._l, self._gain @ centred, np.matmul)
        self._predicted = np.concatenate([np.zeros((1, 4, 1)), ahead[:-1]])
        self._innovations = centred - self._predicted[:, :2]
        self._pulls = self._f_inverse @ self._innovations

    @cached_property
    def _back(self) -> _Backward:
        back = np.ascontiguousarray(_transposed(self._l)[::-1])
        r = _recur(back, np.pad(self._pulls, ((0, 0), (0, 2), (0, 0)))[::-1], np.matmul)[::-1]
        padded = np.pad(self._f_inverse, ((0, 0), (0, 2), (0, 2)))
        n = _recur(back, padded[::-1], lambda a, x: a @ x @ _transposed(a))[::-1]
        r_after = np.concatenate([r[1:], np.zeros_like(r[:1])])
        n_after = np.concatenate([n[1:], np.zeros_like(n[:1])])
        u = self._pulls - _transposed(self._gain) @ r_after
        d = self._f_inverse + _transposed(self._gain) @ n_after @ self._gain
        return _Backward(self._predicted + self._p @ r, n, r_after, n_after, u, d)

    def log_likelihood(self) -> float:
        spread = np.log(determinant(self._f_inverse[self._seen]) / (2 * np.pi) ** 2).sum()
        return float(spread - (self._innovations * self._pulls).sum()) / 2

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of each position, given every fix."""
        p = self._p
        return self._back.states[:, :2, 0] + self._origin, p[:, :2, :2] - p[:, :2] @ self._back.n @ p[:, :, :2]

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each fix lies from where the others put it, and the covariance of that, with the fix's own error."""
        covariance = inverse(self._back.d)
        return (covariance @ self._back.u)[:, :, 0], covariance

    def error_score(self) -> np.ndarray:
        """The log-likelihood's gradient by the covariance of each fix's error, as [times, 2, 2]."""
        return (self._back.u @ _transposed(self._back.u) - self._back.d) / 2

    def walk_score(self) -> np.ndarray:
        """The log-likelihood's gradient by the logs of the persistence and of the velocity's standard deviation."""
        walk = self._walk
        r = self._back.r_after
        n = self._back.n_after
        by_noise = (r @ _transposed(r) - n) / 2
        by_move = r @ _transposed(self._back.states) - n @ self._l @ self._p
        up, down = (
            _matrices(_transitions(replace(walk, persistence=walk.persistence * np.exp(nudge)), self._elapsed))
            for nudge in (_NUDGE, -_NUDGE)
        )
        by_persistence = (np.vdot(by_move, up[0] - down[0]) + np.vdot(by_noise, up[1] - down[1])) / (2 * _NUDGE)
        # The first velocity's variance is a parameter too; its r is the smoothed velocity over that variance.
        variance = walk.velocity_sd**2
        at_start = (self._back.states[0, 2:] ** 2).sum() / variance - variance * np.trace(self._back.n[0, 2:, 2:])
        return np.array([by_persistence, np.vdot(by_noise, up[1] + down[1]) + at_start])


def determinant(matrices: np.ndarray) -> np.ndarray:
    """The determinants of 2 by 2 matrices. The formula is many times quicker than LAPACK, as is `inverse`."""
    return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]


def inverse(matrices: np.ndarray) -> np.ndarray:
    adjugate = _transposed(matrices[..., ::-1, ::-1]) * np.array([[1, -1], [-1, 1]])
    return adjugate / determinant(matrices)[..., None, None]


def _recur(maps: np.ndarray, pushes: np.ndarray, apply: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Run the recursion y[t] = apply(maps[t], y[t - 1]) + pushes[t], from zero.

    Joining steps in pairs leaves no loop over time.
    """
    values = pushes.copy()
    paired = len(pushes) // 2 * 2
    if paired:
        second = maps[1::2]
        values[1::2] = _recur(second @ maps[:paired:2], apply(second, pushes[:paired:2]) + pushes[1::2], apply)
        values[2::2] += apply(maps[2::2], values[1:-1:2])
    return values


def _transitions(walk: Walk, elapsed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Work out each step's terms of the transition and its noise, along one axis.

    They are how far a unit of velocity carries, how much of it is left, and the noise's 00, 01 and 11 entries.
    """
    tau = walk.persistence
    variance = walk.velocity_sd**2
    u = elapsed / tau
    lost = -np.expm1(-u)
    # The closed form cancels to nothing for short steps.
    spread = np.where(u < 1e-3, u**3 * (2 / 3 - u / 2 + 7 * u**2 / 30), 2 * (u - lost) - lost**2)
    return tau * lost, 1 - lost, variance * tau**2 * spread, variance * tau * lost**2, variance * lost * (2 - lost)


def _matrices(terms: tuple[np.ndarray, ...]) -> np.ndarray:
    """Each step's transition and its noise, as [2, times, 4, 4]. The two axes move alike and apart."""
    carry, left, q00, q01, q11 = terms
    one_axis = np.array([[[np.ones_like(carry), carry], [np.zeros_like(carry), left]], [[q00, q01], [q01, q11]]])
    both = np.zeros((2, len(carry), 4, 4))
    both[..., 0::2, 0::2] = both[..., 1::2, 1::2] = np.moveaxis(one_axis, 3, 1)
    return both


def _predicted_covariances(walk: Walk, terms: tuple[np.ndarray, ...], precision: np.ndarray) -> np.ndarray:
    """The state's covariance before each fix. This recursion is not linear, and plain floats are quickest.

    Its blocks are a for the position, c for the velocity and b between them; w is the fix's precision.
    """
    a00 = a11 = START_VARIANCE
    a01 = b00 = b01 = b10 = b11 = c01 = 0.0
    c00 = c11 = walk.velocity_sd**2
    flat: list[float] = []
    columns = (column.tolist() for column in (*terms, precision[:, 0, 0], precision[:, 0, 1], precision[:, 1, 1]))
    for carry, left, q00, q01, q11, w00, w01, w11 in zip(*columns, strict=True):
        flat += (a00, a01, a11, b00, b01, b10, b11, c00, c01, c11)
        if w00:
            # g = (1 + a w)^-1 shrinks a and b with no subtraction, which a precise fix after a gap would not survive.
            m00 = 1 + a00 * w00 + a01 * w01
            m01 = a00 * w01 + a01 * w11
            m10 = a01 * w00 + a11 * w01
            m11 = 1 + a01 * w01 + a11 * w11
            scale = 1 / (m00 * m11 - m01 * m10)
            g00 = m11 * scale
            g01 = -m01 * scale
            g10 = -m10 * scale
            g11 = m00 * scale
            a00, a01, a11 = g00 * a00 + g01 * a01, g00 * a01 + g01 * a11, g10 * a01 + g11 * a11
            h00 = b00 * w00 + b10 * w01
            h01 = b00 * w01 + b10 * w11
            h10 = b01 * w00 + b11 * w01
            h11 = b01 * w01 + b11 * w11
            b00, b10 = g00 * b00 + g01 * b10, g10 * b00 + g11 * b10
            b01, b11 = g00 * b01 + g01 * b11, g10 * b01 + g11 * b11
            c00 = c00 - h00 * b00 - h01 * b10
            c01 = c01 - h00 * b01 - h01 * b11
            c11 = c11 - h10 * b01 - h11 * b11
        e00 = b00 + carry * c00
        e01 = b01 + carry * c01
        e10 = b10 + carry * c01
        e11 = b11 + carry * c11
        a00 = a00 + carry * (b00 + e00) + q00
        a01 = a01 + carry * (b01 + e10)
        a11 = a11 + carry * (b11 + e11) + q00
        b00 = left * e00 + q01
        b01 = left * e01
        b10 = left * e10
        b11 = left * e11 + q01
        kept = left * left
        c00 = kept * c00 + q11
        c01 = kept * c01
        c11 = kept * c11 + q11
    return np.array(flat).reshape(-1, 10)[:, [[0, 1, 3, 4], [1, 2, 5, 6], [3, 5, 7, 8], [4, 6, 8, 9]]].copy()


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)
