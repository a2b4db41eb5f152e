"""A finished fit, and everything that can be asked of it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from thmm_torch.analysis import resampling, response_tables, storage
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.settings import Settings
from thmm_torch.errors import InputError
from thmm_torch.fitting.job import progress_bar
from thmm_torch.forecast.forecaster import Forecaster
from thmm_torch.model.penalties import LOG_BETA
from thmm_torch.model.thmm import THMM
from thmm_torch.options import check_integer, check_path
from thmm_torch.reading.table import Source
from thmm_torch.report import methods, summary
from thmm_torch.result_forecasts import Forecasts


class Result(Forecasts):
    """What `fit` and `load` return. The Python reference describes every table's columns.

    Attributes:
        log_likelihood: Of the final model, in which undetected thresholds are off. It includes no penalty.
        null_log_likelihood: Of the plain HMM.
        thresholds: A row a group: the estimate in the user's units, its limits, p-value and what it rests on.
        response: A row for each other parameter of the response, such as its slope or duration, with limits.
        smooths: A row for each smooth or random effect and each parameter that it acts on: its `edf` and `sd`.
        optima: The distinct optima that the search met, and how many starts reached each.
        tests: Each null hypothesis with its own p-value, before any allowance for their number.
        null_draws: The statistics that each was compared with.
        warnings: Reasons for care, in plain words. Those that bear on the answer come first.
        notes: What was assumed or done in reading the data.
        view: What the report and studies read. Its members are internal, and may change.
    """

    def __init__(self, view: FittedModel) -> None:
        self.view = view
        findings = view.findings
        self.settings: Settings = view.settings
        self.log_likelihood = findings.final.log_likelihood
        self.null_log_likelihood = findings.plain.log_likelihood
        self.thresholds = findings.thresholds
        self.response = findings.response
        self.optima = findings.optima
        self.tests = findings.tests
        self.null_draws = findings.null_draws
        self.smooths = findings.smooths
        self.penalty_strength = findings.penalty_strength
        self.run = findings.run
        self.warnings = findings.warnings
        self.notes = findings.notes
        self.rows = view.row_count
        self.tracks = view.track_count

    @property
    def bootstrap_limits(self) -> pd.DataFrame | None:
        """What `bootstrap` last returned, or None."""
        return self.view.bootstrap_limits

    @bootstrap_limits.setter
    def bootstrap_limits(self, table: pd.DataFrame | None) -> None:
        self.view = replace(self.view, bootstrap_limits=table)

    @property
    def bootstrap_draws(self) -> pd.DataFrame | None:
        """The bootstrap's replicates, or None if none was run."""
        return self.view.bootstrap_draws

    @bootstrap_draws.setter
    def bootstrap_draws(self, table: pd.DataFrame | None) -> None:
        self.view = replace(self.view, bootstrap_draws=table)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the fitted table."""
        return self.view.data()

    @property
    def model(self) -> THMM:
        """The final model as a torch module with one fit. A group that is off has a log beta of minus infinity."""
        final = self.view.final
        model = THMM(self.view.model.encoding).to(final.theta.device)
        model.row_options = self.settings.row_options
        model.hold(final.with_blocks({LOG_BETA: final.beta.log()} if model.gate else {}).theta, final.effects)
        return model

    @property
    def parameter_count(self) -> float:
        """The number of parameters. Smooths and random effects count by their effective degrees of freedom."""
        return self.view.parameter_count

    @property
    def aic(self) -> float:
        return self.view.aic

    @property
    def bic(self) -> float:
        return self.view.bic

    @property
    def animals(self) -> pd.DataFrame:
        """A table of the animals: how each was exposed, and any threshold, random effects or mixture of its own."""
        return self.view.animals

    @cached_property
    def mixtures(self) -> pd.DataFrame:
        """The share of animals in each mixture, with 95% limits."""
        return self.view.parameters.mixtures()

    def smooth_curves(self) -> pd.DataFrame:
        """Each smooth at 100 values `x` of its covariate, on the scale of its link, with pointwise 95% limits."""
        return self.view.smooth_curves()

    @cached_property
    def emissions(self) -> pd.DataFrame:
        """Each stream's parameters in each state with 95% limits, with any covariates at their means."""
        return self.view.emissions

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The terms of the transitions and of any emission formulas, per unit of the user's covariates."""
        return self.view.coefficients

    @cached_property
    def initial(self) -> pd.DataFrame:
        """The distribution of the state at a track's first row."""
        return self.view.parameters.initial()

    def transitions(self, at: Mapping[str, Any] | str | None = None) -> pd.DataFrame:
        """Transition probabilities by regime, with limits.

        Args:
            at: Covariate values such as `{"depth": [10, 50]}`, with any others at their mean or commonest value. Or
                "average", for the mean over the fitted rows.

        Returns:
            A row for each `regime`, `from_state` and `to_state`, at each combination of the values.

        Examples:
            >>> result.transitions({"depth": [10, 50]})
        """
        return self.view.parameters.transitions(at)

    def stationary(self, at: Mapping[str, Any] | str | None = None) -> pd.DataFrame:
        """The long-run share of each state by regime, were the covariates to stay at these values."""
        return self.view.parameters.stationary(at)

    def decode(self, data: Source | None = None) -> pd.DataFrame:
        """Give each row of the fitted or of new data its Viterbi `state` from 1, `p_1` to `p_N` and `disturbed`."""
        return self.view.decode(data)

    def time_budget(self) -> pd.DataFrame:
        """The share of rows decoded to each state: in all rows, and then in each regime."""
        return self.view.time_budget()

    def impact(self, data: Source | None = None, *, by: str | None = None) -> pd.DataFrame:
        """Find what the exposure changes in each state's share of time, with a 95% confidence interval.

        The fitted chain is run along every track, with the exposure and with none, so that carry-over counts. That
        holds the animals on their tracks, so it warns if they flee. For other traffic, see `compare`.

        Args:
            data: Another table, such as one of other animals or another season. A warning says where it extrapolates.
            by: "zone" gives each zone's own cost, with a column `zone`. The baseline then has all the other zones, so
                it is what removing that one would save. Such costs need not add up.

        Returns:
            A row a `state`: its `baseline` and `exposed` shares, the second less the first as `estimate`, `lower` and
            `upper`, and that in `hours_a_day`. If a figure is missing or limited, a `note` says why.

        Examples:
            >>> result.impact(by="zone")
        """
        table = self.view.impact_of(data, by)
        if table["estimate"].abs().sum() > 0:
            Forecaster.of(self.view).warn_of_flight()
        return table

    def avoidance(self) -> pd.DataFrame:
        """Set the time that animals spent within each distance of a source against that with the sources re-timed.

        Returns:
            A row a `distance`: the `observed` and `expected` shares of time and their `ratio`. `p_value` is one
            test, over all distances, of whether the animals keep away.

        Raises:
            InputError: If the fit has no sources, or they cannot be re-timed.
        """
        return self.view.avoidance()

    def residuals(self, data: Source | None = None, *, spread_zeros: bool = False, seed: int = 1) -> pd.DataFrame:
        """One-step-ahead pseudo-residuals, a column a stream; standard normal and uncorrelated if the model is right.

        They are NaN where a value is missing, and for an angle of exactly pi, which belongs to both tails. Those of
        discrete streams are randomised, and with `spread_zeros` so are those of a zero mass.
        """
        return self.view.residuals(data, spread_zeros, seed)

    def simulate(self, seed: int = 1) -> pd.DataFrame:
        """The fitted table with new observations drawn from the final model, and their `true_state` from 1."""
        return self.view.simulate(seed)

    def check(self, draws: int = 200, seed: int = 1) -> pd.DataFrame:
        """Statistics of each stream beside their 95% range in data simulated from the final model."""
        return self.view.check(draws, seed)

    def profile(self, *, points: int | None = None, cutoffs: Sequence[float] | None = None) -> pd.DataFrame:
        """The log-likelihood with each threshold held across its range, and all but the thresholds refitted.

        Args:
            points: How many to spread over each range, beside those near the estimate and the limits.
            cutoffs: Instead, repeat the whole search with each of these as `baseline_beyond`.

        Returns:
            The `log_likelihood` at each `threshold`, and whether it is `within_limits`; or a row for each cutoff.

        References:
            Hansen (2000). Sample splitting and threshold estimation. Econometrica 68, 575-603.
        """
        return self.view.profile(points, cutoffs)

    def radius(self, at: pd.DataFrame | Mapping[str, Any] | None = None, zone: str | None = None) -> pd.DataFrame:
        """Give a zone's radius for some sources, in km, with 95% limits. A warning says where it extrapolates.

        Args:
            at: Columns of the radius's covariates. Those that are left out take a typical source's values.
            zone: Its name, if the fit has several.

        Returns:
            The columns of `at`, then `estimate`, `lower` and `upper`.

        Examples:
            >>> result.radius({"sog": [8, 12, 16], "length": 200}, zone="ships")
        """
        return self.view.radius(at, zone)

    def dose_response(self, at: Sequence[float] | float | None = None) -> pd.DataFrame:
        """The `probability` of a response at each `exposure`, by group, with 95% limits.

        Args:
            at: Distances or levels, such as `[1, 2, 5]`. By default, 50 across the data.

        Returns:
            A row for each group and exposure. Where no response was detected, a `note` says so.

        Examples:
            >>> result.dose_response([1, 2, 5])
        """
        return self.view.dose_response(at)

    def effective_range(self, outer: float | None = None) -> pd.DataFrame:
        """Find the radius within which as many animals fail to respond as respond beyond it, with 95% limits.

        Args:
            outer: The distance beyond which no animal is counted. By default it is the baseline cutoff, or else the
                farthest in the data. A shallow curve's range depends on it.

        Returns:
            A row a group: `estimate`, `lower`, `upper` and the `outer_limit` that was used.

        Examples:
            >>> result.effective_range(outer=20)
        """
        return response_tables.effective_range(self.view.setup, self.view.findings, outer)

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
            replicates: How many data sets to resample.
            unit: A column, such as the animal, whose tracks are resampled together. By default each track is a unit,
                or with `by_animal` each animal. With fewer than 10, replicates are simulated from the final model.
            starts: For `method="paper"`, the starts of each replicate (24).
            seed: By default, the fit's own.

        Returns:
            A row a group, which is also kept as `bootstrap_limits`.

        Examples:
            >>> result.bootstrap(200, unit="animal")
        """
        job = self.view.bootstrap_job(unit, starts, seed)
        parts = []
        replicates = check_integer("replicates", replicates, 1)
        with progress_bar(progress, "bootstrap", replicates) as bar:
            for batch in job.batches(range(replicates)):
                parts.append(resampling.draws_table(job, *batch))
                bar.update(len(batch[0]))
        how = resampling.describe_resampling(self.view.setup, job, unit)
        self.view = self.view.with_bootstrap(pd.concat(parts, ignore_index=True), how)
        return self.view.bootstrap_limits

    def name_states(self, names: Sequence[str]) -> None:
        """Give the states your own names, for the summary, the report, the plots and `decode`. `save` keeps them.

        Args:
            names: One for each state, in their order. Read `emissions` first, to see which is which.

        Examples:
            >>> result.name_states(["resting", "foraging", "travelling"])
        """
        self.view = self.view.with_state_names(names)

    def methods(self) -> str:
        """A paragraph for a paper's methods section, written from this fit's settings."""
        return summary.Summary(methods.paragraph(self.view))

    def summary(self) -> str:
        """Say whether there is a response, at what range and at what cost, and then give the details."""
        return summary.summary(self.view)

    def report(
        self,
        path: str | os.PathLike = "report.html",
        *,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
        plans: Any = None,
        animals: str = "auto",
    ) -> Path:
        """Write one self-contained HTML page.

        Args:
            title: The page's heading.
            labels: What to call columns, groups, zones and kinds of source. A unit may follow in brackets.
            plans: Plans to forecast, as for `compare`.
            animals: As for `compare`.

        Examples:
            >>> result.report("port.html", title="Whales and the port", labels={"max_dep": "dive depth (m)"})
        """
        from thmm_torch.report.page import write_page

        if plans is None and animals != "auto":
            raise InputError("animals says how plans are forecast, so give plans too.")
        path = check_path("The report's path", path, (".html", ".htm"))
        return write_page(self.view, path, title, labels, plans, animals)

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> Path:
        """Write the fit and its data for `load`, and its tables as CSV files. A save that fails changes nothing."""
        folder = check_path("folder", folder)
        storage.check_free(folder, overwrite)
        names = ("thresholds", "response", "smooths", "emissions", "coefficients", "optima", "tests")
        shown = {name: getattr(self, name) for name in (*names, "bootstrap_limits", "bootstrap_draws")}
        shown |= {
            "profile": self.view.findings.profile,
            "transitions": self.transitions(),
            "time_budget": self.time_budget(),
            "impact": self.view.impact if self.view.is_detected else None,
            "avoidance": self.view.findings.avoidance,
            "animals": self.animals if self.view.model.latent or self.view.model.animals_with_effects else None,
        }
        storage.save(folder, self.view, shown)
        return folder

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from thmm_torch.report.page import notebook_html

        return notebook_html(self.view)
