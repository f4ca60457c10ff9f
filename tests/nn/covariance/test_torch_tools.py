"""The tools of torch that copy, stack, average, share, trace or export a module."""

import copy

import onnxruntime
import pytest
import torch
from support import fitted, relative_error, with_gaps
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.optim import swa_utils
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint as recomputed

from torchfda import BandedLowRankCovariance, Denoiser, FunctionalLinear, RunningCovariance
from torchfda._linalg import precision
from torchfda.datasets import simulate


def network_of(model, output="smooth", **options):
    head = FunctionalLinear(model.n_points, n_basis=6, dtype=torch.float64)
    return nn.Sequential(Denoiser(model, output, **options), head)


def fresh_model(n_points=30):
    return BandedLowRankCovariance(n_points, 2, 3, dtype=torch.float64)


@pytest.mark.parametrize("n_points", [30, 270])
@pytest.mark.parametrize("output", ["scores", "both"])
def test_an_ensemble_runs_under_vmap(n_points, output):
    model, curves = fitted(n_points)
    members = [model, fresh_model(n_points).partial_fit(3 * curves[:9]), fresh_model(n_points)]
    layers = [nn.Sequential(Denoiser(member, output)) for member in members]
    members[2].fit(curves[:40].flip(1), refine=False).partial_fit(curves)  # its B is put off
    stacked = torch.func.stack_module_state(layers)
    base = copy.deepcopy(layers[0]).to("meta")
    for batch in (curves[:3], with_gaps(curves[:3])):
        together = torch.vmap(lambda state, x=batch: torch.func.functional_call(base, state, x))
        assert_close(together(stacked), torch.stack([layer(batch) for layer in layers]))


@pytest.mark.parametrize("n_points", [30, 270])
def test_an_averaged_model_follows_the_stream(n_points):
    curves, network = fitted(n_points)[1], network_of(fresh_model(n_points), track=True)
    averaged = swa_utils.AveragedModel(network, avg_fn=lambda old, new, count: new)
    for batch in curves.split(40):
        network[0].model.partial_fit(batch)
        averaged.update_parameters(network)
    assert_close(averaged.eval()(curves), network.eval()(curves))
    assert averaged.module[0].model.report == network[0].model.report


def test_a_model_with_averaged_buffers_has_the_averaged_band_and_loads():
    model, curves = fitted()
    averaged = swa_utils.AveragedModel(
        model, avg_fn=swa_utils.get_ema_avg_fn(0.9), use_buffers=True
    )
    averaged.update_parameters(model)
    before = model.rough_covariance()
    averaged.update_parameters(model.partial_fit(2 * curves))
    fresh = BandedLowRankCovariance(30)
    fresh.load_state_dict(averaged.module.state_dict())
    assert_close(fresh.rough_covariance(), before.lerp(model.rough_covariance(), 0.1))
    assert fresh.partial_fit(curves).report.rank == 2


@pytest.mark.parametrize("refine", [False, True])
def test_shared_memory_shows_what_another_process_learns(refine):
    (model, curves), moments = fitted(refine=refine), RunningCovariance(30).share_memory()
    expected = copy.deepcopy(model).partial_fit(2 * curves)(curves)
    model.share_memory()(curves)
    context = torch.multiprocessing.get_context("spawn")
    child = context.Process(target=RunningCovariance.update, args=(moments, curves))
    other = context.Process(target=BandedLowRankCovariance.partial_fit, args=(model, 2 * curves))
    for process in (child, other):
        process.start()
    for process in (child, other):
        process.join(120)
    assert_close(model(curves), expected)
    assert moments.n_curves == len(curves)


@pytest.mark.parametrize("settings", [(), (2, 3)])
@pytest.mark.parametrize("assign", [False, True])
def test_a_network_built_on_meta_loads(settings, assign):
    curves = with_gaps(fitted()[1])
    model = BandedLowRankCovariance(30, 2, 3, grid=torch.arange(30) ** 1.5).fit(curves)
    source = nn.ModuleList([network_of(model), Denoiser(model, "scores")])
    with torch.device("meta"):
        model = BandedLowRankCovariance(30, *settings)
        empty = nn.ModuleList([network_of(model), Denoiser(model, "scores")])
    if not assign:
        empty.double().to_empty(device="cpu")
    empty.load_state_dict(source.state_dict(), assign=assign)
    assert_close([layer(curves) for layer in empty], [layer(curves) for layer in source])
    assert_close(model.partial_fit(curves)(curves), source[1].model.partial_fit(curves)(curves))


def test_reset_parameters_gives_a_new_model():
    model = BandedLowRankCovariance(30, 2, 3, device="meta").to_empty(device="cpu")
    model.reset_parameters()
    assert_close(model.state_dict(), BandedLowRankCovariance(30, 2, 3).state_dict())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("n_points", [30, 270])
def test_a_distributed_checkpoint_loads_in_place(n_points, tmp_path):
    curves = fitted(n_points)[1]
    source = network_of(BandedLowRankCovariance(n_points))
    model = source[0].model.fit(curves)
    fresh = network_of(BandedLowRankCovariance(n_points, model.rank, model.bandwidth).double())
    checkpoint.save(get_model_state_dict(source), checkpoint_id=tmp_path)
    checkpoint.load(state := get_model_state_dict(fresh), checkpoint_id=tmp_path)
    set_model_state_dict(fresh, state)
    assert_close(fresh(curves), source(curves))
    assert fresh[0].model.report == model.report


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("output", ["smooth", "scores", "both"])
def test_a_trace_of_whole_curves_serves_gaps(output):
    model, curves = fitted(270)
    layer = Denoiser(model, output)
    traced = torch.jit.trace(layer, curves[:4])
    assert_close(traced(with_gaps(curves[:7])), layer(with_gaps(curves[:7])))


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_counts_a_batch_once(reentrant):
    curves = fitted()[1][:16].requires_grad_()
    plain, saving = (Denoiser(fitted()[0], track=True, trainable=True) for _ in range(2))
    plain(curves).square().sum().backward()
    recomputed(saving, curves, use_reentrant=reentrant).square().sum().backward()
    assert saving.model.report.n_curves == 136
    assert_close(saving.model.factor.grad, plain.model.factor.grad)


def test_a_backward_pass_uses_the_model_of_its_forward_pass():
    curves, gradients = with_gaps(fitted()[1]), []
    for learns_on in (False, True):
        layer = Denoiser(fitted()[0], "both", track=True, trainable=True)
        loss = layer(curves).square().sum()
        if learns_on:
            layer(3 * curves)
        gradients += torch.autograd.grad(loss, layer.model.factor)
    assert_close(*gradients)


@pytest.mark.parametrize("output", ["smooth", "scores", "both"])
def test_onnx_serves_whole_curves_with_the_present_weights(output, tmp_path):
    model, curves = fitted(270)
    network, curves = nn.Sequential(Denoiser(model, output)).float().eval(), curves.float()
    if output == "smooth":
        network.append(FunctionalLinear(270))
    network(curves)
    model.factor.data *= 0.1
    options = {"dynamic_shapes": ({0: "n"},), "input_names": ["x"], "verbose": False}
    torch.onnx.export(network, (curves[:4],), tmp_path / "net.onnx", dynamo=True, **options)
    session = onnxruntime.InferenceSession(
        tmp_path / "net.onnx", providers=["CPUExecutionProvider"]
    )
    result = torch.from_numpy(session.run(None, {"x": curves.numpy()})[0])
    assert_close(result, network(curves), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "call",
    [torch.vmap, lambda model: torch.compile(model, backend="aot_eager"), lambda model: model],
)
def test_an_unfitted_model_is_refused_under_every_tool(call):
    with pytest.raises(RuntimeError, match="is not fitted"):
        call(fresh_model())(fitted()[1])


@pytest.mark.parametrize(
    ("scenario", "noise", "n_points"),
    [("A", 0.05, 60), ("A", 0.05, 270), ("D", 0, 36), ("H", 0, 36)],
)
@pytest.mark.parametrize("refine", [False, True])
def test_float32_alone_fits_streams_and_predicts(scenario, noise, refine, n_points, monkeypatch):
    sample = simulate(scenario, 200, n_points, delta=6 / n_points, noise_variance=noise)
    curves = with_gaps(sample.curves + 5, 0.02).float()
    moved = BandedLowRankCovariance(n_points, 3, 5).fit(curves, refine=refine)
    error = relative_error(moved(curves), sample.smooth + 5)
    monkeypatch.setattr(precision, "working_dtype", lambda device: torch.float32)
    model = BandedLowRankCovariance(n_points, *[] if refine else [3, 5])
    model.fit(curves[:180], refine=refine).partial_fit(curves[180:])
    for each in (model, moved.float()):  # its floor is noise of 0.35% of the standard deviation
        assert each.rough_band.dtype == torch.float32
        assert relative_error(each.separate(curves).smooth, sample.smooth + 5) < 2 * error + 7e-3
        assert each.log_prob(curves).isfinite().all()
