"""The chance of a response at each exposure, and the effective range, with confidence limits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thmm_torch.inference.intervals import Estimated
from thmm_torch.model.components.gate import StepGate

_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)
# The integral over the range is taken in log distance, down to this share of the outer limit.
_INNERMOST = 1e-6
_RINGS = 6000


@dataclass(frozen=True, eq=False)
class DoseResponse:
    """One group's curve. Exposures are in the user's units."""

    gate: StepGate
    threshold: Estimated
    shape: Estimated | None = None
    correlation: float = 0.0  # of the location's dose and the log shape

    def probability(self, exposure: np.ndarray) -> np.ndarray:
        """The estimate and its 95% limits, as [3, exposures]."""
        return self._with_limits(lambda chance: chance, exposure)

    def effective_range(self, outer: float) -> np.ndarray:
        """The radius within which as many animals fail to respond as respond beyond it, out to `outer`, as [3]."""
        if self.shape is None:
            cutoff = self.gate.scale.cutoff or np.inf
            return np.minimum([self.threshold.estimate, *self.threshold.interval[:2]], min(outer, cutoff))
        edges = np.geomspace(outer * _INNERMOST, outer, _RINGS + 1)
        return self._with_limits(lambda chance: np.sqrt(chance @ np.diff(edges**2)), np.sqrt(edges[1:] * edges[:-1]))

    def _with_limits(self, quantity: Callable[[np.ndarray], np.ndarray], exposure: np.ndarray) -> np.ndarray:
        values = quantity(self._curves(exposure))
        return np.stack([values[0], values.min(0), values.max(0)])

    def _curves(self, exposure: np.ndarray) -> np.ndarray:
        """The estimate, then curves round the edge of the confidence region, as [curves, exposures]."""
        gate = self.gate
        scale = gate.scale
        sign = -1 if scale.threshold.is_distance else 1
        is_open = True if scale.cutoff is None else sign * exposure > sign * scale.cutoff
        thresholds = np.array([self.threshold.estimate, *self.threshold.interval[:2]])
        if self.shape is None or gate.shape is None:
            return (sign * exposure > sign * thresholds[:, None]) * is_open * 1.0
        # Bates and Watts's sketch: on the scale of each parameter's own profile, the region is an ellipse.
        location = _along_profile(np.sort(gate.dose_of(thresholds)), np.cos(_ANGLES))
        shapes = np.array([self.shape.interval.lower, self.shape.estimate, self.shape.interval.upper])
        shapes = np.log((shapes / gate.dose_unit**gate.shape.power).clip(*gate.shape.bounds))
        log_shape = _along_profile(shapes, np.cos(_ANGLES + np.arccos(self.correlation)))
        return gate.probability(gate.dose_of(exposure) - location[:, None], log_shape[:, None]) * is_open


def _along_profile(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Give the estimate, then the value at each position on a scale with it at 0 and its limits at -1 and 1."""
    return np.interp(np.append(0, position), [-1, 0, 1], values)
