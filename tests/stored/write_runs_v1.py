"""How `runs_v1.pt` was made. It records a released version, so never run this again.

It ran in the root of a checkout of 78ba7f6: PYTHONPATH=. python write_runs_v1.py TARGET
"""

import pickle
import sys

import torch
from lightning.pytorch import Callback, Trainer

from torchfda.datasets import simulate
from torchfda.lightning import CovarianceModule, CurveDataModule, RegressionModule


class InMidEpoch(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 2:
            self.checkpoint = pickle.dumps(trainer._checkpoint_connector.dump_checkpoint())
            self.pickled = pickle.dumps(module)


def record(module):
    """A checkpoint and a pickle after two steps, and what the whole run ends with."""
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    saver = InMidEpoch()
    run = Trainer(max_epochs=2, accelerator="cpu", callbacks=[saver], **quiet)
    run.fit(module, CurveDataModule((curves, targets), batch_size=12))
    saved = {"checkpoint": pickle.loads(saver.checkpoint), "pickle": saver.pickled}
    return saved | {"output": module(curves[:4]).detach()}


if __name__ == "__main__":
    curves = 30 * simulate("A", 60, 12, rank=2, delta=0.2, noise_variance=0.05).curves
    targets = curves[:, :6].mean(1)
    runs = {
        name: record(CovarianceModule(rank=2, bandwidth=2, optimizer=name, refine=False))
        for name in ("adam", "lbfgs", "streaming")
    }
    runs["regression"] = record(RegressionModule(rank=2, bandwidth=2, joint=True))
    data = CurveDataModule((curves, targets), batch_size=12)
    data.setup()
    torch.save({"runs": runs, "curves": curves, "data": data}, sys.argv[1])
