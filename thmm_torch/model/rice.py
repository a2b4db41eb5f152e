"""The chance that a point with a circular normal error lies within some radius of a source.

In units of the error, a point measured at distance a truly lies at a distance with the Rice distribution. Its chance of
lying beyond b is Marcum's Q(a, b), the upper tail of the noncentral chi-squared distribution at b**2. With
r**2 = a**2 + b**2 - 2 a b cos(angle),

    Q(a, b) = [a > b] + (1 / pi) * integral from 0 to pi of  b (b - a cos(angle)) / r**2 * exp(-r**2 / 2)

The integrand is periodic and analytic, so the midpoint rule converges geometrically once the residue of its pole at
r = 0 is added. That takes a fixed number of elementwise operations, whatever a and b are.
"""

import math

import torch
from torch import Tensor

from thmm_torch.model.derivatives import quickly

_NODES = 12  # of the midpoint rule; with the spacing below, the chance is good to 1e-9
# Where a * b is large the integrand is a narrow bell, and the nodes lie this many of its standard deviations apart.
_SPACING = 0.89
# This many errors from the edge, the smaller chance is under 1e-31, which every kernel takes for none.
_REACH = 12.0
_LEAST_CHANCE = 1e-40


def logit_within(distance: Tensor, radius: Tensor) -> Tensor:
    """Return the logit of the chance of lying within `radius`.

    Both are in units of the error, and have one shape. The chance is good to 1e-9.
    """
    if distance.requires_grad:
        return _defined(distance, radius)
    return quickly(lambda: _with_known_slope(distance, radius), _defined, distance, radius)


def _is_near(a: Tensor, b: Tensor) -> Tensor:
    return ~((b - a).abs() >= _REACH)


def _far_logit(a: Tensor, b: Tensor) -> Tensor:
    return (b - a).sign() * -math.log(_LEAST_CHANCE)


def _defined(a: Tensor, b: Tensor) -> Tensor:
    """Leave the derivatives to autograd, which goes through the quadrature."""
    is_near = _is_near(a, b)
    near_logit = _logit_and_slope(a.where(is_near, 1.0), b.where(is_near, 2.0))[0]
    return near_logit.where(is_near, _far_logit(a, b))


def _with_known_slope(a: Tensor, radius: Tensor) -> Tensor:
    """Give the logit its first derivative by the radius, which the Rice density has."""
    b = radius.detach()
    is_near = _is_near(a, b)
    logit = _far_logit(a, b)
    slope = torch.zeros_like(b)
    if a.device.type == "cpu":  # a GPU would have to wait for the count of these
        logit[is_near], slope[is_near] = _logit_and_slope(a[is_near], b[is_near])
    else:
        near_logit, near_slope = _logit_and_slope(a, b)
        logit = near_logit.where(is_near, logit)
        slope = near_slope.where(is_near, slope)
    return logit + slope * (radius - b)


def _logit_and_slope(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    product = a * b
    gap = b - a
    spacing = (_SPACING / product.sqrt()).clamp(max=math.pi / _NODES)
    gap_squared = gap * gap
    four_products = 4 * product
    bells = torch.zeros_like(b)
    over_squares = torch.zeros_like(b)
    for node in range(_NODES):
        r_squared = (spacing * (node / 2 + 0.25)).sin().square() * four_products + gap_squared
        bell = (r_squared * -0.5).exp()
        bells = bells + bell
        over_squares = over_squares + bell / r_squared
    half_difference = gap * (a + b) / 2
    frequency = 2 * math.pi / spacing
    integral = (bells / 2 + half_difference * over_squares) * (spacing / math.pi)
    side = torch.ones_like(gap).copysign(gap.detach())
    # The pole counts only while it lies nearer the real axis than the saddle point of the rule's error.
    residue = torch.sigmoid(-side * frequency * (b / a).log()) * (half_difference.abs() < frequency)
    # The side that does not hold the measured point is summed directly, so its tail keeps its digits.
    other_side = (side * integral + residue).clamp(min=_LEAST_CHANCE)
    same_side = (1 - other_side).clamp(min=_LEAST_CHANCE)
    density = b * bells * (spacing / math.pi)
    return side * (same_side / other_side).log(), density / (same_side * other_side)
