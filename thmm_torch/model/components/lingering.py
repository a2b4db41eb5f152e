"""A response that outlasts the exposure by `duration` rows.

Row t is given the strongest exposure of its animal from `duration` steps before it up to itself, with that exposure's
group. Each candidate duration is then just another series of exposure, which a fit picks by its index.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset, Exposures
from thmm_torch.data.exposure import UNKNOWN
from thmm_torch.data.timeline import Timeline
from thmm_torch.model.blocks import Block, Role
from thmm_torch.model.components.base import Component, Found, Reported
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.transforms import on_values
from thmm_torch.wording import Estimate, confidence_interval, lasting

DURATION = "duration"


class Lingering(Component):
    durations: Tensor  # [W] the candidates, rising from 0

    def __init__(self, encoding: Encoding) -> None:
        super().__init__()
        assert encoding.scale is not None
        self.scale = encoding.scale
        self.candidates = encoding.grids.durations
        self.keep(durations=np.array(self.candidates, dtype=float))

    def blocks(self) -> list[Block]:
        return [Block.of(DURATION, Role.DISCRETE, [DURATION])]

    def reported(self, step_seconds: float | None) -> list[Reported]:
        in_rows = Reported(DURATION, DURATION, "rows", np.asarray, np.asarray)
        if not step_seconds:
            return [in_rows]
        return [in_rows, Reported("duration_hours", DURATION, "hours", lambda rows: rows * (step_seconds / 3600))]

    def findings(self, found: Found) -> list[str]:
        return [about_the_duration(found.estimates[DURATION], found.step_seconds)]

    def methods(self) -> list[str]:
        return ["The response outlasted the exposure by a time that we estimated."]

    def index(self, duration: Tensor) -> Tensor:
        """The nearest candidate to each duration [fits, 1], as [fits]."""
        return (duration.detach() - self.durations).abs().argmin(1)

    def exposures(self, data: Dataset) -> Exposures:
        """Make an exposure for each of the data's and each candidate."""
        value, group = data.exposures
        source = on_values(partial(self._strongest_rows, data.timeline), value, group).flatten(1)
        shape = -1, data.tracks.rows
        is_unknown = (group == UNKNOWN).repeat_interleave(len(self.candidates), 0)
        carried = group.gather(1, source).view(shape).masked_fill(is_unknown, UNKNOWN)
        return Exposures(value.gather(1, source).view(shape), carried)

    def _strongest_rows(self, timeline: Timeline, exposure: Tensor, groups: Tensor) -> Tensor:
        """Find the row [samples, W, rows] whose exposure each row feels at each candidate duration."""
        from scipy.ndimage import maximum_filter1d

        value = exposure.cpu().numpy()
        group = groups.cpu().numpy()
        moment = timeline.moments(self.candidates[-1])
        # The running maximum of ranks names the row that holds it.
        by_strength = np.argsort(self.scale.unscaled(value, group), axis=1, kind="stable")
        ranks = np.full((len(value), moment.max() + 1), -1, dtype=np.int32)
        np.put_along_axis(ranks, moment[by_strength], np.arange(value.shape[1]), 1)
        strongest = [
            maximum_filter1d(ranks, rows + 1, mode="constant", cval=-1, origin=rows // 2)[:, moment]
            for rows in self.candidates
        ]
        sample = np.arange(len(value))[:, None, None]
        return torch.from_numpy(by_strength[sample, np.stack(strongest, 1)]).to(exposure.device)


def about_the_duration(rows: Estimate, step_seconds: float | None) -> str:
    """Put an estimated duration and its limits in a sentence."""
    estimate, lower, upper = rows
    if not upper > 0:
        return "The response does not outlast the exposure by a whole time step."
    if not estimate:
        longest = " ".join(lasting(upper, step_seconds))
        return f"The response shows no sign of lingering after the exposure, but may do so for up to {longest}."
    ends = (lasting(end, step_seconds, like=estimate)[0] for end in (lower, upper))
    length = " ".join(lasting(estimate, step_seconds))
    return f"The response lasts for about {length} ({confidence_interval(*ends)}) after the exposure."
