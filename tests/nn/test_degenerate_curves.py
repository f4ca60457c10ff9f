"""Curves that strain linear algebra give a usable fit or a clear error, by every way to fit."""

import re

import numpy as np
import pytest
import torch
from support import fitted

from torchfda import BandedLowRankCovariance

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def _frozen(x):
    x[::2, 3:] = x[::2, 3:4]
    x[:, :3] = 1.5
    return x


def _one_event(x):
    x[1:] = 0
    x[0, :5] = 0
    return x


DAMAGE = {
    "constant stretches": _frozen,
    "constant curves": lambda x: x[:, :1].expand_as(x).clone(),
    "mostly zeros": lambda x: x.exp() * (torch.rand_like(x) < 0.04),
    "mostly empty curves": lambda x: x.abs() * (torch.rand_like(x[:, :1]) < 0.25),
    "one event": _one_event,
    "two curves repeated": lambda x: x[torch.arange(len(x)) % 2],
    "one curve repeated": lambda x: x[(torch.arange(len(x)) - len(x) + 4).clamp_min(0)],
    "rounding": lambda x: (x / 4).round(),
    "huge range of curves": lambda x: x * torch.logspace(-9, 9, len(x))[:, None],
    "huge range of points": lambda x: x * torch.logspace(-9, 9, x.shape[1]),
    "huge value": lambda x: x.index_put((torch.tensor(2), torch.tensor(3)), x.new_tensor(1e30)),
    "huge offset": lambda x: x + 1e15,
}


def _sparse(x):
    return x.where(torch.rand_like(x) < 0.3, torch.nan)


def _stream(model, x):
    for batch in x.chunk(3):
        model.partial_fit(batch)


WAYS = {  # whether rank and bandwidth are given, and the call
    "automatic": (False, lambda m, x: m.fit(x)),
    "given": (True, lambda m, x: m.fit(x)),
    "robust": (True, lambda m, x: m.fit(x, robust=True)),
    "unrefined": (False, lambda m, x: m.fit(x, refine=False)),
    "covariance": (False, lambda m, x: m.fit_covariance(x.T.cov(correction=0), n_curves=len(x))),
    "stream": (True, _stream),
    "update": (True, lambda m, x: _stream(m.fit(torch.randn_like(x)), x)),
    "rough": (True, lambda m, x: m.fit_rough(x)),
    "sparse": (False, lambda m, x: m.fit(_sparse(x))),
    "channels": (False, lambda m, x: m.fit(x)),
}


def check(damage, way, seed, n_curves=32, n_points=12):
    torch.manual_seed(seed)
    clean = torch.randn(n_curves, n_points, dtype=torch.float64).cumsum(1)
    curves, (given, fit) = DAMAGE[damage](clean.clone()), WAYS[way]
    if way == "channels":
        curves = torch.stack([curves, curves if seed % 2 else clean], dim=1)
    settings = (2, 1) if given else ()
    model = BandedLowRankCovariance(n_points, *settings, channels=2 if way == "channels" else None)
    try:
        fit(model, curves)
    except ValueError as error:
        if not re.search("all the same|Rescale", str(error)):  # so the last guard is a failure
            raise
        return
    curves[0, ..., 4] = torch.nan
    odd, law = model.outliers(curves), model.conditional(curves)
    assert all(x.isfinite().all() for x in (*model.separate(curves), *odd, odd.flat, law.stddev))


@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_fit_copes(way):
    """To stay quick, each way meets every third kind of damage."""
    for seed, damage in enumerate(list(DAMAGE)[list(WAYS).index(way) % 3 :: 3]):
        check(damage, way, seed)


@pytest.mark.parametrize("damage", ["mostly empty curves", "one event"])
def test_a_robust_fit_does_not_set_all_variation_aside(damage):
    check(damage, "robust", 0)


@pytest.mark.parametrize("error", [torch.linalg.LinAlgError, np.linalg.LinAlgError])
def test_a_breakdown_is_a_clear_error_that_leaves_the_model_as_it_was(error, monkeypatch):
    def broken(*_, **__):
        raise error("no convergence")

    model, curves = fitted()
    before = {name: x.clone() for name, x in model.state_dict().items()}
    monkeypatch.setattr(torch.linalg, "eigh", broken)
    with pytest.raises(ValueError, match="broke down numerically"):
        model.fit(2 * curves)
    torch.testing.assert_close(dict(model.state_dict()), before)


def test_a_fold_may_hold_all_curves_that_vary():
    check("one event", "sparse", 0)
