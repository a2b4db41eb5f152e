"""Which CUDA card to use. torch lists cards that it cannot run on, so each is tried first."""

import warnings
from functools import cache

import torch

from thmm_torch.kernels.choice import LOWEST_TRITON, has_triton, note_once

CPU = torch.device("cpu")
CARD_REMEDY = "Install a build of torch that suits the card and its driver"


def automatic_device(kernel: str) -> torch.device:
    """Choose the device that device="auto" stands for. If it passes over a card, it says why."""
    if not torch.cuda.device_count():
        return CPU
    if kernel == "auto" and not has_triton():
        note_once(
            f"Using the CPU, as the fused GPU kernel needs Triton {LOWEST_TRITON} or later. Install a newer CUDA build "
            "of torch, which brings it on Linux, or set device to 'cuda' to use the GPU with the plain torch kernel."
        )
        return CPU
    first = current_card()
    if (card := usable_card(first)) is None:
        note_once(
            f"Using the CPU, as torch cannot use the GPU ({card_fault(first)}). {CARD_REMEDY}, or set device to 'cpu'."
        )
        return CPU
    return torch.device("cuda", card)


def current_card() -> int:
    """Return the current card's number without starting CUDA, which may fail."""
    return torch.cuda.current_device() if torch.cuda.is_initialized() else 0


def usable_card(first: int) -> int | None:
    """Return the `first` card, or else the next that works. No more are tried than need be, as a trial takes memory."""
    count = torch.cuda.device_count()
    return next((card % count for card in range(first, first + count) if card_fault(card % count) is None), None)


@cache
def card_fault(card: int) -> str | None:
    """Say why torch cannot compute on a card, or return None if it can."""
    with warnings.catch_warnings(record=True) as caught:  # torch gives its reason, such as an old driver, as a warning
        warnings.simplefilter("always")
        try:
            if torch.cuda.is_available():
                _compute_on(card)
                return None
            reason = str(caught[0].message) if caught else "CUDA is not available"
        except Exception as error:  # a failed start of CUDA comes as any of several types
            reason = str(error).strip() or type(error).__name__
    return reason.strip().partition("\n")[0]


def _compute_on(card: int) -> None:
    """Do one sum on the card. Reading the number back brings out errors that CUDA would otherwise report later."""
    torch.ones(1, dtype=torch.float64, device=torch.device("cuda", card)).exp().item()
