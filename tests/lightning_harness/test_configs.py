import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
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


def module_of(name):
    return RegressionModule if name in ("regression", "classifier") else CovarianceModule


def command(action, name, *more):
    checkpoint = [] if action == "fit" else ["--ckpt_path", f"runs/{name}/checkpoints/model.ckpt"]
    return [action, "--config", f"configs/{name}.yaml", *checkpoint, *more]


@pytest.mark.parametrize("name", [name for name in CONFIGS if name not in ("ddp", "classifier")])
def test_a_config_runs_as_it_is(name):
    main(command("fit", name))
    kind = module_of(name)
    module = kind.load_from_checkpoint(f"runs/{name}/checkpoints/model.ckpt")
    assert module.model.report.refined
    assert not module.model.report.stale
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


def test_the_classifier_learns_and_its_checkpoint_needs_no_config():
    main(command("fit", "classifier", "--trainer.max_epochs=4"))
    path = "--ckpt_path=runs/classifier/checkpoints/model.ckpt"
    main(["fit", path, "--trainer.max_epochs=5", "--trainer.default_root_dir=resumed"])
    (resumed,) = Path("resumed").rglob("*.ckpt")
    checkpoint = torch.load(resumed, weights_only=True)
    (group,) = checkpoint["optimizer_states"][0]["param_groups"]
    assert (group["lr"], group["weight_decay"]) == (0.02, 0.01)
    assert checkpoint["lr_schedulers"][0]["factor"] == 0.5

    main(command("test", "classifier"))
    assert pd.read_csv("runs/classifier/logs/version_1/metrics.csv")["test_accuracy"].item() > 0.75
    main(["predict", f"--ckpt_path={resumed}"])
    table = pd.read_csv("configs/data/events.csv")
    assert (np.load("predictions/labels.npy") == table.pop("event")).mean() > 0.75
    logits = RegressionModule.load_from_checkpoint(resumed)(table).detach()
    np.testing.assert_allclose(np.load("predictions/prediction.npy"), logits, atol=1e-4)


def test_a_module_has_its_own_defaults_and_takes_callables():
    more = "--model.optimizer=SGD --model.optimizer.lr=0.03 --trainer.max_steps=1"
    main(command("fit", "regression", *more.split()))
    checkpoint = torch.load("runs/regression/checkpoints/model.ckpt", weights_only=True)
    expected = RegressionModule().hparams["learning_rate"]
    assert checkpoint["hyper_parameters"]["learning_rate"] == expected
    group = checkpoint["optimizer_states"][0]["param_groups"][0]
    assert (group["lr"], group["momentum"]) == (0.03, 0)


def test_the_command_line_resumes():
    def run(epochs, *more):
        main(
            command("fit", "adam", f"--trainer.max_epochs={epochs}", "--model.refine=false", *more)
        )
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


@pytest.mark.parametrize(
    ("name", "short", "steps"),
    [
        ("adam", "--trainer.max_epochs=1 --trainer.check_val_every_n_epoch=10", 11),
        ("adam", "--trainer.max_epochs=3 --trainer.check_val_every_n_epoch=2", 33),
        ("ddp", "--trainer.max_steps=2 --trainer.devices=1 --trainer.strategy=auto", 2),
        ("streaming", "--trainer.max_steps=3", 3),
    ],
)
def test_a_run_of_any_length_leaves_its_last_state(name, short, steps):
    main(command("fit", name, "--model.refine=false", *short.split()))
    (path,) = Path(f"runs/{name}/checkpoints").iterdir()
    assert torch.load(path)["global_step"] == steps


@pytest.mark.parametrize("counter", [False, True])
def test_the_last_state_replaces_that_of_another_run_only_if_the_config_says_so(counter):
    more = "--model.refine=false --trainer.check_val_every_n_epoch=9"
    more += f" --trainer.callbacks.enable_version_counter={counter}"
    for steps in (1, 2):
        main(command("fit", "adam", *more.split(), f"--trainer.max_steps={steps}"))
    found = {x.name: torch.load(x)["global_step"] for x in Path("runs/adam/checkpoints").iterdir()}
    assert found == ({"model.ckpt": 1, "model-v1.ckpt": 2} if counter else {"model.ckpt": 2})


def test_the_last_checkpoint_holds_the_stochastic_weight_average():
    def factor(epochs, *more):
        main(
            command("fit", "adam", "--model.refine=false", f"--trainer.max_epochs={epochs}", *more)
        )
        return torch.load("runs/adam/checkpoints/model.ckpt")["state_dict"]["model.factor"]

    # It averages the factors at the start of the second epoch and later, so here only one.
    averaging = (
        "--trainer.check_val_every_n_epoch=1 --trainer.callbacks+=StochasticWeightAveraging "
        "--trainer.callbacks.swa_lrs=0.05 --trainer.callbacks.swa_epoch_start=2"
    )
    torch.testing.assert_close(factor(2, *averaging.split()), factor(1))


@pytest.mark.parametrize("written_by", ["command line", "python"])
def test_a_checkpoint_brings_the_data_settings_of_its_run(written_by, monkeypatch):
    curves = simulation(70, 100).curves  # on the grid of the default simulation
    np.save("own.npy", curves)

    def fit(epochs):
        module, run = covariance_module("adam"), trainer(max_epochs=epochs)
        run.fit(module, CurveDataModule(Path("own.npy"), batch_size=9, validation=0.1, seed=4))
        run.save_checkpoint("model.ckpt")
        return module

    whole, first = fit(2), fit(1)
    path = Path("model.ckpt").absolute()
    if written_by == "command line":
        model = "--model.rank=2 --model.bandwidth=3 --model.refine=false --trainer.max_epochs=1"
        data = "--data.source=own.npy --data.batch_size=9 --data.validation=0.1 --data.seed=4"
        main(["fit", *model.split(), *data.split()])
        (path,) = Path.cwd().glob("lightning_logs/*/checkpoints/*")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    main(["predict", f"--ckpt_path={path}", "--data.batch_size=50"])
    np.testing.assert_allclose(np.load("predictions/smooth.npy"), first(curves).detach())
    for same_source in ([], [f"--data.source={Path.cwd().parent}/own.npy"]):
        root = f"resumed_{len(same_source)}"
        more = ["--trainer.max_epochs=2", f"--trainer.default_root_dir={root}", *same_source]
        main(["fit", f"--ckpt_path={path}", *more])
        (resumed,) = Path(root).rglob("*.ckpt")
        assert_same_model(CovarianceModule.load_from_checkpoint(resumed).model, whole.model)


def test_a_checkpoint_of_the_first_release_predicts_the_curves_that_are_named():
    options = '--data.options={"n_points": 40, "n_curves": 7}'
    main(["predict", "--ckpt_path=tests/stored/covariance_v1.ckpt", options])
    assert np.load("predictions/smooth.npy").shape == (7, 40)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("predict --ckpt_path tests/stored/covariance_v1.ckpt", "does not record its data"),
        ("fit --ckpt_path arrays.ckpt", "does not record its data"),
        ("predict --ckpt_path cut.ckpt", "cut.ckpt is damaged"),
        ("predict --ckpt_path absent.ckpt", "absent.ckpt is not a file"),
        ("predict --ckpt_path absent.ckpt --data.source humidity", "absent.ckpt"),
        ("predict", "is not trained"),
        ("", "subcommand"),
        ("fit --config absent.yaml", "absent.yaml"),
        ("fit --config cut.ckpt", "config"),
        ("fit --model.ranks 3", "ranks"),
        ("fit --model.rank best", "error: rank, if not an integer"),
        ("fit --model.rank 90 --model.bandwidth 9", "rank"),
        ("fit --model RegressionModule", "needs targets"),
        ("fit --config configs/streaming.yaml --optimizer SGD", "takes no gradient steps"),
        ("fit --model RegressionModule --model.network torch.nn.Absent", "Absent"),
        ("fit --data.source absent.csv", "absent.csv"),
        ("fit --data.options.ranks 3", "ranks"),
        ("fit --data.options.n_curves many", "n_curves"),
        ("fit --trainer.max_epochs -7", "max_epochs"),
    ],
)
def test_a_mistake_gets_one_line_and_a_failing_status(arguments, message, capsys):
    Path("cut.ckpt").write_bytes(Path("tests/stored/covariance_v1.ckpt").read_bytes()[:3000])
    if "arrays" in arguments:
        run = trainer()
        run.fit(covariance_module("streaming"), CurveDataModule(simulation().curves))
        run.save_checkpoint("arrays.ckpt")
    capsys.readouterr()
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_mistake_that_is_found_during_the_run_is_all_that_a_shell_shows():
    launch = [sys.executable, "-m", "torchfda", "fit", "--model=RegressionModule"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(launch, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert line.startswith("torchfda: error: Regression needs targets.")


def test_a_run_that_gets_under_way_shows_its_warnings():
    with pytest.warns(UserWarning, match="`max_epochs` was not set"):
        main(["fit", "--model.rank=3", "--model.bandwidth=9", "--model.optimizer=lbfgs"])


def test_a_bug_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(CovarianceModule, "configure_optimizers", lambda self: len(self))
    with pytest.raises(TypeError, match="has no len"):
        main(command("fit", "adam"))


@pytest.mark.parametrize("name", [name for name in CONFIGS if name != "ddp"])
def test_a_config_runs_on_a_device_without_float64(name, monkeypatch):
    monkeypatch.setattr("torchfda._linalg.precision.working_dtype", lambda _: torch.float32)
    kind, seen = module_of(name), set()

    def record(self, batch, _):
        seen.update(x.dtype for x in (*batch, *self.parameters(), *self.buffers()) if x is not None)
        return batch

    monkeypatch.setattr(kind, "on_after_batch_transfer", record)
    main(command("fit", name, "--trainer.max_steps=3"))
    assert {dtype for dtype in seen if dtype.is_floating_point} == {torch.float32}
