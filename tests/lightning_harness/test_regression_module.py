import pytest
import torch
from lightning_harness.harness import (
    BANDWIDTH,
    N_POINTS,
    RANK,
    assert_same_model,
    covariance_module,
    labelled,
    trainer,
    with_gaps,
)
from support import relative_error

from torchfda import BandedLowRankCovariance, FunctionalLinear
from torchfda.datasets import CurveSet
from torchfda.lightning import CurveDataModule, RegressionModule


def trained(curves, targets, max_epochs=2, **settings):
    module = RegressionModule(**({"rank": RANK, "bandwidth": BANDWIDTH} | settings))
    trainer(max_epochs=max_epochs).fit(module, CurveDataModule((curves, targets), validation=0))
    return module


@pytest.mark.parametrize(("features", "joint"), [("smooth", False), ("both", True)])
def test_it_predicts_held_out_targets_despite_gaps_and_missing_labels(features, joint):
    curves, targets = labelled(300)
    curves, partly = with_gaps(curves), targets.clone()
    partly[::3] = torch.nan
    module = trained(curves[:200], partly[:200], features=features, joint=joint)
    errors = module(curves[200:]).detach() - targets[200:]
    assert errors.norm() < 0.3 * targets[200:].norm()
    data = CurveDataModule((curves[200:], targets[200:]), validation=0, test=1, batch_size=7)
    logged = trainer().test(module, data, verbose=False)[0]
    assert logged["test_rmse"] == pytest.approx(float(errors.square().mean().sqrt()), rel=1e-5)


def test_adam_learns_from_the_curves_beyond_the_sample():
    curves, targets = labelled(600)
    model = BandedLowRankCovariance(N_POINTS, RANK, BANDWIDTH).fit(curves)
    torch.save(model.state_dict(), "model.pt")
    smooth = model(curves).detach()
    expected = FunctionalLinear(N_POINTS, 2).double().fit(smooth, targets)(smooth).detach()
    start, end = (
        trained(curves, targets, epochs, sample_size=8, pretrained="model.pt")(curves)
        for epochs in (0, 15)
    )
    assert relative_error(end, expected) < relative_error(start, expected) / 5


def test_a_pretrained_model_moves_only_in_joint_training():
    curves, targets = labelled()
    first, run = covariance_module("lbfgs", refine=True), trainer()
    run.fit(first, CurveDataModule(curves))
    run.save_checkpoint("first.ckpt")
    assert_same_model(trained(curves, targets, pretrained="first.ckpt").model, first.model)
    moved = trained(curves, targets, pretrained="first.ckpt", joint=True).model
    assert 1e-4 < relative_error(moved.factor, first.model.factor.detach()) < 0.1
    with pytest.raises(ValueError, match="the pretrained model has 2"):
        trained(curves, targets, pretrained="first.ckpt", rank=3)


def test_units_do_not_matter_and_the_coefficient_is_in_those_of_the_data():
    curves, targets = labelled()
    expected = trained(curves, targets, joint=True)(curves).detach()
    curves, units = 1e-6 * (curves + 50), torch.tensor([1e5, 1e-3])
    module = trained(curves, targets * units, joint=True)
    predicted = module(curves).detach()
    assert relative_error(predicted / units, expected) < 1e-3
    smooth = module.model(curves)
    integrals = (smooth - smooth[0]) @ module.coefficient().T / N_POINTS
    assert relative_error(integrals / units, (predicted - predicted[0]) / units) < 1e-6


def test_missing_targets_are_named():
    curves, targets = labelled()
    with pytest.raises(ValueError, match="Regression needs targets"):
        trainer().fit(RegressionModule(), CurveDataModule(curves))
    with pytest.raises(ValueError, match="at least 3 labelled"):
        trained(curves, targets * torch.nan)
    classes = CurveSet(curves, None, targets[:, :1].sign().relu(), ("site",), {"site": ("a", "b")})
    with pytest.raises(ValueError, match="'site' is text"):
        trainer().fit(RegressionModule(), CurveDataModule(classes))
