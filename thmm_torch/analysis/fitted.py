"""One read-only view of a finished fit, for `Result`, the report and studies."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from torch import Tensor

from thmm_torch.analysis import cost_tables, predictions, radii, resampling, response_tables, smooth_tables, tables
from thmm_torch.analysis.encounters import Encounters, encounters
from thmm_torch.analysis.findings import Findings
from thmm_torch.analysis.settings import Settings, check_state_names
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.exposure import ExposureScale
from thmm_torch.data.rows import Rows
from thmm_torch.data.surroundings import Surroundings
from thmm_torch.data.zone_scale import ZoneDesign, zone_data
from thmm_torch.errors import InputError
from thmm_torch.fitting.curvature import with_measured_curvature
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.geometry.sources import CarriedSources
from thmm_torch.inference import decoding
from thmm_torch.inference.avoidance import why_no_avoidance
from thmm_torch.inference.bootstrap import Bootstrap
from thmm_torch.inference.checks import simulation_check
from thmm_torch.inference.intervals import threshold_drop, upper_limit_divisor
from thmm_torch.inference.parameter_draws import ParameterDraws
from thmm_torch.inference.parameters import AVERAGE, ParameterTables
from thmm_torch.inference.uncertainty import estimated
from thmm_torch.model.components.base import Found
from thmm_torch.model.components.gate import StepGate
from thmm_torch.model.components.zone import TIME_TO_RESPOND, allows_no_delay
from thmm_torch.model.families import Family
from thmm_torch.model.thmm import THMM
from thmm_torch.options import check_choice, check_integer
from thmm_torch.reading.table import Source


class HasView(Protocol):
    """A `Result`, or a view itself."""

    @property
    def view(self) -> "FittedModel": ...


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A finished fit: its data, its settings and what was found, with all that can be worked out from them."""

    setup: Setup
    findings: Findings
    bootstrap_limits: pd.DataFrame | None = None
    bootstrap_draws: pd.DataFrame | None = None
    state_names: tuple[str, ...] = ()  # the user's own
    labels: Mapping[str, str] = field(default_factory=dict)  # what a report calls columns and groups

    @property
    def view(self) -> "FittedModel":
        return self

    @cached_property
    def kept(self) -> dict[str, Any]:
        """What the packages above this one have worked out from the fit, at some cost."""
        return {}

    @property
    def settings(self) -> Settings:
        return self.setup.settings

    @property
    def problem(self) -> Problem:
        return self.setup.problem

    @property
    def model(self) -> THMM:
        return self.setup.model

    @property
    def scale(self) -> ExposureScale:
        """The exposure's scale. For a plain HMM, which has none, this raises an InputError."""
        return self.setup.scale

    @property
    def rows(self) -> Rows:
        return self.setup.rows

    @property
    def row_count(self) -> int:
        return self.problem.data.tracks.rows

    @property
    def track_count(self) -> int:
        return len(self.problem.data.tracks)

    @property
    def surroundings(self) -> Surroundings | None:
        return self.problem.surroundings

    @property
    def families(self) -> dict[str, Family]:
        """Each stream's family, with any zero mass."""
        return self.model.encoding.families

    @property
    def transition_covariates(self) -> dict[str, str]:
        """The kind of each column in the transitions' formula."""
        return self.model.transitions.design.covariates

    @property
    def smooth_terms(self) -> list[str]:
        return list(dict.fromkeys(s.label for linear in self.model.linear_predictors for s in linear.design.smooths))

    @property
    def gate(self) -> StepGate:
        """The kind of response, which has the words for itself."""
        assert self.scale and self.model.gate
        return self.model.gate

    @property
    def is_step(self) -> bool:
        return self.model.is_step

    def group_of_row(self) -> np.ndarray:
        """Each row's group [rows] in fitting order, which is negative with no source."""
        return self.problem.data.exposures.group[0].cpu().numpy()

    def response_findings(self) -> list[str]:
        """Let each part of a detected response tell its own parameters."""
        return (
            [text for part in self.model.components for text in part.findings(self.found)] if self.is_detected else []
        )

    @property
    def found(self) -> Found:
        """The parameters of the response, with their limits."""
        rows = self.findings.response.itertuples()
        estimates = {row.parameter: (row.estimate, row.lower, row.upper) for row in rows}
        return Found(estimates, self.findings.is_a_curve, self.rows.timeline.step_seconds)

    @property
    def zones(self) -> tuple[ZoneDesign, ...]:
        return self.model.encoding.zones

    def radius(self, at: object, zone: str | None) -> pd.DataFrame:
        return radii.radius(self.setup, self.findings, at, radii.zone_number(self.setup, zone))

    def threshold_drop(self, group: str) -> float:
        """Say how far a group's profile may fall inside its interval. Each zone has a critical value of its own."""
        is_curve = self.findings.is_a_curve
        if self.zones:
            delay = self.found.estimates[f"{group}.{TIME_TO_RESPOND}"]
            is_curve = not allows_no_delay(delay, self.rows.timeline.step_seconds)
        return threshold_drop(is_curve, self.findings.overdispersion)

    def null_of(self, group: str) -> str | None:
        """Name the null that a group was tested against, if it was."""
        nulls = self.findings.tests["null"].tolist()
        return nulls[self.scale.groups.index(group) if self.zones else 0] if nulls else None

    def model_methods(self) -> list[str]:
        return [sentence for part in self.model.components for sentence in part.methods()]

    def emission_parameters_by_row(self, stream: str) -> dict[str, Tensor]:
        """A stream's parameters on each row, each [R, rows, N] and on the CPU."""
        by_row = self.model.emission_parameters_by_row(self.final.theta, self.final.effects, stream, self.problem.data)
        return {name: values[0].cpu().expand(2, self.row_count, -1) for name, values in by_row.items()}

    def observed_range(self) -> tuple[float, float]:
        return response_tables.observed_range(self.setup)

    def dose_response(self, at: object) -> pd.DataFrame:
        return response_tables.dose_response(self.setup, self.findings, at)

    @property
    def thresholds(self) -> pd.DataFrame:
        return self.findings.thresholds

    @property
    def is_detected(self) -> bool:
        return any(self.findings.final.on)

    @cached_property
    def final(self) -> Fits:
        return self.findings.final.as_fits(self.problem)

    @cached_property
    def plain_fit(self) -> Fits:
        return with_measured_curvature(self.problem.plain, self.findings.plain.as_fits(self.problem.plain))

    @cached_property
    def parameters(self) -> ParameterTables:
        return ParameterTables(self.problem, self.final, self.findings.covariance, self.rows.table)

    @cached_property
    def average_transitions(self) -> pd.DataFrame:
        return self.parameters.transitions(AVERAGE)

    @cached_property
    def average_stationary(self) -> pd.DataFrame:
        return self.parameters.stationary(AVERAGE)

    @cached_property
    def emissions(self) -> pd.DataFrame:
        return self.parameters.emissions()

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        return self.parameters.coefficients()

    @cached_property
    def decoded(self) -> decoding.Decoded:
        """The decoded states of the fitted rows, in fitting order."""
        return decoding.decode(self.problem, self.final)

    @cached_property
    def animals(self) -> pd.DataFrame:
        table = response_tables.animals(self.setup, self.final, self.findings)
        if self.model.mixture:
            chances = decoding.class_probabilities(self.problem, self.final).cpu().numpy()
            columns = {f"p_mixture_{k + 1}": chance for k, chance in enumerate(chances)}
            table = table.assign(mixture=chances.argmax(0) + 1, **columns)
        return smooth_tables.with_animals_effects(table, self.findings.animal_effects)

    def smooth_curves(self) -> pd.DataFrame:
        if not self.smooth_terms:
            raise InputError("This fit has no smooth. Put one in a formula, as in transitions='~ s(depth)'.")
        return smooth_tables.curves(self.setup, self.final, self.findings.covariance)

    @property
    def parameter_count(self) -> float:
        """The number of parameters. A smooth or a random effect counts as its effective degrees of freedom."""
        is_estimated = estimated(self.problem, self.final)
        smooths = self.findings.smooths
        if smooths.empty:
            return int(is_estimated.sum())
        is_ordinary = self.model.roughness.lambda_index.cpu().numpy() == np.arange(len(is_estimated))
        return float((is_estimated & is_ordinary).sum() + smooths["edf"].sum())

    @property
    def aic(self) -> float:
        return 2 * self.parameter_count - 2 * self.findings.final.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.row_count) * self.parameter_count - 2 * self.findings.final.log_likelihood

    def observations(self, stream: str) -> np.ndarray:
        """A stream's observations [rows], in fitting order."""
        return self.problem.data.observations[stream][0].cpu().numpy()

    def data(self) -> pd.DataFrame:
        frame = self.rows.table.frame.set_axis(self.rows.index).copy()
        if self.surroundings:
            frame.attrs["sources"] = CarriedSources(self.surroundings.scene.sources)
        return frame

    def on(self, data: Source | None) -> tuple[Rows, Problem]:
        """Encode new data for this model, or with None give the fitted data."""
        if data is None:
            return self.rows, self.problem
        rows = predictions.read_new_rows(self.setup, data)
        predictions.check_same_step(self.rows, rows)
        for note in predictions.notes_on_new_rows(self.model, rows):
            warnings.warn(note, stacklevel=4)
        encoded = self.setup.encode(rows)
        for note in filter(None, zone_data(encoded).unknown if self.zones else ()):
            warnings.warn(note, stacklevel=4)
        return rows, Problem.of(self.model, encoded, self.problem.compute, self.problem.kernel)

    def decode(self, data: Source | None = None) -> pd.DataFrame:
        rows, problem = self.on(data)
        decoded = self.decoded if data is None else decoding.decode(problem, self.final)
        return predictions.decoded_table(self.model, rows, decoded, self.state_names)

    def time_budget(self) -> pd.DataFrame:
        return predictions.time_budget(self.decoded, self.settings.model.states)

    @cached_property
    def impact(self) -> pd.DataFrame:
        return self._impact_in(self.problem)

    @cached_property
    def impact_by_zone(self) -> pd.DataFrame:
        return cost_tables.impact_by_zone(self.problem, self.final, lambda: self.parameter_draws)

    def impact_of(self, data: Source | None, by: str | None = None) -> pd.DataFrame:
        assert self.scale
        if by is not None:
            check_choice("by", by, ["zone"])
            radii.zone_number(self.setup, self.scale.groups[0])
        if data is None:
            return (self.impact_by_zone if by else self.impact).copy()
        rows, problem = self.on(data)
        for warning in cost_tables.extrapolations(self.setup, self.final, rows, problem) if self.is_detected else ():
            warnings.warn(warning, stacklevel=3)
        if by:
            return cost_tables.impact_by_zone(problem, self.final, lambda: self.parameter_draws)
        return self._impact_in(problem)

    def _impact_in(self, problem: Problem) -> pd.DataFrame:
        if not (self.scale.threshold.affects_transitions and self.is_detected):
            return cost_tables.no_impact(problem, self.final)
        return cost_tables.impact(problem, self.final, self.parameter_draws, self.threshold_intervals)

    @property
    def threshold_intervals(self) -> np.ndarray:
        """The thresholds' limits [G, 2]: from the profile, else from any bootstrap, else NaN."""
        ends = self.thresholds[["lower", "upper"]]
        resampled = self.bootstrap_limits
        return (ends if resampled is None else ends.fillna(resampled[["lower", "upper"]])).to_numpy(float)

    @property
    def upper_limit_divisor(self) -> float:
        return upper_limit_divisor(self.problem)

    @cached_property
    def parameter_draws(self) -> ParameterDraws:
        return cost_tables.parameter_draws(self.setup, self.findings, self.final, self.threshold_intervals)

    def avoidance(self) -> pd.DataFrame:
        if self.scale and self.findings.avoidance.empty:
            reason = why_no_avoidance(self.surroundings) or "The animals hardly ever come within range of them."
            raise InputError(f"Avoidance is measured against re-timed sources, which this fit cannot have. {reason}")
        return self.findings.avoidance.copy()

    @cached_property
    def encounters(self) -> Encounters:
        assert self.scale
        return encounters(self.setup, self.findings)

    def residuals(self, data: Source | None = None, spread_zeros: bool = False, seed: int = 1) -> pd.DataFrame:
        rows, problem = self.on(data)
        seed = check_integer("seed", seed, 0)
        return rows.in_input_order(decoding.pseudo_residuals(problem, self.final, seed, spread_zeros))

    def simulate(self, seed: int) -> pd.DataFrame:
        new = predictions.simulated_columns(self.setup, self.final, check_integer("seed", seed, 0))
        return self.data().assign(**{name: new[name].to_numpy() for name in new.columns})

    def check(self, draws: int, seed: int = 1) -> pd.DataFrame:
        draws = check_integer("draws", draws, 2)
        seed = check_integer("seed", seed, 0)
        return simulation_check(self.problem, self.final, draws, seed)

    def profile(self, points: int | None = None, cutoffs: Sequence[float] | None = None) -> pd.DataFrame:
        if cutoffs is not None:
            return resampling.cutoff_table(self.setup, self.plain_fit, cutoffs)
        if self.scale and points is None and len(self.findings.profile):
            return self.findings.profile.copy()
        points = None if points is None else check_integer("points", points, 2)
        step = self.findings.step.as_fits(self.problem)
        best = self.findings.best.as_fits(self.problem)
        intervals = self.setup.pipeline.kind_of_intervals(self.problem, self.final, step, self.plain_fit)
        return tables.profiles(self.setup, tables.profile_curves(intervals, best, points), self.final, best)

    def bootstrap_job(self, unit: str | None, starts: int | None, seed: int | None) -> Bootstrap:
        return resampling.bootstrap_job(self.setup, self.final, self.plain_fit, unit, starts, seed)

    def with_labels(self, labels: Mapping[str, str]) -> "FittedModel":
        """Copy the view with all that it has worked out, none of which depends on labels."""
        labelled = replace(self)
        vars(labelled).update(vars(self), labels=labels)
        return labelled

    def with_state_names(self, names: Sequence[str]) -> "FittedModel":
        return replace(self, state_names=check_state_names(names, self.settings.model.states))

    @property
    def state_labels(self) -> list[str]:
        """What to call each state in text and plots."""
        return list(self.state_names) or [f"state {k + 1}" for k in range(self.settings.model.states)]

    def with_bootstrap(self, draws: pd.DataFrame, how: str) -> "FittedModel":
        limits = resampling.bootstrap_table(draws, self.thresholds, how)
        return replace(self, bootstrap_limits=limits, bootstrap_draws=draws)
