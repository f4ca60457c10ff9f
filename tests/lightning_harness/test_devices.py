import pytest
import torch
from lightning_harness.harness import (
    BANDWIDTH,
    OPTIMIZERS,
    assert_same_model,
    covariance_module,
    labelled,
    new_module,
    simulation,
    trainer,
    with_gaps,
)
from support import foreign_default_device, needs_cuda, relative_error
from torch.utils.data import DataLoader, TensorDataset

from torchfda import BandedLowRankCovariance
from torchfda._estimation import PooledCovariance
from torchfda.lightning import CurveDataModule
from torchfda.nn._covariance import MinibatchLoss


@pytest.mark.parametrize("n_curves", [20, 200])
def test_a_step_stays_on_the_device_of_the_curves(n_curves):
    complete = simulation(n_curves).curves
    curves, factor = with_gaps(complete), complete[:2].T.clone().requires_grad_()
    model = BandedLowRankCovariance(curves.shape[1])
    with foreign_default_device():
        objective = MinibatchLoss(model, curves)
        objective(factor, curves, BANDWIDTH).backward()
        objective.clip(factor)
        moments = PooledCovariance(1)
        moments.add(curves)
        variance = moments.covariance().variance()
    assert factor.grad.device == variance.device == curves.device


@pytest.mark.parametrize("kind", ["adam", "regression"])
def test_a_float64_checkpoint_and_loader_run_on_a_device_without_it(kind, monkeypatch):
    curves, targets = labelled()
    loader, module, run = (
        DataLoader(TensorDataset(curves, targets), 200),
        new_module(kind),
        trainer(),
    )
    run.fit(module, loader)
    run.save_checkpoint("double.ckpt")
    (expected,) = run.predict(module, loader)
    monkeypatch.setattr("torchfda._linalg.precision.working_dtype", lambda _: torch.float32)
    for used, path in ((module, None), (new_module(kind), "double.ckpt")):
        (result,) = trainer().predict(used, loader, ckpt_path=path)
        assert {x.dtype for x in (*used.parameters(), *result.values())} == {torch.float32}
        assert relative_error(result["smooth"].double(), expected["smooth"]) < 1e-3


@needs_cuda
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_gpu_gives_the_result_of_the_cpu(optimizer):
    modules = {name: covariance_module(optimizer) for name in ("cpu", "cuda")}
    for name, module in modules.items():
        trainer(accelerator=name, devices=1).fit(module, CurveDataModule(simulation()))
    assert_same_model(modules["cuda"].model, modules["cpu"].model, 1e-3)
