"""Choosing the rank and the bandwidth."""

from torchfda._estimation.selection.bandwidth_search import widest_bandwidth
from torchfda._estimation.selection.rank_search import Settings
from torchfda._estimation.selection.rank_tests import LEVEL, misfit_p_value
from torchfda._estimation.selection.search import select
