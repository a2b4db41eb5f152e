"""From raw fixes, sensor series, sources of disturbance and a coastline to a table ready to fit."""

from thmm_torch.preparation.pipeline import prepare

__all__ = ["prepare"]
