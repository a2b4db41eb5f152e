"""The tables of smooths and random effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting import smoothing
from thmm_torch.fitting.fits import Fits
from thmm_torch.inference.uncertainty import Z_95, Covariance, wald
from thmm_torch.model.links import IDENTITY
from thmm_torch.model.roughness import FLAT_PRECISION

SMOOTH_COLUMNS = ["term", "parameter", "edf", "sd", "lambda", "coefficients", "note"]
EFFECT_COLUMNS = ["animal", "term", "parameter", "estimate", "lower", "upper"]
_POINTS = 100


class SmoothFindings(NamedTuple):
    smooths: pd.DataFrame
    effects: pd.DataFrame


def smooths(setup: Setup, final: Fits) -> SmoothFindings:
    problem = setup.problem
    model = setup.model
    rows = []
    effects = []
    if not model.roughness.exists:
        return SmoothFindings(pd.DataFrame(columns=SMOOTH_COLUMNS), pd.DataFrame(columns=EFFECT_COLUMNS))
    theta = final.theta[0].cpu().numpy()
    values = final.effects[0].cpu().numpy()
    near = smoothing.quadratic(problem, final)
    solution = smoothing.solve(problem, near, theta, values)
    edf = smoothing.penalised_edf(problem, near, solution, theta)
    least = model.roughness.least_weight.cpu().numpy()
    units = {part.slopes: part.link.unit for part in model.regressions}
    for linear in (part for part in model.linear_predictors if part.penalised_terms):
        design = linear.design
        unit = units[linear.slopes]
        of_an_effect = np.ones(len(model.encoding.animals))
        weights = [part.weights for part in design.smooths] + [of_an_effect] * len(design.effects)
        for (t, o), index in np.ndenumerate(model.layout.indices(linear.log_lambda)):
            is_flat = np.exp(theta[index]) * least[index] > 0.99 * FLAT_PRECISION
            is_effect = t >= len(design.smooths)
            sd = 0.0 if is_flat else unit * np.exp(-theta[index] / 2)
            free = int((weights[t] == 0).sum())
            note = ""
            if is_flat:
                note = "a straight line" if free else "no variation: it is 0"
            term = linear.penalised_terms[t]
            output = linear.outputs[o]
            total = free + (0 if is_flat else max(edf[index], 0))
            rows.append([term, output, float(total), sd, np.inf if is_flat else sd**-2, len(weights[t]), note])
            if is_effect:
                k = t - len(design.smooths)
                column = model.effect_layout.indices(linear.effects)[k, o]
                factor = unit / design.effects[k].by_scale * (not is_flat)
                estimate = factor * values[:, column]
                error = factor * np.sqrt(solution.effect_variance[:, column])
                limits = estimate - Z_95 * error, estimate + Z_95 * error
                columns = model.encoding.animals, term, output, estimate, *limits
                effects.append(pd.DataFrame(dict(zip(EFFECT_COLUMNS, columns, strict=True))))
    by_animal = pd.concat(effects, ignore_index=True) if effects else pd.DataFrame(columns=EFFECT_COLUMNS)
    return SmoothFindings(pd.DataFrame(rows, columns=SMOOTH_COLUMNS), by_animal)


def curves(setup: Setup, final: Fits, covariance: Covariance) -> pd.DataFrame:
    """Each smooth on its link's scale, across its covariate's range, with pointwise 95% limits."""
    return pd.concat(_curves(setup, final, covariance), ignore_index=True)


def _curves(setup: Setup, final: Fits, covariance: Covariance) -> Iterator[pd.DataFrame]:
    model = setup.model
    units = {part.slopes: part.link.unit for part in model.regressions}
    for linear in model.linear_predictors:
        for number, smooth in enumerate(linear.design.smooths):
            knots = smooth.spline.knots if smooth.spline else None
            x: Any = np.arange(len(smooth.x.levels)) if knots is None else np.linspace(knots[0], knots[-1], _POINTS)
            basis = np.zeros((len(x), len(linear.design.names)))
            basis[:, linear.design.smooth_of_column == number] = (
                smooth.basis(x) * units[linear.slopes] / smooth.by_scale
            )

            def curve(theta: torch.Tensor, basis: np.ndarray = basis, block: str = linear.slopes) -> torch.Tensor:
                return (torch.from_numpy(basis).to(theta) @ model.layout.get(theta, block)).transpose(1, 2)

            at = x if smooth.spline else smooth.x.levels
            outputs = linear.outputs
            labels = {"term": smooth.label, "parameter": np.repeat(outputs, len(x)), "x": np.tile(at, len(outputs))}
            yield pd.DataFrame(labels | wald(curve, IDENTITY, final.theta, covariance)).drop(columns="note")


def with_animals_effects(table: pd.DataFrame, effects: pd.DataFrame) -> pd.DataFrame:
    """Add columns for each random effect and parameter, such as `s(animal)[1>2]` with `_lower` and `_upper`."""
    columns = {
        f"{term}[{parameter}]{suffix}": table["animal"].map(rows.set_index("animal")[name])
        for (term, parameter), rows in effects.groupby(["term", "parameter"], sort=False)
        for name, suffix in (("estimate", ""), ("lower", "_lower"), ("upper", "_upper"))
    }
    return table.assign(**columns)
