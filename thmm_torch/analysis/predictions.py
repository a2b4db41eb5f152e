"""What a fitted model says of each row, of its own data or of new data: states, time budgets and new observations."""

from dataclasses import replace

import numpy as np
import pandas as pd

from thmm_torch.analysis.setup import Setup
from thmm_torch.data.rows import Rows
from thmm_torch.errors import InputError
from thmm_torch.fitting.fits import Fits
from thmm_torch.inference.decoding import Decoded
from thmm_torch.inference.parameters import REGIMES
from thmm_torch.model.simulation import child_seed, simulate
from thmm_torch.model.thmm import THMM
from thmm_torch.reading.table import Source
from thmm_torch.wording import duration

_MOST_LISTED = 10
_SAME_STEP = 0.05  # new data's time step may differ from the fitted one by this share


def read_new_rows(setup: Setup, data: Source) -> Rows:
    """Read new data, which need name their animals only if the model tells animals apart."""
    model = setup.model
    settings = setup.settings
    if model.latent or model.lingering or model.animals_with_effects or model.encoding.zones:
        return settings.read_rows(data)
    named_animal = None if settings.animal == "auto" else settings.animal
    return replace(settings, track=settings.track or named_animal, animal=None).read_rows(data)


def check_same_step(fitted: Rows, new: Rows) -> None:
    steps = fitted.timeline.step_seconds, new.timeline.step_seconds
    if steps[0] and steps[1] and abs(steps[1] / steps[0] - 1) > _SAME_STEP:
        raise InputError(
            f"{new.table.name} has a row every {duration(steps[1])}, but the fit's transitions are for steps of "
            f"{duration(steps[0])}. Prepare it with that interval."
        )


def notes_on_new_rows(model: THMM, rows: Rows) -> list[str]:
    notes = list(rows.order.notes)
    known = model.animals_with_effects
    new = np.array(rows.timeline.names)[model.encoding.fitted_animals(rows.timeline) == len(known)]
    if known and new.size:
        listed = ", ".join(new[:_MOST_LISTED]) + (" and others" if len(new) > _MOST_LISTED else "")
        notes.append(f"These animals were not in the fitted data, and get the population's values: {listed}.")
    return notes


def decoded_table(model: THMM, rows: Rows, decoded: Decoded, state_names: tuple[str, ...]) -> pd.DataFrame:
    columns = {"state": decoded.path + 1}
    columns |= {f"p_{state + 1}": column for state, column in enumerate(decoded.probabilities.T)}
    columns["disturbed"] = decoded.disturbed
    if model.gate and model.gate.gives_chances:
        columns["p_disturbed"] = decoded.nu
    if state_names:
        columns["state_name"] = np.array(state_names)[decoded.path]
    return rows.in_input_order(columns)


def time_budget(decoded: Decoded, states: int) -> pd.DataFrame:
    path = decoded.path
    disturbed = decoded.disturbed
    paths = {"all": path}
    if disturbed.any():
        paths |= zip(REGIMES, (path[~disturbed], path[disturbed]), strict=True)
    rows = [
        (regime, state + 1, count, count / len(part))
        for regime, part in paths.items()
        if len(part)
        for state, count in enumerate(np.bincount(part, minlength=states))
    ]
    return pd.DataFrame(rows, columns=["regime", "state", "rows", "share"])


def simulated_columns(setup: Setup, final: Fits, seed: int) -> pd.DataFrame:
    """Draw new observations and their `true_state`, in the order of the input."""
    model = setup.model
    seeds = [child_seed(seed, "simulate")]
    states, drawn = simulate(model, final.theta, final.controls, setup.problem.bound, seeds)
    families = model.encoding.families
    columns = {}
    for name, samples in drawn.items():
        values = samples[0].cpu().numpy()
        columns[setup.rows.table.column(name)] = families[name].write(values) if name in families else values + 1
    return setup.rows.in_input_order(columns | {"true_state": states[0].cpu().numpy() + 1})
