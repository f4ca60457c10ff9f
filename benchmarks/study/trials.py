"""One replication of one case: simulate, estimate under both protocols, and measure the errors."""

import math
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from benchmarks.study.competitors import pace, spline_smoothing, truncated_kl
from torchfda import BandedLowRankCovariance
from torchfda.datasets import Simulation, simulate

PROTOCOLS = {
    "paper": "R = Lₙ + Bₙ, without the cross-covariance of the two parts",
    "sums": "R is the covariance of the observed sums Y + W",
}
ESTIMATORS = ("published", "default")
COMPETITORS = {"PACE": pace, "KL": truncated_kl, "spline": spline_smoothing}


@dataclass(frozen=True)
class Case:
    """The arguments of `simulate`."""

    scenario: str
    rank: int
    delta: float
    regime: int = 1
    n_curves: int = 300
    n_points: int = 100
    noise_variance: float = 0.0
    contamination: str | None = None
    top_eigenvalue: float | None = None


@dataclass(frozen=True)
class Trial:
    """A replication of a case, fitted by one of `ESTIMATORS` at a rank that may be wrong."""

    case: Case
    replication: int
    estimator: str
    fitted_rank: int


def run(trial: Trial, seed: int = 0) -> Iterator[dict[str, Any]]:
    """The relative errors under each protocol. Those of the competitors concern L."""
    # Cases are independent of each other, while all fits of a replication see the same curves.
    key = zlib.crc32(repr((trial.case, trial.replication, seed)).encode())
    data = simulate(**vars(trial.case), seed=key)
    smooth, rough = _covariance(data.smooth), _covariance(data.rough)
    inverse = torch.linalg.pinv(data.covariance(), rtol=1e-10, hermitian=True)
    best_prediction = data.curves @ inverse @ data.smooth_covariance()
    # As in the paper, the diagonal of B does not count where measurement error adds to it.
    counted = 1 - torch.eye(len(rough)) * (trial.case.noise_variance > 0)

    for protocol in PROTOCOLS:
        if protocol == "paper":
            total = smooth + _covariance(data.rough + data.noise)
        else:
            total = _covariance(data.curves)
        with warnings.catch_warnings(record=True) as caught, torch.no_grad():
            warnings.simplefilter("always")
            model = _fit(trial, data, total if protocol == "paper" else None)
            misfit = (model(data.curves) - best_prediction).square().sum(1)
            errors = {
                "L": _error(model.smooth_covariance(), smooth),
                "B": _error(model.rough_covariance() * counted, rough * counted),
                "Y": float((misfit / best_prediction.square().sum(1)).mean()),
            }
        errors |= {name: _error(method(total), smooth) for name, method in COMPETITORS.items()}
        yield {"protocol": protocol, "warned": bool(caught)} | errors


def _fit(trial: Trial, data: Simulation, covariance: Tensor | None) -> BandedLowRankCovariance:
    n_curves, n_points = data.curves.shape
    refine = trial.estimator == "default"
    model = BandedLowRankCovariance(
        n_points,
        trial.fitted_rank,
        math.ceil(n_points / 10),
        smoothing="auto" if refine else 0,
        dtype=torch.float64,
    )
    if covariance is None:
        return model.fit(data.curves, refine=refine, progress=False)
    return model.fit_covariance(covariance, n_curves=n_curves, refine=refine, progress=False)


def _covariance(curves: Tensor) -> Tensor:
    return curves.T.cov(correction=0)


def _error(estimate: Tensor, truth: Tensor) -> float:
    return float((estimate - truth).norm() / truth.norm())
