"""Tables from data frames, xarray objects and Parquet files."""

import io
from typing import IO, Any

import numpy as np

from jbpe import limits
from jbpe.data.frames import stated_in
from jbpe.errors import InputError, within_limit
from jbpe.io.stored import Arrays, Stored, decoded, guarded, in_memory
from jbpe.io.table import Table, from_columns

PARQUET = b"PAR1"


def from_frame(frame: Any) -> Table:
    """Of pandas or Polars. A named index is a column."""
    if hasattr(frame, "collect_schema") and not hasattr(frame, "height"):
        frame = frame.collect()
    if any(levels := getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index(drop=all(level in frame.columns for level in levels))
    names = list(frame.columns)
    if len(set(names)) < len(names):
        raise InputError("the data frame has two columns of one name")
    columns = [frame[name] for name in names]
    # NumPy would drop the time zone of Polars' dates.
    columns = [x.dt.to_string("%+") if getattr(x.dtype, "time_zone", None) else x for x in columns]
    is_text = [str(column.dtype) == "String" for column in columns]  # Polars parses that itself
    return from_columns(names, [c if text else np.asarray(c) for c, text in zip(columns, is_text)])


def from_xarray(source: Any) -> Arrays:
    dataset = (
        source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "shots")
    )
    return {str(name): _stored(str(name), array) for name, array in dataset.variables.items()}


def _stored(name: str, variable: Any) -> Stored:
    """It may have been opened with decode_cf=False. A valid range is that of the packed values."""
    is_unpacked = variable.encoding.keys() & {"scale_factor", "add_offset"}
    values = variable.values if is_unpacked else decoded(variable.values, variable.attrs)
    dimensions = tuple(map(str, variable.dims))
    return in_memory(values)._replace(
        stated=stated_in(variable.attrs), dimensions=dimensions, own_name=name
    )


def read_parquet(file: IO[bytes]) -> Table:
    import polars as pl

    with guarded():
        frame = pl.scan_parquet(io.BytesIO(file.read()))
        rows = frame.select(pl.len()).collect().item()
        within_limit("rows", rows, limits.ROWS)
        within_limit("values", rows * len(frame.collect_schema()), limits.READING_VALUES)
        return from_frame(frame.collect())
