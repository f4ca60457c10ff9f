"""FDApy's PACE and scikit-fda's FPCA. This runs in the peers' environment, without torch."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]


def _functional(curves: np.ndarray) -> Any:
    from FDApy.representation import DenseArgvals, DenseFunctionalData, DenseValues

    grid = (np.arange(curves.shape[1]) + 0.5) / curves.shape[1]
    return DenseFunctionalData(DenseArgvals({"input_dim_0": grid}), DenseValues(curves))


def _fit_pace(curves: np.ndarray, rank: int) -> Any:
    from FDApy.preprocessing import UFPCA

    pace = UFPCA(n_components=rank, method="covariance")
    pace.fit(_functional(curves), method_smoothing="PS")
    return pace


def _fit_fpca(curves: np.ndarray, rank: int) -> Any:
    from skfda import FDataGrid
    from skfda.preprocessing.dim_reduction import FPCA

    return FPCA(n_components=rank).fit(FDataGrid(curves))


def _best_time(work: Callable[[], Any]) -> tuple[float, Any]:
    times: list[float] = []
    while len(times) < 2 or (len(times) < 7 and sum(times) < 3):  # the first run also imports
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def pace_smooth(train: np.ndarray, test: np.ndarray, ranks: np.ndarray) -> Arrays:
    """For each sample, (s, n, K), the smooth parts that PACE gives its held-out curves."""
    smooth = []
    for curves, held_out, rank in zip(train, test, ranks, strict=True):
        pace = _fit_pace(curves, int(rank))
        scores = pace.transform(_functional(held_out), method="PACE", method_smoothing=None)
        smooth.append(pace.inverse_transform(scores).values)
    return {"smooth": np.stack(smooth)}


def time_pace(curves: np.ndarray, rank: np.ndarray) -> Arrays:
    """The time of a fit, and the smooth covariance that it found."""
    seconds, pace = _best_time(partial(_fit_pace, curves, int(rank)))
    factor = np.asarray(pace.eigenfunctions.values).T * np.sqrt(pace.eigenvalues)
    return {"seconds": np.array(seconds), "factor": factor}


def time_fpca(curves: np.ndarray, rank: np.ndarray) -> Arrays:
    """The same for scikit-fda."""
    seconds, fpca = _best_time(partial(_fit_fpca, curves, int(rank)))
    factor = fpca.components_.data_matrix[..., 0].T * np.sqrt(fpca.explained_variance_)
    return {"seconds": np.array(seconds), "factor": factor}
