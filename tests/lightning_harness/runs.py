"""Every mode, run by however many processes there are: `python -m lightning_harness.runs`."""

import os

import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning_harness.harness import (
    BANDWIDTH,
    OPTIMIZERS,
    RANK,
    covariance_module,
    labelled,
    labelled_channels,
    new_module,
    trainer,
    with_gaps,
)
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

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
    for optimizer in ("adam", "streaming"):  # the sample holds less than a half
        module = covariance_module(optimizer, refine=True, sample_size=40)
        record(f"refined {optimizer}", module, arrays())
    signs = targets[:, 0].sign().where(~targets[:, 0].isnan(), torch.nan)
    classes = CurveDataModule((curves, signs), batch_size=31, validation=0.25)
    torch.manual_seed(index)  # the first process's weights count
    network = torch.nn.LazyLinear(2, dtype=torch.float64)
    settings = {"task": "classification", "network": network, "track": True}
    record("classes", RegressionModule(None, RANK, BANDWIDTH, **settings), classes)
    items = TensorDataset(curves, targets)
    record(
        "dataset", covariance_module("adam"), CurveDataModule(items, batch_size=31, validation=0.25)
    )
    for name, settings in (("frozen", {}), ("joint", {"joint": True, "regularizer": "likelihood"})):
        module = RegressionModule(rank=RANK, bandwidth=BANDWIDTH, **settings)
        record(name, module, arrays())
    trainer(callbacks=[PredictionWriter(f"predicted_by_{count}")], **options).predict(
        module, arrays()
    )
    # `record` now predicts these. The last batch has shares of 0 and 1.
    curves, targets = labelled_channels(84)
    curves = curves * torch.tensor([[1], [10], [0.01]])
    for kind in (*OPTIMIZERS, "rough", "regression"):
        record(f"channels {kind}", new_module(kind, bandwidth=2), arrays())
    try:
        trainer(**options).fit(covariance_module("adam"), DataLoader(curves, 64))
    except ValueError as error:
        results["refusal"] = str(error)
    return results


def drawn_from(loader):
    """The first value of each curve that this one of two processes trains on."""
    seen = []
    watcher = LambdaCallback(
        on_train_batch_start=lambda _, __, batch, ___: seen.append(batch.curves)
    )
    run = trainer(devices=2, strategy="ddp", callbacks=[watcher])
    run.fit(covariance_module("adam"), CurveDataModule(loader))
    return torch.cat(seen)[:, 0]


def alone_afterwards(data):
    module, run = covariance_module("lbfgs"), trainer(max_epochs=2, devices=1)
    run.fit(module, data)
    return module.model.state_dict(), torch.cat([x["smooth"] for x in run.predict(module, data)])


if __name__ == "__main__":
    process = int(os.environ["LOCAL_RANK"])
    results, curves = run_all(process, 2), labelled(400)[0]
    torch.manual_seed(process)
    results["drawn"] = drawn_from(DataLoader(curves, 32, shuffle=True))
    try:
        drawn_from(DataLoader(curves, 32, sampler=DistributedSampler(curves)))
    except ValueError as error:
        results["sampler"] = str(error)
    used = CurveDataModule(curves)
    trainer(devices=2, strategy="ddp").fit(covariance_module("adam"), used)
    results["alone"] = alone_afterwards(used)
    torch.save(results, f"process_{process}.pt")
