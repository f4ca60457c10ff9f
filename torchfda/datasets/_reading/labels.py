"""The columns beside the curves: their names, ids and targets."""

import re
from collections.abc import Sequence

import numpy as np

from torchfda.datasets._reading.dialect import spread
from torchfda.datasets._reading.numbers import MISSING_LABELS, is_number, is_text
from torchfda.datasets._reading.table import Table

# What pandas, R and spreadsheets write above row numbers or row names.
_INDEX_NAME = re.compile(r"|#|unnamed: \d+(\.\d+)?|index|level_\d|row\.?names|\.\.\.1")
_ID_NAME = re.compile(r"(.+[ _.])?id|curve|name|sample|subject")
_LABEL_NAMES = {"label", "class", "group", "target", "y", "sex", "species"}


def bare_name(name: str) -> str:
    """A column name without its case and units: "Time (s)" -> "time"."""
    return re.sub(r"\s*[(\[].*", "", name).casefold()


def is_index_name(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name.casefold()))


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(bare_name(name)))


def is_label_name(name: str) -> bool:
    return bare_name(name) in _LABEL_NAMES


def holds_text(table: Table, column: int) -> bool:
    """Whether most of a column is text. A few words among numbers are faults, not classes."""
    filled = [cell for cell in table.text(column) if cell and cell not in table.format.missing]
    # A number with a unit, such as 12% or $3, is not a label either.
    cells = [cell.strip("%$€£ ") for cell in spread(filled, 500)]
    return sum(map(is_text, cells)) > sum(map(is_number, cells))


def counts_rows(table: Table, column: int) -> bool:
    """Whether a column holds 0, 1, 2... or 1, 2, 3..."""
    cells = table.text(column)
    return cells[0] in ("0", "1") and all(
        cell == str(number) for number, cell in enumerate(cells, int(cells[0]))
    )


def encode_classes(labels: Sequence[str | None]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each label's position among the sorted classes, or NaN for None, and the classes."""
    classes = tuple(sorted({label for label in labels if label is not None}))
    codes = {label: code for code, label in enumerate(classes)}
    return np.array([np.nan if label is None else codes[label] for label in labels]), classes


def read_target(table: Table, column: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a column as numbers, (rows,), and its classes if it holds text."""
    if not holds_text(table, column):
        advice = " To leave the column out, list the ones that you want in targets=."
        return table.numbers([column], advice)[:, 0], ()
    return encode_classes(
        [
            None if cell.lower() in MISSING_LABELS or cell in table.format.missing else cell
            for cell in table.text(column)
        ]
    )
