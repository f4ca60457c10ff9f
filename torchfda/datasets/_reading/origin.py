"""Where the curves stood in their table, so that results can be written in its shape."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # they load pandas
    from torchfda.datasets._reading.periods import Periods
    from torchfda.datasets._reading.table import Table
    from torchfda.datasets._reading.times import Times


class Origin(NamedTuple):
    """What a reader found out about a table. Columns are given by position.

    Attributes:
        layout: "wide", "columns" or "long". A log is long, and has `periods`.
        table: The table that was read.
        ids: The columns that name the curves, or the sensors of a log.
        time: The columns of the times.
        values: The columns of the values.
        times: Of each row; in a wide table, of each of `values`, or None if there is no grid.
        curves: In a long table, the curve that each row went to.
        places: In a long table, the position on the grid that each row went to.
        periods: How a log was cut.
    """

    layout: str
    table: "Table"
    ids: list[int]
    time: list[int]
    values: list[int]
    times: "Times | None"
    curves: np.ndarray = np.empty(0, int)
    places: np.ndarray = np.empty(0, int)
    periods: "Periods | None" = None
