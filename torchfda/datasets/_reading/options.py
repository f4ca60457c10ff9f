"""The options of `read_curves`, as the readers receive them."""

from collections.abc import Collection
from dataclasses import dataclass, fields

from torchfda._input import TensorLike

# A name, or a position counted from 0.
Column = str | int


@dataclass(frozen=True, eq=False)
class Options:
    """None stands for "work it out from the file"."""

    layout: str | None = None
    targets: tuple[Column, ...] | None = None
    values: tuple[Column, ...] | None = None
    ids: Column | None = None
    time: Column | None = None
    grid: int | TensorLike | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str | float, ...] | None = None
    date_format: str | None = None
    skip_lines: Collection[int] | None = None

    def given(self) -> list[str]:
        """The names of the options that were set."""
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]

    def refuse(self, names: Collection[str], kind: str) -> None:
        """Stop if one of `names` was set: ignoring it would hide a misunderstanding."""
        for name in self.given():
            if name in names:
                raise ValueError(f"the option {name} does not apply to {kind}.")
