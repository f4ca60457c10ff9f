"""How the files of format version 2 were made. They record a release, so never run this again.

It ran in the root of a checkout of bd7eb52: PYTHONPATH=. python write_v2.py FOLDER
"""

import copy
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer
from torch import nn

import torchfda
from torchfda import BandedLowRankCovariance as Model
from torchfda import Denoiser, FunctionalLinear, FunctionToFunction, fit_classifier, fit_regression
from torchfda.datasets import simulate
from torchfda.lightning import CovarianceModule, CurveDataModule, RegressionModule


def curves_of(n_points, n_curves=68, **options):
    options |= {"rank": 2, "delta": 3 / n_points, "noise_variance": 0.05}
    return simulate("A", n_curves, n_points, **options).curves + 2


def record(module, curves):
    """The module, its state, and what it gives for curves with a gap."""
    curves = curves[-4:].clone()
    curves[0, ..., 3:6] = torch.nan
    used = copy.deepcopy(module).eval()
    model = next(part for part in used.modules() if isinstance(part, Model))
    with torch.no_grad():
        results = {
            "output": used(curves),
            "separation": tuple(model.separate(curves)),
            "interval": model.conditional(curves).interval(0.9),
            "log_prob": model.log_prob(curves),
        }
        if model.report.refined:
            results["outliers"] = tuple(model.outliers(curves))
    entry = {"module": module, "state": copy.deepcopy(module).state_dict(), "curves": curves}
    entry |= {"results": results, "report": dict(vars(model.report))}
    return entry | {"streamed": model.partial_fit(curves[1:])(curves).detach()}


def modules():
    short, long, two = curves_of(16), curves_of(260, 20), curves_of(12, channels=2)
    two = two * torch.tensor([[1.0], [50.0]])
    targets = short[:, :8].mean(1)
    generator = torch.Generator().manual_seed(0)
    sparse = curves_of(16, 200)
    sparse[torch.rand(sparse.shape, generator=generator) < 0.6] = torch.nan
    frame = pd.DataFrame(short.numpy(), columns=[f"point {i}" for i in range(16)])
    automatic = Model(16, grid=torch.arange(16) ** 1.2).fit(short[:64])
    channels = Model(12, channels=2).fit(two[:64])
    layer = Denoiser(copy.deepcopy(automatic), "both", despike=True, track=True, half_life=100)
    head = FunctionalLinear(16, channels=2, n_basis=6).double().fit(layer.eval()(short), targets)
    single = Model(16, 2, 2, smoothing=0.1).fit(short[:64].float())
    surface = FunctionToFunction(16, 8, basis="fourier", n_basis=5, n_out_basis=3)
    surface.fit(single(short.float()).detach(), short[:, ::2].float())
    labels = ["high" if x > 2 else "low" for x in targets]
    recorded = {
        "automatic": record(automatic, short),
        "channels": record(channels, two),
        "sparse": record(Model(16).fit(sparse), short),
        "frame": record(Model(16, 2, 2).fit(frame, robust=True), short),
        "published": record(Model(16, 2, 2, smoothing=0).fit(short, refine=False), short),
        "external": record(Model(16, 2, 2).fit(short).fit_rough(short, refine=True), short),
        "in mid-stream": record(Model(16, 2, 2).partial_fit(short[:64]), short),
        "sketched": record(Model(260, 1, 1).fit(long[:16]), long),
        "scores": record(Denoiser(copy.deepcopy(automatic), "scores", trainable=True), short),
        "network": record(nn.Sequential(layer, head), short),
        "surface": record(nn.Sequential(Denoiser(single), surface), short.float()),
        "regression": record(fit_regression(automatic, short[:30], targets[:30].sin()), short),
        "linear": record(fit_regression(channels, two, two[:, 0, :2], linear=True), two),
        "classifier": record(fit_classifier(automatic, short[:30], labels[:30]), short),
    }
    others = {
        "unfitted": Model(16, 2, 2),
        "moments": torchfda.RunningCovariance(16, half_life=40).update(short[:64]),
        "results": (
            automatic.report,
            automatic.separate(short[:2]),
            automatic.smooth_components(),
            automatic.outliers(short[:2]),
            torchfda.scree(short, 2, 3),
            head.report,
            simulate("A", 4, 8, rank=1),
        ),
    }
    return {"modules": recorded, "curves": short, **others}


class InMidEpoch(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 3:
            self.checkpoint = pickle.dumps(trainer._checkpoint_connector.dump_checkpoint())
            self.pickled = pickle.dumps(module)


def run_of(module, curves, targets):
    """A checkpoint and a pickle after three steps and at the end, and what the run ends with."""
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    saver = InMidEpoch()
    run = Trainer(max_epochs=2, accelerator="cpu", callbacks=[saver], **quiet)
    run.fit(module, CurveDataModule((curves, targets), batch_size=12))
    return {
        "checkpoint": pickle.loads(saver.checkpoint),
        "pickle": saver.pickled,
        "last checkpoint": copy.deepcopy(run._checkpoint_connector.dump_checkpoint()),
        "last pickle": pickle.dumps(module),
        "output": module.eval()(curves[:4]).detach(),
    }


def runs():
    curves = 30 * simulate("A", 90, 12, rank=2, delta=0.2, noise_variance=0.05).curves
    targets = curves[:, :6].mean(1)
    labels = ["high" if x > 0 else "low" for x in targets]
    given = {"rank": 2, "bandwidth": 2, "sample_size": 30}
    network = {"class_path": "torch.nn.Linear", "init_args": {"in_features": 12, "out_features": 2}}
    recorded = {
        f"{name}, refine={refine}": run_of(
            CovarianceModule(optimizer=name, refine=refine, **given), curves, targets
        )
        for name in ("adam", "lbfgs", "streaming")
        for refine in (False, True)
    }
    recorded["regression"] = run_of(RegressionModule(**given), curves, targets)
    recorded["joint"] = run_of(RegressionModule(joint=True, **given), curves, targets)
    classifier = RegressionModule(task="classification", network=network, track=True, **given)
    recorded["classifier"] = run_of(classifier, curves, labels)
    data = CurveDataModule((curves, targets), batch_size=12)
    data.setup()
    return {"runs": recorded, "curves": curves, "data": data}


def command(folder):
    """The `model.pt` of a log in two channels, with the log and the tables of that run."""
    folder.mkdir()
    values = curves_of(12, 30, channels=2).transpose(1, 2).flatten(0, 1).numpy().round(3)
    values[40:44, 0] = float("nan")
    times = pd.date_range("2024-03-01", periods=len(values), freq="2h", name="time")
    pd.DataFrame(values, times, ["level", "flow"]).to_csv(folder / "log.csv")
    with tempfile.TemporaryDirectory() as output:
        flags = ["--period", "1D", "--robust", "-o", output]
        subprocess.run(
            [sys.executable, "-m", "torchfda", "separate", folder / "log.csv", *flags], check=True
        )
        for name in ("model.pt", "scores.csv"):
            shutil.copy(Path(output, name), folder)


if __name__ == "__main__":
    target = Path(sys.argv[1])
    torch.save(modules(), target / "modules_v2.pt")
    torch.save(runs(), target / "runs_v2.pt")
    command(target / "command_v2")
