"""Every mode, run by however many processes there are: `python -m lightning_harness.runs`."""

import os

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning_harness.harness import (
    BANDWIDTH,
    OPTIMIZERS,
    RANK,
    covariance_module,
    labelled,
    trainer,
    with_gaps,
)

from torchfda.lightning import CurveDataModule, PredictionWriter, RegressionModule


def run_all(index=0, count=1):
    options = {"devices": count, "strategy": "ddp" if count > 1 else "auto"}
    curves, targets = labelled(125)
    curves, results = with_gaps(curves), {}
    targets[::4] = torch.nan

    def record(name, module, data, ckpt_path=None, **more):
        run = trainer(max_epochs=1 if "streaming" in name else 2, **options, **more)
        run.fit(module, data, ckpt_path=ckpt_path)
        results[name] = {"state": module.model.state_dict(), "logged": dict(run.callback_metrics)}
        results[name]["output"] = module(curves).detach()
        return module

    # 94 training curves in batches of 31: shares of 15 and 16, and at last of 0 and 1.
    def arrays(n_curves=125):
        source = (curves[:n_curves], targets[:n_curves])
        return CurveDataModule(source, batch_size=31, validation=0.25)

    for optimizer in OPTIMIZERS:
        record(optimizer, covariance_module(optimizer), arrays())
        # One process has five batches of 17, the other only two of 20.
        shards = [list(curves[:85].split(17)), list(curves[85:].split(20))]
        joined = [torch.cat([shards[0][i], *shards[1][i : i + 1]]) for i in range(5)]
        data = CurveDataModule(shards[index] if count > 1 else joined, sharded=count > 1)
        record(f"sharded {optimizer}", covariance_module(optimizer), data)
    saver = ModelCheckpoint(f"saved_by_{count}", "{step}", every_n_train_steps=1, save_top_k=-1)
    saving = {"callbacks": [saver], "enable_checkpointing": True}
    record("few lbfgs", covariance_module("lbfgs"), arrays(43), **saving)
    record("resumed lbfgs", covariance_module("lbfgs"), arrays(43), f"saved_by_{count}/step=1.ckpt")
    record("rank 0", covariance_module("adam", rank=0), arrays(43))
    for name, joint in (("frozen", False), ("joint", True)):
        module = RegressionModule(rank=RANK, bandwidth=BANDWIDTH, joint=joint)
        record(name, module, arrays())
    trainer(callbacks=[PredictionWriter(f"predicted_by_{count}")], **options).predict(
        module, arrays()
    )
    try:
        trainer(**options).fit(covariance_module("adam"), torch.utils.data.DataLoader(curves, 64))
    except ValueError as error:
        results["refusal"] = str(error)
    return results


if __name__ == "__main__":
    process = int(os.environ["LOCAL_RANK"])
    torch.save(run_all(process, 2), f"process_{process}.pt")
