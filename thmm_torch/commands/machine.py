"""The software and hardware at hand, for a bug report. It names no host, user or path."""

import platform

import torch
from llvmlite import binding

from thmm_torch import __version__
from thmm_torch.extras import installed_version
from thmm_torch.fitting.devices import card_fault

_PACKAGES = ("triton", "llvmlite", "numpy", "scipy", "pandas", "formulaic", "lightning", "hydra-core")


def describe_machine() -> list[str]:
    cards = [f"cuda:{card}: {_card(card)}" for card in range(torch.cuda.device_count())]
    cards += ["mps: available"] if torch.backends.mps.is_available() else []
    build = f"for CUDA {torch.version.cuda}" if torch.version.cuda else "without CUDA"
    return [
        f"thmm {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}",
        f"torch {torch.__version__}, built {build}",
        ", ".join(f"{package} {installed_version(package)}" for package in _PACKAGES),
        f"cpu: {binding.get_host_cpu_name()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} thread(s)",
        *(cards or ["torch sees no GPU"]),
    ]


def _card(card: int) -> str:
    if fault := card_fault(card):
        return f"torch cannot use it ({fault})"
    properties = torch.cuda.get_device_properties(card)
    return f"{properties.name}, sm_{properties.major}{properties.minor}, {properties.total_memory / 2**30:.0f} GB"
