"""Every supervised fit runs on a device without float64 or `eigh`, and agrees with the CPU."""

import pytest
import torch
from support import fitted, imitated_mps, randn, relative_error, with_gaps

from torchfda import FunctionalLinear, FunctionToFunction, fit_classifier, fit_regression
from torchfda.nn._regression import fit_logits


def on_both(run):
    expected = run("cpu").detach()
    with imitated_mps():
        found = run("mps")
        assert found.device.type == "mps"
        return relative_error(found.cpu(), expected)


@pytest.mark.parametrize("kind", [FunctionalLinear, FunctionToFunction])
@pytest.mark.parametrize("as_arrays", [False, True])
def test_heads(kind, as_arrays):
    curves = randn(30, 8)
    targets = with_gaps(curves[:, :4] + randn(30, 4, seed=1))

    def run(device):
        data = [x.numpy() if as_arrays else x.float().to(device) for x in (curves, targets)]
        head = kind(8, 4).to(device).fit(*data)
        return torch.cat([head(data[0]).float().flatten(), head.coefficient().flatten()])

    assert on_both(run) < 1e-4


def test_logits():
    def run(device):
        head, curves = FunctionalLinear(8, 2).to(device), randn(30, 8).float().to(device)
        return fit_logits(head, curves, (curves[:, 0] > 0).long())[0] * head(curves)

    assert on_both(run) < 1e-3


@pytest.mark.parametrize("fit", [fit_regression, fit_classifier])
def test_averaged_fits(fit):
    def run(device):
        model, curves = fitted()
        model, curves = model.float().to(device), curves[:8].float().to(device)
        return fit(model, curves, [0, 1] * 4, linear=fit is fit_classifier)(curves)

    assert on_both(run) < 1e-2
