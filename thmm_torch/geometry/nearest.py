"""The closest approach of any source to each path: the least distance over the pairs that the finder gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from thmm_torch.geometry.arrays import least_of_each
from thmm_torch.geometry.backend import HOST, Array, Backend, inner
from thmm_torch.geometry.chains import Chains
from thmm_torch.geometry.culling import rivals
from thmm_torch.geometry.finder import find_pairs
from thmm_torch.geometry.pairs import FAR_KM, Pairs
from thmm_torch.geometry.paths import Paths


@dataclass(frozen=True)
class Nearest:
    """The nearest source of each path. Places are embedded, or have no axes if they were not asked for."""

    distance: Array  # infinite where there is no source
    place: Array  # [paths, 3], of the source
    animal: Array  # [paths, 3], at that moment
    feature: Array  # which fixed source or report it is, or -1

    @classmethod
    def none(cls, size: int, xp: Backend = HOST, axes: int = 3) -> "Nearest":
        place = xp.full((size, axes), np.nan)
        animal = xp.full((size, axes), np.nan)
        return cls(xp.full((size,), np.inf), place, animal, xp.full((size,), -1, "int64"))

    @classmethod
    def join(cls, parts: Sequence["Nearest"]) -> "Nearest":
        """Put results on the host end to end."""
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))

    def put(self, paths: Array, other: "Nearest", xp: Backend = HOST) -> None:
        """Take `other`, which answers for these paths."""
        for name, values in vars(self).items():
            xp.put(values, paths, getattr(other, name))

    def improve(self, paths: Array, other: "Nearest", xp: Backend = HOST) -> None:
        """Take `other`, which answers for these paths, where it is nearer."""
        nearer = xp.flatnonzero(other.distance < xp.take(self.distance, paths))
        self.put(xp.take(paths, nearer), Nearest(*(xp.take(x, nearer) for x in vars(other).values())), xp)

    def sent_to(self, xp: Backend) -> "Nearest":
        return Nearest(*map(xp.from_host, vars(self).values()))


def nearest(chains: Chains, paths: Paths, with_places: bool = True) -> Nearest:
    """Find each path's nearest source. Its `feature` is the first knot of the leg."""
    xp = paths.xp
    axes = 3 * with_places
    found = Nearest.none(len(paths), xp, axes)
    for pairs in find_pairs(chains, paths):
        path, own = (_by_geodesics if paths.is_exact else _by_chords)(chains, paths, pairs)
        found.put(path, replace(own, place=own.place[:, :axes], animal=own.animal[:, :axes]), xp)
    return found


def _by_chords(chains: Chains, paths: Paths, pairs: Pairs) -> tuple[Array, Nearest]:
    """Return the paths of some pairs, and the nearest of each."""
    xp = paths.xp
    gap, moment, _ = pairs.approach()
    squares = inner(gap, gap) + FAR_KM * pairs.absence
    best = _first_of_each_path(xp, pairs, xp.flatnonzero(squares == pairs.least(xp, squares, FAR_KM**2)))
    animal = pairs.animal_at(xp, moment, best)
    place = chains.space.lift((animal + pairs.flat(xp, gap, best)).T)
    animal = chains.space.lift(animal.T)
    gap = (place - animal).T
    distance = chains.space.arc(inner(gap, gap) ** 0.5, xp)
    return pairs.flat(xp, pairs.path, best), Nearest(distance, place, animal, pairs.flat(xp, pairs.leg, best))


def _first_of_each_path(xp: Backend, pairs: Pairs, which: Array) -> Array:
    """Of some dense pairs, keep each path's with the first leg, so that the order of ties does not matter."""
    width = pairs.path.shape[1]
    row = which >> (width.bit_length() - 1)
    path = which + xp.take((pairs.tile[:, 0] - xp.arange(len(pairs.tile))) * width, row)  # within these tiles
    rank = xp.take((2 * pairs.leg + pairs.part)[:, 0], row)
    first = xp.lower(xp.full(((int(pairs.tile[-1, 0]) + 1) * width,), 2**63 - 1, "int64"), path, rank)
    return xp.take(which, xp.flatnonzero(rank == xp.take(first, path)))


def _by_geodesics(chains: Chains, paths: Paths, pairs: Pairs) -> tuple[np.ndarray, Nearest]:
    """Measure the pairs whose chords are too close to tell apart. Return their paths, and the nearest of each."""
    space = chains.space
    chord = pairs.approach().distance + pairs.absence
    sag = chains.host.sag(pairs.leg[:, 0])[:, None]
    least = pairs.least(HOST, chord + sag, FAR_KM)
    pairs = pairs.select(HOST, np.flatnonzero(chord - sag <= rivals(paths, least, paths.reach[pairs.path])))
    pairs = pairs.select(HOST, np.lexsort((pairs.part, pairs.leg)))
    approach = pairs.approach()
    place = chains.exact_points(pairs.leg, paths.time[pairs.path], approach)
    animal = paths.windows.on_geodesic(pairs.path, pairs.part, approach.moment)
    distance = space.measure(animal, place)[0]
    path, owner = np.unique(pairs.path, return_inverse=True)
    best = least_of_each(owner, distance, len(path))
    return path, Nearest(distance[best], space.embed(place[best]), space.embed(animal[best]), pairs.leg[best])
