"""How `modules_v1.pt` was made. It records a released version, so never run this again.

It ran in the root of a checkout of 78ba7f6: PYTHONPATH=. python write_modules_v1.py TARGET
"""

import copy
import sys

import torch
from lightning.pytorch import Trainer
from torch import nn

import torchfda
from torchfda import BandedLowRankCovariance, Denoiser, FunctionalLinear, FunctionToFunction
from torchfda.datasets import simulate
from torchfda.lightning import CovarianceModule, CurveDataModule, RegressionModule


def curves_of(n_points, n_curves=68):
    options = {"rank": 2, "delta": 3 / n_points, "noise_variance": 0.05}
    return simulate("A", n_curves, n_points, **options).curves + 2


def trained(module, *source):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=1, accelerator="cpu", **quiet).fit(module, CurveDataModule(*source))
    return module


def record(module, curves):
    """The module, what it gives for curves with a gap, and the same after it learnt from them."""
    curves = curves[-4:].clone()
    curves[0, 3:6] = torch.nan
    used = copy.deepcopy(module).eval()
    entry = {"module": module, "curves": curves, "output": used(curves).detach()}
    model = next(part for part in used.modules() if isinstance(part, BandedLowRankCovariance))
    entry["report"] = repr(model.report)
    return entry | {"streamed": model.partial_fit(curves[1:])(curves).detach()}


if __name__ == "__main__":
    short, long = curves_of(16), curves_of(260, 20)
    targets = short[:, :8].mean(1)
    automatic = BandedLowRankCovariance(16, grid=torch.arange(16) ** 1.2).fit(short[:64])
    layer = Denoiser(copy.deepcopy(automatic), "both", track=True, half_life=100).eval()
    head = FunctionalLinear(16, channels=2, n_basis=6).double().fit(layer(short), targets)
    surface = FunctionToFunction(16, 8, basis="fourier", n_basis=5, n_out_basis=3)
    single = BandedLowRankCovariance(16, 2, 2, smoothing=0.1).fit(short[:64].float())
    modules = {
        "automatic": record(automatic, short),
        "scores": record(Denoiser(copy.deepcopy(automatic), "scores", trainable=True), short),
        "network": record(nn.Sequential(layer, head), short),
        "surface": record(nn.Sequential(Denoiser(single), surface), short.float()),
        "in mid-stream": record(BandedLowRankCovariance(16, 2, 2).partial_fit(short[:64]), short),
        "sketched": record(BandedLowRankCovariance(260, 1, 1).fit(long[:16]), long),
        "lightning": record(trained(CovarianceModule(rank=2, bandwidth=2), short), short),
        "lightning regression": record(
            trained(RegressionModule(rank=2, bandwidth=2), (short, targets)), short
        ),
    }
    others = {
        "unfitted": BandedLowRankCovariance(16, 2, 2),
        "moments": torchfda.RunningCovariance(16, half_life=40).update(short[:64]),
        "results": (
            automatic.report,
            automatic.separate(short[:2]),
            automatic.smooth_components(),
            torchfda.scree(short, 2, 3),
        ),
    }
    torch.save({"modules": modules, "curves": short, **others}, sys.argv[1])
