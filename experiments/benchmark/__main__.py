"""Time the kernels against their peers, and whole fits as a user meets them. Prints Markdown."""

import argparse
import sys
from pathlib import Path

import torch

from experiments.benchmark.fits import time_fits, time_traffic, time_zones
from experiments.benchmark.kernels import Disagreement, compare_on_gpu, compare_with_peers
from experiments.benchmark.measuring import hardware
from experiments.benchmark.models import time_models, time_module
from experiments.benchmark.processes import time_commands
from experiments.benchmark.scaling import measure_nulls, measure_scaling

SECTIONS = {
    "kernels": compare_with_peers,
    "commands": time_commands,
    "fits": time_fits,
    "zones": time_zones,
    "traffic": time_traffic,
    "module": time_module,
    "models": time_models,
    "scaling": measure_scaling,
    "memory": measure_nulls,
    "gpu": compare_on_gpu,
}


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    add = parser.add_argument
    add("--sections", nargs="+", choices=SECTIONS, help="default: all but gpu; with --device cuda, gpu alone")
    add("--quick", action="store_true", help="small sizes and one round: shows that it works, not how fast it is")
    add("--device", type=torch.device, default="cpu", help="cuda times the GPU kernels, and runs whole fits there")
    add("--against", default="2b874cf", metavar="COMMIT", help="whose code runs beside this; default: release 0.3")
    add("--rounds", type=int, default=7, help="turns that each contender takes")
    add("--peer-python", default=sys.executable, metavar="PATH", help="a Python that has dynamax and hmmlearn")
    add("--tmb", nargs="*", choices=["CppAD", "TMBad"], default=["CppAD", "TMBad"], help="TMB's engines to compile")
    add("--yardstick", type=Path, metavar="FOLDER", help="holds limit.c, a C kernel of fixed sizes")
    add("--narwhal", type=Path, metavar="CSV", help="the paper's data, for the commands that fit it")
    options = parser.parse_args(arguments)
    on_gpu = options.device.type == "cuda"
    options.sections = options.sections or [name for name in SECTIONS if (name == "gpu") == on_gpu]
    if on_gpu and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    if "gpu" in options.sections and not on_gpu:
        parser.error("the gpu section needs --device cuda")
    if options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    for path in (options.yardstick and options.yardstick / "limit.c", options.narwhal):
        if path and not path.is_file():
            parser.error(f"there is no file {path}")
    if options.quick:
        options.rounds = 1
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    print(hardware(options.device))
    try:
        for name in options.sections:
            SECTIONS[name](options)
    except Disagreement as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
