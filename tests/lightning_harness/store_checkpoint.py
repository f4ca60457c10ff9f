"""Write the stored checkpoint. Once a format is released, its files must never be written again.

From the root: PYTHONPATH=tests python -m lightning_harness.store_checkpoint
"""

import torch
from lightning_harness.harness import simulation, trainer, with_gaps
from support import ROOT

from torchfda.lightning import CovarianceModule, CurveDataModule

if __name__ == "__main__":
    folder = ROOT / "tests" / "stored"
    curves = simulation(304, 40, rank=3, delta=0.1).curves
    module, run = CovarianceModule(rank=3, bandwidth=3, optimizer="lbfgs"), trainer()
    run.fit(module, CurveDataModule(curves[:300]))
    run.save_checkpoint(folder / "covariance_v1.ckpt")
    new = with_gaps(curves[300:])
    with torch.no_grad():
        parts = module.model.separate(new)
    expected = {name: getattr(parts, name).clone() for name in ("smooth", "rough", "scores")}
    torch.save(expected | {"curves": new}, folder / "covariance_v1_predictions.pt")
