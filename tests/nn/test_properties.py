"""What must not matter to a fit, and data that are awkward but ordinary."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from support import randn, relative_error, with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance
from torchfda.datasets import simulate

each_fit = pytest.mark.parametrize(
    ("settings", "refine"), [((2, 3), False), ((2, 3), True), ((), True)]
)


def curves_of(seed=0, n_curves=120):
    return simulate("B", n_curves, 40, rank=2, delta=0.1, noise_variance=0.05, seed=seed).curves


def denoised(curves, settings, refine, **options):
    model = BandedLowRankCovariance(40, *settings, **options)
    return model.fit(curves, refine=refine)(curves).detach()


@each_fit
@pytest.mark.parametrize(("seed", "scale", "shift"), [(0, 1e-8, 0), (1, 1e8, 0), (2, 1, 1e4)])
def test_units_and_origin_do_not_matter(settings, refine, seed, scale, shift):
    curves = with_gaps(curves_of(seed), 0.02 * seed)
    moved = (denoised(curves * scale + shift, settings, refine) - shift) / scale
    assert relative_error(moved, denoised(curves, settings, refine)) < 1e-4


@each_fit
def test_the_units_of_the_grid_and_the_order_of_the_curves_do_not_matter(settings, refine):
    curves = curves_of()
    other = denoised(curves.flip(0), settings, refine, grid=850 + 5 * torch.arange(40)).flip(0)
    assert relative_error(other, denoised(curves, settings, refine)) < 1e-4


@each_fit
@pytest.mark.parametrize("seed", range(2))
def test_reversing_the_grid_reverses_the_result(settings, refine, seed):
    sample = simulate("B", 120, 40, rank=2, delta=0.1, noise_variance=0.05, seed=seed)
    forward = denoised(sample.curves, settings, refine)
    backward = denoised(sample.curves.flip(1), settings, refine).flip(1)
    # Both routes to B work on a triangular root, which has a direction, so this is not exact.
    assert (backward - forward).norm() < 0.15 * (forward - sample.smooth).norm()


@each_fit
def test_a_fit_has_no_memory_and_no_side_effects(settings, refine):
    curves = with_gaps(curves_of(), 0.02)
    original, random_state = curves.clone(), torch.get_rng_state()
    first = BandedLowRankCovariance(40, *settings).fit(curves, refine=refine)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert_close(curves, original, rtol=0, atol=0, equal_nan=True)

    torch.rand(1)
    second = BandedLowRankCovariance(40, *settings)
    parameter = second.factor
    second.fit(curves_of(1)).partial_fit(curves_of(2)).fit(curves, refine=refine)
    assert_close(second.state_dict(), first.state_dict())
    assert second.factor is parameter


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        lambda x: pd.DataFrame(x).convert_dtypes(),
        read_only,
        lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
        np.asfortranarray,
        np.ma.masked_invalid,
        lambda x: x.astype(">f8"),
        lambda x: x.tolist(),
        lambda x: torch.tensor(x, requires_grad=True),
        lambda x: x.reshape(4, 30, 40),
    ],
)
def test_any_container_gives_the_same_fit(convert):
    curves = with_gaps(curves_of(), 0.02)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = denoised(convert(curves.numpy().copy()), (2, 3), False)
    assert relative_error(result.view(-1, 40), denoised(curves, (2, 3), False)) < 1e-4


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_low_precision_curves_fit(dtype):
    result = denoised(curves_of().to(dtype), (), True)
    assert result.dtype == dtype
    assert relative_error(result.double(), denoised(curves_of(), (), True)) < 0.01


def constant_point(sample):
    keep = torch.arange(40) != 7
    return sample.curves * keep, sample.smooth * keep


AWKWARD = {
    "few curves": lambda s: (s.curves[:8], s.smooth[:8]),
    "constant point": constant_point,
    "no rough part": lambda s: (s.smooth, s.smooth),
    "no rough part, heavy tails": lambda s: (s.smooth * randn(120, 1).exp(),) * 2,
    "repeated curves": lambda s: (s.curves[:40].repeat(3, 1), s.smooth[:40].repeat(3, 1)),
    "empty curves": lambda s: (torch.cat([s.curves, s.curves[:2] * torch.nan]), s.smooth),
    "counts": lambda s: ((10 * s.curves).round().long(), 10 * s.smooth),
}


@each_fit
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_are_denoised(case, settings, refine):
    curves, truth = AWKWARD[case](simulate("B", 120, 40, rank=2, delta=0.1, noise_variance=0.05))
    model = BandedLowRankCovariance(40, *settings).fit(curves, refine=refine)
    parts = model.separate(curves)
    assert all(part.isfinite().all() for part in (*parts, model.log_prob(curves)))
    raw_error = relative_error(curves[: len(truth)].double(), truth)
    assert relative_error(parts.smooth[: len(truth)], truth) < 0.9 * raw_error + 1e-4


@each_fit
def test_curves_without_a_smooth_part_stay_rough(settings, refine):
    curves = randn(200, 40)
    assert denoised(curves, settings, refine).norm() < 0.35 * curves.norm()


@pytest.mark.parametrize("n_points", [2, 3, 4, 7])
def test_tiny_grids_fit(n_points):
    curves = randn(50, n_points)
    assert BandedLowRankCovariance(n_points).fit(curves).log_prob(curves).isfinite().all()
