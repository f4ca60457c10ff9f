"""Stand-ins for a GPU, and proof that long grids stay thin."""

import pytest
import torch
from support import (
    LargestTensor,
    OneDevice,
    covariance_of,
    fitted,
    foreign_default_device,
    needs_cuda,
    relative_error,
    with_gaps,
)

from torchfda import BandedLowRankCovariance, Denoiser, RunningCovariance, scree
from torchfda.datasets import simulate


def use_everything(model, curves):
    results = [
        *model.separate(curves),
        model.log_prob(curves),
        model.loss(curves),
        model.sample(2),
        *model.smooth_components(smoothing=0.1),
        *model.rough_components(2),
        *(Denoiser(model, output, trainable=True)(curves) for output in ("both", "scores")),
    ]
    sum(result.sum() for result in results).backward()
    return [*results, model.factor.grad]


@pytest.mark.parametrize("n_points", [30, 270])
@pytest.mark.parametrize(("optimizer", "refine"), [("lbfgs", True), ("adam", False)])
def test_no_tensor_is_made_on_the_default_device(n_points, optimizer, refine):
    curves = with_gaps(simulate("A", 40, n_points, rank=1, delta=0.01).curves, 0.01)
    covariance = covariance_of(curves.nan_to_num())
    with foreign_default_device():
        model = BandedLowRankCovariance(n_points, *([] if refine else [1, 2]), device="cpu")
        model.fit(curves, optimizer=optimizer, refine=refine).partial_fit(curves[:4])
        model.partial_fit_covariance(covariance, 40).load_state_dict(model.state_dict())
        results = [*use_everything(model, curves), scree(curves, 2, 2)]
    assert {result.device.type for result in results} == {"cpu"}


@pytest.mark.parametrize("n_points", [30, 300])
@pytest.mark.parametrize("move_model", [False, True])
def test_prediction_stays_on_the_device_of_the_curves(n_points, move_model):
    model, curves = fitted(n_points)
    layer, curves = Denoiser(model, "scores").to("meta" if move_model else "cpu"), curves.to("meta")
    with OneDevice():
        results = [*model.separate(curves), model.log_prob(curves), model(curves), layer(curves)]
    assert {result.device.type for result in results} == {"meta"}


@needs_cuda
def test_cuda_agrees_with_the_cpu():
    reference, curves = fitted()
    model = BandedLowRankCovariance(30, 2, 3, device="cuda").fit(curves.cuda())
    assert relative_error(model.covariance().cpu(), reference.covariance()) < 1e-4
    assert all(result.is_cuda for result in use_everything(model, with_gaps(curves).cuda()))
    assert RunningCovariance(30).update(curves.cuda()).covariance().is_cuda


@pytest.mark.parametrize("refine", [False, True])
def test_a_long_grid_never_meets_a_square_matrix(refine):
    curves = simulate("A", 20, 3000, rank=2, delta=0.001).curves
    curves[0, 5:50] = torch.nan
    with LargestTensor() as largest:
        model = BandedLowRankCovariance(3000, 2, 2).fit(curves, refine=refine)
        use_everything(model.partial_fit(curves[:4]), curves)
    assert largest.size < 3000**2 / 10
