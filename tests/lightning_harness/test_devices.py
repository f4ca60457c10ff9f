import pytest
from lightning_harness.harness import (
    BANDWIDTH,
    OPTIMIZERS,
    assert_same_model,
    covariance_module,
    simulation,
    trainer,
    with_gaps,
)
from support import foreign_default_device, needs_cuda

from torchfda.lightning import CurveDataModule
from torchfda.lightning._moments import PassMoments
from torchfda.lightning._objective import BatchObjective


@pytest.mark.parametrize("n_curves", [20, 200])
def test_a_step_stays_on_the_device_of_the_curves(n_curves):
    complete = simulation(n_curves).curves
    curves, factor = with_gaps(complete), complete[:2].T.clone().requires_grad_()
    with foreign_default_device():
        objective = BatchObjective(curves)
        objective.loss(factor, curves, BANDWIDTH).backward()
        objective.clip(factor)
        moments = PassMoments(objective.mean)
        moments.add(curves)
        variance = moments.pooled().variance()
    assert factor.grad.device == variance.device == curves.device


@needs_cuda
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_gpu_gives_the_result_of_the_cpu(optimizer):
    modules = {name: covariance_module(optimizer) for name in ("cpu", "cuda")}
    for name, module in modules.items():
        trainer(accelerator=name, devices=1).fit(module, CurveDataModule(simulation()))
    assert_same_model(modules["cuda"].model, modules["cpu"].model, 1e-3)
