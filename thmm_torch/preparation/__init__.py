"""From raw fixes, sensor series, sources of disturbance and a coastline to a table ready to fit."""

from thmm_torch.preparation.pipeline import prepare
from thmm_torch.preparation.scenes import find_sources, read_scene, sources_file
from thmm_torch.preparation.source import Source

__all__ = ["Source", "find_sources", "prepare", "read_scene", "sources_file"]
