"""What differs between the baseline and the disturbed regime, in words."""

import numpy as np

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.data.plain_names import plain_name
from thmm_torch.geometry.scene import HEADING
from thmm_torch.inference.parameters import REGIMES
from thmm_torch.inference.uncertainty import Note
from thmm_torch.model.families.base import ANGLE
from thmm_torch.report import words
from thmm_torch.wording import capitalised, duration, joined, percent

_CHANGE_WORTH_TELLING = 0.02
_VAGUE_WIDTH = 0.5  # of the interval of a chance, which then covers most of what is possible
_MOST_STREAMS = 2  # by which a state is described
_MASSES = {"zero_mass": "share of zeros", "one_mass": "share of ones"}
_PARAMETER_NAMES = _MASSES | {
    "kappa": "concentration",
    "rho": "concentration",
    "sd": "standard deviation",
    "meanlog": "mean of the log",
    "sdlog": "standard deviation of the log",
}


def title(fit: FittedModel) -> str:
    return "From baseline to disturbed" + (", averaged over the data's covariates" if fit.transition_covariates else "")


def changes(fit: FittedModel) -> list[str]:
    """List all that differs between the regimes."""
    return [*_changed_transitions(fit), *changed_emissions(fit)] if fit.is_detected else []


def changed_emissions(fit: FittedModel) -> list[str]:
    """Tell each parameter of the streams that differs between the regimes."""
    if not fit.scale.threshold.affects_emissions:
        return []
    keys = ["state", "stream", "parameter"]
    has_limits = (fit.emissions["note"] != Note.BOUNDARY).groupby([fit.emissions[key] for key in keys]).transform("any")
    both = fit.emissions[has_limits].pivot_table("estimate", keys, "regime", sort=False)
    both = both.reindex(columns=list(REGIMES)).dropna()  # no parameter with limits may have both
    heading = next((name for name in fit.families if fit.rows.table.column(name) == HEADING), None)
    sentences = [
        _changed_parameter(fit, state, stream, parameter, *row[list(REGIMES)])
        for (state, stream, parameter), row in both.iterrows()
        if stream != heading and (parameter not in _MASSES or row.max() - row.min() >= _CHANGE_WORTH_TELLING)
    ]
    return sentences + (_heading_away(fit, heading) if heading and fit.model.encoding.affected(heading) else [])


def _changed_parameter(fit: FittedModel, state: int, stream: str, parameter: str, before: float, after: float) -> str:
    unit = words.parameter_unit(fit, stream, parameter)
    what = f"the {_PARAMETER_NAMES.get(parameter, plain_name(parameter))} of {words.name(fit, stream)}"
    change = f"{' to '.join(unit.numbers(before, after))} {unit.name}".rstrip()
    return f"{capitalised(fit.state_labels[state - 1])}: {what} goes from {change}."


def _heading_away(fit: FittedModel, stream: str) -> list[str]:
    """Tell a change in the heading from the source as the share of steps that lead away from it."""
    shares = []
    for regime in range(len(REGIMES)):
        parameters = fit.model.emission_parameters(fit.final.theta, stream, regime)
        by_state = {name: values.cpu().numpy() for name, values in parameters.items()}
        left, right = fit.families[stream].cdf(np.array([[-np.pi / 2], [np.pi / 2]]), **by_state)
        shares.append(right - left)
    return [
        f"{capitalised(label)}: the share of steps leading away from the source goes from {before:.0%} to {after:.0%}."
        for label, before, after in zip(fit.state_labels, *shares, strict=True)
    ]


def _changed_transitions(fit: FittedModel) -> list[str]:
    if not fit.scale.threshold.affects_transitions:
        return []
    chances = fit.average_transitions.pivot_table("estimate", ["from_state", "to_state"], "regime")
    long_run = fit.average_stationary.pivot_table("estimate", "state", "regime")
    sentences = []
    for state, share in long_run.iterrows():
        leaving = chances.loc[state].drop(state)
        before, after = chances.loc[(state, state)]
        gain = leaving["disturbed"] - leaving["baseline"]
        target = gain.abs().idxmax()
        route = ""
        if gain.abs().max() >= _CHANGE_WORTH_TELLING:
            route = ", and of a move to {} from {:.2f} to {:.2f}".format(
                fit.state_labels[target - 1], *leaving.loc[target]
            )
        sentences.append(
            f"{capitalised(fit.state_labels[state - 1])}: the chance of staying goes from {before:.2f} to "
            f"{after:.2f}{route}; its long-run share of time from {share['baseline']:.0%} to {share['disturbed']:.0%}."
        )
    return sentences


def largest_change(fit: FittedModel) -> list[str]:
    """Tell the move whose chance changes most, weighted by how often the animals are there to make it."""
    if not fit.scale.threshold.affects_transitions or fit.settings.model.states < 2:
        return []
    chances = fit.average_transitions.pivot_table("estimate", ["from_state", "to_state"], "regime")
    moves = chances.query("from_state != to_state")
    gains = (moves["disturbed"] - moves["baseline"]).abs()
    start, end = gains.mul(fit.impact.set_index("state")["baseline"], level="from_state").idxmax()
    before, after = moves.loc[(start, end), list(REGIMES)]
    step = fit.rows.timeline.step_seconds
    disturbed = fit.average_transitions.set_index(["regime", "from_state", "to_state"]).loc[REGIMES[1], start, end]
    is_vague = disturbed["upper"] - disturbed["lower"] > _VAGUE_WIDTH
    doubt = ", though the data fix that figure poorly" if is_vague else ""
    return [
        f"The chance of switching from {fit.state_labels[start - 1]} to {fit.state_labels[end - 1]} in one time step"
        f"{f' ({duration(step)})' if step else ''} {'rises' if after > before else 'falls'} from {percent(before)} to "
        f"{percent(after)} when an animal is disturbed{doubt}."
    ]


def what_the_states_are(fit: FittedModel) -> list[str]:
    """Describe the states that the user has not named, by their means."""
    table = fit.emissions[fit.emissions["regime"] == REGIMES[0]] if "regime" in fit.emissions else fit.emissions
    means = table[table["parameter"] == "mean"].pivot_table("estimate", "state", "stream", sort=False)
    streams = [name for name in means.columns if fit.families[name].support is not ANGLE][:_MOST_STREAMS]
    if fit.state_names or not streams:
        return []
    parts = []
    for label, (_, row) in zip(fit.state_labels, means[streams].iterrows(), strict=True):
        amounts = [f"{words.name(fit, name)} {words.unit(fit, name).amount(mean)}" for name, mean in row.items()]
        parts.append(f"{label} has {joined(amounts)}")
    return [f"The states are behaviours: on average, {'; '.join(parts)}."]
