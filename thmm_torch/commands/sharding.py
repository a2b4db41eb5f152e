"""What the commands that work in shards have in common."""

from typing import Any

import torch

from thmm_torch.commands.config import swept_overrides
from thmm_torch.studies.shards import Shard, Store


def device_of(device: Any, shard: Shard) -> str:
    """Unless a GPU is named, shards take those that they can see in turn."""
    count = torch.cuda.device_count() if device in ("auto", "cuda") else 0
    return f"cuda:{shard.index % count}" if count > 1 else str(device)


def shows_progress(options: dict[str, Any]) -> bool:
    """Of the shards that share a terminal, only the first draws a bar."""
    is_one_of_several = any(override.startswith("shard=") for override in swept_overrides())
    return bool(options["progress"]) and not (is_one_of_several and options["shard"])


def is_finished(store: Store, shard: Shard) -> bool:
    """Whether this shard was the last. If not, it says what remains."""
    if missing := store.missing():
        print(f"Shard {shard.index} is done. {missing} The last to finish writes the tables, as does `thmm collect`.")
    return not missing
