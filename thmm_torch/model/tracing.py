"""A family's own torch code, run on symbols, so that a fused kernel can compute its log density.

What depends on the data alone is computed once, as features. What depends on the parameters alone is computed in torch
for each fit, as weights. Only the steps that mix the two are left for the kernel to repeat on every row.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thmm_torch.kernels.expression import IN_TORCH, Expression, Step


class Untraceable(Exception):
    """The code uses something that an expression lacks, and is then left to torch."""


class Uses(Flag):
    NOTHING = 0
    DATA = auto()
    PARAMETERS = auto()


class Symbol:
    """A node of a traced expression, which answers to as much of `Tensor` as densities need."""

    dtype = torch.float64

    def __init__(self, operation: str, *inputs: "Symbol", key: Hashable = None, uses: Uses = Uses.NOTHING) -> None:
        self.operation = operation
        self.inputs = inputs
        self.key = key
        self.uses: Uses = reduce(or_, (symbol.uses for symbol in inputs), uses)

    def _with(self, operation: str, other: Any, flipped: bool = False) -> "Symbol":
        other = _symbol(other)
        return Symbol(operation, *((other, self) if flipped else (self, other)))

    def __add__(self, other: Any) -> "Symbol":
        return self._with("add", other)

    def __mul__(self, other: Any) -> "Symbol":
        return self._with("mul", other)

    def __sub__(self, other: Any) -> "Symbol":
        return self._with("sub", other)

    def __rsub__(self, other: Any) -> "Symbol":
        return self._with("sub", other, flipped=True)

    def __truediv__(self, other: Any) -> "Symbol":
        if isinstance(other, Symbol) and other.operation == "exp":  # a division costs as much as a dozen products
            return self * (-other.inputs[0]).exp()
        return self._with("div", other)

    def __rtruediv__(self, other: Any) -> "Symbol":
        return _symbol(other) / self

    def __gt__(self, other: Any) -> "Symbol":
        return self._with("greater", other)

    def __neg__(self) -> "Symbol":
        return self * -1.0

    def __pow__(self, power: Any) -> "Symbol":
        return self * self if isinstance(power, int | float) and power == 2 else (self.log() * power).exp()

    __radd__ = __add__
    __rmul__ = __mul__

    def __bool__(self) -> bool:
        raise Untraceable

    def __getattr__(self, name: str) -> Any:
        if name in ("exp", "log1p", "lgamma", "sin", "cos", "sigmoid"):
            return lambda: Symbol(name, self)
        raise AttributeError(name)

    def log(self) -> "Symbol":
        """Take the log, and cancel it where it can be. Links make most parameters exponentials."""
        if self.operation == "exp":
            return self.inputs[0]
        if self.operation == "i0e":
            return Symbol("log_i0e", *self.inputs)
        if self.operation == "mul" and any(part.operation == "exp" for part in self.inputs):
            return self.inputs[0].log() + self.inputs[1].log()
        return Symbol("log", self)

    def square(self) -> "Symbol":
        return self * self

    def to(self, dtype: torch.dtype) -> "Symbol":
        return self

    def clamp(self, min: float | None = None, max: float | None = None) -> "Symbol":
        clamped = self if min is None else _where(_symbol(min) > self, min, self)
        return clamped if max is None else _where(clamped > max, max, clamped)

    @classmethod
    def __torch_function__(cls, function: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> "Symbol":
        name = function.__name__.removeprefix("special_")
        special: dict[str, Callable] = {
            "where": _where,
            "ones_like": lambda x: x * 0.0 + 1.0 if x.uses is Uses.DATA else _symbol(1.0),
            "i0e": lambda x: Symbol("i0e", x),
            "log_sigmoid": lambda x: -Symbol("softplus", -x),
        }
        return special[name](*args) if name in special else getattr(args[0], name)(*args[1:], **kwargs or {})


def _symbol(value: Any) -> Symbol:
    if not isinstance(value, Symbol | int | float):
        raise Untraceable
    return value if isinstance(value, Symbol) else Symbol("number", key=float(value))


def _where(condition: Symbol, a: Any, b: Any) -> Symbol:
    return Symbol("where", condition, _symbol(a), _symbol(b))


def data(key: Hashable) -> Symbol:
    return Symbol("input", key=key, uses=Uses.DATA)


def parameter(key: Hashable) -> Symbol:
    return Symbol("input", key=key, uses=Uses.PARAMETERS)


class Traced(NamedTuple):
    expression: Expression
    features: list[Symbol]
    weights: list[Symbol]


def split(result: Symbol) -> Traced:
    """Split a traced density into features, weights and the steps that mix them. Steps that are alike are made once."""
    steps: dict[Step, int] = {}
    columns: dict[Uses, dict[Hashable, Symbol]] = {Uses.DATA: {}, Uses.PARAMETERS: {}}
    seen: dict[int, int] = {}

    def place(symbol: Symbol) -> int:
        if id(symbol) not in seen:
            if symbol.uses in columns:
                known = columns[symbol.uses]
                name = _spelling(symbol)
                known.setdefault(name, symbol)
                step = Step("feature" if symbol.uses is Uses.DATA else "weight", (), list(known).index(name))
            elif symbol.uses is Uses.NOTHING:
                step = Step("number", (), float(in_torch([symbol], {})[0]))
            elif symbol.operation in IN_TORCH:
                step = Step(symbol.operation, tuple(map(place, symbol.inputs)))
            else:
                raise Untraceable
            seen[id(symbol)] = steps.setdefault(step, len(steps))
        return seen[id(symbol)]

    place(result)
    features, weights = (list(known.values()) for known in columns.values())
    return Traced(Expression(tuple(steps), len(features), len(weights)), features, weights)


def _spelling(symbol: Symbol) -> Hashable:
    if symbol.operation not in (*IN_TORCH, "input"):
        raise Untraceable
    return symbol.operation, symbol.key, *map(_spelling, symbol.inputs)


def in_torch(symbols: Sequence[Symbol], inputs: Mapping[Hashable, Tensor]) -> list[Any]:
    """Evaluate symbols in torch, at the inputs that their keys name."""
    values: dict[int, Any] = {}

    def value(symbol: Symbol) -> Any:
        if id(symbol) not in values:
            if symbol.operation in ("input", "number"):
                values[id(symbol)] = inputs[symbol.key] if symbol.operation == "input" else symbol.key
            else:
                parts = [value(part) for part in symbol.inputs]
                if symbol.uses is Uses.NOTHING:
                    parts = [torch.as_tensor(part, dtype=torch.float64) for part in parts]
                found = IN_TORCH[symbol.operation](*parts)
                values[id(symbol)] = float(found) if symbol.uses is Uses.NOTHING else found
        return values[id(symbol)]

    return [value(symbol) for symbol in symbols]
