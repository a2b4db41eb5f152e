"""Each implementation, made ready to be timed. Compiling and taping happen here, outside the clock."""

import ctypes
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from experiments.benchmark.measuring import Timer, on_cores, timer_of
from experiments.benchmark.peers.exchange import read_array, write_array
from experiments.benchmark.workloads import SHARPNESS, STATES, Case, flatten
from thmm_torch.kernels.contract import Kernel
from thmm_torch.kernels.cpu.compiler import cache_folder

_PEERS = Path(__file__).with_name("peers")
_YARDSTICK_LANES = 4


class Contender(NamedTuple):
    name: str
    result: np.ndarray  # [fits, 1 + terms] the value and the gradient, or [fits, 1] if it gives no gradient
    timer: Timer
    tolerance: float = 1e-8


class Absent(Exception):
    """A peer that cannot run here. The message says how to get it."""


def our_kernel(name: str, kernel: Kernel, case: Case, cores: int | None) -> Contender:
    def work() -> None:
        kernel.value_and_gradient(*case)
        if case.terms.weights.is_cuda:
            torch.cuda.synchronize(case.terms.weights.device)

    # The first call is unpinned, since threads that it starts keep the cores they were born with.
    value, gradient = kernel.value_and_gradient(*case)
    contender = Contender(name, np.column_stack([value.cpu().numpy(), flatten(gradient)]), timer_of(work, cores))
    return contender._replace(tolerance=1e-3) if gradient.weights.dtype == torch.float32 else contender


def python_peer(package: str, python: str, case: Case, running: ExitStack) -> Contender:
    if not _succeeds([python, "-c", f"import importlib.util as u; assert u.find_spec('{package}')"]):
        raise Absent(f"{package}: `python -m venv peers && peers/bin/pip install {package}`, then pass --peer-python")
    return _served([python, str(_PEERS / f"run_{package}.py")], case, running)


def tmb_peer(framework: str, case: Case, running: ExitStack) -> Contender:
    """`framework` is one of TMB's two engines of automatic differentiation."""
    if not _succeeds(["Rscript", "-e", "library(TMB)"]):
        raise Absent("TMB: `apt-get install r-cran-tmb r-base-dev`, or `install.packages('TMB')` in R")
    script, template, cache = _PEERS / "run_tmb.R", _PEERS / "threshold_hmm.cpp", cache_folder() / "benchmark"
    return _served(["Rscript", str(script), str(template), framework, str(cache)], case, running)


def _succeeds(command: list[str]) -> bool:
    return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True).returncode == 0


def _served(command: list[str], case: Case, running: ExitStack) -> Contender:
    """Start a peer on one core. `peers/exchange.py` describes the conversation."""
    folder, series = Path(running.enter_context(tempfile.TemporaryDirectory())), case.series
    by_row = {"features": series.features[0], "covariates": series.covariates}
    by_row |= {"exposure": series.exposure[0], "group": series.group[0]}
    for name, tensor in by_row.items():
        write_array(folder / name, tensor.unflatten(0, (len(series.tracks), -1)).numpy())
    sharpness = torch.full((len(case.terms.weights),), SHARPNESS)
    for name, tensor in case.terms._replace(weights=case.terms.weights[:, 0], sharpness=sharpness)._asdict().items():
        write_array(folder / name, tensor.numpy())
    with on_cores(1):
        peer = subprocess.Popen([*command, str(folder)], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    running.enter_context(peer)

    def answer(label: str) -> str:
        for line in peer.stdout or ():
            if line.startswith(label):
                return line.removeprefix(label).strip()
        raise RuntimeError(f"`{' '.join(command)}` stopped without answering.")

    def timer() -> float:
        print(file=peer.stdin, flush=True)
        return float(answer("seconds:"))

    return Contender(answer("ready:"), read_array(folder / "result"), timer)


def yardstick(folder: Path | None, case: Case, running: ExitStack) -> Contender:
    """A C kernel of fixed sizes, `limit.c`, that shows what the processor allows."""
    if folder is None or not shutil.which("gcc"):
        raise Absent("the yardstick: it needs gcc, and --yardstick with the folder of its `limit.c`")
    series, terms, _ = case
    fits, _, _, features = terms.weights.shape
    covariates, groups, tracks = series.covariates.shape[1], terms.beta.shape[1], len(series.tracks)
    library = Path(running.enter_context(tempfile.TemporaryDirectory()), "limit.so")
    sizes = [f"-DN={STATES}", f"-DF={features}", f"-DC={covariates}", f"-DP={groups}"]
    flags = ["-O3", "-march=native", "-shared", "-fPIC", *sizes]
    subprocess.run(["gcc", *flags, str(folder / "limit.c"), "-o", str(library), "-lm"], check=True)
    function = ctypes.CDLL(str(library)).loglik

    initial, bundles = terms.log_initial.exp(), fits // _YARDSTICK_LANES
    pieces = [terms.weights, terms.intercepts.exp(), terms.slopes, initial, terms.beta, terms.sharpness[:, :1]]
    pieces = [piece.flatten(1) for piece in pieces]
    parameters = torch.cat(pieces, 1).unflatten(0, (bundles, _YARDSTICK_LANES)).mT.contiguous()
    gradient, value = torch.empty_like(parameters), parameters.new_empty(fits)
    exposure = series.exposure.T * (torch.arange(groups) == series.group.T)
    data = [torch.from_numpy(series.tracks.starts), series.features, series.covariates, exposure]
    data += [(series.group >= 0).double(), parameters.new_ones(bundles, tracks, _YARDSTICK_LANES)]

    def work() -> None:
        addresses = [ctypes.c_void_p(tensor.data_ptr()) for tensor in (parameters, gradient, value, *data)]
        function(bundles, *addresses[:3], tracks, *addresses[3:])

    work()
    weights, intercepts, slopes, by_initial, beta, _ = gradient.mT.flatten(0, 1).split([p.shape[1] for p in pieces], 1)
    result = torch.cat([value[:, None], weights, by_initial * initial.flatten(1), intercepts, slopes, beta], 1)
    return Contender("yardstick", result.numpy(), timer_of(work, 1))
