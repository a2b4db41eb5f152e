"""`thmm check`"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from thmm_torch import api
from thmm_torch.analysis.setup import Setup
from thmm_torch.commands.config import job_file, plain
from thmm_torch.commands.machine import describe_machine
from thmm_torch.commands.stage_times import stage_table
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.options import build
from thmm_torch.reading.writing import atomic_write
from thmm_torch.result import Result
from thmm_torch.scenarios.scenario import TRACK, Scenario

# Of a value or a gradient, relative to the largest in the batch. Each is a thousand times what rounding gives, or more.
_TOLERANCE = {"float64": 1e-9, "float32": 1e-2}
# These keep the check short. Larger ones would time the kernels more surely, and take longer.
_FITS = 32
_STARTS = 8
_REPLICATES = 39
_TIMINGS = 3
_NUDGE = 0.1  # off the optimum, where every gradient would be nought
_FAILED = 1  # the exit status

Outcome = tuple[bool, str]


def run(config: DictConfig) -> None:
    options = plain(config)
    out = None if options["out"] is None else job_file(options["out"], (".txt",))
    trial = _Trial(build(Scenario, "scenario", options["scenario"]))
    lines = []

    def say(line: str) -> None:
        lines.append(line)
        print(line, flush=True)

    for line in describe_machine():  # first, as it is what explains a device that is refused
        say(line)
    device = Compute(str(options["device"])).search_device
    say(f"device={options['device']} is {device}\n")
    say(f"{trial.scenario.rows:,} simulated rows. Kernels give the values and gradients of {_FITS} fits at once.")
    failures = 0
    for name, step in trial.steps(device):
        passed, text = _attempt(step)
        failures += not passed
        say(f"{'ok' if passed else 'FAILED':<7}{name:<30}{text}")
    say(f"\n{failures} check(s) FAILED. Paste all of this into a bug report." if failures else "\nAll checks passed.")
    if out:
        with atomic_write(out) as temporary:
            temporary.write_text("\n".join([*lines, ""]), encoding="utf-8")
    if failures:
        sys.exit(_FAILED)


def _attempt(step: Callable[[], Outcome]) -> Outcome:
    """Run a step, and turn its failure into an outcome.

    Warnings count too: a GPU kernel that is replaced by the definition only warns, and would then seem to agree with
    it.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            return step()
        except InputError:
            raise
        except Exception as error:  # whatever it is belongs in the report, and the other steps may still work
            return False, f"{type(error).__name__}: {error}"


class _Trial:
    """One data set, fitted on each device and evaluated by each kernel."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        # A covariate with no effect, so that the kernels' slopes are compared too.
        self.table = scenario.simulate(1).assign(wave=np.sin(np.arange(scenario.rows)))
        self._results: dict[str, Result] = {}

    def steps(self, device: torch.device) -> Iterator[tuple[str, Callable[[], Outcome]]]:
        kernels = [("cpu", "auto", "float64")]
        if device.type == "cuda":
            kernels += [(str(device), "auto", precision) for precision in _TOLERANCE]
        if device.type != "cpu":
            kernels += [(str(device), "torch", "float32" if device.type == "mps" else "float64")]
        yield "fit on cpu", partial(self._whole_fit, "cpu")
        yield "cpu, the definition", self._time_definition
        for where, kernel, precision in kernels:
            yield f"{where}, kernel={kernel}, {precision}", partial(self._compare, where, kernel, precision)
        if device.type != "cpu":
            yield f"fit on {device}", partial(self._whole_fit, str(device))
            yield "the main job's stages", lambda: (True, "\n".join(stage_table([str(device), "cpu"])))

    def _whole_fit(self, device: str) -> Outcome:
        began = time.perf_counter()
        result = self._fit(device)
        seconds = time.perf_counter() - began
        value, _ = _evaluate(self._setup("cpu", "torch"), result.model.theta.detach())
        error = _error(value.new_tensor([result.log_likelihood]), value)
        thresholds = ", ".join(
            f"{row.estimate:.3g} (truth {self.scenario.truth[row.group]})" for row in result.thresholds.itertuples()
        )
        text = f"{seconds:.1f} s, threshold {thresholds}, log-likelihood {result.log_likelihood:.3f} off by {error:.0e}"
        return error <= _TOLERANCE["float64"], text

    def _time_definition(self) -> Outcome:
        _, expected, seconds = self._definition
        return all(bool(tensor.isfinite().all()) for tensor in expected), f"{1000 * seconds:.1f} ms"

    def _compare(self, device: str, kernel: str, precision: str) -> Outcome:
        theta, expected, _ = self._definition
        setup = self._setup(device, kernel)
        evaluate = partial(_evaluate, setup, theta, precision == "float32")
        errors = list(map(_error, evaluate(), expected))  # this call compiles, so it is not timed
        seconds = min(_timed(evaluate)[1] for _ in range(_TIMINGS))
        name = type(setup.problem.kernel).__name__
        text = f"{1000 * seconds:.1f} ms, {name}, value off by {errors[0]:.0e}, gradient by {errors[1]:.0e}"
        return all(error <= _TOLERANCE[precision] for error in errors), text

    @cached_property
    def _definition(self) -> tuple[Tensor, tuple[Tensor, Tensor], float]:
        """Parameters near the optimum, their values and gradients, and the seconds that those took."""
        fitted = self._fit("cpu").model.theta.detach()
        noise = torch.randn(_FITS, fitted.shape[1], dtype=fitted.dtype, generator=torch.Generator().manual_seed(0))
        theta = fitted + _NUDGE * noise
        return theta, *_timed(partial(_evaluate, self._setup("cpu", "torch"), theta))

    def _fit(self, device: str) -> Result:
        if device not in self._results:
            spec = self.scenario.spec
            self._results[device] = api.fit(
                self.table,
                track=TRACK,
                streams=spec.streams,
                states=spec.states,
                transitions="~ wave",
                threshold=spec.threshold,
                starts=_STARTS,
                test="score",
                replicates=_REPLICATES * len(self.scenario.truth),
                device=device,
                progress=False,
            )
        return self._results[device]

    def _setup(self, device: str, kernel: str) -> Setup:
        settings = self._fit("cpu").settings
        return Setup.read(self.table, settings, Compute(device, kernel))


def _evaluate(setup: Setup, theta: Tensor, float32: bool = False) -> tuple[Tensor, Tensor]:
    """The values and gradients of some fits, on the CPU. The copy also waits for the device, as a timing must."""
    problem = setup.problem
    controls = setup.model.controls(problem.data, len(theta))
    value, gradient = problem.value_and_gradient(theta.to(problem.data.device), controls, float32)
    return value.cpu(), gradient.cpu()


def _timed(evaluate: Callable[[], tuple[Tensor, Tensor]]) -> tuple[tuple[Tensor, Tensor], float]:
    began = time.perf_counter()
    return evaluate(), time.perf_counter() - began


def _error(found: Tensor, expected: Tensor) -> float:
    """The largest error, relative to the largest expected value. It is NaN if either holds one, and so fails."""
    return float((found - expected).abs().max() / expected.abs().max())
