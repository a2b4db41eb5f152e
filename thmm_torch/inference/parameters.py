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
from thmm_torch.inference.uncertainty import Covariance, wald
from thmm_torch.model.links import IDENTITY, LOGIT, Link
from thmm_torch.model.thmm import THMM, stationary
from thmm_torch.options import check_choice
from thmm_torch.reading.table import Table, read_table

REGIMES = ("baseline", "disturbed")


class ParameterTables:
    def __init__(self, model: THMM, fit: Fits, spread: Covariance, table: Table) -> None:
        self.model, self.theta, self.spread, self.table = model, fit.theta, spread, table
        self.regimes = REGIMES if fit.on.any() else REGIMES[:1]
        self.states = range(1, model.spec.states + 1)

    def _frame(self, labels: dict[str, Any], quantity: Callable[[Tensor], Tensor], link: Link) -> pd.DataFrame:
        """A row for every combination of the labels, which name the quantity's dimensions in order."""
        index = pd.DataFrame(product(*labels.values()), columns=list(labels))
        return index.assign(**wald(quantity, link, self.theta, self.spread))

    def emissions(self) -> pd.DataFrame:
        def reported(stream: str, theta: Tensor) -> dict[str, tuple[Tensor, Link]]:
            return self.model.encoding.families[stream].reported(**self.model.emission_parameters(theta, stream))

        def value(stream: str, name: str, theta: Tensor) -> Tensor:
            return reported(stream, theta)[name][0]

        parts = [
            self._frame(
                {"stream": [stream], "state": self.states, "parameter": [name]}, partial(value, stream, name), link
            )
            for stream in self.model.encoding.families
            for name, (_, link) in reported(stream, self.theta).items()
        ]
        return pd.concat(parts, ignore_index=True)

    def coefficients(self) -> pd.DataFrame:
        layout = self.model.layout
        formulas = [emission.places.ravel() for emission in layout.emissions if emission.design]
        by_regime = [np.append(layout.intercepts[r], layout.slopes[r]) for r in range(len(self.regimes))]
        places = pd.unique(np.concatenate([*by_regime, *formulas])).astype(int)
        matrix, offset = (torch.from_numpy(part[places]).to(self.theta) for part in layout.to_user_units())
        return self._frame(
            {"name": [layout.names[k] for k in places]}, lambda theta: theta @ matrix.T + offset, IDENTITY
        )

    def initial(self) -> pd.DataFrame:
        regimes = self.regimes[:1] if self.model.spec.initial == "shared" else self.regimes
        labels = {"regime": regimes, "state": self.states}
        return self._frame(
            labels, lambda theta: self.model.chain_terms(theta).log_initial[:, : len(regimes)].exp(), LOGIT
        )

    def transitions(self, at: Mapping[str, Any] | None) -> pd.DataFrame:
        return self._at_covariates(at, {"from_state": self.states, "to_state": self.states}, lambda gamma: gamma)

    def stationary(self, at: Mapping[str, Any] | None) -> pd.DataFrame:
        return self._at_covariates(at, {"state": self.states}, stationary)

    def _at_covariates(
        self, at: Mapping[str, Any] | None, labels: dict[str, Any], of_gamma: Callable[[Tensor], Tensor]
    ) -> pd.DataFrame:
        points = self._points({} if at is None else at)
        table = read_table(points if points.shape[1] else points.assign(nothing=0), {"timezone": "UTC"})
        covariates = torch.from_numpy(self.model.layout.design.matrix(table)).to(self.theta)

        def quantity(theta: Tensor) -> Tensor:
            return of_gamma(self.model.transition_matrices(theta, covariates)[:, : len(self.regimes)].transpose(1, 2))

        frame = self._frame({"point": points.index, "regime": self.regimes} | labels, quantity, LOGIT)
        shown = points.rename(columns=lambda name: f"{name} (covariate)" if name in frame.columns else name)
        return pd.concat([shown.loc[frame.pop("point")].reset_index(drop=True), frame], axis=1)

    def _points(self, at: Mapping[str, Any]) -> pd.DataFrame:
        """Every combination of the values asked for; another covariate is at its mean, or its commonest value."""
        design, values = self.model.layout.design, {}
        if not isinstance(at, Mapping):
            raise InputError(f"at is {at!r}; give covariates and their values, such as {{'depth': [10, 50]}}.")
        if at and not design.columns:
            raise InputError("This fit's transitions have no covariates. Leave out at, or fit with transitions='~ x'.")
        for alias, column in design.columns.items():
            if design.kinds[alias] == "number":
                values[column] = [self.table.numbers(column).mean()]
            else:
                read = self.table.times if design.kinds[alias] == "time" else self.table.text
                values[column] = [pd.Series(read(column)).mode()[0]]
        for name, given in at.items():
            column = self.table.find(name) or name
            check_choice("A covariate of the transitions", column, list(values))
            values[column] = list(given) if pd.api.types.is_list_like(given) else [given]
        return pd.DataFrame(product(*values.values()), columns=list(values))
