"""Plain warnings about how far a fit can be trusted."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting.bfgs import Status
from thmm_torch.fitting.fits import Fits
from thmm_torch.inference.decoding import pseudo_residuals
from thmm_torch.inference.uncertainty import Covariance
from thmm_torch.reading.names import USUAL_NAMES, name_key

_ABOUT_AS_GOOD = 2.0  # log-likelihood
_AGREEING = 0.5
_FEWEST_AGREEING, _FEWEST_TRACKS = 3, 5
_MOST_AUTOCORRELATION, _FEWEST_PAIRS = 0.2, 200
_DIFFERENT_ROWS = 1.25  # thresholds are rivals if one exposes this many times the rows of the other


def about_the_choices(setup: Setup) -> Iterator[str]:
    """Defaults that the columns' names speak against."""
    table, threshold = setup.rows.table, setup.settings.model.threshold
    if threshold and not threshold.is_distance and re.match("dist(?!urb)", name_key(threshold.column)):
        yield (
            f"{threshold.column} is named like a distance, but its high values were taken as the disturbed ones. "
            "If animals respond to what is near, set disturbed='below'."
        )
    labels = {name_key(name) for name in USUAL_NAMES["track"]}
    for column in table.columns if setup.settings.track is None else ():
        could_label = name_key(column) in labels and table.columns.count(column) == 1
        if could_label and 1 < (count := len(set(table.text(column)) - {None})) < len(table):
            yield (
                f"All rows were taken as one animal's, though {column} has {count:,} labels. If those are animals or "
                f"tracks, set track={column!r}."
            )
            break


def about_the_fit(setup: Setup, final: Fits, spread: Covariance) -> Iterator[str]:
    if (status := Status(int(final.status[0]))) != Status.CONVERGED:
        yield f"The best fit did not converge. {status.advice}"
    for stream, flags in setup.model.collapsed_states(final.theta).items():
        for state in flags[0].nonzero()[:, 0].tolist():
            yield (
                f"State {state + 1} has collapsed onto one value of {stream}, so its likelihood means nothing. "
                "Look for a repeated or filled-in value, or use fewer states."
            )
    names = np.array(setup.model.layout.names)[np.linalg.norm(spread.flat, axis=0) > 0.1].tolist()
    if len(setup.problem.data.tracks) < 2 * setup.model.spec.states:  # so few first rows always leave it there
        names = [name for name in names if not name.startswith(("initial.", "disturbed.initial."))]
    if names:
        yield f"These parameters lie on a boundary or are not identified, and have no limits: {', '.join(names)}."


def about_the_residuals(setup: Setup, final: Fits) -> Iterator[str]:
    """The tests simulate from the model, so dependence that it misses makes chance patterns look rare."""
    within_track = ~setup.problem.data.tracks.is_first[1:].cpu().numpy()
    for stream, residuals in pseudo_residuals(setup.problem, final, seed=0, spread_zeros=True).items():
        pairs = pd.DataFrame({"before": residuals[:-1], "after": residuals[1:]})[within_track].dropna()
        if len(pairs) >= _FEWEST_PAIRS and (correlation := pairs.corr().iloc[0, 1]) > _MOST_AUTOCORRELATION:
            yield (
                f"Consecutive residuals of {stream} are correlated ({correlation:.2f}), which the model does not "
                "allow for. The p-values may be too small and the limits too narrow. Try more states or a longer step."
            )


def about_the_search(optima: pd.DataFrame) -> Iterator[str]:
    sound = optima[~optima["collapsed"]]
    if sound.empty:
        return
    gap, rows = sound["log_likelihood"].iloc[0] - sound["log_likelihood"], sound.filter(regex=r"^rows_exposed\[")
    elsewhere = ((rows > _DIFFERENT_ROWS * rows.iloc[0]) | (rows.iloc[0] > _DIFFERENT_ROWS * rows)).any(axis=1)
    agreeing, starts = int(sound["starts"][(gap < _AGREEING) & ~elsewhere].sum()), int(optima["starts"].sum())
    if agreeing < _FEWEST_AGREEING:
        yield f"The best optimum rests on {agreeing} of {starts} starts, so a better one may exist. Use more starts."
    if (rivals := elsewhere & (gap < _ABOUT_AS_GOOD)).any():
        places = sound[rivals].filter(regex=r"^threshold\[").to_numpy()
        listed = dict.fromkeys(" and ".join(f"{x:.3g}" for x in row if not np.isnan(x)) or "none" for row in places)
        yield (
            f"Rival optima fit about as well (within {_ABOUT_AS_GOOD:g} in log-likelihood), with thresholds at "
            f"{'; '.join(list(listed)[:4])}. Do not quote the estimate without limits."
        )


def about_the_thresholds(setup: Setup, thresholds: pd.DataFrame, tests: pd.DataFrame) -> Iterator[str]:
    settings, detected = setup.settings, thresholds[thresholds["detected"]]
    if settings.detection.test == "none" and settings.search.method == "paper":
        yield (
            "Detection follows the paper's rule, which is uncalibrated: it often finds a threshold in data that have "
            "none. Use test='lr' for a p-value."
        )
    elif settings.detection.test == "none":
        yield "No test was run, so detection is uncalibrated: the search finds a threshold in any data. Use test='lr'."
    elif detected.empty and tests["p_value"].iloc[0] <= settings.detection.alpha:
        yield "The data show some threshold, but no one group can be shown to have it. Try a fit without `by`."
    for row in detected.itertuples():
        if "end of the searched range" in row.note:
            yield f"The limits of group {row.group} reach the end of the searched range: its threshold may lie beyond."
        if row.tracks_exposed < _FEWEST_TRACKS <= len(set(setup.rows.order.labels)):
            yield f"The threshold of group {row.group} rests on {row.tracks_exposed} track(s), which may be unusual."
