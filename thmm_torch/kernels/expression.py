"""A log density that is not linear in its weights, as a short list of arithmetic steps that any kernel can follow."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch


class Step(NamedTuple):
    """One value, made from earlier ones. A "feature" or a "weight" is read from its column, and a "number" is given."""

    operation: str
    inputs: tuple[int, ...] = ()
    number: float = 0.0  # or the column


@dataclass(frozen=True)
class Expression:
    """A log density as a list of steps, whose value is that of the last.

    Its columns follow the linear ones, in the features and in the weights.
    """

    steps: tuple[Step, ...] = ()
    features: int = 0
    weights: int = 0

    def __bool__(self) -> bool:
        return bool(self.steps)

    def values(self, features: Sequence[Any], weights: Sequence[Any], operations: Mapping[str, Callable]) -> list[Any]:
        """Evaluate every step, in whatever kind of number `operations` works on."""
        values: list[Any] = []
        for operation, inputs, number in self.steps:
            if operation in ("feature", "weight"):
                values.append((features if operation == "feature" else weights)[int(number)])
            else:
                values.append(operations[operation](*(values[k] for k in inputs) if inputs else (number,)))
        return values


def _like(value: Any, other: Any) -> torch.Tensor:
    return value if isinstance(value, torch.Tensor) else torch.full_like(other, value)


ARITHMETIC: dict[str, Callable] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
}
# A condition is 1 or 0.
IN_TORCH: dict[str, Callable] = ARITHMETIC | {
    "number": float,
    **{name: getattr(torch, name) for name in ("exp", "log", "log1p", "lgamma", "sin", "cos", "sigmoid")},
    "softplus": lambda x: -torch.nn.functional.logsigmoid(-x),
    "log_i0e": lambda x: torch.special.i0e(x).log(),
    "greater": lambda a, b: (a > b).to((a if isinstance(a, torch.Tensor) else b).dtype),
    "where": lambda condition, a, b: torch.where(condition > 0, _like(a, condition), b),
}
