"""Shared by the Lightning tests, by their worker processes and by the stored checkpoint."""

import torch
from lightning.pytorch import Trainer

from torchfda.datasets import simulate
from torchfda.lightning import CovarianceModule, RegressionModule

RANK, BANDWIDTH, N_POINTS = 2, 3, 24
OPTIMIZERS = ("adam", "lbfgs", "streaming")


def trainer(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    defaults = {"accelerator": "cpu", "max_epochs": 1, "enable_checkpointing": False}
    return Trainer(**(quiet | defaults | options))


def simulation(n_curves=200, n_points=N_POINTS, **options):
    options = {"rank": RANK, "delta": 0.125, "noise_variance": 0.05} | options
    return simulate("D", n_curves, n_points, **options)


def with_gaps(curves, share=0.05):
    gaps = torch.rand(curves.shape, generator=torch.Generator().manual_seed(1)) < share
    return curves.masked_fill(gaps, torch.nan)


def labelled(n_curves=200):
    """Curves, and two targets that are integrals of their smooth parts plus a little noise."""
    data = simulation(n_curves)
    noise = torch.randn(n_curves, 2, generator=torch.Generator().manual_seed(2))
    return data.curves, data.smooth @ data.eigenfunctions.T / N_POINTS + 0.02 * noise


def labelled_channels(n_curves=100):
    """Curves of three channels with gaps, and a target."""
    data = simulation(n_curves, 12, channels=3, delta=0.25)
    noise = torch.randn(n_curves, generator=torch.Generator().manual_seed(2))
    return with_gaps(data.curves), data.smooth[:, 1, :6].mean(1) + 0.1 * noise


def covariance_module(optimizer, **options):
    options = {"rank": RANK, "bandwidth": BANDWIDTH, "refine": False} | options
    return CovarianceModule(optimizer=optimizer, **options)


def new_module(kind, **options):
    if kind == "rough":
        return covariance_module("adam", refine="rough", **options)
    if kind != "regression":
        return covariance_module(kind, **options)
    return RegressionModule(**({"rank": RANK, "bandwidth": BANDWIDTH, "joint": True} | options))


def assert_same_model(first, second, tolerance=1e-9):
    for name in ("smooth_covariance", "rough_covariance"):
        one, other = getattr(first, name)(), getattr(second, name)()
        assert (one - other).norm() <= tolerance * other.norm(), name
    assert (first.mean - second.mean).norm() <= tolerance * second.mean.norm()
