"""An `Expression` and its derivatives as straight-line code, in the few operations that a Triton program follows.

The special functions and their derivatives are those of the CPU kernel, recorded as they run.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, cast

from thmm_torch.kernels.cpu import functions
from thmm_torch.kernels.cpu.lanes import Lanes, Writer
from thmm_torch.kernels.expression import Expression, Step


@dataclass(frozen=True)
class Listing:
    """Steps of straight-line code, and which are results. It is no tuple, which Triton would unpack."""

    steps: tuple[Step, ...] = ()
    results: tuple[int, ...] = ()  # positions among the steps
    needs_float64: bool = False


class _Recorded(Lanes):
    """Lanes that record their arithmetic and do none. The value is the position of its step."""

    def _step(self, operation: str, *others: Lanes | float) -> "_Recorded":
        inputs = self.value, *(self.writer.lanes(other).value for other in others)
        return cast("_Recorder", self.writer).record(Step(operation, inputs))

    def _apply(self, instruction: str, other: Lanes | float) -> Lanes:
        return self._step(instruction, other)

    def test(self, comparison: str, other: Lanes | float) -> Any:
        return self._step(comparison, other)

    def unless(self, condition: Any, instead: Lanes | float) -> Lanes:
        return self._step("unless", condition, instead)

    def rounded(self) -> Lanes:
        return self._step("round")

    def exp(self) -> Lanes:
        return self._step("exp")

    def log(self) -> Lanes:
        return self._step("log")


class _Recorder(Writer):
    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}

    def record(self, step: Step) -> _Recorded:
        return _Recorded(self, self.steps.setdefault(step, len(self.steps)))

    def lanes(self, value: Lanes | float) -> Lanes:
        return value if isinstance(value, Lanes) else self.record(Step("number", (), float(value)))

    def listing(self, results: list[Lanes], needs_float64: bool) -> Listing:
        """Keep the steps that lead to the results."""
        needed = {result.value for result in results}
        for step, position in reversed(self.steps.items()):
            if position in needed:
                needed.update(step.inputs)
        kept = {position: k for k, position in enumerate(sorted(needed))}
        steps = (
            step._replace(inputs=tuple(kept[k] for k in step.inputs))
            for step, position in self.steps.items()
            if position in kept
        )
        return Listing(tuple(steps), tuple(kept[result.value] for result in results), needs_float64)


@cache
def listings(expression: Expression) -> tuple[Listing, Listing]:
    """List the log density, and its derivative by each weight times a "posterior"."""
    if not expression:
        return Listing(), Listing()
    recorder = _Recorder()
    features = [recorder.record(Step("feature", (), k)) for k in range(expression.features)]
    weights = [recorder.record(Step("weight", (), k)) for k in range(expression.weights)]
    values = functions.evaluate(recorder, expression, features, weights)
    by_weight = functions.pull_back(expression, values, recorder.record(Step("posterior")))
    slopes = [by_weight.get(k) or recorder.lanes(0.0) for k in range(expression.weights)]
    # The log gamma function's product would overflow in float32, and differences of its values would lose their digits.
    needs_float64 = any(step.operation == "lgamma" for step in expression.steps)
    return recorder.listing(values[-1:], needs_float64), recorder.listing(slopes, needs_float64)
