import copy
import io
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from support import fitted, randn, relative_error, unchanged, with_gaps
from torch import nn
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, Denoiser, FunctionalLinear
from torchfda.datasets import simulate

outputs = pytest.mark.parametrize("output", ["smooth", "rough", "filled", "scores", "both"])
moves_the_factor = pytest.mark.filterwarnings("ignore:The factor has moved")


def expected(model, curves, output):
    parts = model.separate(curves)
    if output == "filled":
        return parts.smooth + parts.rough
    return torch.stack(parts[:2], dim=-2) if output == "both" else getattr(parts, output)


@outputs
@moves_the_factor
@pytest.mark.parametrize("share", [0, 0.1])
def test_outputs_are_those_of_separate(output, share):
    model, curves = fitted()
    model.factor.data = model.factor.data.flip(1) * -1  # off its principal axes
    curves = with_gaps(curves[:6], share).view(2, 3, 30)
    layer, truth = Denoiser(model, output), expected(model, curves, output)
    assert_close(layer(curves), truth)
    assert_close(layer(curves[0, 0]), truth[0, 0])
    assert_close(torch.vmap(torch.vmap(layer))(curves), truth)
    for clone in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(clone(curves), truth)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(layer(curves.float()), truth.float())
    assert relative_error(layer.half()(curves.half()).double(), truth) < 0.02


def test_filled_curves_keep_every_seen_value_and_are_a_copy():
    model, curves = fitted()
    layer, gappy = Denoiser(model, "filled"), with_gaps(curves)
    assert_close(layer(gappy), model.impute(gappy))
    assert torch.equal(layer(gappy)[~gappy.isnan()], gappy[~gappy.isnan()])
    layer(curves).zero_()
    assert torch.equal(layer(curves), fitted()[1])


@pytest.mark.parametrize("output", ["scores", "both"])
def test_one_compiled_graph_serves_gaps_gradients_and_new_weights(output):
    model, curves = fitted()
    layer = Denoiser(model, output, trainable=True)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for batch in (curves[:4], with_gaps(curves[:4])):
        results = compiled(batch), layer(batch)
        assert_close(*results)
        assert_close(*(torch.autograd.grad(r.square().sum(), model.factor) for r in results))
        model.factor.data.mul_(0.1)


@pytest.mark.parametrize("n_points", [30, 220])
def test_an_exported_pipeline_serves_gaps(n_points):
    model, curves = fitted(n_points)
    network = nn.Sequential(Denoiser(model), FunctionalLinear(n_points).double())
    program = torch.export.export(network, (curves[:4],)).module()
    for batch in (curves[4:8], with_gaps(curves[:4])):
        assert_close(program(batch), network(batch))


def test_per_curve_gradients_under_vmap():
    model, curves = fitted()
    layer, curves = Denoiser(model, trainable=True), with_gaps(curves[:3])

    def loss(factor, curve):
        return torch.func.functional_call(layer, {"model.factor": factor}, (curve,)).square().sum()

    gradients = torch.vmap(torch.func.grad(loss), (None, 0))(model.factor.detach(), curves)
    assert_close(
        gradients[1], torch.autograd.grad(layer(curves[1]).square().sum(), model.factor)[0]
    )


def test_a_frozen_layer_passes_gradients_but_does_not_learn():
    model, curves = fitted()
    layer = Denoiser(model)
    layer(curves.requires_grad_()).square().sum().backward()
    assert curves.grad.any()
    assert not any(parameter.requires_grad for parameter in layer.parameters())


@pytest.mark.parametrize("share", [0, 0.1])
def test_no_stale_predictor_and_no_inference_tensor_is_served(share):
    model, curves = fitted()
    layer, curves = Denoiser(model, trainable=True), with_gaps(curves, share)
    optimizer = torch.optim.Adam(layer.parameters(), 0.1, fused=True)
    with torch.inference_mode():
        before = layer(curves)
    layer(curves).square().sum().backward()
    optimizer.step()
    for _ in range(2):
        with torch.no_grad():
            after = layer(curves)
            assert_close(after, copy.deepcopy(layer)(curves))
        assert relative_error(after, before) > 1e-3
        before = after
        model.state_dict()["rough_band"][0] += 3


@moves_the_factor
def test_scores_stay_put_while_the_eigenvalues_cross():
    model, curves = fitted()
    layer = Denoiser(model, "scores", trainable=True)
    first = previous = layer(curves)
    for _ in range(40):
        model.factor.data[:, 1] *= 1.05
        scores = layer(curves)
        assert relative_error(scores, previous.detach()) < 0.03
        previous = scores
    assert relative_error(scores, first.detach()) < 0.2
    assert relative_error(model.separate(curves).scores, first.detach()) > 1


def test_joint_training_lowers_the_loss_and_keeps_b_positive():
    model, curves = fitted()
    targets = curves[:, 7:8] - 3
    network = nn.Sequential(Denoiser(model, "scores", trainable=True), nn.Linear(2, 1).double())
    optimizer, losses = torch.optim.Adam(network.parameters(), 0.05), []
    for _ in range(100):
        optimizer.zero_grad()
        losses.append((network(curves) - targets).square().mean())
        (losses[-1] + model.loss(curves)).backward()
        optimizer.step()
    assert losses[-1] < 0.5 * losses[0]
    assert torch.linalg.eigvalsh(model.rough_covariance())[0] > 0


def test_tracking_follows_the_mode():
    curves = simulate("A", 64, 30, rank=2).curves
    layer = Denoiser(BandedLowRankCovariance(30, 2, 3), "scores", track=True, half_life=50)
    reference = BandedLowRankCovariance(30, 2, 3)
    for batch in curves.split(16):
        layer(batch.clone().requires_grad_()).sum().backward()
        reference.partial_fit(batch, half_life=50)
    assert_close(layer.model.covariance(), reference.covariance())
    with unchanged(layer):
        scores = layer.eval()(curves)
    fresh = Denoiser(BandedLowRankCovariance(30), "scores")
    fresh.load_state_dict(layer.state_dict())
    assert_close(fresh(curves), scores)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="output must be one of"):
        Denoiser(fitted()[0], "noise")
    with pytest.raises(ValueError, match="track=True"):
        Denoiser(fitted()[0], half_life=5)
    with pytest.raises(TypeError, match="must be a BandedLowRankCovariance"):
        Denoiser(nn.Identity())


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("trainable", [False, True])
def test_forward_mode_through_an_exported_layer_agrees_with_finite_differences(share, trainable):
    model, curves = fitted()
    layer = Denoiser(model, "both", trainable=trainable)
    torch.export.save(torch.export.export(layer, (curves[:4],)), file := io.BytesIO())
    program = torch.export.load(io.BytesIO(file.getvalue())).module()
    point = with_gaps(curves[:4], share), model.factor.detach(), model.mean
    direction = tuple(randn(*x.shape, seed=1) for x in point)

    def output(module, curves, factor, mean):
        state = {"model.factor": factor, "model.mean": mean}
        return torch.func.functional_call(module, state, (curves,))

    above, below = (
        output(layer, *(x + step * change for x, change in zip(point, direction, strict=True)))
        for step in (1e-6, -1e-6)
    )
    found = torch.func.jvp(partial(output, program), point, direction)[1]
    assert relative_error(found, (above - below) / 2e-6) < 1e-6
    in_curves = [torch.func.jvp(x, point[:1], direction[:1])[1] for x in (program, layer)]
    assert_close(*in_curves)


def test_first_calls_from_several_threads_agree():
    model, curves = fitted()
    batches = [curves[:4], with_gaps(curves[:4]), curves[:4].float(), with_gaps(curves, 0.02)]
    expected = [Denoiser(model)(batch) for batch in batches]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            for _ in range(150):
                assert_close(list(pool.map(Denoiser(copy.deepcopy(model)), batches)), expected)
    finally:
        sys.setswitchinterval(interval)
