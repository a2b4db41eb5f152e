"""How to search, and what to compute on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch

from thmm_torch.errors import InputError
from thmm_torch.fitting import devices
from thmm_torch.model.components.gate import FINAL_SHARPNESS
from thmm_torch.options import check_choice, check_number, listed, settle_integer

# From b = 1 most starts lose their threshold, so the global search, whose starts are well placed, begins higher.
_LADDERS = {"paper": tuple(2.0**k for k in range(9)), "global": (30.0,)}
_SEPARATIONS = {"paper": 0.15, "global": 0.0}


@dataclass(frozen=True)
class SearchSettings:
    """See `thmm_torch.fit` for the fields. None stands for the method's own default."""

    method: str = "global"
    starts: int = 100
    ladder: Sequence[float] | None = None
    separation: float | None = None
    prior_precision: float = 0.0
    log_beta_start: Mapping[str, Sequence[float]] | None = None
    max_steps: int = 1000

    def __post_init__(self) -> None:
        check_choice("method", self.method, list(_LADDERS))
        settle_integer(self, "starts", 1, 100_000)
        settle_integer(self, "max_steps", 1)
        check_number("prior_precision", self.prior_precision, 0, ends=True)
        if self.separation is not None:
            check_number("separation", self.separation, 0, 0.9, ends=True)
        if self.ladder is not None:
            object.__setattr__(self, "ladder", listed(self.ladder))
            is_list = isinstance(self.ladder, Sequence) and len(self.ladder) > 0
            rungs = [check_number("A rung of ladder", b, 0) for b in self.ladder] if is_list else []
            if not rungs or any(low >= high for low, high in pairwise(rungs)) or rungs[-1] > FINAL_SHARPNESS:
                raise InputError(f"ladder is {self.ladder!r}; give rising values up to 500, such as [1, 10, 100, 500].")
        starts = self.log_beta_start or {}
        if not isinstance(starts, Mapping) or not all(isinstance(p, Sequence) and len(p) == 2 for p in starts.values()):
            raise InputError("log_beta_start must map each group to a mean and a standard deviation: {'1': [0, 2]}.")
        for mean, spread in starts.values():
            check_number("A mean in log_beta_start", mean, -100, 100)
            check_number("A standard deviation in log_beta_start", spread, 0, 100, ends=True)

    @property
    def rungs(self) -> tuple[float, ...]:
        """The ladder, which always ends at the final sharpness."""
        return (*(float(b) for b in self.ladder or _LADDERS[self.method] if b < FINAL_SHARPNESS), FINAL_SHARPNESS)

    @property
    def least_separation(self) -> float:
        return _SEPARATIONS[self.method] if self.separation is None else self.separation


@dataclass(frozen=True)
class Compute:
    """See `thmm_torch.fit` for the fields."""

    device: str = "auto"
    kernel: str = "auto"
    precision: str = "float64"
    memory_gb: float = 1.0

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, ("auto", "torch"))
        check_choice("precision", self.precision, ("float64", "mixed"))
        check_number("memory_gb", self.memory_gb, 0)
        _ = self.search_device

    @property
    def search_device(self) -> torch.device:
        if self.device == "auto":
            return devices.automatic_device(self.kernel)
        try:
            device = torch.device(self.device)
        except (RuntimeError, TypeError):
            device = torch.device("meta")
        available = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
        if (device.index or 0) >= available.get(device.type, 0):
            present = ", ".join(repr(name) for name, count in available.items() if count)
            raise InputError(f"device is {self.device!r}, which this machine does not have. Use 'auto' or {present}.")
        if device.type == "cuda":
            card = devices.current_card() if device.index is None else device.index
            if fault := devices.card_fault(card):
                remedy = f"{devices.CARD_REMEDY}, or use 'cpu'."
                raise InputError(f"device is {self.device!r}, which torch cannot use ({fault}). {remedy}")
        return device

    @property
    def home_device(self) -> torch.device:
        """Where the float64 work is done. Apple's GPUs have no float64."""
        return torch.device("cpu") if self.search_device.type == "mps" else self.search_device

    @property
    def searches_in_float32(self) -> bool:
        return self.precision == "mixed" or self.search_device.type == "mps"
