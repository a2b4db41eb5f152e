"""Made-up studies with a known answer: the demo, the paper's simulations and users' own designs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from thmm_torch.data.threshold import Threshold
from thmm_torch.errors import InputError
from thmm_torch.kernels.scans import sample_paths
from thmm_torch.model.families import Family, as_family
from thmm_torch.model.families.zero_mass import WithZeroMass
from thmm_torch.model.simulation import child_seed, own_randomness
from thmm_torch.model.spec import ModelSpec
from thmm_torch.options import check_choice, check_integer, check_number

TRACK, GROUP, STATE, DISTURBED = "ID", "group", "true_state", "true_disturbed"
_COLUMNS = {"wave": "u", "ships": "distance_km"}
_PASSAGE_ROWS, _SHIP_KM_A_ROW, _WIDEST_MISS_KM = 40, 1.2, 12.0


@dataclass(frozen=True)
class Scenario:
    """Data sets of one scenario share their covariates, and differ in their states and observations.

    Args:
        streams: By column, `{"family": name, "parameters": {name: a value for each state}}`.
        baseline: The transition matrix of the baseline regime. Tracks start in any state with equal chance.
        disturbed: That of the disturbed regime.
        thresholds: By group, the true threshold, or None for no disturbance. A single group is called "all".
        rows: Rows in all.
        tracks: How many tracks share them.
        covariate: "wave" is the paper's smooth series `u`, disturbed above its threshold. "ships" is `distance_km`
            to ships that pass by, disturbed below it.
        group_persistence: The chance that a row has the group of the row before.
        baseline_quantile: As in `Threshold`, for fitting.
        design_seed: Seeds the covariates.
    """

    streams: Mapping[str, Mapping[str, Any]]
    baseline: Sequence[Sequence[float]]
    disturbed: Sequence[Sequence[float]] | None = None
    thresholds: Mapping[str, float | None] = field(default_factory=lambda: {"all": None})
    rows: int = 10_000
    tracks: int = 1
    covariate: str = "wave"
    group_persistence: float = 0.9
    baseline_quantile: float | None = None
    design_seed: int = 0

    def __post_init__(self) -> None:
        check_integer("scenario.rows", self.rows, 2, 100_000_000)
        check_integer("scenario.tracks", self.tracks, 1, self.rows)
        check_integer("scenario.design_seed", self.design_seed, 0)
        check_choice("scenario.covariate", self.covariate, list(_COLUMNS))
        check_number("scenario.group_persistence", self.group_persistence, 0, 1)
        if not isinstance(self.thresholds, Mapping) or not self.thresholds:
            raise InputError("scenario.thresholds must map each group to its threshold or null, such as {all: 5}.")
        for group, value in self.thresholds.items():
            if value is not None:
                check_number(f"scenario.thresholds.{group}", value)
                if self.disturbed is None:
                    raise InputError("A scenario with a threshold needs the transition matrix scenario.disturbed.")
        _ = self._matrices, self._emissions, self.spec

    @cached_property
    def truth(self) -> dict[str, float | None]:
        """The thresholds by the names that a fit gives the groups."""
        names = [str(group) for group in self.thresholds] if len(self.thresholds) > 1 else ["all"]
        return dict(zip(names, self.thresholds.values(), strict=True))

    @cached_property
    def spec(self) -> ModelSpec:
        """The model that fits this scenario."""
        threshold = Threshold(
            _COLUMNS[self.covariate],
            "below" if self.covariate == "ships" else "above",
            by=GROUP if len(self.truth) > 1 else None,
            baseline_quantile=self.baseline_quantile,
        )
        families = {name: getattr(family, "positive", family) for name, (family, _) in self._emissions.items()}
        return ModelSpec(families, len(self.baseline), threshold=threshold)

    @cached_property
    def design(self) -> pd.DataFrame:
        """The columns that all data sets share."""
        rng, row = np.random.default_rng(self.design_seed), np.arange(self.rows)
        frame = pd.DataFrame({TRACK: 1 + row * self.tracks // self.rows})
        if self.covariate == "wave":
            values = 20 + 10 * (np.sin((row + 1) / 150) + np.cos((row + 1) / 650))
        else:
            passage, phase = np.divmod(row, _PASSAGE_ROWS)
            miss, closest = (rng.uniform(0.02, 1, passage[-1] + 1)[passage] for _ in range(2))
            values = np.hypot(miss * _WIDEST_MISS_KM, (phase - closest * _PASSAGE_ROWS) * _SHIP_KM_A_ROW)
        frame[_COLUMNS[self.covariate]] = values
        count = len(self.truth)
        changes = (rng.random(self.rows) > self.group_persistence) * rng.integers(1, max(count, 2), self.rows)
        group = changes.cumsum() % count
        if count > 1:
            frame[GROUP] = np.array(list(self.truth), dtype=object)[group]
        limit = np.array(list(self.truth.values()), dtype=float)[group]
        return frame.assign(**{DISTURBED: values < limit if self.covariate == "ships" else values > limit})

    def simulate(self, seed: int) -> pd.DataFrame:
        """One data set, with its true states from 1."""
        design, states = self.design, len(self.baseline)
        moves = self._matrices[torch.tensor(design[DISTURBED].to_numpy()).long()]
        moves[torch.tensor(design[TRACK].diff().ne(0).to_numpy())] = 1 / states
        with own_randomness(torch.device("cpu")) as generator:
            generator.manual_seed(child_seed(check_integer("seed", seed, 0), "scenario"))
            path = sample_paths(moves, torch.rand(1, self.rows, dtype=torch.float64))[0]
            columns = {
                name: family.write(family.sample(**{key: value[path] for key, value in parameters.items()}).numpy())
                for name, (family, parameters) in self._emissions.items()
            }
        return design.assign(**columns, **{STATE: path.numpy() + 1})

    @cached_property
    def _matrices(self) -> torch.Tensor:
        """[2, N, N]"""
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
    def _emissions(self) -> dict[str, tuple[Family, dict[str, torch.Tensor]]]:
        emissions = {}
        for name, given in self.streams.items():
            if not isinstance(given, Mapping) or not isinstance(values := given.get("parameters"), Mapping):
                raise InputError(f"scenario.streams.{name} needs a family and its parameters, with a value a state.")
            family = as_family(name, {key: value for key, value in given.items() if key != "parameters"})
            family = WithZeroMass(positive=family) if "zero_mass" in values and family.support.zero_mass else family
            parameters = {}
            for key in values:
                check_choice(f"A parameter of scenario.streams.{name}", key, list(family.parameters()))
            for key, link in family.parameters().items():
                label, numbers = f"scenario.streams.{name}.parameters.{key}", values.get(key)
                if not isinstance(numbers, Sequence) or len(numbers) != len(self.baseline):
                    raise InputError(f"{label} needs {len(self.baseline)} values, one for each state.")
                parameters[key] = torch.tensor([check_number(label, n) for n in numbers], dtype=torch.float64)
                if not link.to_working(parameters[key]).isfinite().all():
                    raise InputError(f"{label} is {list(numbers)}, which is outside that parameter's range.")
            emissions[name] = family, parameters
        return emissions
