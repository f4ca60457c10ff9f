"""Ridge, PLS, shrunken LDA and a support-vector machine, with the gap fillers that they need."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from scipy.spatial.distance import cdist
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold
from sklearn.svm import SVC, SVR
from torch import Tensor

from benchmarks.real import straight_lines

LINEAR = ("ridge", "PLS", "LDA")
_MOST_COMPONENTS = 20
_SPLITS = KFold(5, shuffle=True, random_state=0)


def fillings(curves: Tensor, train: Tensor, grid: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The curves filled by straight lines about the mean, and by iterated probabilistic PCA."""
    mean, seen = curves[train].nanmean(0), ~curves.isnan()
    filled = mean + straight_lines(curves - mean, grid)
    yield "lines", filled
    for rank in (3, 8, 16) * (not seen.all()):
        for _ in range(8):
            mean = filled[train].mean(0)
            _, values, axes = torch.linalg.svd(filled[train] - mean, full_matrices=False)
            variances = values.square() / train.sum()
            noise = variances[rank:].sum() / (len(mean) - rank)
            loadings = axes[:rank].mT * (variances[:rank] - noise).sqrt()
            own = loadings.mT * seen[:, None]
            gram = own @ loadings + noise * torch.eye(rank)
            scores = torch.linalg.solve(gram, own @ (filled - mean)[..., None])[..., 0]
            filled = curves.where(seen, mean + scores @ loadings.mT)
        yield f"PPCA {rank}", filled


def predictions(
    train: np.ndarray, targets: np.ndarray, test: np.ndarray, classes: bool
) -> dict[str, np.ndarray]:
    """Of each peer, tuned by cross-validation. Ridge and PLS classify on one-hot targets."""
    columns = np.eye(int(targets.max()) + 1)[targets.astype(int)] if classes else targets[:, None]
    penalties = train.var(0).sum() * len(train) * np.logspace(-10, 1, 45)
    found = {
        "ridge": RidgeCV(penalties).fit(train, columns).predict(test).reshape(len(test), -1),
        "PLS": _pls(train, columns, test),
    }
    found = {name: x.argmax(1) if classes else x[:, 0] for name, x in found.items()}
    if classes:
        lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
        found["LDA"] = lda.fit(train, targets).predict(test)
    return found | {"SVM": _svm(train, targets, test, classes)}


def _pls(train: np.ndarray, columns: np.ndarray, test: np.ndarray) -> np.ndarray:
    most = min(_MOST_COMPONENTS, len(train) * 4 // 5 - 2)

    def by_count(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
        pls = PLSRegression(most, scale=False).fit(train[rows], columns[rows])
        terms = pls.transform(new).T[:, :, None] * pls.y_loadings_.T[:, None]
        return columns[rows].mean(0) + terms.cumsum(0)

    errors = sum(
        np.square(by_count(rows, train[held]) - columns[held]).sum((1, 2))
        for rows, held in _SPLITS.split(train)
    )
    return by_count(np.arange(len(train)), test)[np.argmin(errors)]


def _svm(train: np.ndarray, targets: np.ndarray, test: np.ndarray, classes: bool) -> np.ndarray:
    within, across = (cdist(x, train, "sqeuclidean") / train.var(0).sum() for x in (train, test))
    centre, unit = (0, 1) if classes else (targets.mean(), targets.std())
    targets = (targets - centre) / unit

    def predict(width: float, cost: float, rows: np.ndarray, distances: np.ndarray) -> np.ndarray:
        if np.ptp(targets[rows]) == 0:
            return np.full(len(distances), targets[rows][0])
        machine = (SVC if classes else SVR)(kernel="precomputed", C=cost, max_iter=20_000)
        machine.fit(np.exp(-within[np.ix_(rows, rows)] / width), targets[rows])
        return machine.predict(np.exp(-distances[:, rows] / width))

    def error(setting: tuple[float, float]) -> float:
        splits = _SPLITS.split(train)
        misfits = [predict(*setting, rows, within[held]) - targets[held] for rows, held in splits]
        return float(
            np.square(np.concatenate(misfits) != 0 if classes else np.hstack(misfits)).sum()
        )

    best = min(product((1, 10, 100), (1, 30, 1000, 30_000)), key=error)
    return centre + unit * predict(*best, np.arange(len(train)), across)
