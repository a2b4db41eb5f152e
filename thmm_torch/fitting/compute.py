"""What to compute on."""

from dataclasses import dataclass

import torch

from thmm_torch.errors import InputError
from thmm_torch.fitting import devices
from thmm_torch.options import check_choice, check_number


@dataclass(frozen=True)
class Compute:
    """The device, kernel, precision and memory budget of a fit. `thmm_torch.fit` describes the fields."""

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
        """The device on which the search runs. Raises an `InputError` if this machine cannot use the one that
        was named.
        """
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
        """The device on which the float64 work is done. Apple's GPUs have no float64."""
        return torch.device("cpu") if self.search_device.type == "mps" else self.search_device

    @property
    def searches_in_float32(self) -> bool:
        return self.precision == "mixed" or self.search_device.type == "mps"
