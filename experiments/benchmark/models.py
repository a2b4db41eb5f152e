"""What other families, and more animals, cost a whole fit."""

from argparse import Namespace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import thmm_torch as thmm
from experiments.benchmark.measuring import print_table, take_turns, timer_of
from experiments.calibration import additive
from thmm_torch.kernels.cpu import CpuKernel

_FITS = 64
_USUAL = {"step": "gamma", "angle": "vonmises", "max_dep": "gamma"}
_CHANGES: dict[str, dict[str, Any]] = {
    "gamma and von Mises": {},
    "Weibull and wrapped Cauchy": {"step": "weibull", "angle": "wrapped_cauchy"},
    "lognormal": {"step": "lognormal"},
    "exponential": {"step": "exponential"},
    "a formula for the step's mean": {"step": thmm.Gamma(formulas={"mean": "~ dtoshore"})},
    "negative binomial, for depth in tens of metres": {"max_dep": None, "tens": "negative_binomial"},
}


def time_models(options: Namespace) -> None:
    common = {"starts": 4 if options.quick else 100, "device": str(options.device), "progress": False}
    if options.narwhal:
        table = pd.read_csv(options.narwhal).assign(tens=lambda rows: np.floor(rows["max_dep"] / 10))
        fits = {}
        for name, change in _CHANGES.items():
            streams = {stream: family for stream, family in (_USUAL | change).items() if family}
            fits[name] = partial(thmm.fit, table, track="ID", streams=streams, transitions="~ dtoshore", **common)
        for starts in (4,) if options.quick else (32, 100):
            with_starts = {name: partial(fit, starts=starts) for name, fit in fits.items()}
            _compare(f"A plain narwhal fit, {starts} starts, one core", with_starts, options)
    model = additive.MODEL | {"transitions": '~ s(x) + s(animal, bs="re")'}
    fits = {
        f"{animals} animals": partial(thmm.fit, additive.with_curves(1, 0.7, animals), **model, **common)
        for animals in ((4, 40) if options.quick else (20, 200))
    }
    _compare("A smooth and a random effect, 200 rows an animal, one core", fits, options)


def time_module(options: Namespace) -> None:
    """Set a call of the torch module and its backward pass against the kernel's share of them."""
    if not options.narwhal:
        print("\nSkipped the torch module: pass --narwhal with the paper's data.")
        return
    batch = thmm.Batch.from_table(options.narwhal, track="ID")
    threshold = thmm.Threshold("distance_km", "below", "noland", 77.396)
    model = thmm.THMM.build(batch, streams=_USUAL, transitions="~ dtoshore", threshold=threshold, fits=_FITS)
    kernel = CpuKernel(threads=1)
    with patch.object(kernel, "value_and_gradient", wraps=kernel.value_and_gradient) as spy:
        model(batch, kernel=kernel)
    work = {
        "The bare kernel": partial(kernel.value_and_gradient, *spy.call_args.args),
        "`model(batch).sum().backward()`": lambda: model(batch, kernel=kernel).sum().backward(),
    }
    seconds = take_turns([timer_of(call, 1) for call in work.values()], options.rounds)
    rows = ([name, f"{1000 * x:.2f}", f"{x / seconds[0]:.2f}"] for name, x in zip(work, seconds, strict=True))
    print_table(f"The narwhal, {_FITS} fits, one core", ["Work", "Milliseconds", "Time over the first's"], rows)


def _compare(title: str, fits: dict[str, partial], options: Namespace) -> None:
    for fit in fits.values():
        fit(starts=1)  # imports and compiles
    seconds = take_turns([timer_of(fit, 1) for fit in fits.values()], min(options.rounds, 3))
    rows = ([name, f"{taken:.1f}", f"{taken / seconds[0]:.1f}"] for name, taken in zip(fits, seconds, strict=True))
    print_table(title, ["Model", "Seconds", "Time over the first's"], rows)
