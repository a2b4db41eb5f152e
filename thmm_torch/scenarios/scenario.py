"""Made-up studies with a known answer: the demo, the paper's simulations and users' own designs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from thmm_torch.data.threshold import TRANSITIONS, Threshold
from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import CLOSEST, DISTANCE
from thmm_torch.kernels.scans import sample_paths
from thmm_torch.model.simulation import borrowed_generator, child_seed
from thmm_torch.model.spec import ModelSpec
from thmm_torch.options import build, check_choice, check_integer, check_number, settle_integer
from thmm_torch.scenarios import animals, designs
from thmm_torch.scenarios.designs import DISTURBED, FIRST_HOUR, STATE, TRACK
from thmm_torch.scenarios.fieldwork import ANGLE, STEP, Fieldwork
from thmm_torch.scenarios.port import Port
from thmm_torch.scenarios.streams import Stream

GROUP = "group"
_COLUMNS = {"wave": "u", "ships": DISTANCE, "wander": DISTANCE, DISTANCE: DISTANCE, CLOSEST: CLOSEST}
_USUAL_ROWS = 10_000


class _CountedFixes(int):
    """A number of rows that was not asked for, so a copy of the scenario with other tracks or days counts anew."""


@dataclass(frozen=True)
class Scenario:
    """A made-up study with a known answer.

    Its data sets differ in their states and observations, and with `fieldwork` in their exposure too.

    Args:
        streams: By column, `{"family": name, "parameters": {name: a value for each state}}`, and perhaps
            `"disturbed"` with the parameters that differ in that regime.
        baseline: The transition matrix of the baseline regime. Tracks start in any state with equal chance.
        disturbed: That of the disturbed regime, if it differs.
        thresholds: By group, the true threshold, or None for no disturbance. A single group is called "all".
        rows: Rows in all. With `fieldwork` they follow from its days.
        tracks: How many tracks share them.
        covariate: "wave" is the paper's smooth series `u`, disturbed above its threshold. "ships" is `distance_km`
            to ships that pass by, disturbed below it. "wander" is a distance that drifts, with hourly times.
            With `fieldwork` it is the column to fit: "distance_km" or "closest_km".
        group_persistence: The chance that a row has the group of the row before.
        baseline_quantile: As in `Threshold`, for fitting.
        design_seed: Seeds the covariates.
        misfit: How the animals break the model: "personality", "bouts", "drift", "daily", "weather" or "memory".
        exposure_memory: For "wander", the correlation of log distance from one row to the next.
        slope: For a gradual response, its logit's change for a unit of log distance, or of `u`.
        animal_sd: For thresholds by animal, their standard deviation on that same scale.
        duration: For a lingering response, how many rows it outlasts the exposure.
        fieldwork: The options of a `Fieldwork`. The animals then move by their streams `step`, in km, and `angle`, and
            respond to their true distance from its sources.
    """

    streams: Mapping[str, Mapping[str, Any]]
    baseline: Sequence[Sequence[float]]
    disturbed: Sequence[Sequence[float]] | None = None
    thresholds: Mapping[str, float | None] = field(default_factory=lambda: {"all": None})
    rows: int = _USUAL_ROWS
    tracks: int = 1
    covariate: str = "wave"
    group_persistence: float = 0.9
    baseline_quantile: float | None = None
    design_seed: int = 0
    misfit: str | None = None
    exposure_memory: float = 0.97
    slope: float | None = None
    animal_sd: float | None = None
    duration: int = 0
    fieldwork: Any = None

    def __post_init__(self) -> None:
        if self.fieldwork is None:
            settle_integer(self, "scenario.rows", 2, 100_000_000)
            settle_integer(self, "scenario.tracks", 1, self.rows)
        else:
            self._settle_fieldwork()
        settle_integer(self, "scenario.design_seed", 0)
        check_choice("scenario.covariate", self.covariate, list(_COLUMNS))
        check_number("scenario.group_persistence", self.group_persistence, 0, 1)
        check_number("scenario.exposure_memory", self.exposure_memory, 0, 1)
        settle_integer(self, "scenario.duration", 0)
        if self.misfit is not None:
            check_choice("scenario.misfit", self.misfit, animals.MISFITS)
        for name, size in self.response.items():
            check_number(f"scenario.{name}", size, 0)
        if not isinstance(self.thresholds, Mapping) or not self.thresholds:
            raise InputError("scenario.thresholds must map each group to its threshold or null, such as {all: 5}.")
        for group, value in self.thresholds.items():
            if value is not None:
                check_number(f"scenario.thresholds.{group}", value)
                if self.disturbed is None and not self._changed_parameters:
                    raise InputError(
                        "A scenario with a threshold needs the transition matrix scenario.disturbed, or a stream with "
                        "disturbed parameters."
                    )
        _ = self._matrices, self._streams, self.spec  # building these checks them
        self._check_fieldwork()

    def _settle_fieldwork(self) -> None:
        object.__setattr__(self, "fieldwork", build(Fieldwork, "scenario.fieldwork", self.fieldwork))
        settle_integer(self, "scenario.tracks", 1)
        self.fieldwork.check_size(self.tracks)
        fixes = self.tracks * self.fieldwork.fixes
        if not isinstance(self.rows, _CountedFixes) and self.rows not in (_USUAL_ROWS, fixes):
            raise InputError("With scenario.fieldwork, the rows follow from its days. Set those, not scenario.rows.")
        object.__setattr__(self, "rows", _CountedFixes(fixes))

    def _check_fieldwork(self) -> None:
        if (self.fieldwork is not None) != (self.covariate in (DISTANCE, CLOSEST)):
            raise InputError(
                f"scenario.fieldwork goes with a scenario.covariate of {DISTANCE} or {CLOSEST}. Give both, or neither."
            )
        if self.fieldwork is None:
            return
        if not {STEP, ANGLE} <= self.streams.keys():
            raise InputError(f"With scenario.fieldwork the animals move, so they need the streams {STEP} and {ANGLE}.")
        if len(self.truth) > 1:
            raise InputError("scenario.fieldwork has one kind of source. Give one threshold, such as {all: 3}.")
        if self.truth["all"] is not None:
            check_number("With scenario.fieldwork, the threshold", self.truth["all"], 0)
        if refused := [*self.response, *(["misfit"] if self.misfit else [])]:
            raise InputError(f"scenario.{refused[0]} cannot be simulated with scenario.fieldwork. Leave one out.")

    def resized(self, rows: int | None = None, tags: int | None = None) -> "Scenario":
        """Change the rows in all, or the number of tracks. These keep their length, unless `rows` is given too."""
        tracks = self.tracks if tags is None else check_integer("tags", tags, 1)
        rows = self.rows * tracks // self.tracks if rows is None else check_integer("rows", rows, 2)
        if self.fieldwork is None:
            return replace(self, rows=rows, tracks=tracks)
        if rows // tracks == self.fieldwork.fixes:
            return replace(self, tracks=tracks)
        fieldwork = replace(self.fieldwork, days=self.fieldwork.days_for(rows // tracks))
        return replace(self, tracks=tracks, fieldwork=fieldwork)

    @property
    def observed_as_drawn(self) -> list[str]:
        """Name the streams whose parameters hold for the rows. Turns do not where animals turn back into a range."""
        if self.fieldwork is None:
            return list(self.streams)
        return [name for name in self.streams if name != ANGLE and self.fieldwork.steps_a_fix == 1]

    @cached_property
    def truth(self) -> dict[str, float | None]:
        """The thresholds by the names that a fit gives the groups."""
        names = [str(group) for group in self.thresholds] if len(self.thresholds) > 1 else ["all"]
        return dict(zip(names, self.thresholds.values(), strict=True))

    @property
    def response(self) -> dict[str, float]:
        """The truth beside the thresholds, by the names in `result.response`."""
        given = {"slope": self.slope, "animal_sd": self.animal_sd, "duration": self.duration or None}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def _changed_parameters(self) -> list[str]:
        return [f"{name}.{key}" for name, stream in self._streams.items() for key in stream.changed]

    @cached_property
    def spec(self) -> ModelSpec:
        """The model that fits this scenario."""
        affects_transitions = self.disturbed is not None or not self._changed_parameters
        threshold = Threshold(
            _COLUMNS[self.covariate],
            "above" if self.covariate == "wave" else "below",
            by=GROUP if len(self.truth) > 1 else None,
            baseline_quantile=self.baseline_quantile,
            shape="step" if self.slope is None else "gradual",
            by_animal=self.animal_sd is not None,
            lingers=self.duration > 0,
            affects=[TRANSITIONS, *self._changed_parameters] if affects_transitions else self._changed_parameters,
        )
        families = {name: getattr(family, "positive", family) for name, (family, _) in self._streams.items()}
        return ModelSpec(families, len(self.baseline), threshold=threshold)

    @cached_property
    def design(self) -> pd.DataFrame:
        """The columns that all data sets share."""
        if self.fieldwork is not None:
            raise InputError("With scenario.fieldwork every data set has its own exposure. Use simulate(seed).")
        rng = np.random.default_rng(self.design_seed)
        track, hour = self._track_and_hour
        frame = pd.DataFrame({TRACK: 1 + track})
        if self.covariate == "wander" or self.misfit is not None:
            frame["animal"] = frame[TRACK]
            frame["time"] = FIRST_HOUR + hour * np.timedelta64(1, "h")
        if self.covariate == "wander":
            values = designs.wandering(track, hour, self.exposure_memory, self.misfit, rng)
        else:
            values = designs.wave(self.rows) if self.covariate == "wave" else designs.ships(self.rows, rng)
        frame[_COLUMNS[self.covariate]] = values
        count = len(self.truth)
        changes = (rng.random(self.rows) > self.group_persistence) * rng.integers(1, max(count, 2), self.rows)
        if count > 1:
            frame[GROUP] = np.array(list(self.truth), dtype=object)[changes.cumsum() % count]
        return frame.assign(**{DISTURBED: self._excess(frame) > 0})

    @cached_property
    def _track_and_hour(self) -> tuple[np.ndarray, np.ndarray]:
        track = np.arange(self.rows) * self.tracks // self.rows
        return track, np.arange(self.rows) - np.searchsorted(track, track)

    def _excess(self, design: pd.DataFrame) -> np.ndarray:
        """By how much each row's dose, minus log distance or `u`, exceeds the threshold; NaN where there is none."""
        values = design[_COLUMNS[self.covariate]].to_numpy()
        groups = design[GROUP] if GROUP in design else ["all"] * self.rows
        limits = pd.Series(self.truth, dtype=float)[groups].to_numpy()
        dose = values
        if self.covariate != "wave":
            with np.errstate(divide="ignore", invalid="ignore"):
                dose = -np.log(values)
                limits = -np.log(limits)
        row = np.arange(self.rows)
        source = np.arange(self.rows)
        for lag in range(1, self.duration + 1):  # the strongest exposure of the last rows, in its own group
            earlier = row - np.minimum(lag, self._track_and_hour[1])
            source = np.where(dose[earlier] > dose[source], earlier, source)
        return (dose - limits)[source]

    def _draw_regimes(self, rng: np.random.Generator) -> np.ndarray:
        if self.slope is not None:
            return rng.random(self.rows) < expit(self.slope * self._excess(self.design))
        if self.animal_sd is not None:
            return self._excess(self.design) > rng.normal(0, self.animal_sd, self.tracks)[self._track_and_hour[0]]
        return self.design[DISTURBED].to_numpy()

    def simulate(self, seed: int) -> pd.DataFrame:
        """Draw one data set, with its true states from 1."""
        seed = check_integer("seed", seed, 0)
        with borrowed_generator(torch.device("cpu")) as generator:
            generator.manual_seed(child_seed(seed, "scenario"))
            if self.fieldwork is None:
                return self._on_the_design(np.random.default_rng(child_seed(seed, "animals")))
            return self._in_the_field(np.random.default_rng(child_seed(seed, "fieldwork", self.design_seed)))

    def _on_the_design(self, rng: np.random.Generator) -> pd.DataFrame:
        track, hour = self._track_and_hour
        states = len(self.baseline)
        disturbed = self._draw_regimes(rng)
        regime = disturbed.astype(np.int64)
        gamma = self._matrices[torch.from_numpy(regime)]
        if self.misfit is None:
            gamma[torch.from_numpy(hour == 0)] = 1 / states
            path = sample_paths(gamma, torch.rand(1, self.rows, dtype=torch.float64))[0].numpy()
        else:
            odds = gamma.numpy() * np.exp(animals.logit_changes(self.misfit, track, hour, states, rng))
            path = animals.draw_states(odds, hour, self.misfit == "bouts", rng)
        drawn = {name: stream.sample(regime, path) for name, stream in self._streams.items()}
        if self.misfit == "memory":
            first = next(iter(drawn))
            drawn[first] = animals.with_memory(drawn[first], 2 * path + regime, rng)
        columns = {name: self._streams[name].family.write(values) for name, values in drawn.items()}
        return self.design.assign(**{DISTURBED: disturbed}, **columns, **{STATE: path + 1})

    def _in_the_field(self, rng: np.random.Generator) -> pd.DataFrame:
        def moves(regime: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._streams[STEP].sample(regime, state), self._streams[ANGLE].sample(regime, state)

        table, truth = self.fieldwork.follow(self.tracks, self._matrices.numpy(), moves, self.truth["all"] or 0, rng)
        regime = truth.regime.ravel()
        state = truth.state.ravel()
        for name, stream in self._streams.items():
            if name not in (STEP, ANGLE):
                table[name] = stream.family.write(stream.sample(regime, state))
        return table.assign(**{DISTURBED: regime > 0, STATE: state + 1})

    @cached_property
    def _matrices(self) -> torch.Tensor:
        """The transition matrices of the two regimes, as [2, N, N]."""
        problem = InputError(
            "scenario.baseline and scenario.disturbed must be square matrices of one size, whose rows are "
            "probabilities that sum to 1."
        )
        try:
            both = np.array([self.baseline, self.baseline if self.disturbed is None else self.disturbed], dtype=float)
        except (ValueError, TypeError):
            raise problem from None
        if both.ndim != 3 or both.shape[1] != both.shape[2] or (both < 0).any() or not np.allclose(both.sum(2), 1):
            raise problem
        return torch.from_numpy(both)

    @cached_property
    def _streams(self) -> dict[str, Stream]:
        return {name: Stream.read(name, given, len(self.baseline)) for name, given in self.streams.items()}


def read_scenario(values: Any) -> Scenario | Port:
    """Build a scenario from its config. One with a fleet is a port."""
    if isinstance(values, Mapping) and "fleet" in values:
        return build(Port, "scenario", values)
    return build(Scenario, "scenario", values)
