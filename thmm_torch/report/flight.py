"""Whether animals flee, and what that does to the cost, in words."""

from contextlib import suppress

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.forecast.forecaster import Forecaster
from thmm_torch.forecast.nearby import CannotMove
from thmm_torch.report import words
from thmm_torch.wording import Unit

_HELD_IS_OFF = "That keeps the animals on their recorded tracks, though they flee."


def flight(fit: FittedModel) -> list[str]:
    """Say whether the animals move away, and how far, if the fit can tell."""
    found = Forecaster.of(fit).flight
    if found is None:
        return []
    if not found.is_clear:
        return ["There is no clear sign that they flee from an encounter."]
    distance = Unit.suiting(found.km, "km").with_interval(found.km, *found.interval, digits=2)
    sentences = [f"They flee: an encounter adds about {distance} to an animal's distance from the source."]
    if fit.zones:
        sentences.append("Flight tends to make a range too long, which its interval does not allow for.")
    return sentences


def moving_cost(fit: FittedModel) -> list[str]:
    """For animals that flee, give the cost when they are set moving. Only they pay for the simulation."""
    forecaster = Forecaster.of(fit)
    if not (forecaster.flight and forecaster.flight.is_clear):
        return []
    with suppress(CannotMove):
        forecaster.moving_cost_interval()  # first, so that the check of the animals shares its simulation
    if forecaster.why_held:
        return [f"{_HELD_IS_OFF} It may be far off, and simulated animals are too unlike the real ones to check it."]
    state = int(fit.impact["estimate"].argmin())
    change = forecaster.moving_cost()[state]
    lower, upper = forecaster.moving_cost_interval()[:, state]
    unit = words.time_share_unit(fit, abs(change))
    cost = words.change_in_time((change, lower, upper), fit.state_labels[state], unit)
    sentences = [f"{_HELD_IS_OFF} For simulated animals that are free to move, it is {cost}."]
    held = fit.impact.iloc[state]
    if upper < held["lower"] or lower > held["upper"]:
        sentences.append("The two disagree, so the cost is less certain than either interval suggests.")
    return sentences
