"""Tables whose cells have types already: DataFrames and Parquet files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.extras import require
from thmm_torch.reading import layout
from thmm_torch.reading.delimited import SAMPLE_ROWS

_R_INTEGER_NA = -(2**31)  # which reticulate passes on as a number


def checked(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of the frame, in which a named index, such as the time, is also a column."""
    if len(frame) == 0:
        raise InputError("The DataFrame has no rows.")
    copied = frame.copy()
    for level in frame.index.names:
        if level is not None and level not in copied.columns:
            copied[level] = frame.index.get_level_values(level)
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind == "f":
            values = frame.iloc[:, place].to_numpy()
            # R's NA is a signalling NaN, which makes NumPy warn in any arithmetic.
            copied.isetitem(place, np.where(np.isnan(values), np.nan, values))
        elif isinstance(dtype, np.dtype) and dtype.kind == "i":
            column = copied.iloc[:, place]
            is_missing = column == _R_INTEGER_NA
            if is_missing.any():
                copied.isetitem(place, pd.array(column.mask(is_missing), dtype="Int64"))
    return copied


def parquet_blocks(path: Path, select: layout.Selector | None, size: int | None) -> Iterator[layout.Block]:
    parquet = require("pyarrow.parquet", "formats")
    arrow = require("pyarrow", "formats")
    try:
        with parquet.ParquetFile(path) as file:
            if file.metadata.num_rows == 0:
                raise InputError(f"{path.name} has no rows.")
            names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
            first_rows = next(file.iter_batches(SAMPLE_ROWS, columns=names)).to_pandas(ignore_metadata=True)
            columns = list(select(layout.Block(first_rows))) if select else names
            first = 1
            for part in file.iter_batches(size, columns=columns) if size else [file.read(columns)]:
                yield layout.Block(part.to_pandas(ignore_metadata=True), np.arange(first, first + len(part)))
                first += len(part)
    except arrow.ArrowException as error:
        raise InputError(f"{path.name} is a damaged Parquet file ({error}). Export it again.") from error
