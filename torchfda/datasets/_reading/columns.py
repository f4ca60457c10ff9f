"""Tables with one curve a column, beside a column for the grid."""

import numpy as np
import torch

from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading.assembly import assemble
from torchfda.datasets._reading.labels import counts_rows, is_index_name
from torchfda.datasets._reading.layout import read_times
from torchfda.datasets._reading.options import Options
from torchfda.datasets._reading.table import Table


def read_columns(table: Table, options: Options) -> CurveSet:
    """Read the grid from the `time` column, by default the first, and a curve from each other."""
    options.refuse(["targets", "ids", "grid"], "a table with one curve a column")
    if is_index_name(table.names[0]) and counts_rows(table, 0) and options.time is None:
        raise ValueError(
            "the first column counts the rows. Pass time=0 if it is the grid, or the position of "
            "the column that is."
        )
    time_column = table.find(0 if options.time is None else options.time, "time")
    if options.values is None:
        columns = [i for i, name in enumerate(table.names) if not is_index_name(name)]
        columns = [column for column in columns if column != time_column]
    else:
        columns = [table.find(column, "values") for column in options.values]

    grid = read_times(table, time_column, options.date_format)
    repeats = np.setdiff1d(np.arange(len(grid)), np.unique(grid, return_index=True)[1])
    if len(repeats):
        raise ValueError(
            f"{table.place(repeats[0], time_column)}: the grid point "
            f"{table.text(time_column)[repeats[0]]!r} is repeated. Pass the grid's column as time=."
        )
    curves = torch.from_numpy(table.numbers(columns).T.copy())
    return assemble(curves, grid, [], [table.names[i] for i in columns] if table.header else None)
