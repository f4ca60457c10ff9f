"""What the readers share: their options, their guards, and their record of a table."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchfda._input import TensorLike

if TYPE_CHECKING:  # they load pandas
    from torchfda.datasets._reading.periods import Periods
    from torchfda.datasets._reading.table import Table
    from torchfda.datasets._reading.times import Times

# A name, or a position counted from 0.
Column = str | int

# While it is read, a cell takes up to 70 bytes, so a larger table would exhaust a workstation.
LIMITS = {"cells": 10**8, "bytes": 10**9}


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of `read_curves`, where None stands for "work it out from the file".

    `first_date` is not among them. It is the date from which a grid of dates counts its days, by
    default the earliest in the file.
    """

    layout: str | None = None
    targets: tuple[Column, ...] | None = None
    values: tuple[Column, ...] | None = None
    ids: tuple[Column, ...] | None = None
    time: tuple[Column, ...] | None = None
    grid: int | TensorLike | None = None
    period: str | int | None = None
    timezone: str | None = None
    sheet: str | int | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str | float, ...] | None = None
    date_format: str | None = None
    skip_lines: Collection[int] | None = None
    first_date: str | None = None

    def refuse(self, names: Collection[str], kind: str) -> None:
        """Stop if one of `names` was set: ignoring it would hide a misunderstanding."""
        for name, value in vars(self).items():
            if name in names and value is not None:
                raise ValueError(f"the option {name} does not apply to {kind}.")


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


class TooLargeError(ValueError):
    """The file is sound, but beyond `LIMITS`."""


def check_size(size: float, unit: str = "cells", remedy: str = "Split it, or use .npy.") -> None:
    """Refuse a table, or the curves that it would give, before the memory is taken."""
    if size > LIMITS[unit]:
        raise TooLargeError(f"it is too large: over the limit of {LIMITS[unit]:,} {unit}. {remedy}")


@contextmanager
def loading(fault: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into `fault`, which may quote it as {}."""
    try:
        yield
    except ImportError as error:
        raise ImportError("To read this format, run: pip install 'torchfda[formats]'") from error
    except (TooLargeError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(fault.replace("{}", str(error))) from error
