"""A finished fit, and everything that can be asked of it."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from thmm_torch.analysis import resampling, storage, tables
from thmm_torch.analysis.findings import Findings
from thmm_torch.analysis.setup import Rows, Settings, Setup
from thmm_torch.errors import InputError
from thmm_torch.fitting.curvature import with_measured_curvature
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.job import progress_bar
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference import decoding, profile
from thmm_torch.inference.bootstrap import Bootstrap
from thmm_torch.inference.checks import simulation_check
from thmm_torch.inference.parameters import REGIMES, ParameterTables
from thmm_torch.inference.uncertainty import estimated
from thmm_torch.model.simulation import child_seed, simulate
from thmm_torch.model.thmm import THMM
from thmm_torch.options import check_integer, check_path
from thmm_torch.reading.table import Source
from thmm_torch.reading.writing import write_table
from thmm_torch.report import summary

_PAPER_BOOTSTRAP_STARTS = 24


class Result:
    """What `fit` and `load` return. docs/api.md describes every table's columns.

    Attributes:
        log_likelihood: Of the final model, in which undetected thresholds are off. It includes no penalty.
        null_log_likelihood: Of the plain HMM.
        thresholds: A row a group: the estimate in the user's units, its limits, p-value and what it rests on.
        optima: The distinct optima that the search met, and how many starts reached each.
        tests: Each null hypothesis with its own p-value, before any allowance for their number.
        warnings: Reasons for care, in plain words.
        notes: What was assumed or done in reading the data.
        bootstrap_limits: What `bootstrap` last returned, or None.
        bootstrap_draws: Its replicates, or None.
    """

    def __init__(self, setup: Setup, findings: Findings) -> None:
        self._setup, self._findings = setup, findings
        self._final = findings.final.as_fits(setup.problem)
        self._parameters = ParameterTables(setup.model, self._final, findings.covariance, setup.rows.table)
        self.settings: Settings = setup.settings
        self.log_likelihood, self.null_log_likelihood = findings.final.log_likelihood, findings.null.log_likelihood
        self.thresholds, self.optima, self.tests = findings.thresholds, findings.optima, findings.tests
        self.penalty_strength, self.run = findings.penalty_strength, findings.run
        self.warnings, self.notes = findings.warnings, findings.notes
        self.rows, self.tracks = setup.problem.data.tracks.rows, len(setup.problem.data.tracks)
        self.bootstrap_limits: pd.DataFrame | None = None
        self.bootstrap_draws: pd.DataFrame | None = None

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the fitted table."""
        return self._setup.rows.table.frame.set_axis(self._setup.rows.index).copy()

    @property
    def model(self) -> THMM:
        """The final model as a torch module with one fit. A group that is off has a log beta of minus infinity."""
        model = THMM(self._setup.model.encoding).to(self._final.theta.device)
        with torch.no_grad():
            model.theta.copy_(self._final.theta)
            model.theta[:, model.layout.log_beta] = self._final.beta.log()
        return model

    @property
    def parameter_count(self) -> int:
        return int(estimated(self._setup.problem, self._final).sum() + self._final.on.sum())

    @property
    def aic(self) -> float:
        return 2 * self.parameter_count - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.rows) * self.parameter_count - 2 * self.log_likelihood

    @cached_property
    def emissions(self) -> pd.DataFrame:
        """Each stream's parameters in each state with 95% limits, with any covariates at their means."""
        return self._parameters.emissions()

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The terms of the transitions and of any emission formulas, per unit of the user's covariates."""
        return self._parameters.coefficients()

    @cached_property
    def initial(self) -> pd.DataFrame:
        """The distribution of the state at a track's first row."""
        return self._parameters.initial()

    def transitions(self, at: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Transition probabilities by regime, at covariate values such as `{"depth": [10, 50]}` or else their means."""
        return self._parameters.transitions(at)

    def stationary(self, at: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The long-run share of each state by regime, were the covariates to stay at these values."""
        return self._parameters.stationary(at)

    def decode(self, data: Source | None = None) -> pd.DataFrame:
        """For each row of the fitted or of new data: the Viterbi `state` from 1, `p_1` to `p_N` and `disturbed`."""
        rows, problem = self._on(data)
        decoded = self._decoded if data is None else decoding.decode(problem, self._final)
        chances = {f"p_{state + 1}": column for state, column in enumerate(decoded.probabilities.T)}
        return rows.in_input_order({"state": decoded.path + 1, **chances, "disturbed": decoded.disturbed})

    def time_budget(self) -> pd.DataFrame:
        """The share of rows decoded to each state: in all rows, and then in each regime."""
        path, _, disturbed = self._decoded
        parts = {"all": path} | (
            dict(zip(REGIMES, (path[~disturbed], path[disturbed]), strict=True)) if disturbed.any() else {}
        )
        counts = {regime: np.bincount(states, minlength=self.settings.model.states) for regime, states in parts.items()}
        rows = [
            (regime, k + 1, n, n / own.sum()) for regime, own in counts.items() if own.any() for k, n in enumerate(own)
        ]
        return pd.DataFrame(rows, columns=["regime", "state", "rows", "share"])

    def residuals(self, data: Source | None = None, *, spread_zeros: bool = False, seed: int = 1) -> pd.DataFrame:
        """One-step-ahead pseudo-residuals, a column a stream; standard normal and uncorrelated if the model is right.

        They are NaN where a value is missing, and for an angle of exactly pi, which belongs to both tails. Those of
        discrete streams are randomised, and with `spread_zeros` so are those of a zero mass.
        """
        rows, problem = self._on(data)
        seed = check_integer("seed", seed, 0)
        return rows.in_input_order(decoding.pseudo_residuals(problem, self._final, seed, spread_zeros))

    def simulate(self, seed: int = 1) -> pd.DataFrame:
        """The fitted table with new observations drawn from the final model, and their `true_state` from 1."""
        setup, seeds = self._setup, [child_seed(check_integer("seed", seed, 0), "simulate")]
        states, drawn = simulate(setup.model, self._final.theta, self._final.controls, setup.problem.data, seeds)
        families, columns = setup.model.encoding.families, {}
        for name, values in drawn.items():
            own = values[0].cpu().numpy()
            columns[setup.rows.table.column(name)] = families[name].write(own) if name in families else own + 1
        new = setup.rows.in_input_order(columns | {"true_state": states[0].cpu().numpy() + 1})
        return self.data.assign(**{name: new[name].to_numpy() for name in new.columns})

    def check(self, draws: int = 200, seed: int = 1) -> pd.DataFrame:
        """Statistics of each stream beside their 95% range in data simulated from the final model."""
        draws, seed = check_integer("draws", draws, 2), check_integer("seed", seed, 0)
        return simulation_check(self._setup.problem, self._final, draws, seed)

    def profile(self, *, points: int | None = None, cutoffs: Sequence[float] | None = None) -> pd.DataFrame:
        """The log-likelihood with each threshold held across its range, and all but the thresholds refitted.

        Args:
            points: How many to spread over each range, beside those near the estimate and the limits.
            cutoffs: Instead, repeat the whole search with each of these as `baseline_beyond`.
        """
        setup = self._setup
        if cutoffs is not None:
            return resampling.cutoff_table(setup, self._null, cutoffs)
        if setup.scale and points is None and len(self._findings.profile):
            return self._findings.profile.copy()
        points = check_integer("points", profile.POINTS if points is None else points, 2)
        return tables.profiles(setup, tables.profile_curves(setup, self._final, self._best, self._null, points))

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        unit: str | None = None,
        starts: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """95% percentile limits and the detection rate of each threshold. Every replicate searches the whole range.

        Args:
            unit: A column, such as the animal, whose tracks are resampled together. By default each track is a unit.
                With fewer than 10 units, replicates are simulated from the fit instead.
            starts: For `method="paper"`, the starts of each replicate (24).
            seed: By default, the fit's own.
        """
        job, parts = self._bootstrap(unit, starts, seed), []
        with progress_bar(progress, "bootstrap", check_integer("replicates", replicates, 1)) as bar:
            for batch in job.batches(range(replicates)):
                parts.append(resampling.draws_table(job, *batch))
                bar.update(len(batch[0]))
        return self._keep_bootstrap(pd.concat(parts, ignore_index=True), resampling.describe_resampling(job, unit))

    def summary(self) -> str:
        """The finding, its warnings, what changes in behaviour, and the states."""
        return summary.summary(self)

    def report(self, path: str | os.PathLike = "report.html") -> Path:
        """Write one self-contained HTML page."""
        from thmm_torch.report.page import write_page

        return write_page(self, check_path("The report's path", path, (".html", ".htm")))

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> Path:
        """Write the fit and its data for `load`, and its tables as CSV files."""
        folder = check_path("folder", folder)
        storage.check_free(folder, overwrite)
        kept = {"bootstrap_limits": self.bootstrap_limits, "bootstrap_draws": self.bootstrap_draws}
        extras = {name: table for name, table in kept.items() if table is not None}
        shown = {name: getattr(self, name) for name in ("thresholds", "emissions", "coefficients", "optima", "tests")}
        shown |= {
            "profile": self._findings.profile,
            "transitions": self.transitions(),
            "time_budget": self.time_budget(),
        }
        for name, table in (shown | kept).items():
            if table is not None and len(table):
                write_table(table, folder / f"{name}.csv")
            elif (folder / storage.RESULT).exists():  # a table of the result that this one replaces
                (folder / f"{name}.csv").unlink(missing_ok=True)
        storage.save(folder, self._setup, self._findings, extras)
        return folder

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from thmm_torch.report.page import notebook_html

        return notebook_html(self)

    @cached_property
    def _decoded(self) -> decoding.Decoded:
        return decoding.decode(self._setup.problem, self._final)

    @cached_property
    def _null(self) -> Fits:
        plain = self._setup.problem.plain
        return with_measured_curvature(plain, self._findings.null.as_fits(plain))

    @property
    def _best(self) -> Fits:
        return self._findings.best.as_fits(self._setup.problem)

    def _on(self, data: Source | None) -> tuple[Rows, Problem]:
        setup = self._setup
        if data is None:
            return setup.rows, setup.problem
        rows = Rows.read(data, self.settings)
        for note in rows.order.notes:
            warnings.warn(note, stacklevel=3)
        return rows, Problem(setup.model, setup.encode(rows), setup.problem.compute, kernel=setup.problem.kernel)

    def _bootstrap(self, unit: str | None, starts: int | None, seed: int | None) -> Bootstrap:
        setup, settings = self._setup, self.settings
        if setup.scale and starts is not None and settings.search.method != "paper":
            raise InputError("starts is for the bootstrap of method='paper'; the global method scans instead.")
        search = replace(settings.search, starts=_PAPER_BOOTSTRAP_STARTS if starts is None else starts)
        seed = settings.seed if seed is None else check_integer("seed", seed, 0)
        units = setup.rows.unit_of_track(unit)
        return Bootstrap(setup.problem, self._best, self._null, search, settings.detection.alpha, seed, units)

    def _keep_bootstrap(self, draws: pd.DataFrame, how: str) -> pd.DataFrame:
        self.bootstrap_draws, self.bootstrap_limits = draws, resampling.bootstrap_table(draws, self.thresholds, how)
        return self.bootstrap_limits
