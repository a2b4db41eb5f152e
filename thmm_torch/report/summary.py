"""A result in words that can be quoted."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from thmm_torch.inference.uncertainty import BOUNDARY, HELD

if TYPE_CHECKING:
    from thmm_torch.result import Result

_WIDTH = 110
_CHANGE_WORTH_TELLING = 0.02


class Summary(str):
    """Text that a prompt or a notebook shows as it is."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits, without an exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{value:#.{digits}g}".rstrip(".")


def distinct_numbers(*values: float) -> list[str]:
    """With three significant digits, or as many more as tell the values apart."""
    known = {value for value in values if not np.isnan(value)}
    digits = next((d for d in range(3, 8) if len({number(value, d) for value in known}) == len(known)), 8)
    return [number(value, digits) for value in values]


def findings(result: "Result") -> list[str]:
    """A sentence or two for each group; for a plain HMM, one about its states."""
    if result.settings.model.threshold is None:
        shares = ", ".join(f"{row.share:.0%} in state {row.state}" for row in result.time_budget().itertuples())
        return [f"This is a plain HMM, with no threshold. It puts the rows {shares}."]
    return [_finding(result, row) for row in result.thresholds.itertuples()]


def _finding(result: "Result", row: Any) -> str:
    threshold, test = result.settings.model.threshold, result.settings.detection.test
    assert threshold is not None
    where = f"Where {threshold.by} is {row.group}, " if threshold.by else ""
    evidence = "not tested" if np.isnan(row.p_value) else f"p = {row.p_value:.2g}"
    if np.isnan(row.estimate):
        sentence = f"no threshold in {threshold.column} was found ({row.note})."
    elif not row.detected:
        sentence = (
            f"no threshold in {threshold.column} was detected ({evidence}). The best candidate was "
            f"{number(row.estimate)}; that does not show that there is no response."
        )
    else:
        estimate, lower, upper = distinct_numbers(row.estimate, row.lower, row.upper)
        limits = "" if np.isnan(row.lower) else f"95% limits {lower} to {upper}; "
        claim = "the fit puts a change in behaviour" if test == "none" else "behaviour changes"
        sentence = (
            f"{claim} when {threshold.column} is {threshold.disturbed} {estimate} ({limits}{evidence}). "
            f"This rests on {row.rows_exposed:,} exposed rows in {row.tracks_exposed:,} track(s)."
        )
    return where + sentence if where else sentence[0].upper() + sentence[1:]


def changes(result: "Result") -> list[str]:
    """What differs between the regimes, with any covariates at their means."""
    if not result.thresholds["detected"].any():
        return []
    moves = result.transitions().pivot_table("estimate", ["from_state", "to_state"], "regime")
    long_run = result.stationary().pivot_table("estimate", "state", "regime")
    sentences = []
    for state, share in long_run.iterrows():
        leaving = moves.loc[state].drop(state)
        before, after = moves.loc[(state, state)]
        gain = leaving["disturbed"] - leaving["baseline"]
        target, route = gain.abs().idxmax(), ""
        if gain.abs().max() >= _CHANGE_WORTH_TELLING:
            route = ", and of a move to state {} from {:.2f} to {:.2f}".format(target, *leaving.loc[target])
        sentences.append(
            f"State {state}: the chance of staying goes from {before:.2f} to {after:.2f}{route}; its long-run share of "
            f"time from {share['baseline']:.0%} to {share['disturbed']:.0%}."
        )
    return sentences


def overview(result: "Result") -> str:
    settings = result.settings
    text = f"{result.rows:,} rows in {result.tracks:,} track(s), {settings.model.states} state(s). "
    text += f"Log-likelihood {result.log_likelihood:.2f}"
    if settings.model.threshold:
        test = {"lr": "likelihood ratio test", "score": "score test", "none": "no test"}[settings.detection.test]
        text += f" (plain HMM {result.null_log_likelihood:.2f}); method {settings.search.method}, {test}"
    return f"{text}; AIC {result.aic:.1f}; {settings.search.starts} starts, seed {settings.seed}."


def state_table(result: "Result") -> pd.DataFrame:
    """A row for each emission parameter and a column for each state."""
    templates = {"": "{} ({} to {})", HELD: "{} (held)", BOUNDARY: "{} (no limits)"}
    rows = result.emissions.itertuples()
    cells = [templates[row.note].format(*distinct_numbers(row.estimate, row.lower, row.upper)) for row in rows]
    long = result.emissions.assign(cell=cells, state="state " + result.emissions["state"].astype(str))
    wide = long.pivot_table("cell", ["stream", "parameter"], "state", aggfunc="first", sort=False)
    return wide.rename_axis(columns=None)


def summary(result: "Result") -> Summary:
    def listed(title: str, lines: list[str]) -> list[str]:
        items = [textwrap.fill(line, _WIDTH, initial_indent="- ", subsequent_indent="  ") for line in lines]
        return ["\n".join([title, *items])] if lines else []

    resampled = (
        [] if result.bootstrap_limits is None else [_resampled(row) for row in result.bootstrap_limits.itertuples()]
    )
    blocks = [
        "\n".join(textwrap.fill(sentence, _WIDTH) for sentence in findings(result)),
        *listed("Warnings", result.warnings),
        *listed("From baseline to disturbed", changes(result)),
        *listed("Bootstrap", resampled),
        "States, with 95% limits\n" + state_table(result).to_string(),
        *listed("Notes on the data", result.notes),
        textwrap.fill(overview(result), _WIDTH),
    ]
    return Summary("\n\n".join(blocks))


def _resampled(row: Any) -> str:
    limits = "no limits" if np.isnan(row.lower) else f"95% limits {number(row.lower)} to {number(row.upper)}"
    return f"Group {row.group}: {limits}; detected in {row.detection_rate:.0%} of {row.replicates} ({row.resampling})."
