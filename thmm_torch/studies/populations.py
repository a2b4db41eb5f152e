"""What a study draws its data sets from: a scenario, or a saved fit with other tags and thresholds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thmm_torch.analysis import storage
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.exposure import ExposureScale
from thmm_torch.data.surroundings import Surroundings
from thmm_torch.data.threshold import RESPONSE_OPTIONS
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.problem import Problem
from thmm_torch.geometry.arrays import ranges
from thmm_torch.geometry.scene import Scene
from thmm_torch.inference import replicates
from thmm_torch.model.simulation import child_seed
from thmm_torch.model.spec import ModelSpec
from thmm_torch.model.thmm import THMM
from thmm_torch.options import check_choice, check_integer, check_keys, check_number
from thmm_torch.scenarios.designs import TRACK
from thmm_torch.scenarios.port import Port
from thmm_torch.scenarios.scenario import Scenario
from thmm_torch.studies.shards import fit_identity


@dataclass(frozen=True, eq=False)
class Population:
    """One design, whose data sets differ in their states and observations."""

    setup: Setup
    draw: Callable[[Sequence[int]], Problem]  # the problem with a sample for each seed
    thresholds: dict[str, float | None]  # the truth, by group, in the user's units
    emissions: dict[str, float]  # the truth, named as by `emission_estimates`
    settings: dict[str, Any]  # tells this population from any other
    response: dict[str, float] = field(default_factory=dict)  # the truth, named as in `result.response`
    shares_exposure: bool = True  # if not, `draw` takes one seed at a time, and `setup` is only an example

    def truth(self) -> dict[str, Any]:
        """Describe the design and its true values, in JSON's types."""
        scale = self.setup.scale
        data = self.setup.problem.data
        exposed = self.exposure_truth(self.setup.problem)
        groups = [
            {"group": group, "truth": self.thresholds[group]}
            | {name: values[g] if self.shares_exposure else None for name, values in exposed.items()}
            for g, group in enumerate(scale.groups)
        ]
        size = {"rows": data.tracks.rows, "tracks": len(data.tracks), "column": scale.threshold.column}
        families = self.setup.model.encoding.families
        circular = tuple(
            f"{name}.mean." for name, family in families.items() if getattr(family, "estimate_mean", False)
        )
        angles = [name for name in self.emissions if name.startswith(circular)]
        return size | {"groups": groups, "emissions": self.emissions, "angles": angles, "response": self.response}

    def exposure_truth(self, problem: Problem) -> dict[str, list[float]]:
        """Find by group the true beta0, which is 0 with no threshold, and the rows that lie beyond the threshold."""
        scale = problem.model.encoding.scale
        exposures = problem.data.exposures
        assert scale is not None
        found: dict[str, list[float]] = {"true_beta0": [], "rows_disturbed": []}
        for g, group in enumerate(scale.groups):
            value = self.thresholds[group]
            level = np.inf if value is None else _exposure(scale, value, g)
            if level <= 0:
                raise InputError(
                    f"A true threshold of {value:g} disturbs every row. Move it into the range of "
                    f"{scale.threshold.column}."
                )
            found["true_beta0"].append(1 / level)
            found["rows_disturbed"].append(int(((exposures.group == g) & (exposures.value > level)).sum()))
        return found


def emission_estimates(model: THMM, theta: Tensor) -> dict[str, Tensor]:
    """Name the emission parameters, each [fits], as stream.parameter.state, with the states in a result's order."""
    theta = theta if model.spec.labels_are_pinned else model.in_state_order(theta)
    return _by_state(model, {stream: model.emission_parameters(theta, stream) for stream in model.encoding.families})


def _by_state(model: THMM, streams: Mapping[str, Mapping[str, Tensor]]) -> dict[str, Tensor]:
    return {
        f"{stream}.{parameter}.{state}": column
        for stream, parameters in streams.items()
        for parameter, (values, _) in model.encoding.families[stream].reported(**parameters).items()
        for state, column in enumerate(values.unbind(-1), 1)
    }


def of_scenario(
    scenario: Scenario,
    compute: Compute,
    rows: int | None = None,
    tags: int | None = None,
    threshold: Any = None,
    response: Any = None,
) -> Population:
    """Make the population whose data sets are `scenario.simulate(seed)`.

    `tags` changes the number of tracks, and keeps their length. `response` changes the kind of response that is fitted,
    which by default is the true one.
    """
    scenario = replace(scenario.resized(rows, tags), thresholds=_changed(scenario.truth, threshold))
    settings = Settings(_fitted_as(scenario.spec, response), track=TRACK)
    example = scenario.simulate(0)
    for stream, given in scenario.streams.items():
        if "zero_mass" in given["parameters"]:  # the model must allow for zeros even if this draw has none
            example.loc[0, stream] = 0
        if "one_mass" in given["parameters"]:
            example.loc[1, stream] = 1
    setup = Setup.read(example, settings, compute)
    setup.rows.table.name = "The scenario"

    def draw(seeds: Sequence[int]) -> Problem:
        if scenario.fieldwork is not None:
            (seed,) = seeds
            return Setup.read(scenario.simulate(seed), settings, compute).problem
        parts = [setup.encode(settings.read_rows(scenario.simulate(seed))).observations for seed in seeds]
        observations = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return setup.problem.with_observations(observations)

    given = {
        stream: {name: torch.tensor(values, dtype=torch.float64) for name, values in entry["parameters"].items()}
        for stream, entry in scenario.streams.items()
    }
    first, family = next(iter(setup.model.encoding.families.items()))
    order = family.rank(**given[first]).argsort(stable=True)
    ordered = {stream: {name: x[order] for name, x in given[stream].items()} for stream in scenario.observed_as_drawn}
    emissions = {name: float(value) for name, value in _by_state(setup.model, ordered).items()}
    description: dict[str, Any] = {"scenario": asdict(scenario)}
    description |= {"response": dict(response)} if response else {}
    return Population(
        setup, draw, scenario.truth, emissions, description, scenario.response, scenario.fieldwork is None
    )


def of_port(port: Port, compute: Compute, rows: int | None = None, tags: int | None = None) -> Population:
    """Make the population whose data sets are `port.simulate(seed)`.

    All are scaled as one example is, so that they share its typical vessel.
    """
    port = port.resized(rows, tags)
    settings = Settings(port.spec, track=TRACK)
    setup = Setup.read(port.simulate(0), settings, compute)
    setup.rows.table.name = "The scenario"
    encoding = setup.model.encoding

    def draw(seeds: Sequence[int]) -> Problem:
        (seed,) = seeds
        return Setup.read(port.simulate(seed), settings, compute, encoding=encoding).problem

    truth = port.truth_for(encoding.zones[0].formula.typical)
    return Population(setup, draw, truth, {}, {"scenario": asdict(port)}, shares_exposure=False)


def _fitted_as(spec: ModelSpec, response: Any) -> ModelSpec:
    if not isinstance(response or {}, Mapping):
        raise InputError(
            f"response is {response!r}; give options of the threshold, such as response='{{shape:gradual}}'."
        )
    check_keys("response", response or {}, RESPONSE_OPTIONS)
    return replace(spec, threshold=replace(spec.threshold, **response)) if response and spec.threshold else spec


def of_saved_fit(
    folder: Path, compute: Compute, tags: int | None = None, unit: str | None = None, threshold: Any = None
) -> Population:
    """Make a population from a fit's final model, on the covariates and missing values of some or all of its tags."""
    fit = storage.load(folder, compute)
    setup = fit.setup
    findings = fit.findings
    scale = fit.scale
    problem = fit.problem
    # A final model with no threshold has no disturbed regime to move; the best candidate has one.
    uses_candidate = threshold is not None and not any(findings.final.on) and any(findings.best.on)
    estimate = findings.best if uses_candidate else findings.final
    truth = estimate.as_fits(problem)
    fitted = problem.user_thresholds(truth.log_beta[0].cpu().numpy()).tolist()
    as_fitted = {
        group: value if on else None for group, value, on in zip(scale.groups, fitted, estimate.on, strict=True)
    }
    thresholds = _changed(as_fitted, threshold)
    log_beta = truth.log_beta.clone()
    for g, (group, value) in enumerate(thresholds.items()):
        if value is None or value == as_fitted[group]:
            continue
        if not any(estimate.on):
            raise InputError(f"The fit in {folder} found no disturbed regime to simulate. Write a scenario instead.")
        level = _exposure(scale, value, g)
        if level <= max(float(problem.data.floor[g]), 0):
            where = "beyond the fitted data" if level <= 0 else f"beyond the baseline cutoff, {scale.cutoff:g}"
            raise InputError(f"threshold is {value:g}, which is {where}. Choose one inside that range.")
        log_beta[0, g] = -np.log(level)
    on = torch.tensor([[value is not None for value in thresholds.values()]], device=log_beta.device)
    truth = truth.with_log_beta(log_beta).but(on=on)
    description = {
        "fit": fit_identity(setup, estimate.log_likelihood),
        "tags": tags,
        "unit": unit,
        "threshold": thresholds,
    }
    unit_of_track = setup.rows.unit_of_track(unit)
    zones = problem.model.encoding.zones
    if problem.surroundings and problem.surroundings.heading_stream:  # simulated headings follow from no source
        if zones:
            raise InputError("A study cannot re-time a Zone's sources with source_heading as a stream. Fit without it.")
        problem = replace(problem, surroundings=None)
    if tags is not None:
        by_tag = _tracks_of_tags(unit_of_track, check_integer("tags", tags, 1, 100_000))
        surroundings = _of_tags(problem, by_tag) if zones else None
        problem = Problem.of(problem.model, problem.data.of_tags(by_tag), compute, surroundings=surroundings)

    def draw(seeds: Sequence[int]) -> Problem:
        return replicates.simulated(problem, truth, [[child_seed(seed, "simulate") for seed in seeds]])

    emissions = {name: float(value) for name, value in emission_estimates(problem.model, truth.theta).items()}
    is_in_use = truth.layout.is_in_use(on)[0]
    reported = [row for row in problem.model.reported() if is_in_use[truth.layout.indices(row.block)[0]]]
    response = {row.name: float(row.in_user_units(np.array(float(truth.block(row.block))))) for row in reported}
    return Population(replace(setup, problem=problem), draw, thresholds, emissions, description, response)


def _of_tags(problem: Problem, tracks_of_tag: list[np.ndarray]) -> Surroundings:
    """Put the tags among the fit's sources. A repeated one follows the same path at the same times."""
    whole = problem.surroundings
    assert whole is not None
    tracks = np.concatenate(tracks_of_tag)
    track, rows = ranges(problem.data.tracks.starts[tracks], problem.data.tracks.lengths[tracks])
    scene = whole.scene
    scene = Scene(scene.sources, scene.points[rows], None if scene.times is None else scene.times[rows], track)
    return Surroundings(scene, whole.distance, whole.units_a_km, None, np.zeros_like(rows), None, whole.objection)


def _exposure(scale: ExposureScale, threshold: float, group: int) -> float:
    if scale.threshold.is_distance and threshold <= 0:
        raise InputError(f"A true threshold of {threshold:g} is not a distance. Give one above 0, or none.")
    return float(scale.to_exposure(threshold)[group])


def _changed(truth: Mapping[str, float | None], threshold: Any) -> dict[str, float | None]:
    """Change the true thresholds to one value for every group, or by a mapping for some. "none" takes one away."""
    if threshold is None:
        return dict(truth)
    changed = dict(truth)
    by_group = threshold if isinstance(threshold, Mapping) else dict.fromkeys(truth, threshold)
    for group, value in by_group.items():
        check_choice("A group in threshold", str(group), list(truth))
        changed[str(group)] = None if value in (None, "none") else check_number("threshold", value)
    return changed


def _tracks_of_tags(unit_of_track: np.ndarray, tags: int) -> list[np.ndarray]:
    """List the tracks of each of so many tags.

    Tags come in a fixed shuffled order, over again if there are too few, so a larger design holds every smaller one.
    """
    units = np.resize(np.random.default_rng(0).permutation(int(unit_of_track.max()) + 1), tags)
    return [np.flatnonzero(unit_of_track == unit) for unit in units]
