import pytest
import torch
from support import covariance_of, fitted, randn, unchanged

from torchfda import BandedLowRankCovariance


def spoiled(values, index, value):
    values = values.clone()
    values[index] = value
    return values


BAD_CALLS = {
    r"shape \(\.\.\., 30\).*Transpose": lambda m, x: m.fit(x.T),
    "curve 3 is infinite at point 4": lambda m, x: m.fit(spoiled(x, (3, 4), torch.inf)),
    "curve 0 is infinite": lambda m, x: m.partial_fit(spoiled(x, (0, 4), -torch.inf)),
    "curve 1 is infinite": lambda m, x: m(spoiled(x, (1, 4), torch.inf)),
    "curve 2 is infinite": lambda m, x: m.separate(spoiled(x, (2, 4), torch.inf)),
    "Too few curves.*got 1": lambda m, x: m.fit(x[0]),
    "Too few curves.*got 0": lambda m, x: m.partial_fit(x * torch.nan),
    "Too few curves: a covariance": lambda m, x: m.loss(x[:1]),
    "Grid points 0.183333 are never observed": lambda m, x: m.fit(
        spoiled(x, (..., 5), torch.nan), refine=False
    ),
    "values only at 0.0166667, 0.05": lambda m, x: m.fit(
        spoiled(x, (..., slice(2, None)), torch.nan)
    ),
    "Only 0 curves have two": lambda m, x: m.fit(x[:30].where(torch.eye(30) > 0, torch.nan)),
    "Every entry.*NaN": lambda m, x: m.covariance_loss(covariance_of(x) * torch.nan),
    "Grid points 0.05 have too few known": lambda m, x: m.fit_covariance(
        covariance_of(spoiled(x, (..., 1), torch.nan)), n_curves=50
    ),
    "level is a probability": lambda m, x: m.conditional(x).interval(95),
    "curve 4 is infinite": lambda m, x: m.despike(spoiled(x, (4, 4), torch.inf)),
    "all the same": lambda m, x: m.fit(x[:1].expand(10, 30)),
    "Rescale them": lambda m, x: m.fit(x * 1e100),
    "too large": lambda m, x: m.partial_fit(x * 1e200),
    "array of numbers": lambda m, x: m.fit([["a"] * 30]),
    "must be real": lambda m, x: m.fit(x * 1j),
    "optimizer must be one of": lambda m, x: m.fit(x, optimizer="sgd"),
    "progress must be": lambda m, x: m.fit(x, progress="yes"),
    "half_life must be": lambda m, x: m.partial_fit(x, half_life=0),
    "must be symmetric": lambda m, x: m.fit_covariance(covariance_of(x).tril(), n_curves=50),
    "must be finite": lambda m, x: m.partial_fit_covariance(covariance_of(x) / 0, 50),
    "negative variance": lambda m, x: m.fit_covariance(-covariance_of(x), n_curves=50),
    r"covariance must have shape \(30, 30\)": lambda m, x: m.fit_covariance(x, n_curves=50),
    "n_curves must be at least": lambda m, x: m.fit_covariance(covariance_of(x), n_curves=1),
    "mean must have shape": lambda m, x: m.partial_fit_covariance(covariance_of(x), 9, mean=x),
    "rotation must be one of None, 'varimax'": lambda m, x: m.smooth_components(rotation="promax"),
    "n_components must be at least 1": lambda m, x: m.smooth_components(n_components=0),
    "at most 30": lambda m, x: m.rough_components(31),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_is_named_and_changes_nothing(message):
    model, curves = fitted()
    with unchanged(model), pytest.raises((ValueError, TypeError), match=message):
        BAD_CALLS[message](model, curves)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 10, "bandwidth": 5}, "largest admissible rank is 9"),
        ({"bandwidth": 15}, "no rank is admissible above bandwidth 14"),
        ({"bandwidth": 0.1}, r"math.ceil\(delta \* n_points\)"),
        ({"rank": -1}, "rank must be at least 0"),
        ({"rank": "best"}, "rank must be an integer"),
        ({"smoothing": -1}, "smoothing must be"),
        ({"grid": randn(30)}, "sorted and strictly increasing"),
        ({"grid": [*range(29, 0, -1), 1]}, r"or decreasing, but grid\[29\] = 1 follows 1"),
        ({"grid": [1, 2]}, "grid must have shape"),
        ({"dtype": torch.int32}, "floating dtype"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        BandedLowRankCovariance(30, **options)


@pytest.mark.parametrize(
    "use",
    [
        lambda m: m(randn(30)),
        lambda m: m.sample(1),
        lambda m: m.covariance(),
        lambda m: m.smooth_components(),
        lambda m: m.loss(randn(5, 30)),
        lambda m: m.fit_rough(randn(5, 30)),
    ],
)
def test_an_unfitted_module_names_the_call_to_make(use):
    with pytest.raises(RuntimeError, match=r"Call fit\(curves\)"):
        use(BandedLowRankCovariance(30))


def test_requests_beyond_memory_say_what_to_use():
    curves = randn(6, 100_000)
    with pytest.raises(MemoryError, match="coarser grid"):
        BandedLowRankCovariance(100_000, 1, 3000).fit(curves, refine=False)
    with pytest.raises(MemoryError, match="refine=False"):
        BandedLowRankCovariance(100_000, 1, 120).fit(curves)
    model = BandedLowRankCovariance(100_000, 0, 0).fit(curves, refine=False)
    with pytest.raises(MemoryError, match="smooth_components"):
        model.covariance()
