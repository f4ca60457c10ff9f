"""Choosing the rank and the bandwidth."""

from torchfda._estimation.selection.rank_search import LEVEL
from torchfda._estimation.selection.search import Settings, select
