"""Drawing states and observations from a model, on the device that holds it."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from thmm_torch.kernels import reference, scans
from thmm_torch.model.assembly import Bound, FitControls
from thmm_torch.model.thmm import THMM

_PATH_CELLS_AT_ONCE = 2**22  # data sets times rows: more takes more memory, and fewer more rounds


def child_seed(seed: int, *path: int | str) -> int:
    """A seed that belongs to one thing, such as ("replicate", 7), wherever and whenever it is drawn."""
    key = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in path]
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


@contextmanager
def borrowed_generator(device: torch.device) -> Iterator[torch.Generator]:
    """Lend out the device's global generator, which torch's distributions draw from, and then put it back."""
    on_gpu = device.type == "cuda"
    generator = torch.cuda.default_generators[device.index or 0] if on_gpu else torch.default_generator
    state = generator.get_state()
    try:
        yield generator
    finally:
        generator.set_state(state)


def simulate(
    model: THMM, theta: Tensor, controls: FitControls, bound: Bound, seeds: Sequence[int]
) -> tuple[Tensor, dict[str, Tensor]]:
    """Draw from one fit [1, parameters] on the bound design, with values missing where they are missing there.

    Returns the states and each stream's observations, all [seeds, rows].
    """
    data = bound.data
    rows = data.tracks.rows
    likelihood = model.likelihood(theta, bound, controls)
    parameters = {
        stream: model.emission_parameters_by_row(theta, controls.effects, stream, data) for stream in model.emissions
    }
    paths: list[Tensor] = []
    draws: dict[str, list[Tensor]] = {stream: [] for stream in parameters}
    row = torch.arange(rows, device=data.device)
    with borrowed_generator(data.device) as generator:

        def uniforms(seed: int, count: int = rows) -> Tensor:
            return torch.rand(count, generator=generator.manual_seed(seed), dtype=theta.dtype, device=data.device)

        # Data sets share their chain, and are drawn together, unless each has new animals.
        size = 1 if likelihood.classes else max(1, _PATH_CELLS_AT_ONCE // rows)
        for first in range(0, len(seeds), size):
            batch = seeds[first : first + size]
            given = likelihood
            if model.latent:
                drawn = uniforms(child_seed(batch[0], "animals"), len(data.timeline.names))
                given = model.latent.with_drawn_animals(likelihood, model.layout.unpack(theta), drawn)
            by_regime = given.log_transitions()
            mixed = reference.mixed(by_regime[None])[0]
            drawn_paths = scans.sample_paths(mixed.exp(), torch.stack([*map(uniforms, batch)]))
            for seed, path in zip(batch, drawn_paths, strict=True):
                regime = torch.zeros_like(path)
                if model.emission_sets > 1:  # drawn given the move that was made
                    disturbed = (by_regime[1] - mixed)[row, path.roll(1), path].exp()
                    regime = (uniforms(child_seed(seed, "regimes")) < disturbed).long()
                generator.manual_seed(child_seed(seed, "emissions"))
                for stream, emission in model.emissions.items():
                    chosen = {n: p[0].expand(-1, rows, -1)[regime, row, path] for n, p in parameters[stream].items()}
                    draws[stream].append(emission.family.sample(**chosen).to(theta.dtype))
                paths.append(path)
    states = torch.stack(paths)
    observations = {stream: torch.stack(values) for stream, values in draws.items()}
    if model.spec.known_states:
        observations[model.spec.known_states] = states.to(theta.dtype)
    missing = {name: data.observations[name][:1].isnan() for name in observations}
    return states, {name: values.masked_fill(missing[name], torch.nan) for name, values in observations.items()}
