import importlib
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from support import with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, fit_classifier, fit_regression
from torchfda.datasets import simulate
from torchfda.sklearn import CurveClassifier, CurveDenoiser, CurveRegressor

# The checks fit hundreds of times, to as few as two columns, which admit only rank 0.
CHEAPEST = {"rank": 0, "bandwidth": 0, "refine": False}
SAMPLE = simulate("white", 60, 16, rank=2)
CURVES = with_gaps(SAMPLE.curves)
X, Y = CURVES.numpy(), SAMPLE.smooth[:, 5].numpy()
FRAME = pd.DataFrame(X, [f"s{i}" for i in range(60)], [f"nm{i}" for i in range(16)])


@pytest.fixture(scope="module")
def model():
    return BandedLowRankCovariance(16, 2, 0).fit(CURVES).requires_grad_(False)


@estimator_checks.parametrize_with_checks(
    [
        CurveDenoiser(),
        CurveRegressor(**CHEAPEST, linear=True),
        CurveClassifier(**CHEAPEST, linear=True),
    ]
)
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names", "ignore:X has feature")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
def test_its_further_checks_of_data_frames(check):
    getattr(estimator_checks, check)("CurveDenoiser", CurveDenoiser(**CHEAPEST, output="both"))


@pytest.mark.parametrize("output", ["smooth", "filled", "rough", "scores"])
def test_the_denoiser_gives_labelled_frames_of_the_models_results(model, output):
    denoiser = CurveDenoiser(2, 0, output=output).set_output(transform="pandas")
    result = denoiser.fit_transform(FRAME)
    expected = model.separate(CURVES)._asdict() | {"filled": model.impute(CURVES)}
    assert_close(torch.tensor(result.to_numpy()), expected[output])
    assert list(result.index) == list(FRAME.index)
    assert list(result) == (["score_1", "score_2"] if output == "scores" else list(FRAME))


def test_searches_find_the_rank_with_and_without_targets(tmp_path):
    alone = GridSearchCV(CurveDenoiser(bandwidth=0), {"rank": [0, 2]}, cv=2).fit(X)
    pipeline = make_pipeline(CurveDenoiser(bandwidth=0), Ridge())
    search = GridSearchCV(pipeline, {"curvedenoiser__rank": [0, 2]}, cv=2).fit(X, Y)
    assert [*alone.best_params_.values(), *search.best_params_.values()] == [2, 2]
    joblib.dump(search, tmp_path / "search.joblib")
    loaded = joblib.load(tmp_path / "search.joblib", mmap_mode="r")
    assert_close(loaded.predict(X), search.predict(X))


def test_the_regressor_is_fit_regression_with_missing_targets(model):
    y = np.where(np.arange(60) % 4, Y, np.nan)
    regressor = CurveRegressor(2, 0).fit(X, y)
    expected = fit_regression(model, CURVES, y)(CURVES).detach().numpy()
    assert_close(regressor.predict(X), expected)
    unexplained = np.nanmean((y - expected) ** 2) / np.nanvar(y)
    assert regressor.score(X, y) == pytest.approx(1 - unexplained)


@pytest.mark.parametrize(
    "labelled",
    [
        lambda codes: [["high", "low", np.nan][code] for code in codes],
        lambda codes: pd.Series(codes).map({0: "high", 1: "low"}).astype("category"),
        lambda codes: pd.array([[-1, 1, None][code] for code in codes], dtype="Int64"),
        lambda codes: np.ma.masked_less(codes, 0),
    ],
    ids=["list", "categories", "nullable", "masked"],
)
def test_the_classifier_is_fit_classifier_with_missing_labels(model, labelled):
    codes = np.where(np.arange(60) % 4, Y < 0, -1)
    classifier = CurveClassifier(2, 0, linear=True).fit(X, labelled(codes))
    expected = fit_classifier(model, CURVES, codes, linear=True)(CURVES).detach().softmax(1).numpy()
    assert_close(classifier.predict_proba(X), expected)
    assert classifier.score(X, labelled(codes)) == (expected.argmax(1) == codes)[codes >= 0].mean()


@pytest.mark.parametrize(("kind", "y"), [(CurveRegressor, Y), (CurveClassifier, Y > 0)])
def test_groups_are_routed_to_the_splitter_and_to_fit(kind, y):
    groups = np.array([f"subject {rank // 3}" for rank in Y.argsort().argsort()])
    estimator = kind(**CHEAPEST, linear=True)
    with sklearn.config_context(enable_metadata_routing=True):
        options = {"params": {"groups": groups}, "return_estimator": True, "return_indices": True}
        result = cross_validate(make_pipeline(estimator), X, y, cv=GroupKFold(2), **options)
    routed, train = result["estimator"][0][0].network_(X), result["indices"]["train"][0]
    assert_close(routed, estimator.fit(X[train], y[train], groups[train]).network_(X))
    assert not torch.allclose(routed, estimator.fit(X[train], y[train]).network_(X))


def test_channels_may_be_flat_and_masks_are_gaps():
    curves = with_gaps(simulate("white", 40, 10, channels=2, rank=1).curves)
    expected = BandedLowRankCovariance(10, 1, 0, channels=2).fit(curves)(curves).detach()
    masked = list(np.ma.masked_equal(curves.nan_to_num(-999).numpy(), -999))
    for given, channels in ((masked, None), (curves.flatten(1), 2)):
        denoiser = CurveDenoiser(1, 0, channels=channels).fit(given)
        assert_close(denoiser.transform(given), expected.flatten(1).numpy())
    with pytest.raises(ValueError, match=r"shape \(n, 2, n_points\)"):
        denoiser.transform(curves.mT)
    with pytest.raises(ValueError, match="channels=3 does not divide"):
        denoiser.set_params(channels=3).fit(X)
    with pytest.raises(NotFittedError):
        denoiser.transform(X)


def test_columns_with_numbers_for_labels_must_keep_their_order():
    frame = pd.DataFrame(X, columns=np.linspace(4000, 400, 16))
    denoiser = CurveDenoiser(**CHEAPEST, grid=frame.columns).fit(frame)
    with pytest.raises(ValueError, match="another order"):
        denoiser.transform(frame.sort_index(axis=1))


def test_without_scikit_learn_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "torchfda.sklearn")
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        importlib.import_module("torchfda.sklearn")
