"""scikit-fda's side of `benchmarks.regression`."""

import numpy as np
from skfda import FDataGrid
from skfda.ml.regression import FPCARegression
from skfda.preprocessing.dim_reduction import FPCA

MAX_COMPONENTS = 40


def fpca_regression(
    curves: np.ndarray, targets: np.ndarray, grid: np.ndarray, folds: np.ndarray
) -> dict[str, np.ndarray]:
    """Predict the (n, m) targets of each fold from the other folds."""
    functions = FDataGrid(curves, grid)
    predictions = np.empty_like(targets)
    for fold in np.unique(folds):
        test, train = folds == fold, folds != fold
        count = _best_count(functions[train], targets[train], folds[train])
        for column in range(targets.shape[1]):
            model = FPCARegression(count).fit(functions[train], targets[train, column])
            predictions[test, column] = model.predict(functions[test])
    return {"predictions": predictions}


def _best_count(functions: FDataGrid, targets: np.ndarray, folds: np.ndarray) -> int:
    errors = np.zeros(MAX_COMPONENTS)
    for fold in np.unique(folds):
        held = folds == fold
        # The components are nested, so one decomposition serves every count.
        scores = FPCA(MAX_COMPONENTS).fit(functions[~held]).transform(functions)
        for count in range(1, MAX_COMPONENTS + 1):
            design = np.column_stack([np.ones(len(scores)), scores[:, :count]])
            slopes = np.linalg.lstsq(design[~held], targets[~held], rcond=None)[0]
            errors[count - 1] += np.square(design[held] @ slopes - targets[held]).sum()
    return int(errors.argmin()) + 1
