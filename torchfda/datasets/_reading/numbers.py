"""Numbers as people write them: decimal commas, grouped thousands and marks for a missing value."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from torchfda.datasets._reading.options import Options

# Text that can stand for nothing else, and text that could also be the label of a class.
MISSING_LABELS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "\\n"})
MISSING_VALUES = MISSING_LABELS | {"none", "missing", "-", "--", "–", "—", ".", "?"}

_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?") for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
# Shortcuts for the commonest cells: a point that can only be decimal, and a word.
_DECIMAL_POINT = re.compile(r"-?(?:0\.\d+|\d+\.(?:\d{4,}|\d\d?))")
_LETTER = re.compile(r"[a-df-zA-DF-Z:]")
# 1,234 and 1.234 are each about one, or about a thousand.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class NumberFormat:
    """How one table writes its numbers.

    `grouped` says that the other mark is known to separate thousands. Otherwise it is taken as a
    decimal mark where it can be nothing else, as in 2,5. `missing` holds the user's own marks for a
    missing value, as text or as numbers.
    """

    decimal: str = "."
    grouped: bool = False
    missing: frozenset[str | float] = frozenset()

    def parse(self, cell: str) -> float | None:
        """Return the finite number in `cell`, NaN if it is missing, and None for anything else."""
        if cell in self.missing:
            return math.nan
        if not _PLAIN[self.decimal].fullmatch(cell):
            if cell.lower() in MISSING_VALUES:
                return math.nan
            cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
            if groups := _GROUPED[self.decimal].fullmatch(cell):
                if _AMBIGUOUS.fullmatch(cell) and not self.grouped:
                    return None
                cell = cell.replace(groups[1], "")
            marks = self.decimal if self.grouped else ".,"
            if not any(_PLAIN[mark].fullmatch(cell) for mark in marks):
                return None
        value = float(cell.replace(",", "."))
        if value in self.missing:
            return math.nan
        return value if math.isfinite(value) else None

    def has_value(self, cell: str) -> bool:
        return cell.lower() not in MISSING_VALUES and cell not in self.missing

    def complaint(self, cell: str) -> str:
        """Say why `cell` was refused, and which option settles it."""
        if _AMBIGUOUS.fullmatch(cell):
            return (
                f"{cell!r} could have decimals or thousands. Pass the table's decimal mark, "
                "decimal='.' or decimal=','."
            )
        if is_number(cell):
            return (
                f"{cell!r} is not a number with the decimal mark {self.decimal!r}. Correct it, or "
                f"pass decimal={_OTHER_MARK[self.decimal]!r} if the whole table is written so."
            )
        return (
            f"{cell!r} is not a plain, finite number like -1.5. Correct it, or pass "
            f"missing=[{cell!r}] if it marks a missing value."
        )


def number_format(options: Options, decimal: str = ".", grouped: bool = False) -> NumberFormat:
    """The format with the user's options. A mark such as "-999" stands for -999.0 as well."""
    plain, marks = NumberFormat(options.decimal or decimal), options.missing or ()
    numbers = [plain.parse(mark) for mark in marks if isinstance(mark, str)]
    missing = frozenset([*marks, *(number for number in numbers if number is not None)])
    return NumberFormat(plain.decimal, grouped or bool(options.decimal), missing)


_KNOWN_FORMATS = [NumberFormat(mark, grouped=True) for mark in ".,"]


def _decimal_marks(cell: str) -> list[str]:
    """The decimal marks under which `cell` is a number."""
    if _DECIMAL_POINT.fullmatch(cell):
        return ["."]
    if not cell or _LETTER.search(cell):
        return []
    values = {form.decimal: form.parse(cell) for form in _KNOWN_FORMATS}
    return [mark for mark, value in values.items() if value is not None and not math.isnan(value)]


def is_number(cell: str) -> bool:
    """Whether `cell` is a number in any format."""
    return cell.isdecimal() or bool(_decimal_marks(cell))


def is_text(cell: str) -> bool:
    """Whether `cell` is neither a number nor a missing value."""
    return cell.lower() not in MISSING_VALUES and not is_number(cell)


def infer_format(cells: Sequence[str], delimiter: str) -> tuple[str, bool, str | None]:
    """Return the decimal mark, whether thousands are grouped, and a cell that leaves it open."""
    proof: dict[str, list[str]] = {".": [], ",": []}
    for cell in cells:
        if not cell.isdecimal() and len(marks := _decimal_marks(cell)) == 1:
            proof[marks[0]].append(cell)
    decimal = max(proof, key=lambda mark: len(proof[mark]))
    if proof[decimal]:
        other = _OTHER_MARK[decimal]
        return decimal, not proof[other] and any(other in cell for cell in proof[decimal]), None
    # Points that group thousands come with semicolons, or with smaller numbers that have no point.
    has_hundreds = any(len(cell) == 3 and cell.isdigit() for cell in cells)
    suspect = delimiter == ";" or (delimiter != "," and has_hundreds)
    return decimal, False, next(filter(_AMBIGUOUS.fullmatch, cells), None) if suspect else None
