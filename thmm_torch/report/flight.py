"""Whether animals flee, and what that does to the cost, in words."""

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.forecast.forecaster import Forecaster
from thmm_torch.wording import HOURS_A_DAY, confidence_interval, number

_HELD_IS_OFF = "Such costs hold the animals on their tracks, and take flight to last as long as other travel."


def flight(fit: FittedModel) -> list[str]:
    """Say whether the animals move away, and how far, if the fit can tell."""
    found = Forecaster.of(fit).flight
    if found is None:
        return []
    if not found.is_clear:
        return ["There is no clear sign that they move away from the source."]
    unit, scale = ("km", 1) if found.km >= 0.5 else ("m", 1000)
    km, lower, upper = (number(scale * value, 2) for value in (found.km, *found.interval))
    return [
        f"They flee: an encounter takes an animal about {km} {unit} further away ({confidence_interval(lower, upper)})."
    ]


def moving_cost(fit: FittedModel) -> list[str]:
    """For animals that flee, give the cost when they are set moving. Only they pay for the simulation."""
    forecaster = Forecaster.of(fit)
    if not (forecaster.flight and forecaster.flight.is_clear):
        return []
    if forecaster.why_held:
        return [f"{_HELD_IS_OFF} They may be far off, and simulated animals are too unlike the real ones to tell."]
    state = int(fit.impact["estimate"].argmin())
    hours = HOURS_A_DAY * forecaster.moving_cost()[state]
    amount = f"{number(abs(hours), 2)} hours" if abs(hours) >= 1 else f"{number(60 * abs(hours), 2)} minutes"
    direction = "less" if hours < 0 else "more"
    return [f"{_HELD_IS_OFF} Set moving, they spend {amount} a day {direction} in {fit.state_labels[state]}."]
