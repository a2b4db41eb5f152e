"""The operations of an `Expression` on lanes, with their derivatives. Each is good to about 1e-14."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from thmm_torch.kernels.cpu.lanes import LOWEST_EXPONENT, Lanes, Writer
from thmm_torch.kernels.expression import ARITHMETIC, Expression

# Stirling's series is taken at x plus this, where its first six terms suffice.
_SHIFT = 10
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)
_LARGEST_PRODUCT = 1e25  # beyond it, the shift's product would overflow and changes nothing
# The Bessel functions have one Chebyshev series on each side of the knee.
_BESSEL_KNEE = 8.0
_BESSEL_TERMS = 26


def exp(x: Lanes) -> Lanes:
    return x.at_most(-LOWEST_EXPONENT).exp()


def sigmoid(x: Lanes) -> Lanes:
    return (exp(x * -1.0) + 1.0).reciprocal()


def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x), exact to 1e-16 absolutely, which is what a sum of log densities needs."""
    return (x + 1.0).log()


def softplus(x: Lanes) -> Lanes:
    return x.at_least(0.0) + log1p(exp(x.at_most(x * -1.0)))


def _rising_product(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return x (x + 1) ... (x + 9), and its derivative."""
    x = x.at_most(_LARGEST_PRODUCT)
    product = x
    slope = x.writer.lanes(1.0)
    for k in range(1, _SHIFT):
        product, slope = product * (x + k), slope * (x + k) + product
    return product, slope


def lgamma(x: Lanes) -> Lanes:
    z = x + _SHIFT
    inverse = z.reciprocal()
    series = (inverse * inverse).polynomial([b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(_BERNOULLI)])
    return (z - 0.5) * z.log() - z + math.log(2 * math.pi) / 2 + series * inverse - _rising_product(x)[0].log()


def digamma(x: Lanes) -> Lanes:
    z = x + _SHIFT
    product, slope = _rising_product(x)
    inverse = z.reciprocal()
    square = inverse * inverse
    series = square.polynomial([b / (2 * k + 2) for k, b in enumerate(_BERNOULLI)])
    return z.log() - inverse * 0.5 - series * square - slope / product


def _circular(x: Lanes, is_cosine: bool) -> Lanes:
    """Return the sine or cosine, by way of the half angle, which lies within a quarter turn of 0."""
    half = (x - (x * (1 / (2 * math.pi))).rounded() * (2 * math.pi)) * 0.5
    square = half * half
    sine = half * square.polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])
    if is_cosine:
        return sine * sine * -2.0 + 1.0
    return sine * square.polynomial([(-1) ** k / math.factorial(2 * k) for k in range(11)]) * 2.0


@cache
def _bessel_series(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit Chebyshev series over t in [-1, 1] to I0e or I1e: one up to the knee, and one beyond it in knee / x."""
    from scipy.special import i0e, i1e

    def near(t: np.ndarray) -> np.ndarray:
        x = (t + 1) * _BESSEL_KNEE / 2
        return i1e(x) if order else i0e(x)

    def far(t: np.ndarray) -> np.ndarray:
        x = 2 * _BESSEL_KNEE / (t + 1)
        return (i1e(x) if order else i0e(x)) * np.sqrt(x)

    parts: list[Any] = [near, far]  # numpy's stubs ask for a function of scalars, but it is given an array
    first, second = (np.polynomial.chebyshev.chebinterpolate(part, _BESSEL_TERMS) for part in parts)
    return first, second


def _scaled_bessel(x: Lanes, order: int) -> Lanes:
    """Return I0e or I1e, times the root of x beyond the knee. Lanes choose their coefficients, so one sum serves."""
    writer = x.writer
    is_far = x.test(">", _BESSEL_KNEE)
    t = (x * (2 / _BESSEL_KNEE)).unless(is_far, x.reciprocal() * (2 * _BESSEL_KNEE)) - 1.0
    first, *others = (writer.lanes(near).unless(is_far, far) for near, far in zip(*_bessel_series(order), strict=True))
    twice = t * 2.0
    current = writer.lanes(0.0)
    later = writer.lanes(0.0)
    for coefficient in reversed(others):  # Clenshaw's recurrence
        current, later = twice * current + (coefficient - later), current
    return t * current + (first - later)


def log_i0e(x: Lanes) -> Lanes:
    scaled = _scaled_bessel(x, 0)
    return (scaled * scaled / x.writer.lanes(1.0).unless(x.test(">", _BESSEL_KNEE), x)).log() * 0.5


def _operations(writer: Writer) -> dict[str, Callable]:
    return ARITHMETIC | {
        "number": writer.lanes,
        "exp": exp,
        "log": lambda x: x.log(),
        "log1p": log1p,
        "lgamma": lgamma,
        "sin": lambda x: _circular(x, is_cosine=False),
        "cos": lambda x: _circular(x, is_cosine=True),
        "sigmoid": sigmoid,
        "softplus": softplus,
        "log_i0e": log_i0e,
        "greater": lambda a, b: writer.lanes(0.0).unless(a.test(">", b), 1.0),
        "where": lambda condition, a, b: b.unless(condition.test(">", 0.0), a),
    }


# From the derivative g by a step's value y, those by its inputs.
_ADJOINTS: dict[str, Callable[..., Sequence[Lanes | None]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, g * -1.0),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, g / b * y * -1.0),
    "exp": lambda g, y, x: (g * y,),
    "log": lambda g, y, x: (g / x,),
    "log1p": lambda g, y, x: (g / (x + 1.0),),
    "lgamma": lambda g, y, x: (g * digamma(x),),
    "sin": lambda g, y, x: (g * _circular(x, is_cosine=True),),
    "cos": lambda g, y, x: (g * _circular(x, is_cosine=False) * -1.0,),
    "sigmoid": lambda g, y, x: (g * y * (y * -1.0 + 1.0),),
    "softplus": lambda g, y, x: (g * sigmoid(x),),
    "log_i0e": lambda g, y, x: (g * (_scaled_bessel(x, 1) / _scaled_bessel(x, 0) - 1.0),),
    "greater": lambda g, y, a, b: (None, None),
    "where": lambda g, y, c, a, b: (None, g.unless(c.test("<=", 0.0), 0.0), g.unless(c.test(">", 0.0), 0.0)),
}


def evaluate(
    writer: Writer, expression: Expression, features: Sequence[Lanes], weights: Sequence[Lanes]
) -> list[Lanes]:
    return expression.values(features, weights, _operations(writer))


def pull_back(expression: Expression, values: Sequence[Lanes], upstream: Lanes) -> dict[int, Lanes]:
    """Return `upstream` times the derivative by each weight. The compiler drops whatever leads to no weight."""
    adjoints = {len(values) - 1: upstream}
    by_weight = {}
    for k, (operation, inputs, column) in reversed(list(enumerate(expression.steps))):
        if k in adjoints and operation == "weight":
            by_weight[int(column)] = adjoints[k]
        elif k in adjoints and inputs:
            parts = _ADJOINTS[operation](adjoints[k], values[k], *(values[i] for i in inputs))
            for i, part in zip(inputs, parts, strict=True):
                if part is not None:
                    adjoints[i] = adjoints[i] + part if i in adjoints else part
    return by_weight
