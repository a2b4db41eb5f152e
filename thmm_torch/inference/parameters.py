"""A fit's parameters as tables in the user's units, with limits."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.errors import InputError
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.uncertainty import Covariance, wald
from thmm_torch.model.blocks import DISTURBED
from thmm_torch.model.components.chain import INTERCEPTS, stationary
from thmm_torch.model.components.mixture import OFFSETS
from thmm_torch.model.links import IDENTITY, LOG, LOGIT, Link
from thmm_torch.options import check_choice
from thmm_torch.reading.table import Table, read_table

REGIMES = ("baseline", "disturbed")
AVERAGE = "average"
# An average over more distinct covariates than this is taken over an even sample of them.
_MOST_AVERAGED = 1000
_TIMES_AVERAGED = 55
_CHANGES = {LOG: "ratio", LOGIT: "odds ratio"}
At = Mapping[str, Any] | str | None


class ParameterTables:
    def __init__(self, problem: Problem, fit: Fits, covariance: Covariance, table: Table) -> None:
        self.model = problem.model
        self.theta = fit.theta
        self.covariance = covariance
        self.table = table
        self.covariates = problem.series.covariates
        self.regimes = REGIMES if fit.on.any() else REGIMES[:1]
        self.states = range(1, self.model.spec.states + 1)

    def _frame(self, labels: dict[str, Any], quantity: Callable[[Tensor], Tensor], link: Link) -> pd.DataFrame:
        """Tabulate a quantity, with a row for every combination of the labels, which name its dimensions in order."""
        index = pd.DataFrame(product(*labels.values()), columns=list(labels))
        return index.assign(**wald(quantity, link, self.theta, self.covariance))

    def _reported(self, stream: str, regime: int, theta: Tensor) -> dict[str, tuple[Tensor, Link]]:
        return self.model.emissions[stream].family.reported(**self.model.emission_parameters(theta, stream, regime))

    def emissions(self) -> pd.DataFrame:
        """Tabulate the streams' parameters. If the threshold affects any, there are rows for the disturbed
        regime too.
        """

        def value(stream: str, regime: int, name: str, theta: Tensor) -> Tensor:
            return self._reported(stream, regime, theta)[name][0]

        parts = []
        for (regime, regime_name), (stream, emission) in product(enumerate(self.regimes), self.model.emissions.items()):
            for name, (_, link) in self._reported(stream, 0, self.theta).items():
                # A family may report other quantities than its parameters, and any of those may change.
                if not regime or name in emission.affected or (emission.affected and name not in emission.links):
                    labels = {"stream": [stream], "state": self.states, "parameter": [name], "regime": [regime_name]}
                    parts.append(self._frame(labels, partial(value, stream, regime, name), link))
        table = pd.concat(parts, ignore_index=True)
        return table if self.model.emission_sets > 1 else table.drop(columns="regime")

    def emission_changes(self) -> list[pd.DataFrame]:
        """Tabulate each affected parameter by state: the disturbed value over the baseline's, or less it."""

        def change(block: str, link: Link, theta: Tensor) -> Tensor:
            difference = self.model.layout.get(theta, DISTURBED + block) - self.model.layout.get(theta, block)
            return difference.exp() if link in _CHANGES else difference * link.unit

        tables = []
        for emission in self.model.emissions.values():
            for name in emission.affected:
                block = emission.block_name(name)
                link = emission.links[name]
                labels = {
                    "parameter": [f"{block}.{k}" for k in self.states],
                    "unit": [_CHANGES.get(link, "difference")],
                }
                tables.append(self._frame(labels, partial(change, block, link), LOG if link in _CHANGES else IDENTITY))
        return tables

    def coefficients(self) -> pd.DataFrame:
        layout = self.model.layout
        regressions = self.model.regressions
        shown = [part for part in regressions if part.slopes or part.intercepts.startswith((DISTURBED, OFFSETS))]
        shown = [part for part in shown if len(self.regimes) > 1 or not part.intercepts.startswith(DISTURBED)]
        shown.sort(key=lambda part: not part.intercepts.endswith(INTERCEPTS))
        blocks = dict.fromkeys(name for part in shown for name in (part.intercepts, part.slopes) if name)
        indices = np.concatenate([layout.indices(name).ravel() for name in blocks])
        # A smooth's coefficients mean nothing one by one.
        indices = indices[self.model.roughness.lambda_index.cpu().numpy()[indices] == indices]
        matrix, offset = (torch.from_numpy(part[indices]).to(self.theta) for part in layout.to_user_units(regressions))
        labels = {"name": [layout.names[k] for k in indices]}
        return self._frame(labels, lambda theta: theta @ matrix.T + offset, IDENTITY)

    def initial(self) -> pd.DataFrame:
        regimes = self.regimes[:1] if self.model.spec.initial == "shared" else self.regimes
        labels = {"regime": regimes, "state": self.states}
        is_shared = self.model.spec.initial != "stationary"
        return self._of_chain(
            labels, lambda theta: self.model.chain_terms(theta).log_initial[:, : len(regimes)].exp(), is_shared
        )

    def mixtures(self) -> pd.DataFrame:
        mixture = self.model.mixture
        unpack = self.model.layout.unpack
        if mixture is None:
            return pd.DataFrame(columns=["mixture", "estimate", "lower", "upper", "std_error", "note"])
        return self._frame(
            {"mixture": range(1, mixture.count + 1)}, lambda theta: mixture.log_weights(unpack(theta)).exp(), LOGIT
        )

    def _of_chain(self, labels: dict[str, Any], quantity: Callable[[Tensor], Tensor], pooled: bool) -> pd.DataFrame:
        """Tabulate probabilities for each mixture, or `pooled` over the mixtures by their shares."""
        mixture = self.model.mixture
        layout = self.model.layout
        if mixture is None:
            return self._frame(labels, quantity, LOGIT)

        def by_mixture(theta: Tensor) -> Tensor:
            parameters = layout.unpack(theta)
            order = torch.arange(mixture.count, device=theta.device).expand(len(theta), -1)
            firsts = [layout.put(theta, mixture.in_order(parameters, order.roll(-k, 1))) for k in range(mixture.count)]
            values = torch.stack([quantity(first).flatten(1) for first in firsts], 1)
            return (values * mixture.log_weights(parameters).exp()[..., None]).sum(1) if pooled else values

        return self._frame(labels if pooled else {"mixture": range(1, mixture.count + 1)} | labels, by_mixture, LOGIT)

    def transitions(self, at: At, pooled: bool = False) -> pd.DataFrame:
        """Tabulate the transitions. `pooled` averages over any mixtures, and over any time that `at` does not give."""
        return self._at_covariates(
            at, {"from_state": self.states, "to_state": self.states}, lambda gamma: gamma, pooled
        )

    def stationary(self, at: At) -> pd.DataFrame:
        return self._at_covariates(at, {"state": self.states}, stationary)

    def _at_covariates(
        self, at: At, labels: dict[str, Any], of_gamma: Callable[[Tensor], Tensor], pooled: bool = False
    ) -> pd.DataFrame:
        if isinstance(at, str) and at == AVERAGE:
            return self._averaged(labels, of_gamma)
        points = self._points({} if at is None else at)
        times = self._times_left_open(at or {}) if pooled else pd.DataFrame(index=[0])  # type: ignore[arg-type]
        points = points.drop(columns=times.columns)
        grid = points.merge(times, how="cross") if times.shape[1] else points
        table = read_table(grid if grid.shape[1] else grid.assign(nothing=0), {"timezone": "UTC"})
        covariates = torch.from_numpy(self.model.transitions.design.matrix(table)).to(self.theta)

        def quantity(theta: Tensor) -> Tensor:
            by_row = of_gamma(self.model.transition_matrices(theta, covariates)[:, : len(self.regimes)].transpose(1, 2))
            return by_row.unflatten(1, (-1, len(times))).mean(2)

        frame = self._of_chain({"point": points.index, "regime": self.regimes} | labels, quantity, pooled)
        shown = points.rename(columns=lambda name: f"{name} (covariate)" if name in frame.columns else name)
        return pd.concat([shown.loc[frame.pop("point")].reset_index(drop=True), frame], axis=1)

    def _times_left_open(self, at: Mapping[str, Any]) -> pd.DataFrame:
        """Pick some of the data's times. Spacing them by the golden ratio keeps them out of step with any cycle."""
        design = self.model.transitions.design
        given = {self.table.find(name) for name in at}
        columns = [name for name, kind in design.covariates.items() if kind == "time" and name not in given]
        rows = (np.arange(_TIMES_AVERAGED if columns else 1) * (5**0.5 - 1) / 2 % 1 * len(self.table)).astype(int)
        return pd.DataFrame({name: np.sort(self.table.times(name))[rows] for name in columns}, index=range(len(rows)))

    def _averaged(self, labels: dict[str, Any], of_gamma: Callable[[Tensor], Tensor]) -> pd.DataFrame:
        """Average over the covariates of the fitted rows, whatever their order."""
        rows = self.covariates.cpu().numpy()
        distinct, counts = np.unique(rows, axis=0, return_counts=True) if rows.size else (rows[:1], np.ones(1))
        if len(distinct) > _MOST_AVERAGED:
            marks = (np.arange(_MOST_AVERAGED) + 0.5) / _MOST_AVERAGED * len(rows)
            distinct = distinct[np.searchsorted(counts.cumsum(), marks)]
            counts = np.ones(_MOST_AVERAGED)
        covariates, weights = (torch.from_numpy(x).to(self.theta) for x in (distinct, counts / counts.sum()))

        def quantity(theta: Tensor) -> Tensor:
            by_row = (of_gamma(self.model.transition_matrices(part, covariates)) for part in theta.split(16))
            return torch.cat([values[:, : len(self.regimes)].movedim(2, -1) @ weights for values in by_row])

        return self._of_chain({"regime": self.regimes} | labels, quantity, pooled=True)

    def _points(self, at: Mapping[str, Any] | str) -> pd.DataFrame:
        """List every combination of the values asked for. Another covariate is at its mean or commonest value."""
        design = self.model.transitions.design
        values = {}
        if not isinstance(at, Mapping):
            raise InputError(
                f"at is {at!r}; give covariates and their values, such as {{'depth': [10, 50]}}, or 'average'."
            )
        if at and not design.covariates:
            raise InputError("This fit's transitions have no covariates. Leave out at, or fit with transitions='~ x'.")
        for column, kind in design.covariates.items():
            if kind == "number":
                values[column] = [self.table.numbers(column).mean()]
            else:
                read = self.table.times if kind == "time" else self.table.text
                values[column] = [pd.Series(read(column)).mode()[0]]
        for name, given in at.items():
            column = self.table.find(name) or name
            check_choice("A covariate of the transitions", column, list(values))
            values[column] = list(given) if pd.api.types.is_list_like(given) else [given]
        return pd.DataFrame(product(*values.values()), columns=list(values))
