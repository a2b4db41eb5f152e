"""Cubic spline bases of one covariate, as mgcv makes them, in a form in which the penalty is a weighted ridge.

The penalty is the integral of the squared second derivative. Every basis is kept as its functions' values at knots.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# A thin plate basis is the leading eigenvectors of one with a knot at every value, which this many stand in for.
_MOST_KNOTS = 300
_SAVED = ("knots", "values", "weights")


@dataclass(frozen=True, eq=False)
class Spline:
    knots: np.ndarray  # [knots]
    values: np.ndarray  # [knots, functions]
    is_cyclic: bool
    weights: np.ndarray  # [functions] the roughness of each; they have none in common

    @classmethod
    def learn(cls, x: np.ndarray, kind: str, k: int, period: float | None, is_centred: bool) -> "Spline":
        """Make functions that are orthonormal over the data, from the smoothest (Demmler and Reinsch's basis)."""
        is_cyclic = kind == "cc"
        distinct = cls.places(x, period)
        knots = np.quantile(distinct, np.linspace(0, 1, min(len(distinct), _MOST_KNOTS) if kind == "tp" else k))
        if kind == "tp":
            values = _thin_plate(knots, k)
        else:
            values = np.eye(k - 1)[np.arange(k) % (k - 1)] if is_cyclic else np.eye(k)
        basis = cls(knots, values, is_cyclic, np.zeros(0)).at(x)
        if is_centred:
            sum_to_zero = np.linalg.qr(basis.mean(0)[:, None], mode="complete")[0][:, 1:]
            values = values @ sum_to_zero
            basis = basis @ sum_to_zero
        sizes, directions = np.linalg.eigh(basis.T @ basis / len(x))
        values = values @ directions / np.sqrt(sizes.clip(min=1e-8 * sizes.max()))
        weights, directions = np.linalg.eigh(cls(knots, values, is_cyclic, np.zeros(0))._roughness())
        values = values @ directions
        unpenalised = (1 if is_cyclic else 2) - is_centred
        weights[:unpenalised] = 0
        return cls(knots, values * np.where(values[0] < 0, -1, 1), is_cyclic, weights)

    @staticmethod
    def places(x: np.ndarray, period: float | None) -> np.ndarray:
        """Return the distinct values among which knots are spread."""
        return np.unique(x if period is None else np.append(x % period, [0, period]))

    @classmethod
    def from_saved(cls, saved: dict[str, Any], is_cyclic: bool) -> "Spline":
        knots, values, weights = (np.array(saved[name], dtype=float) for name in _SAVED)
        return cls(knots, values, is_cyclic, weights)

    def to_saved(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in _SAVED}

    def with_unpenalised(self, directions: np.ndarray) -> "Spline":
        """Keep only some combinations, [unpenalised functions, kept], of the functions that have no roughness."""
        is_free = self.weights == 0
        kept = self.values[:, is_free] @ directions
        values = np.hstack([kept * np.where(kept[0] < 0, -1, 1), self.values[:, ~is_free]])
        return replace(self, values=values, weights=np.append(np.zeros(kept.shape[1]), self.weights[~is_free]))

    def at(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the functions, as [rows, functions]. Beyond the knots a curve goes on straight, or round again."""
        curves = self._curves()
        if self.is_cyclic:
            return curves(x)
        inside = x.clip(self.knots[0], self.knots[-1])
        return curves(inside) + curves(inside, 1) * (x - inside)[:, None]

    def _curves(self) -> Any:
        from scipy.interpolate import CubicSpline

        values = np.vstack([self.values[:-1], self.values[:1]]) if self.is_cyclic else self.values
        return CubicSpline(self.knots, values, bc_type="periodic" if self.is_cyclic else "natural")

    def _roughness(self) -> np.ndarray:
        """The penalty matrix [functions, functions]. Second derivatives are straight between knots, so it is exact."""
        bends = self._curves()(self.knots, 2)
        widths = np.diff(self.knots)[:, None]
        left = bends[:-1]
        right = bends[1:]
        return ((left * widths).T @ (2 * left + right) + (right * widths).T @ (left + 2 * right)) / 6


def _thin_plate(knots: np.ndarray, k: int) -> np.ndarray:
    """The values [knots, k] of Wood's (2003) thin plate regression spline."""
    z = (knots - knots.mean()) / knots.std()
    sizes, vectors = np.linalg.eigh(np.abs(z[:, None] - z) ** 3)
    kept = np.argsort(-np.abs(sizes))[:k]
    lines = np.column_stack([np.ones_like(z), z])
    natural = np.linalg.qr(vectors[:, kept].T @ lines, mode="complete")[0][:, 2:]
    return np.linalg.qr(np.column_stack([lines, vectors[:, kept] * sizes[kept] @ natural]))[0]
