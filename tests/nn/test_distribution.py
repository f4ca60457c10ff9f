"""`BandedLowRankNormal` against torch's dense and low-rank laws."""

import copy
import pickle

import pytest
import torch
from support import (
    LargestTensor,
    foreign_default_device,
    imitated_mps,
    randn,
    random_banded,
    relative_error,
    with_gaps,
)
from torch import distributions
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, BandedLowRankNormal
from torchfda._linalg import to_band
from torchfda.datasets import simulate
from torchfda.nn._distribution import normal_from_band

SHARED, EACH = ((), (), (), ()), ((3,), (3,), (3,), (3,))
BATCHES = [
    SHARED,
    EACH,
    ((3,), (), (), ()),
    ((), (3,), (), ()),
    ((), (), (3,), ()),
    ((), (), (), (3,)),
]
BATCHES += [((2, 1), (3,), (1,), (2, 1)), ((3,), (1,), (), (1, 1))]
batches = pytest.mark.parametrize("batch", BATCHES, ids=str)
shared_or_each = pytest.mark.parametrize("batch", [SHARED, EACH], ids=["shared", "each"])


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def parameters(n_points=12, rank=2, bandwidth=3, batch=SHARED):
    shapes = (n_points,), (n_points, rank), (n_points,), (bandwidth + 1, n_points)
    found = [randn(*b, *s, seed=i + 1) for i, (b, s) in enumerate(zip(batch, shapes, strict=True))]
    found[2] = 0.2 + found[2].square()
    return [x.requires_grad_() for x in found]


def dense_covariance(factor, diagonal, root):
    size = root.shape[-1]
    lower = sum(root[..., d, : size - d].diag_embed(-d) for d in range(min(root.shape[-2], size)))
    return factor @ factor.mT + diagonal.diag_embed() + lower @ lower.mT


def dense(loc, *rest):
    return MultivariateNormal(loc, dense_covariance(*rest))


def dense_log_prob(law, curves):
    """Curve by curve, over its seen points."""
    curves, loc = torch.broadcast_tensors(curves, law.loc)
    size = curves.shape[-1]
    matrices = law.covariance_matrix.expand(*curves.shape, size).reshape(-1, size, size)
    found = []
    for x, mean, matrix in zip(
        curves.reshape(-1, size), loc.reshape(-1, size), matrices, strict=True
    ):
        at = ~x.isnan()
        marginal = MultivariateNormal(mean[at], matrix[at][:, at]) if at.any() else None
        found.append(marginal.log_prob(x[at]) if marginal else 0 * mean.sum())
    return torch.stack(found).view(curves.shape[:-1])


def dense_conditional(law, values):
    """The mean and the covariance."""
    seen, matrix = (~values.isnan()).double(), law.covariance_matrix
    block = matrix * seen[..., None] * seen[..., None, :] + (1 - seen).diag_embed()
    kriging = matrix * seen[..., None, :] @ block.inverse()
    mean = law.loc + (kriging @ (values.nan_to_num() - law.loc)[..., None])[..., 0]
    return mean, matrix - kriging @ matrix


def assert_same_with_gradients(found, expected, inputs):
    assert_close(found, expected)
    weights = randn(found.numel(), seed=7).view(found.shape)
    options = {"materialize_grads": True, "retain_graph": True}
    assert_close(*(torch.autograd.grad(x, inputs, weights, **options) for x in (found, expected)))


@batches
def test_it_is_the_dense_law(batch):
    given = parameters(batch=batch)
    law, truth = BandedLowRankNormal(*given), dense(*given)
    assert (law.batch_shape, law.event_shape) == (truth.batch_shape, truth.event_shape)
    for name in ("mean", "mode", "variance", "stddev", "covariance_matrix"):
        assert_same_with_gradients(getattr(law, name), getattr(truth, name), given)
    assert_same_with_gradients(law.entropy(), truth.entropy(), given)
    assert law.band_root.shape == (*law.batch_shape, 4, 12)
    assert law.rsample((5, 0)).shape == truth.rsample((5, 0)).shape
    assert law.log_prob(law.sample((0,))).shape == (0, *law.batch_shape)


@batches
@pytest.mark.parametrize("leading", [(), (3,), (2, 1, 1)])
@pytest.mark.parametrize("share", [0, 0.3])
def test_log_prob_broadcasts_and_marginalises_nan(batch, leading, share):
    given, curves = (
        parameters(batch=batch),
        with_gaps(randn(*leading, 12), share, 3).requires_grad_(),
    )
    found = BandedLowRankNormal(*given).log_prob(curves)
    assert_same_with_gradients(found, dense_log_prob(dense(*given), curves), [*given, curves])


@shared_or_each
@pytest.mark.parametrize(
    ("n_points", "rank", "bandwidth"),
    [(1, 1, 0), (4, 6, 9), (70, 0, 0), (70, 2, 17), (210, 3, 8), (210, 1, 50), (520, 1, 2)],
)
def test_log_prob_at_any_size(batch, n_points, rank, bandwidth):
    given = parameters(n_points, rank, bandwidth, batch)
    law, truth, whole = BandedLowRankNormal(*given), dense(*given), randn(3, n_points)
    gappy = torch.stack([whole[0], with_gaps(whole[1], 0.4), whole[2] * torch.nan])
    for curves in (whole, gappy):
        assert_same_with_gradients(law.log_prob(curves), dense_log_prob(truth, curves), given)


@shared_or_each
@pytest.mark.parametrize("share", [0, 0.3])
def test_first_and_second_derivatives_match_finite_differences(batch, share):
    curves = with_gaps(randn(3, 7), share)

    def results(*given):
        law = BandedLowRankNormal(*given)
        rest = law.condition(with_gaps(randn(3, 7), 0.5, seed=1))
        torch.manual_seed(0)
        return law.log_prob(curves), law.rsample(), rest.mean, rest.stddev, rest.rsample()

    given = parameters(7, 2, 2, batch)
    assert torch.autograd.gradcheck(results, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda *x: results(*x)[0], given, fast_mode=True)


@shared_or_each
def test_without_a_band_it_is_the_low_rank_law(batch):
    *given, root = parameters(batch=batch)
    law, truth = BandedLowRankNormal(*given, 0 * root), LowRankMultivariateNormal(*given)
    assert_same_with_gradients(
        law.log_prob(randn(3, 12)), truth.log_prob(randn(3, 12)), [*given, root]
    )
    assert_close(law.entropy(), truth.entropy())


@batches
@pytest.mark.parametrize("leading", [(), (2, 1, 3)])
def test_condition_is_the_dense_conditional(batch, leading):
    given, values = parameters(batch=batch), with_gaps(randn(*leading, 12), 0.5, seed=1)
    rest, truth = BandedLowRankNormal(*given).condition(values), dense(*given)
    mean, covariance = dense_conditional(truth, values)
    covariance = covariance.expand(*mean.shape, 12)
    assert rest.batch_shape == mean.shape[:-1]
    assert_same_with_gradients(rest.mean, mean, given)
    assert_same_with_gradients(rest.variance, covariance.diagonal(0, -2, -1), given)
    assert_same_with_gradients(rest.covariance_matrix, covariance, given)
    # Unit variances at the given points make a proper law, with the same one at the rest.
    seen = ~values.isnan()
    padded = MultivariateNormal(mean, covariance + seen.double().diag_embed())
    curves = with_gaps(randn(12, seed=2), 0.2, seed=4)
    expected = dense_log_prob(padded, curves.where(~seen, torch.nan))
    assert_same_with_gradients(rest.log_prob(curves), expected, given)
    unit = distributions.Normal(randn(1), 1).entropy()[0]
    assert_close(rest.entropy(), padded.entropy() - unit * seen.sum(-1))


def test_conditioning_in_steps_and_on_all_or_nothing():
    law, day = BandedLowRankNormal(*parameters()), randn(12)
    early, late = (day.masked_fill(torch.arange(12) >= stop, torch.nan) for stop in (3, 8))
    twice = law.condition(early).condition(late.masked_fill(~early.isnan(), torch.nan))
    once = law.condition(buffer := late.clone())
    buffer.zero_()
    assert_close(twice.mean, once.mean)
    assert_close(law.log_prob(late) + twice.log_prob(day), law.log_prob(day))
    assert torch.equal(law.condition(day).sample(), day)
    assert not law.condition(day).stddev.any()
    assert_close(law.condition(day * torch.nan).variance, law.variance)


@shared_or_each
@pytest.mark.parametrize("share", [1, 0.5])
def test_samples_have_the_moments_of_the_law(batch, share):
    law, values = BandedLowRankNormal(*parameters(8, batch=batch)), with_gaps(randn(8), share)
    law = law if share == 1 else law.condition(values)
    draws = law.sample((8000,))
    assert (draws == values)[..., ~values.isnan()].all()
    errors = (draws - law.mean).movedim(0, -1)
    assert (errors.mean(-1).abs() <= 0.05 * law.stddev).all()
    assert relative_error(errors @ errors.mT / 8000, law.covariance_matrix.detach()) < 0.05


def test_expand_gives_independent_draws_and_survives_copies():
    law = BandedLowRankNormal(*(x.detach() for x in parameters(batch=EACH)))
    values = with_gaps(randn(12), 0.5)
    for small in (law, law.condition(values)):
        large = pickle.loads(pickle.dumps(copy.deepcopy(small.expand((2, 3)))))
        assert (small.batch_shape, large.batch_shape) == ((3,), (2, 3))
        assert not torch.equal(*large.sample())
        assert_close(large.log_prob(randn(12)), small.log_prob(randn(12)).expand(2, 3))
        assert_close(large.entropy(), small.entropy().expand(2, 3))
        assert_close(large.variance, small.variance.expand(2, 3, 12))


def test_it_composes_with_the_laws_of_torch():
    given, curves = parameters(batch=EACH), randn(5, 12)
    wrappers = [
        lambda law: distributions.Independent(law, 1).log_prob(curves[:3]),
        lambda law: distributions.TransformedDistribution(
            law, distributions.ExpTransform()
        ).log_prob(curves[:3].exp()),
        lambda law: distributions.MixtureSameFamily(
            distributions.Categorical(logits=randn(3)), law
        ).log_prob(curves),
    ]
    law = BandedLowRankNormal(*given)
    for wrap in wrappers:
        assert_same_with_gradients(wrap(law), wrap(dense(*given)), given)
    mixture = distributions.MixtureSameFamily(distributions.Categorical(logits=randn(3)), law)
    assert mixture.log_prob(with_gaps(mixture.sample((4,)), 0.3)).isfinite().all()
    assert torch.equal(distributions.biject_to(law.support)(curves), curves)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@shared_or_each
def test_low_precision_and_autocast_lose_only_the_rounding_of_the_input(dtype, batch):
    loc, factor, diagonal, root = parameters(220, batch=batch)
    given = [x.detach().to(dtype).requires_grad_() for x in (loc, factor, 1e-6 * diagonal, root)]
    curves = with_gaps(randn(3, 220)).float()
    with torch.autocast("cpu"):
        law = BandedLowRankNormal(*given)
        found, drawn = law.log_prob(curves), law.condition(curves).rsample()
        gradients = torch.autograd.grad(found.sum(), given)
    expected = dense_log_prob(dense(*(x.double() for x in given)), curves.double())
    assert_close(found, expected.float())
    assert max(map(relative_error, gradients, torch.autograd.grad(expected.sum(), given))) < 1e-2
    assert (law.rsample().dtype, drawn.dtype) == (dtype, torch.float32)


def test_an_optimiser_may_keep_using_one_law():
    given = parameters()
    law, optimizer = BandedLowRankNormal(*given), torch.optim.SGD(given, 1e-3)
    for _ in range(2):
        (-law.log_prob(randn(12))).backward()
        optimizer.step()
    assert_close(law.log_prob(randn(12)), dense(*given).log_prob(randn(12)))


def test_vmap_gives_a_gradient_for_each_curve():
    (*given, root), curves = parameters(), with_gaps(randn(3, 12), 0.3)

    def score(root, curve):
        return BandedLowRankNormal(*given, root).log_prob(curve)

    found = torch.vmap(torch.func.grad(score), (None, 0))(root, curves)
    assert_close(found, torch.stack([torch.autograd.grad(score(root, x), root)[0] for x in curves]))


def use_everything(given, curves):
    law = BandedLowRankNormal(*given)
    rest = law.condition(curves)
    results = [law.log_prob(curves), law.entropy(), law.variance, rest.mean, rest.stddev]
    results += [rest.entropy(), rest.log_prob(curves.nan_to_num())]
    return sum(x.sum() for x in (*results, law.rsample(), rest.rsample((2,)))), results


@shared_or_each
def test_other_devices(batch):
    given, curves = parameters(210, batch=batch), with_gaps(randn(3, 210), 0.2)
    with foreign_default_device():
        total, expected = use_everything(given, curves)
        total.backward()
    with imitated_mps():
        _, found = use_everything([x.float().to("mps") for x in given], curves.float().to("mps"))
        assert all(x.is_mps for x in found)
    assert max(map(relative_error, found, (x.detach() for x in expected))) < 1e-3


@shared_or_each
def test_a_long_curve_never_meets_a_square_matrix(batch):
    with LargestTensor() as largest:
        use_everything(parameters(3000, batch=batch), with_gaps(randn(3, 3000)))[0].backward()
    assert largest.size < 3000**2 / 10


def test_many_conditional_draws_take_little_more_memory_than_they_fill():
    rest = BandedLowRankNormal(*parameters(48, batch=EACH)).condition(with_gaps(randn(48), 0.5))
    with torch.profiler.profile(profile_memory=True) as profile:
        draws = rest.sample((5000,))
    assert max(event.self_cpu_memory_usage for event in profile.events()) < 12 * draws.nbytes


def test_channels_are_the_flat_law_in_another_order():
    loc, factor, diagonal, root = parameters(batch=EACH)

    def shaped(rows):
        return rows.unflatten(-1, (4, 3)).mT

    flat, curves = BandedLowRankNormal(loc, factor, diagonal, root), with_gaps(randn(3, 12), 0.4)
    factor = shaped(factor.mT).movedim(1, -1)
    law = BandedLowRankNormal(shaped(loc), factor, shaped(diagonal), root, channels=3)
    order = shaped(torch.arange(12)).flatten()
    for found, expected in [(law, flat), (law.condition(shaped(curves)), flat.condition(curves))]:
        assert (found.event_shape, found.support.event_dim) == ((3, 4), 2)
        assert found.sample((2,)).shape == (2, 3, 3, 4)
        assert_close(found.log_prob(shaped(randn(12))), expected.log_prob(randn(12)))
        assert_close(found.mean, shaped(expected.mean))
        assert_close(found.variance, shaped(expected.variance))
        assert_close(found.covariance_matrix, expected.covariance_matrix[:, order][..., order])


@pytest.mark.parametrize(("n_points", "bandwidth"), [(5, 0), (5, 4), (195, 7), (400, 200)])
def test_any_definite_band_can_be_written_in_its_parameters(n_points, bandwidth):
    loc, factor, units, _ = parameters(n_points)
    rough = (random_banded(n_points, bandwidth) * units * units[:, None]).detach()
    law = normal_from_band(loc, factor, to_band(rough, bandwidth), None)
    assert_close(law.covariance_matrix, factor @ factor.T + rough, rtol=0, atol=1e-11)


@pytest.mark.parametrize("channels", [None, 2])
@pytest.mark.parametrize("refine", [False, True])
def test_a_fitted_model_gives_its_own_law(channels, refine):
    curves = simulate("white", 60, 20, rank=2, channels=channels).curves
    model = BandedLowRankCovariance(20, 2, 1, channels=channels).fit(curves, refine=refine)
    law, curves = model.distribution(), with_gaps(curves[:4])
    assert_close(law.covariance_matrix, model.covariance())
    assert_close(law.condition(curves).mean, model.impute(curves))
    assert_same_with_gradients(law.log_prob(curves), model.log_prob(curves), [model.factor])


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (0, torch.tensor(0.0), r"loc must have shape \(\.\.\., K\)"),
        (1, torch.ones(12), r"cov_factor must have shape \(\.\.\., 12, rank\)"),
        (1, torch.ones(2, 12), "cov_factor must have shape"),
        (2, torch.ones(11), r"cov_diag must have shape \(\.\.\., 12\)"),
        (3, torch.ones(12, 4), r"band_root must have shape \(\.\.\., bandwidth \+ 1, 12\)"),
        (3, torch.ones(0, 12), "band_root must have shape"),
        (3, torch.ones(2, 4, 12), "do not broadcast"),
        (2, torch.zeros(12), "parameter cov_diag"),
        (3, torch.full((4, 12), torch.nan), "parameter band_root"),
    ],
)
def test_a_bad_parameter_is_named(place, value, message):
    given = parameters(batch=EACH)
    given[place] = value
    with pytest.raises(ValueError, match=message):
        BandedLowRankNormal(*given, validate_args=True)  # torch.compile turns the default off


@pytest.mark.parametrize(
    ("curves", "message"),
    [
        (torch.ones(3, 1), "must end in"),
        (torch.ones(2, 12), "broadcast"),
        (torch.ones(12) / 0, "support"),
    ],
)
@pytest.mark.parametrize("method", ["log_prob", "condition"])
def test_bad_curves_are_refused(curves, message, method):
    with pytest.raises(ValueError, match=message):
        getattr(BandedLowRankNormal(*parameters(batch=EACH), validate_args=True), method)(curves)
