"""Choosing the rank and the bandwidth, by the error on gaps in held-out curves."""

from torchfda._estimation.selection.criterion import Model, log_error
from torchfda._estimation.selection.folds import Fold, folds_of
from torchfda._estimation.selection.rank_tests import LEVEL, misfit_p_value
from torchfda._estimation.selection.search import Settings, select, widest_bandwidth
from torchfda._estimation.selection.trials import Request
