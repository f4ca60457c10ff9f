"""Imitations of other devices, and proof that long grids need no dense matrix."""

import pytest
import torch
from support import (
    LargestTensor,
    OneDevice,
    covariance_of,
    fitted,
    foreign_default_device,
    imitated_mps,
    needs_cuda,
    relative_error,
    with_gaps,
)

from torchfda import BandedLowRankCovariance, Denoiser, RunningCovariance, scree, smooth_steps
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


def stepped(model, curves):
    smooth_steps(model, optimizer := torch.optim.SGD(model.parameters(), 0.01))
    model.loss(curves).backward()
    optimizer.step()
    return model.fit_rough(curves)(curves)


ON_MPS = {
    "forward": lambda m, x: m(x),
    "NumPy input": lambda m, x: m(x.cpu().double().numpy()),
    "separate": lambda m, x: torch.cat(m.separate(x), 1),
    "log_prob": lambda m, x: m.log_prob(x),
    "conditional": lambda m, x: m.conditional(x).interval()[0],
    "outliers": lambda m, x: m.outliers(x).points + m.outliers(x).rough[:, None],
    "despike": lambda m, x: m.despike(x).nan_to_num(),
    "sample": lambda m, x: m.sample(2, torch.Generator().manual_seed(0)).isfinite().float(),
    "frozen layer": lambda m, x: Denoiser(m, "both", despike=True)(x),
    "scores": lambda m, x: Denoiser(m, "scores", trainable=True)(x),
    "loss": lambda m, x: m.loss(x),
    "covariance": lambda m, x: m.covariance(),
    "covariance_loss": lambda m, x: m.covariance_loss(2 * m.covariance().cpu().double().numpy()),
    "components": lambda m, x: m.smooth_components([0.3], smoothing=0.1, rotation="varimax")[1],
    "rough components": lambda m, x: m.rough_components(2).eigenvalues,
    "scree": lambda m, x: scree(x, 3, 2).clone(),
    "fit": lambda m, x: m.fit(x)(x),
    "fit of NumPy input": lambda m, x: m.fit(x.cpu().double().numpy(), refine=False).mean,
    "fit_covariance": lambda m, x: m.fit_covariance(m.covariance(), n_curves=99, mean=m.mean)(x),
    "partial_fit": lambda m, x: m.partial_fit(x)(x),
    "smooth_steps": stepped,
}


@pytest.mark.parametrize("share", [0, 0.05])
@pytest.mark.parametrize("name", ON_MPS)
def test_mps_agrees_with_the_cpu(name, share):
    reference, curves = fitted()
    curves, state = with_gaps(curves, share).float(), fitted()[0].state_dict()
    expected = ON_MPS[name](reference.float(), curves)
    with imitated_mps():
        model = BandedLowRankCovariance(30, 2, 3, device="mps")
        model.load_state_dict(state)  # which is in float64
        found = ON_MPS[name](model, curves.to("mps"))
        assert (found.device.type, found.dtype) == ("mps", torch.float32)
    assert relative_error(found, expected.detach()) < 2e-3


def test_a_model_moves_to_mps_and_back():
    model, curves = fitted(270)
    expected, curves = model.impute(with_gaps(curves)).detach(), with_gaps(curves).float()
    with imitated_mps():
        there = model.float().to("mps").impute(curves.to("mps"))
        state = model.state_dict()
        (fresh := BandedLowRankCovariance(270)).load_state_dict(state)
        results = there.cpu(), model.cpu().impute(curves), fresh.impute(curves)
    assert not model.report.stale
    assert max(relative_error(result, expected) for result in results) < 1e-4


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
