"""The warning about extreme values names the right cause, and its remedy works."""

import math
import warnings

import pytest
import torch
from support import randn, relative_error

from torchfda import BandedLowRankCovariance, CurveScaler, ModelMismatchWarning

TIMES = torch.linspace(0, 1, 48, dtype=torch.float64)


def sunshine(seed=0, season=0.08, cloud=0.3):
    half_day = 0.25 + season * torch.linspace(0, 2 * math.pi, 200).cos()[:, None]
    height = (1 - ((TIMES - 0.5) / half_day).square()).clamp_min(0) * half_day
    clouds = randn(200, 1, seed=seed) + cloud * randn(200, 50, seed=seed + 1).unfold(1, 3, 1).sum(2)
    return 3000 * height * (1 + clouds).sigmoid()


def rain(seed=0, wet=0.1):
    showers = randn(200, 50, seed=seed).unfold(1, 3, 1).sum(2) / 3**0.5
    return (torch.special.ndtr(showers) < wet) * randn(200, 48, seed=seed + 1).exp()


def mixed_sizes(seed=0, spread=1.5):
    shapes = (6 * TIMES).sin() * (1 + 0.3 * randn(200, 1, seed=seed)) / 2
    return (
        spread * randn(200, 1, seed=seed + 1) + shapes + 0.1 * randn(200, 48, seed=seed + 2)
    ).exp()


def shifted_peaks(seed=0, shift=0.12, width=0.03, noise=0.01):
    centres = 0.5 + shift * randn(200, 1, seed=seed)
    peaks = (-((TIMES - centres) / width).square() / 2).exp()
    return peaks * (1 + 0.2 * randn(200, 1, seed=seed + 1)) + noise * randn(200, 48, seed=seed + 2)


def fit(curves, **options):
    return BandedLowRankCovariance(curves.shape[-1], 3, 2).fit(curves, **options)


def logarithms(curves):
    return CurveScaler("log").fit(curves)(curves)


def aligned(curves):
    return torch.stack([x.roll(24 - int(x.argmax())) for x in curves])


CASES = {  # the curves, a word of the warning, and its remedy
    "rain": (lambda: rain(wet=0.3), "are zero", lambda x: x.view(50, 16, 12).sum(2)),
    "skew": (lambda: rain(wet=0.7), "skewed", logarithms),
    "sizes": (lambda: mixed_sizes(spread=2.5), "in size", logarithms),
    "signed sizes": (
        lambda: randn(200, 48).cumsum(1) * (2 * randn(200, 1, seed=1)).exp(),
        "in size",
        lambda x: x / x.std(1, keepdim=True),
    ),
    "peaks": (shifted_peaks, "Align", aligned),
    "peaks that shift a little": (lambda: shifted_peaks(shift=0.05), "Align", aligned),
}


@pytest.mark.parametrize("case", CASES)
def test_the_warning_names_the_cause_and_its_remedy_ends_it(case):
    make, word, remedy = CASES[case]
    with pytest.warns(ModelMismatchWarning, match=word) as caught:
        fit(curves := make())
    assert "robust=True" not in str(caught[0].message)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(remedy(curves))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("season", [0.02, 0.08, 0.14])
def test_clean_sunshine_gets_no_warning_and_a_robust_fit_keeps_it(season):
    curves = sunshine(season=season)
    assert relative_error(fit(curves, robust=True).mean, fit(curves).mean) < 0.05


@pytest.mark.parametrize("point", [1, 20])
def test_a_code_in_sunshine_is_still_noticed(point):
    curves = sunshine()
    curves[3, point] = -9999
    with pytest.warns(ModelMismatchWarning, match="robust=True"):
        fit(curves)


def test_a_robust_fit_keeps_rain_and_still_cleans_the_other_channel():
    curves = torch.stack([rain(), randn(200, 48, seed=4)], dim=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        clean = BandedLowRankCovariance(48, 2, 1, channels=2).fit(curves)
    curves[5, 1, 7] = -999
    with pytest.warns(ModelMismatchWarning, match=r"channels \[0\] are zero"):
        model = BandedLowRankCovariance(48, 2, 1, channels=2).fit(curves, robust=True)
    assert relative_error(model.mean[0], clean.mean[0]) < 0.02
    assert model.mean[1].abs().max() < 0.5
    with pytest.warns(ModelMismatchWarning, match="are zero"):
        assert torch.equal(fit(rain(), robust=True).mean, fit(rain()).mean)


@pytest.mark.filterwarnings("error")
def test_training_from_scratch_warns_of_channels_in_very_different_units():
    model, curves = BandedLowRankCovariance(12, 2, 1, channels=2), randn(40, 2, 12).cumsum(2)
    curves[:, 1] *= 1000
    with pytest.warns(UserWarning, match="different units"):
        model.loss(curves)
    model.loss(curves / curves.std((0, 2), keepdim=True))
    model.fit(curves).loss(curves)
