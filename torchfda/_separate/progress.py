"""Progress bars, for a terminal only."""

import sys
from collections.abc import Iterable, Sequence
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")


def on_terminal() -> bool:
    return sys.stderr.isatty()


def counted(items: Sequence[_Item], doing: str) -> Iterable[_Item]:
    return tqdm(items, doing, unit="", disable=not on_terminal(), leave=False)
