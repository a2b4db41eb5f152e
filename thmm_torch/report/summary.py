"""A result in words that can be quoted."""

import textwrap
from itertools import islice

import numpy as np
import pandas as pd

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.inference.parameters import REGIMES
from thmm_torch.inference.uncertainty import Note
from thmm_torch.report import changes, methods, words
from thmm_torch.report.answers import Answer, answers
from thmm_torch.report.cautions import lesser_warnings, main_warnings
from thmm_torch.report.next_steps import next_steps
from thmm_torch.wording import confidence_interval, counted

_WIDTH = 110
_MOST_STEPS = 2
_UNBROKEN_EQUALS = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"


class Summary(str):
    """Text that a prompt or a notebook shows as it is."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def overview(fit: FittedModel) -> str:
    """Give the fit's size, its likelihood and how it was found."""
    settings = fit.settings
    text = f"{counted(fit.row_count, 'row')} in {counted(fit.track_count, 'track')}, "
    text += f"{counted(settings.model.states, 'state')}. Log-likelihood {fit.findings.final.log_likelihood:.2f}"
    if settings.model.threshold:
        test = {"lr": "likelihood ratio test", "score": "score test", "none": "no test"}[settings.detection.test]
        text += f" (plain HMM {fit.findings.plain.log_likelihood:.2f}); method {settings.search.method}, {test}"
    criterion = f"AIC {fit.aic:.1f}"
    if len(fit.findings.smooths):
        criterion = f"conditional {criterion}, from {fit.parameter_count:.1f} effective degrees of freedom"
    return f"{text}; {criterion}; {settings.search.starts} starts, seed {settings.seed}."


def state_table(fit: FittedModel) -> pd.DataFrame:
    """Tabulate the emission parameters, with a column for each state. One in another unit than the data's says so."""
    templates = {Note.NONE: "{} ({} to {})", Note.FIXED: "{} (held)", Note.BOUNDARY: "{} (no interval)"}
    cells = []
    parameters = []
    for row in fit.emissions.itertuples():
        unit = words.parameter_unit(fit, row.stream, row.parameter)
        cells.append(templates[row.note].format(*unit.numbers(row.estimate, row.lower, row.upper)))
        parameters.append(row.parameter if unit.factor == 1 else unit.heading(row.parameter))
    # With its number, a user's name cannot be that of another column.
    headings = [f"{k + 1}: {name}" for k, name in enumerate(fit.state_names)] or fit.state_labels
    states = [headings[state - 1] for state in fit.emissions["state"]]
    long = fit.emissions.assign(cell=cells, parameter=parameters, state=states)
    if "regime" in long:
        long["parameter"] += long["regime"].map({REGIMES[0]: "", REGIMES[1]: f", {REGIMES[1]}"})
    wide = long.pivot_table("cell", ["stream", "parameter"], "state", aggfunc="first", sort=False)
    return wide.rename_axis(columns=None)


def analysts_answers(fit: FittedModel) -> list[Answer]:
    """Follow the answers with the most pressing next steps."""
    steps = " ".join(islice(next_steps(fit), _MOST_STEPS))
    return answers(fit) + ([Answer("What next?", steps)] if steps else [])


def summary(fit: FittedModel) -> Summary:
    def listed(title: str, lines: list[str]) -> list[str]:
        return ["\n".join([title, *(_wrapped(f"- {line}") for line in lines)])] if lines else []

    mixtures = fit.parameters.mixtures().itertuples()
    blocks = [
        "\n".join(map(_as_text, analysts_answers(fit))),
        *listed("Warnings", main_warnings(fit)),
        *listed("The test", methods.about_the_test(fit)),
        *listed(changes.title(fit), changes.changes(fit)),
        *listed("Bootstrap", _bootstrap(fit)),
        "States, with 95% confidence intervals\n" + state_table(fit).to_string(),
        *listed("Smooths and random effects", _smooths(fit)),
        *listed("Mixtures", [f"Mixture {row.mixture}: {row.estimate:.0%} of the animals." for row in mixtures]),
        *listed("Checks of the model", lesser_warnings(fit)),
        *listed("Notes on the data", fit.findings.notes),
        textwrap.fill(overview(fit), _WIDTH),
    ]
    return Summary("\n\n".join(blocks))


def _as_text(answer: Answer) -> str:
    table = [f"    {line}" for line in answer.cells.lines()] if answer.cells else []
    details = [_wrapped(f"  {paragraph}") for paragraph in answer.details]
    return "\n".join([_wrapped(f"{answer.question} {answer.text}"), *table, *details])


def _wrapped(text: str) -> str:
    """Wrap a paragraph, keeping each p-value on one line with its name."""
    lines = textwrap.fill(text.replace(" = ", _UNBROKEN_EQUALS), _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return lines.replace(_UNBROKEN_EQUALS, " = ")


def _smooths(fit: FittedModel) -> list[str]:
    effects = set(fit.findings.animal_effects["term"])
    lines = []
    for term, rows in fit.findings.smooths.groupby("term", sort=False):
        name = "sd" if term in effects else "edf"
        parts = (f"{value:.2f} for {on}" for on, value in zip(rows["parameter"], rows[name], strict=True))
        lines.append(f"{term}, {name}: {', '.join(parts)}.")
    return lines


def _bootstrap(fit: FittedModel) -> list[str]:
    if fit.bootstrap_limits is None:
        return []
    detected = fit.thresholds.set_index("group")["detected"]
    lines = []
    for row in fit.bootstrap_limits.itertuples():
        # The best candidates of an undetected threshold can agree closely, and would pass for a precise estimate.
        has_interval = detected[row.group] and not np.isnan(row.lower)
        unit = words.exposure_unit(fit)
        limits = f"{confidence_interval(*unit.numbers(row.lower, row.upper))} {unit.name}".rstrip()
        limits = limits if has_interval else "no interval"
        name = f"The threshold{words.whose(fit, row.group)}"
        lines.append(f"{name}: {limits}; detected in {row.detection_rate:.0%} of {row.replicates} ({row.resampling}).")
    return lines
