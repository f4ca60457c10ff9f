"""The regression heads as torch layers."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from support import OneDevice, foreign_default_device, needs_cuda, randn, relative_error
from torch.func import functional_call

from torchfda._gaussian.grid import quadrature_weights
from torchfda.nn._regression.linear import FunctionalLinear, FunctionToFunction

GRID = (850 + (0.3 + randn(12, seed=7).abs()).cumsum(0)).tolist()


def scrambled(head):
    with torch.no_grad():
        for seed, parameter in enumerate(head.parameters()):
            parameter.copy_(randn(*parameter.shape, seed=seed))
    return head


@pytest.fixture(params=[(FunctionalLinear, "spline"), (FunctionToFunction, "fourier")])
def build(request):
    kind, basis = request.param
    return lambda **options: kind(12, 5, **{"channels": 2, "grid": GRID, "basis": basis, **options})


@pytest.fixture
def head(build):
    return scrambled(build())


@pytest.fixture
def curves():
    return randn(7, 2, 12, seed=3).float()


@pytest.mark.parametrize("channels", [None, 1, 2])
@pytest.mark.parametrize("leading", [(), (0,), (3, 4)])
def test_output_is_the_quadrature_of_coefficient_times_curve(build, channels, leading):
    head = scrambled(build(channels=channels, dtype=torch.float64))
    curves = randn(*leading, *([channels] if channels else []), 12)
    weighted = head.coefficient() * quadrature_weights(head.grid)
    formula = "...ck,qck->...q" if channels else "...k,qk->...q"
    torch.testing.assert_close(head(curves), torch.einsum(formula, curves, weighted) + head.bias)


@pytest.mark.parametrize("basis", ["spline", "fourier"])
def test_integral_and_penalty_match_the_continuous_ones(basis):
    grid = 10 + 5 * torch.linspace(0, 1, 400, dtype=torch.float64) ** 1.5
    head = scrambled(FunctionalLinear(400, grid=grid, basis=basis, n_basis=6, bias=False).double())
    low, high = float(1.5 * grid[0] - grid[1] / 2), float(1.5 * grid[-1] - grid[-2] / 2)
    with torch.no_grad():
        integral, _ = quad(lambda t: float(head.coefficient(t)) * np.sin(t), low, high, epsabs=1e-4)
        assert float(head(grid.sin())) == pytest.approx(integral, rel=1e-3)
        values = (high - low) * head.coefficient(np.linspace(low, high, 20001))
        roughness = (values.diff(2) * 20000**2).square().mean()
        assert float(head.penalty()) == pytest.approx(float(roughness), rel=2e-3)


def test_surface_penalty_matches_finite_differences():
    head = scrambled(FunctionToFunction(9, 7, channels=2, n_basis=5, n_out_basis=4).double())
    points = (torch.arange(400, dtype=torch.float64) + 0.5) / 400
    with torch.no_grad():
        surface = head.coefficient(points, points)
        roughness = sum(surface.diff(2, dim).square().sum() for dim in (0, 2)) * 400**2
        assert float(head.penalty()) == pytest.approx(float(roughness), rel=0.03)


def test_gradients(build):
    head = build(n_basis=4, dtype=torch.float64)

    def call(curves, weight, bias):
        return functional_call(head, {"weight": weight, "bias": bias}, (curves,))

    assert torch.autograd.gradcheck(call, (randn(2, 12).requires_grad_(), head.weight, head.bias))
    # Both are homogeneous in the weight, of degrees two and one.
    for degree, value in [(2, head.penalty()), (1, head.coefficient().sum())]:
        (gradient,) = torch.autograd.grad(value, head.weight)
        torch.testing.assert_close((gradient * head.weight).sum(), degree * value)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("kind", [FunctionalLinear, FunctionToFunction])
def test_adam_reaches_the_closed_form_whatever_the_units_of_the_grid(kind, unit):
    head = kind(30, 8, grid=unit * np.arange(30.0))
    curves = (randn(200, 30).cumsum(1) / 4).float()
    slope = 3 * torch.sin(torch.linspace(0, 5, 30) + torch.linspace(0, 1, 8)[:, None])
    targets = curves @ slope.T / 30 + 0.1 * randn(200, 8, seed=1).float()

    def objective():
        errors = (head(curves) - targets).square().mean(0)
        return (errors.sum() if kind is FunctionalLinear else errors.mean()) + 1e-6 * head.penalty()

    optimizer = torch.optim.Adam(head.parameters(), lr=1e-2)
    for _ in range(250):
        optimizer.zero_grad()
        objective().backward()
        optimizer.step()
    trained = objective().item()
    head.fit(curves, targets, penalty=1e-6)
    assert trained == pytest.approx(objective().item(), rel=0.03)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_output_has_the_dtype_of_the_input(head, curves, dtype):
    expected = head(curves).detach()
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(head(curves), expected)
        under_autocast = head(curves.to(dtype))
    under_autocast.sum().backward()
    assert head.weight.grad.isfinite().all()
    for result in (under_autocast, head(curves.to(dtype)), head.to(dtype)(curves.to(dtype))):
        assert result.dtype == dtype
        assert relative_error(result.float(), expected) < 0.02


def test_casts_round_the_parameters_and_nothing_else(build, curves):
    head = build(dtype=torch.float64)
    with torch.no_grad():
        head.weight.copy_(randn(*head.weight.shape).half())
    cast = copy.deepcopy(head).half()
    assert cast.penalty().item() == pytest.approx(head.penalty().item(), rel=1e-5)
    assert cast.double().grid.tolist() == GRID
    assert torch.equal(cast(curves.double()), head(curves.double()))


def test_copies_and_transforms_agree(head, curves):
    expected = head(curves)
    dynamic = ({0: torch.export.Dim("batch")},)
    for layer in (
        copy.deepcopy(head),
        pickle.loads(pickle.dumps(head)),
        torch.vmap(head),
        torch.compile(head, fullgraph=True, backend="aot_eager"),
        torch.export.export(head, (curves[:3],), dynamic_shapes=dynamic).module(),
        lambda curves: functional_call(head, head.state_dict(), (curves,)),
    ):
        torch.testing.assert_close(layer(curves), expected, atol=1e-4, rtol=1e-4)


def test_training_goes_on_after_inference_mode(head, curves):
    with torch.inference_mode():
        head.load_state_dict(head.state_dict())
        head.cpu().fit(curves, randn(7, 5))(curves)
    (head(curves).sum() + head.penalty()).backward()
    assert head.weight.grad.any()


def test_state_brings_its_grid(build, head, curves):
    file = io.BytesIO()
    torch.save(torch.nn.Sequential(head).state_dict(), file)
    file.seek(0)
    state = torch.load(file, weights_only=True)
    for device, assign in [("cpu", False), ("meta", True)]:
        fresh = torch.nn.Sequential(build(grid=None, device=device))
        fresh.load_state_dict(state, assign=assign)
        assert fresh[0].grid.tolist() == GRID
        assert torch.equal(fresh(curves), head(curves))


def test_state_brings_the_splines_that_its_weights_refer_to():
    head, fresh = scrambled(FunctionalLinear(12)), FunctionalLinear(12)
    state = head.state_dict()
    fresh.load_state_dict(state | {"weight": -state["weight"], "_modes": -state["_modes"]})
    assert torch.equal(fresh(randn(12)), head(randn(12)))


def test_unsuitable_state_is_refused_and_changes_nothing():
    head, state = scrambled(FunctionalLinear(12)), FunctionalLinear(12, grid=GRID).state_dict()
    before = head(randn(12))
    for unsuitable, message in [
        (state | {"_format_version": torch.tensor(2)}, "version 2.*Upgrade"),
        (state | {"_grid": state["_grid"].roll(1)}, "strictly increasing"),
        (FunctionalLinear(12, basis="fourier").state_dict(), "saved with .* a Fourier basis"),
        (FunctionalLinear(20, n_basis=12).state_dict(), "saved with 20 grid points"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            head.load_state_dict(unsuitable)
        assert torch.equal(head(randn(12)), before)
    with pytest.raises(RuntimeError, match=r"Missing key.*_format_version"):
        head.load_state_dict(dict(head.named_parameters()))


def test_no_tensor_lands_on_the_default_device(build, curves):
    with foreign_default_device():
        head = build(device="cpu")
        for penalty in ("auto", 0.1):
            head.fit(curves, randn(7, 5), penalty=penalty)
        head.load_state_dict(head.state_dict())
        (head(curves).sum() + head.penalty() + head.coefficient([855]).sum()).backward()
    assert head.weight.grad.isfinite().all()


def test_everything_follows_the_module_to_its_device(head, curves):
    with OneDevice():
        head.to("meta")
        results = head(curves.to("meta")), head.penalty(), head.coefficient()
    assert all(result.is_meta for result in results)
    head.to_empty(device="cpu").reset_parameters()
    assert head(curves).isfinite().all()


@needs_cuda
def test_cuda_agrees_with_the_cpu(head, curves):
    expected = head.fit(curves, randn(7, 5), penalty=0.1)(curves)
    result = head.cuda().fit(curves.cuda(), randn(7, 5), penalty=0.1)(curves.cuda())
    torch.testing.assert_close(result.cpu(), expected, atol=1e-3, rtol=1e-3)


def test_long_grids_need_no_square_matrix():
    head = FunctionToFunction(100_000, 100_000, n_basis=6, n_out_basis=6)
    curves = randn(4, 1) * head.grid
    assert relative_error(head.fit(curves, 2 * curves)(curves), 2 * curves) < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FunctionalLinear(1), "n_points must be at least 2"),
        (lambda: FunctionalLinear(9, 0), "out_features must be at least 1"),
        (lambda: FunctionalLinear(9, channels=0), "channels must be at least 1"),
        (lambda: FunctionalLinear(9, basis="wavelet"), "basis must be one of"),
        (lambda: FunctionToFunction(9, 5, n_out_basis=3), "n_out_basis must be at least 4"),
        (lambda: FunctionToFunction(9, 2, out_grid=[1, 1]), "out_grid must be sorted"),
        (lambda: FunctionalLinear(9)(randn(3, 8)), r"shape \(\.\.\., 9\)"),
        (lambda: FunctionalLinear(9, channels=2)(randn(3, 9)), r"shape \(\.\.\., 2, 9\)"),
        (lambda: FunctionalLinear(9).coefficient([1.1]), "points must lie in the domain"),
        (lambda: FunctionalLinear(9).coefficient([[0.5]]), "one-dimensional"),
        (lambda: FunctionToFunction(9, 5).coefficient(None, [-1]), "out_points must lie in"),
        (lambda: FunctionToFunction(9, 5).intercept([2]), "out_points must lie in"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
