"""What the commands that work in shards have in common."""

from typing import Any

import torch

from thmm_torch.commands.sweeps import swept_overrides
from thmm_torch.fitting.devices import usable_card
from thmm_torch.kernels.choice import has_triton
from thmm_torch.studies.shards import Shard, Store


def device_of(device: Any, shard: Shard) -> str:
    """Choose a shard's device. Unless a GPU is named, shards take those that work in turn.

    With none, `Compute` falls back or refuses.
    """
    shares = device in ("auto", "cuda") and torch.cuda.device_count() > 1 and (device == "cuda" or has_triton())
    card = usable_card(shard.index) if shares else None
    return str(device) if card is None else f"cuda:{card}"


def shows_progress(options: dict[str, Any]) -> bool:
    """Whether to draw a progress bar. Of the shards that share a terminal, only the first does."""
    is_one_of_several = any(override.startswith("shard=") for override in swept_overrides())
    return bool(options["progress"]) and not (is_one_of_several and options["shard"])


def is_finished(store: Store, shard: Shard) -> bool:
    """Whether this shard was the last. If not, it says what remains."""
    if missing := store.missing():
        print(f"Shard {shard.index} is done. {missing} The last to finish writes the tables, as does `thmm collect`.")
    return not missing
