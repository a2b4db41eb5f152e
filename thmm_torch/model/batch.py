"""Tracks as padded tensors with a mask, which is how PyTorch users hold them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from thmm_torch.data.rows import RowOptions, Rows
from thmm_torch.errors import InputError
from thmm_torch.geometry.sources import CarriedSources
from thmm_torch.model.transforms import on_values
from thmm_torch.options import did_you_mean
from thmm_torch.preparation.scenes import find_sources
from thmm_torch.reading.table import Source, Table


@dataclass(frozen=True)
class _Origin:
    """What a batch keeps of its table, so that it can become that table again."""

    options: RowOptions
    levels: Mapping[str, pd.Index] = field(default_factory=dict)  # of each column that holds no numbers
    rows: np.ndarray | None = None  # [real cells] the table's row for each
    index: pd.Index | None = None
    attrs: Mapping[Any, Any] = field(default_factory=dict)  # they carry a prepared table's sources


class Batch:
    """Tracks of unequal length, as columns [tracks, T] and a mask.

    Args:
        columns: Tensors or arrays by name. NaN is a missing value, and the padding may hold anything.
        mask: True on real rows, which must follow each other within a track. By default all rows are real.

    Examples:
        >>> batch = thmm.Batch({"step": step, "km": km}, mask)
        >>> batch["step"].shape
    """

    def __init__(self, columns: Mapping[str, Any], mask: Any = None) -> None:
        if not isinstance(columns, Mapping) or not columns:
            raise InputError("A Batch takes tensors by name, as {'step': step}. For a table, use Batch.from_table.")
        self.columns = {str(name): _as_tensor(f"The column {name!r}", values) for name, values in columns.items()}
        first = next(iter(self.columns.values()))
        self.mask = torch.ones_like(first, dtype=torch.bool) if mask is None else _as_tensor("The mask", mask)
        self._check_shapes()
        self.mask = on_values(_checked_mask, self.mask).to(first.device)
        self._origin = _Origin(RowOptions(_unused_name("track", self.columns), time=None))

    @classmethod
    def from_table(
        cls,
        table: Source,
        *,
        track: str | None = None,
        animal: str | None = "auto",
        time: str | Sequence[str] | None = "auto",
        read: Mapping[str, Any] | None = None,
    ) -> "Batch":
        """Pad a file's or a DataFrame's tracks, which are put in order and split at gaps as `fit` does.

        Numbers become float64 or int64. Labels and times become codes into `levels`, with -1 where they are missing.

        Examples:
            >>> batch = thmm.Batch.from_table("tracks.csv", track="ID")
        """
        options = RowOptions(track, time, animal, read or {})
        rows = Rows.read(table, options)
        lengths = np.diff(rows.order.starts)
        mask = np.arange(lengths.max()) < lengths[:, None]
        columns = {}
        levels = {}
        for name in rows.table.columns:
            values, column_levels = _as_numbers(rows.table, name)
            columns[name] = np.zeros(mask.shape, dtype=values.dtype)
            columns[name][mask] = values[rows.order.rows]
            if column_levels is not None:
                levels[name] = column_levels
        batch = cls(columns, mask)
        batch._origin = _Origin(options, levels, rows.order.rows, rows.index, _attrs_of(table))
        return batch

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.columns:
            raise KeyError(f"The batch has no column {name!r}.{did_you_mean(name, self.columns)}")
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        """Count the tracks."""
        return len(self.mask)

    def __repr__(self) -> str:
        tracks, length = self.mask.shape
        return f"Batch({tracks} tracks of up to {length} rows: {', '.join(self.columns)})"

    @property
    def levels(self) -> Mapping[str, pd.Index]:
        """What the codes of each column of labels or times stand for."""
        return self._origin.levels

    @property
    def options(self) -> RowOptions:
        """The `track`, `time`, `animal` and `read` with which `fit` finds these tracks in `to_table()`."""
        return self._origin.options

    @property
    def device(self) -> torch.device:
        return self.mask.device

    def to(self, *args: Any, **kwargs: Any) -> "Batch":
        """Move or cast the batch. As with a module, only floating-point columns change their type."""
        like = self.mask.new_zeros((), dtype=torch.int8).to(*args, **kwargs)
        dtype = like.dtype if like.is_floating_point() else None
        columns = {
            name: x.to(like.device, dtype if x.is_floating_point() else None) for name, x in self.columns.items()
        }
        if all(columns[name] is x for name, x in self.columns.items()):
            return self
        return self._with(columns, self.mask.to(like.device))

    def loader(self) -> DataLoader:
        """Make a DataLoader that yields the whole batch once an epoch, since a likelihood needs every track."""
        return DataLoader([self], batch_size=None, collate_fn=_unchanged)  # type: ignore[arg-type]

    def with_tidy_padding(self) -> "Batch":
        """Fill each track's padding with its nearest real row, so that no NaN there can reach a gradient."""
        first = self.mask.long().argmax(1, keepdim=True)
        last = first + self.mask.sum(1, keepdim=True) - 1
        nearest = torch.arange(self.mask.shape[1], device=self.device).clamp(first, last)  # [tracks, T]
        return self._with({name: x.gather(1, nearest) for name, x in self.columns.items()}, self.mask)

    def to_table(self) -> pd.DataFrame:
        """Give the real rows as a DataFrame. A batch from a table gives that table's rows, in its order."""
        return on_values(self._table_of, *self.columns.values())

    def cells(self) -> np.ndarray:
        """Find each row of `to_table()` in the flattened [tracks, T]."""
        cells = on_values(lambda mask: np.flatnonzero(mask.cpu().numpy()), self.mask)
        return cells if self._origin.rows is None else cells[np.argsort(self._origin.rows)]

    def _table_of(self, *tensors: Tensor) -> pd.DataFrame:
        origin = self._origin
        cells = self.cells()
        columns = {}
        for name, tensor in zip(self.columns, tensors, strict=True):
            values = (tensor.cpu().double() if tensor.is_floating_point() else tensor.cpu()).numpy().ravel()[cells]
            columns[name] = origin.levels[name].array.take(values, allow_fill=True) if name in origin.levels else values
        if origin.rows is None:
            columns[str(origin.options.track)] = cells // self.mask.shape[1]
        frame = pd.DataFrame(columns, index=origin.index)
        frame.attrs.update(origin.attrs)
        return frame

    def _with(self, columns: dict[str, Tensor], mask: Tensor) -> "Batch":
        other = object.__new__(type(self))
        other.__dict__.update(vars(self), columns=columns, mask=mask)
        return other

    def _check_shapes(self) -> None:
        if self.mask.ndim != 2 or not self.mask.numel():
            raise InputError(f"A Batch is [tracks, T], not {list(self.mask.shape)}. For one track, give x[None].")
        device = next(iter(self.columns.values())).device
        for name, values in self.columns.items():
            if values.shape != self.mask.shape:
                raise InputError(
                    f"The column {name!r} is {list(values.shape)}, but the batch is {list(self.mask.shape)}. Pad every "
                    "column and the mask to one shape [tracks, T]."
                )
            if values.device != device:
                raise InputError(f"The column {name!r} is on {values.device}, and the first on {device}. Move it.")


def _unchanged(batch: Batch) -> Batch:
    return batch


def _as_tensor(what: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        return torch.from_numpy(np.array(values))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers [tracks, T]. For labels or times, use Batch.from_table.") from None


def _checked_mask(mask: Tensor) -> Tensor:
    values = mask.cpu().numpy()
    if not np.isin(values, (0, 1)).all():
        raise InputError("The mask must be True on real rows and False on padding. It holds other values.")
    runs = (np.diff(values.astype(np.int8), axis=1, prepend=0) == 1).sum(1)  # [tracks]
    if (runs == 0).any():
        raise InputError(f"Track {runs.argmin()} of the mask has no real row. Leave that track out.")
    if (runs > 1).any():
        raise InputError(
            f"Track {runs.argmax()} of the mask has padding between real rows. Mark a missing observation with NaN, "
            "or make a track of each stretch."
        )
    return mask.bool()


def _unused_name(name: str, columns: Mapping[str, Tensor]) -> str:
    taken = {column.casefold() for column in columns}
    while name in taken:
        name = f"batch_{name}"
    return name


def _attrs_of(table: Source) -> dict[Any, Any]:
    """Keep a DataFrame's attributes, or the sources that were saved beside a prepared file."""
    attrs = dict(getattr(table, "attrs", {}))
    sources = find_sources(table)
    if sources is not None:
        attrs["sources"] = CarriedSources(sources)
    return attrs


def _as_numbers(table: Table, name: str) -> tuple[np.ndarray, pd.Index | None]:
    """Return a column as numbers, or as codes with their levels."""
    column = table.frame[table.column(name)]
    if pd.api.types.is_bool_dtype(column) and not column.hasnans:
        return column.to_numpy(bool), None
    if pd.api.types.is_integer_dtype(column) and not column.hasnans:
        return column.to_numpy(np.int64), None
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan), None
    codes, levels = pd.factorize(column)
    return codes.astype(np.int64), pd.Index(levels)
