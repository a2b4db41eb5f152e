"""A `Batch` in the forms that one model reads, with the way back from those to the batch's own tensors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import ByRow, Exposures
from thmm_torch.data.predictor import Predictor
from thmm_torch.data.rows import Rows
from thmm_torch.errors import InputError
from thmm_torch.model.assembly import Assembly, Bound
from thmm_torch.model.batch import Batch
from thmm_torch.model.reading import read_rows
from thmm_torch.model.transforms import is_followed, on_values

# Of a covariate, or of its standard deviation if that is less. It suits central differences of the first two orders.
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Encoded:
    rows: Rows
    bound: Bound
    cells: Tensor  # [rows] where each lies in the flattened [tracks, T]
    batch_track: Tensor  # [tracks] the batch's track for each of the model's, which an unknown exposure can split

    @classmethod
    def of(cls, model: Assembly, batch: Batch) -> "Encoded":
        """Encode a batch with the scaling that the model has learned, on the model's device."""
        with torch.inference_mode(False), torch.no_grad():
            return on_values(partial(cls._of, model, batch, batch.to_table()))

    @classmethod
    def _of(cls, model: Assembly, batch: Batch, table: Any) -> "Encoded":
        rows = read_rows(table, batch.options, model.spec.threshold)
        data = model.encoding.encode(rows.table, rows.order, rows.timeline, rows.scene)
        data = model.gate.completed(data) if model.gate else data
        data = data.to(model.fixed.device, model.fixed.dtype)
        # These are kept once made, so they must not first be made under a transform or in inference mode.
        _ = data.tracks.track_of_row, data.tracks.is_first, data.tracks.buckets
        cells = batch.cells()[rows.order.rows]
        batch_track = cells[rows.order.starts[:-1]] // batch.mask.shape[1]
        return cls(rows, model.bind(data), *(torch.from_numpy(x).to(data.device) for x in (cells, batch_track)))

    def connected(self, model: Assembly, batch: Batch) -> Bound:
        """Bind the data again from any of the batch's columns that derivatives are wanted by."""
        data = self.bound.data
        # Each is exactly 0 on every row, but has its column's derivatives.
        changes = {name: self._change(values) for name, values in batch.columns.items() if is_followed(values)}
        if not changes:
            return self.bound
        find = partial(_change_of, changes, self.rows)
        observations = {name: x + find(name) if name in model.emissions else x for name, x in data.observations.items()}
        designs = {text: self._design(design, changes) for text, design in model.encoding.designs.items()}
        data = replace(data, observations=observations, designs=designs)
        if self.rows.scene is not None:
            _refuse_derivatives_through_sources(model, self.rows, changes)
        elif model.gate and model.spec.threshold:
            threshold = model.spec.threshold
            data = replace(data, exposures=_changed_exposures(model, data.exposures, find(threshold.column)))
            if data.gate_data and isinstance(threshold.error, str):
                data = replace(data, gate_data=ByRow(data.gate_data.tensors()[0] + find(threshold.error)))
        return model.bind(data)

    def _change(self, column: Tensor) -> Tensor:
        values = column.flatten().to(self.bound.data.floor).index_select(0, self.cells)
        values = values.masked_fill(values.isnan(), 0.0)
        return values - values.detach()

    def _design(self, design: Predictor, changes: dict[str, Tensor]) -> Tensor:
        matrix = self.bound.data.designs[design.formula]
        columns = [name for name, kind in design.covariates.items() if kind == "number" and name in changes]
        if not columns:
            return matrix
        return matrix + _taylor_terms(design, self.rows, {name: changes[name] for name in columns})


def _refuse_derivatives_through_sources(model: Assembly, rows: Rows, changes: dict[str, Tensor]) -> None:
    """Refuse derivatives that would pass through a zone, whose passages are found once, outside autograd."""
    covariates = [name for design in model.encoding.designs.values() for name in design.covariates]
    known = {rows.table.column(name) for name in (*model.emissions, *covariates)}
    in_radius = {name for design in model.encoding.zones for name in design.formula.covariates.of_rows}
    if refused := [name for name in changes if name not in known - in_radius]:
        raise InputError(f"A Zone has no derivative by {refused[0]}. Detach that column.")


def _change_of(changes: dict[str, Tensor], rows: Rows, name: str) -> Tensor | float:
    return changes.get(rows.table.column(name), 0.0)


def _changed_exposures(model: Assembly, exposures: Exposures, change: Tensor | float) -> Exposures:
    assert model.gate is not None
    has_source = exposures.group >= 0
    group = exposures.group.clamp(min=0)
    span = model.gate.span[group]
    if model.gate.threshold.is_distance:
        inverse = exposures.value * span + model.gate.lowest[group]
        change = inverse / (1 + inverse * change) - inverse
    return Exposures(exposures.value + has_source * change / span, exposures.group)


def _taylor_terms(design: Predictor, rows: Rows, changes: dict[str, Tensor]) -> Tensor:
    """Give zeros [rows, terms] that have the first and second derivatives of a formula's terms by its covariates.

    A formula runs in NumPy, so these are central differences. They are exact for sums and products of covariates.
    """
    like = next(iter(changes.values()))
    values = {name: rows.table.numbers(name) for name in changes}
    nudges = {name: _nudges(x) for name, x in values.items()}

    def matrix(shifts: dict[str, int]) -> np.ndarray:
        table = rows.table
        for name, shift in shifts.items():
            table = table.with_cells(name, values[name] + shift * nudges[name])
        try:
            return design.matrix(table)
        except InputError as error:
            raise InputError(f"{design.formula!r} has no derivative by {', '.join(shifts)}. {error}") from None

    def differenced(function: Callable[[dict[str, int]], np.ndarray], name: str, at: dict[str, int]) -> np.ndarray:
        up = function(at | {name: at.get(name, 0) + 1})
        down = function(at | {name: at.get(name, 0) - 1})
        return (up - down) / (2 * nudges[name][:, None])

    def as_tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array[rows.order.rows]).to(like)

    total = torch.zeros_like(like)[:, None]
    for first, change in changes.items():
        slope = partial(differenced, matrix, first)
        total = total + as_tensor(slope({})) * change[:, None]
        for second, other in changes.items():
            total = total + as_tensor(differenced(slope, second, {})) * (change * other / 2)[:, None]
    return total


def _nudges(values: np.ndarray) -> np.ndarray:
    """Choose a step for each row, which does not carry a positive value past zero."""
    spread = values.std() or 1.0
    return _NUDGE * (np.minimum(values, spread) if (values > 0).all() else np.full_like(values, spread))
