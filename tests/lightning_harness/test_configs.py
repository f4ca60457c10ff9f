import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning_harness.harness import assert_same_model, covariance_module, simulation, trainer
from support import ROOT

from torchfda.__main__ import main
from torchfda.datasets import load_humidity
from torchfda.lightning import CovarianceModule, CurveDataModule, RegressionModule

CONFIGS = sorted(path.stem for path in (ROOT / "configs").glob("*.yaml"))


@pytest.fixture(autouse=True)
def like_the_root(tmp_path, monkeypatch):
    for folder in ("configs", "tests"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.setattr(sys, "argv", ["torchfda"])


def command(action, name, *more):
    checkpoint = [] if action == "fit" else ["--ckpt_path", f"runs/{name}/checkpoints/model.ckpt"]
    return [action, "--config", f"configs/{name}.yaml", *checkpoint, *more]


@pytest.mark.parametrize("name", [name for name in CONFIGS if name != "ddp"])
def test_a_config_runs_as_it_is(name):
    main(command("fit", name))
    kind = RegressionModule if name == "regression" else CovarianceModule
    module = kind.load_from_checkpoint(f"runs/{name}/checkpoints/model.ckpt")
    assert module.model.is_fitted
    assert "val_loss" in Path(f"runs/{name}/logs/version_0/metrics.csv").read_text()
    assert {path.name for path in Path().iterdir()} == {"configs", "tests", "runs"}
    if name not in ("lbfgs", "regression"):
        return

    for action in ("validate", "test", "predict"):
        main(command(action, name))
    assert "test_loss" in Path(f"runs/{name}/logs/version_2/metrics.csv").read_text()
    curves = load_humidity().curves
    expected = module.model.separate(curves)._asdict() | {"prediction": module(curves)}
    files = sorted(Path(f"runs/{name}/predictions").iterdir())
    assert len(files) == (4 if name == "regression" else 3)
    for file in files:
        np.testing.assert_allclose(np.load(file), expected[file.stem].detach(), atol=1e-8)


def test_the_command_line_resumes():
    def run(epochs, *more):
        short = [f"--trainer.max_epochs={epochs}", "--trainer.check_val_every_n_epoch=1"]
        main(command("fit", "adam", *short, "--model.refine=false", *more))
        return CovarianceModule.load_from_checkpoint(path).model

    path = "runs/adam/checkpoints/model.ckpt"
    whole, _ = run(2), run(1)
    assert_same_model(run(2, "--ckpt_path", path), whole)


def test_the_ddp_config_runs_as_it_is_and_equals_one_process():
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    environment = os.environ | loopback | {"PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1"}
    launch = [sys.executable, "-m", "torchfda", *command("fit", "ddp")]
    subprocess.run(launch, env=environment, check=True, timeout=300)
    two = CovarianceModule.load_from_checkpoint("runs/ddp/checkpoints/model.ckpt").model
    main(command("fit", "ddp", "--trainer.devices=1", "--trainer.strategy=auto"))
    one = CovarianceModule.load_from_checkpoint("runs/ddp/checkpoints/model.ckpt").model
    assert_same_model(two, one, 1e-5)


def test_the_command_line_predicts_a_file_with_a_checkpoint_from_python():
    curves = simulation().curves
    module, run = covariance_module("lbfgs"), trainer()
    run.fit(module, CurveDataModule(curves))
    run.save_checkpoint("model.ckpt")
    np.save("new.npy", curves[:70].float())
    arguments = "--data.source new.npy --output.folder out"
    main(["predict", "--ckpt_path", "model.ckpt", *arguments.split()])
    smooth = torch.from_numpy(np.load("out/smooth.npy"))
    torch.testing.assert_close(smooth, module(curves[:70].float()))
