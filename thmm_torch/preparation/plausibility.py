"""Signs in the raw fixes of what makes a false threshold: wild fixes, and a fix rate that changes."""

import numpy as np
import pandas as pd

from thmm_torch.geometry.arrays import HOUR, SECOND, length
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.windows import Windows
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.reading.ordering import describe_duration

# Rules of thumb that decide only a warning. Lower ones find more wild fixes, and doubt more real dashes.
_FEWEST_STEPS = 10  # that show how far an animal goes
_LONG = 0.9  # the quantile of its steps that stands for a long one, and that a few wild fixes do not move
_SPIKE = 20  # a fix is wild if the steps to it and back are so many long steps, in length and in speed
_SPIKE_KM = 2.0  # and longer than this
_RETURN = 4  # the fixes on either side of it are so many times nearer to each other
_LEAP = 100  # one step of so many is enough, as at the end of a track
_LEAP_KM = 50.0  # if it is longer than this
_FASTEST_KMH = 300.0  # over more than _LEAP_KM; swifts and geese in a gale stay under it

_SHARES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9)  # of the fixes, nearest first, that are compared
_CHANGE = 1.5  # the least ratio of intervals that matters
_CLEAR_Z = 5.0  # of the rank test; chance does not reach it in ten cuts
_FEWEST_FIXES = 20  # on each side of a cut
_FIXES_A_STEP = 10  # with so many even at the slower rate, a row hardly depends on the rate
_SAMPLE = 20_000  # fixes whose distance to a source is measured: more would cost time, and show smaller changes


def warn_of_wild_fixes(fixes: Positions, ledger: Ledger) -> None:
    """Name the longest step that an animal cannot have made, judged by the other steps."""
    places = fixes.space.embed(fixes.points)
    is_step = np.diff(fixes.animal) == 0
    if not is_step.any():
        return
    steps = np.nan_to_num(length(np.diff(places, axis=0))) * is_step
    speeds = steps * HOUR / np.maximum(np.diff(fixes.time), 1) if fixes.timed else steps
    is_wild = (steps > _LEAP_KM) & (speeds > _FASTEST_KMH) & fixes.timed
    if is_step.sum() >= _FEWEST_STEPS:
        size = np.minimum(*(_in_long_steps(values, fixes.animal[1:], is_step) for values in (steps, speeds)))
        is_far = (size > _SPIKE) & (steps > _SPIKE_KM)
        comes_back = length(places[2:] - places[:-2]) < steps[1:] / _RETURN
        is_wild[:-1] |= is_far[:-1] & is_far[1:] & comes_back
        is_wild |= (size > _LEAP) & (steps > _LEAP_KM)
    is_wild[1:] &= ~is_wild[:-1]  # the way back from a wild fix is no second one
    if is_wild.any():
        worst = int(np.argmax(steps * is_wild))
        time = fixes.time[worst + 1]
        when = f"{pd.Timestamp(time):%Y-%m-%d %H:%M} UTC" if fixes.timed else f"row {time + 1}"
        ledger.warn(
            f"{is_wild.sum():,} step(s) are far faster than the others, as that of {steps[worst]:,.1f} km by "
            f"{fixes.names[fixes.animal[worst]]!r} to {when}. Wild fixes were kept, and can make a state of their own. "
            "Drop them with max_speed_kmh, and check the coordinates and the column of animals."
        )


def _in_long_steps(values: np.ndarray, animal: np.ndarray, is_step: np.ndarray) -> np.ndarray:
    """Divide by a long step: the animal's own or that of all, since one that mostly rests hides its speed."""
    own = pd.Series(values).where(is_step).groupby(animal).transform("quantile", _LONG).to_numpy()
    return values / np.fmax(own, max(np.quantile(values[is_step], _LONG), 1e-9))


def warn_of_fix_rate(fixes: Positions, sources: Sources, interval: int | None, ledger: Ledger) -> None:
    """Warn if the time from a fix to the next changes with the distance to a source, within animals."""
    if not fixes.timed:
        return
    rows = np.flatnonzero((np.diff(fixes.animal) == 0) & sources.covers(fixes.points, fixes.time)[:-1])
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:_SAMPLE])
    pauses = pd.Series(fixes.time[rows + 1] - fixes.time[rows])
    # In steps of a tenth, so that the seconds that a fix takes do not rank the fixes of one schedule.
    relative = np.log(pauses / pauses.groupby(fixes.animal[rows]).transform("median")).round(1).to_numpy()
    if len(rows) < 2 * _FEWEST_FIXES or np.ptp(relative) < np.log(_CHANGE):
        return
    distance = sources.nearest(Windows.of(fixes.space, fixes.points[None, rows], fixes.time[None, rows], 0)).distance
    ranks = pd.Series(relative).rank().to_numpy()
    cuts = np.append(np.quantile(distance, _SHARES, method="lower"), distance[np.isfinite(distance)].max(initial=0))
    found = []
    for cut in np.unique(cuts):
        is_near = distance <= cut
        near = np.count_nonzero(is_near)
        far = np.count_nonzero(~is_near)
        if min(near, far) >= _FEWEST_FIXES:
            z = abs(ranks[is_near].mean() - ranks[~is_near].mean()) / (ranks.std() * np.sqrt(1 / near + 1 / far))
            change = abs(np.median(relative[is_near]) - np.median(relative[~is_near]))
            usual = (pauses[is_near].median(), pauses[~is_near].median())
            if z >= _CLEAR_Z and change >= np.log(_CHANGE) and _FIXES_A_STEP * max(usual) > (interval or 0):
                found.append((z, cut, usual))
    if found:
        _, cut, usual = max(found)
        within, beyond = (describe_duration(round(pause / SECOND)) for pause in usual)
        ledger.warn(
            f"The fix rate changes with the exposure: fixes are usually {within} apart within {cut:.3g} km of a "
            f"source, and {beyond} apart otherwise. Steps and angles depend on the rate, which alone can make a false "
            "threshold. Thin the fixes to the slower rate before you prepare them."
        )
