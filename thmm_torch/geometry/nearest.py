"""The closest approach of any source to each path: the least distance over the pairs that the finder gives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thmm_torch.geometry.arrays import least_of_each
from thmm_torch.geometry.backend import HOST, Array, Backend, inner
from thmm_torch.geometry.chains import Chains
from thmm_torch.geometry.culling import rivals
from thmm_torch.geometry.finder import find_pairs
from thmm_torch.geometry.pairs import Approach, Pairs
from thmm_torch.geometry.paths import Paths


@dataclass(frozen=True)
class Nearest:
    """The nearest source of each path. Places are embedded."""

    distance: Array  # infinite where there is no source
    place: Array  # [paths, 3], of the source
    animal: Array  # [paths, 3], at that moment
    feature: Array  # which fixed source or report it is, or -1

    @classmethod
    def none(cls, size: int, xp: Backend = HOST) -> "Nearest":
        place = xp.full((size, 3), np.nan)
        animal = xp.full((size, 3), np.nan)
        return cls(xp.full((size,), np.inf), place, animal, xp.full((size,), -1, "int64"))

    @classmethod
    def join(cls, parts: Sequence["Nearest"]) -> "Nearest":
        """Put results on the host end to end."""
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))

    def put(self, paths: Array, other: "Nearest") -> None:
        """Take `other`, which answers for these paths."""
        for name, values in vars(self).items():
            values[paths] = getattr(other, name)

    def improve(self, paths: Array, other: "Nearest", xp: Backend = HOST) -> None:
        """Take `other`, which answers for these paths, where it is nearer."""
        nearer = xp.flatnonzero(other.distance < xp.take(self.distance, paths))
        self.put(xp.take(paths, nearer), Nearest(*(xp.take(values, nearer) for values in vars(other).values())))

    def sent_to(self, xp: Backend) -> "Nearest":
        return Nearest(*map(xp.from_host, vars(self).values()))


def nearest(chains: Chains, paths: Paths) -> Nearest:
    """Find each path's nearest source. Its `feature` is the first knot of the leg."""
    xp = paths.xp
    found = Nearest.none(len(paths), xp)
    least = xp.full((len(paths),), np.inf)
    first = xp.full((len(paths),), 2**63 - 1, "int64")
    for pairs in find_pairs(chains, paths):
        approach = pairs.approach()
        if paths.is_exact:
            found.put(*_by_geodesics(chains, paths, pairs, approach, least))
            continue
        best = _least(xp, least, pairs.path, inner(approach.gap, approach.gap))
        # Of pairs that are as near as each other, the first leg's wins, so that their order does not matter.
        number = xp.take(2 * pairs.leg + pairs.part, best)
        best = xp.take(best, _least(xp, first, xp.take(pairs.path, best), number))
        path = xp.take(pairs.path, best)
        animal = paths.place_at(path, xp.take(pairs.part, best), xp.take(approach.moment, best))
        place = chains.space.lift((animal + xp.select(approach.gap, best)).T)
        animal = chains.space.lift(animal.T)
        gap = (place - animal).T
        found.put(path, Nearest(chains.space.arc(inner(gap, gap) ** 0.5, xp), place, animal, xp.take(pairs.leg, best)))
    return found


def _least(xp: Backend, least: Array, path: Array, values: Array) -> Array:
    """Return the indices of the values that are the least of their path's. `least` [paths] keeps those."""
    return xp.flatnonzero(values == xp.take(xp.lower(least, path, values), path))


def _by_geodesics(
    chains: Chains, paths: Paths, pairs: Pairs, approach: Approach, least: np.ndarray
) -> tuple[np.ndarray, Nearest]:
    """Measure the pairs whose chords are too close to tell apart. Return their paths, and the nearest of each."""
    space = chains.space
    chord = approach.distance
    sag = chains.host.sag(pairs.leg)
    HOST.lower(least, pairs.path, chord + sag)
    close = np.flatnonzero(chord - sag <= rivals(paths, least[pairs.path], paths.reach[pairs.path]))
    close = close[np.lexsort((pairs.part[close], pairs.leg[close]))]
    pairs = pairs.select(HOST, close)
    approach = pairs.approach()
    place = chains.exact_points(pairs.leg, paths.time[pairs.path], approach)
    animal = paths.windows.on_geodesic(pairs.path, pairs.part, approach.moment)
    distance = space.measure(animal, place)[0]
    path, owner = np.unique(pairs.path, return_inverse=True)
    best = least_of_each(owner, distance, len(path))
    return path, Nearest(distance[best], space.embed(place[best]), space.embed(animal[best]), pairs.leg[best])
