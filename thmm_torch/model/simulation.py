"""Drawing states and observations from a model, on the device that holds it."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.kernels import reference, scans
from thmm_torch.kernels.contract import Controls, Series
from thmm_torch.model.thmm import THMM

_PATH_CELLS_AT_ONCE = 2**22


def child_seed(seed: int, *path: int | str) -> int:
    """A seed that belongs to one thing, such as ("replicate", 7), wherever and whenever it is drawn."""
    key = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in path]
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


@contextmanager
def own_randomness(device: torch.device) -> Iterator[torch.Generator]:
    """torch's distributions draw from the device's global generator: lend it out, then put it back as it was."""
    on_gpu = device.type == "cuda"
    generator = torch.cuda.default_generators[device.index or 0] if on_gpu else torch.default_generator
    state = generator.get_state()
    try:
        yield generator
    finally:
        generator.set_state(state)


def simulate(
    model: THMM, theta: Tensor, controls: Controls, data: Dataset, seeds: Sequence[int]
) -> tuple[Tensor, dict[str, Tensor]]:
    """Draw from one fit [1, parameters] on the design of `data`, with values missing where they are missing there.

    Returns the states and each stream's observations, all [seeds, rows].
    """
    rows, device = data.tracks.rows, data.device
    design = Series(data.tracks, theta, data.designs[model.spec.transitions], data.exposure, data.open_group, theta)
    moves = reference.log_moves(design, model.chain_terms(theta), controls)[0].exp()
    parameters = {stream: model.emission_parameters_by_row(theta, stream, data) for stream in model.encoding.families}
    draws: dict[str, list[Tensor]] = {stream: [] for stream in parameters}
    with own_randomness(device) as generator:
        uniforms = [
            torch.rand(rows, generator=generator.manual_seed(seed), dtype=theta.dtype, device=device) for seed in seeds
        ]
        parts = torch.stack(uniforms).split(max(1, _PATH_CELLS_AT_ONCE // rows))
        states = torch.cat([scans.sample_paths(moves, part) for part in parts])
        for seed, path in zip(seeds, states, strict=True):
            generator.manual_seed(child_seed(seed, "emissions"))
            for stream, family in model.encoding.families.items():
                own = {n: p[0].expand(rows, -1).gather(1, path[:, None])[:, 0] for n, p in parameters[stream].items()}
                draws[stream].append(family.sample(**own).to(theta.dtype))
    observations = {stream: torch.stack(values) for stream, values in draws.items()}
    if model.spec.known_states:
        observations[model.spec.known_states] = states.to(theta.dtype)
    missing = {name: data.observations[name][:1].isnan() for name in observations}
    return states, {name: values.masked_fill(missing[name], torch.nan) for name, values in observations.items()}
