"""Classification, the user's own network and optimiser, and tracking."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from lightning_harness.harness import BANDWIDTH, N_POINTS, RANK, labelled, trainer, with_gaps
from support import relative_error
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchfda.lightning import CurveDataModule, PredictionWriter, RegressionModule

CURVES, TARGETS = labelled(300)
CODES = torch.bucketize(TARGETS[:, 0].contiguous(), torch.tensor([-0.5, 0.5]).double())
NAMES = np.array(["low", "middle", "high"], dtype=object)[CODES]
LINEAR = {"class_path": "torch.nn.Linear", "init_args": {"in_features": 24, "out_features": 3}}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def classifier(**settings):
    return RegressionModule(None, RANK, BANDWIDTH, **({"task": "classification"} | settings))


def trained(module, source=(CURVES[:200], NAMES[:200]), **options):
    run = trainer(**options)
    run.fit(module, CurveDataModule(source, validation=0, batch_size=25))
    return run


@pytest.mark.parametrize("head", ["linear", "network"])
def test_it_classifies_despite_gaps_and_missing_labels_and_logs_true_metrics(head):
    network = [nn.LazyLinear(16), nn.Tanh(), nn.Linear(16, 3)] if head == "network" else None
    module, curves, partly = (
        classifier(network=network, learning_rate=0.02),
        with_gaps(CURVES),
        NAMES.copy(),
    )
    partly[::4] = None
    trained(module, (curves[:200], partly[:200]), max_epochs=6)
    assert module.classes == ("high", "low", "middle")
    wanted = torch.tensor([module.classes.index(name) for name in NAMES[200:]])
    logits = module(curves[200:]).detach()
    right = logits.argmax(1) == wanted
    assert right.double().mean() > 0.8

    data = CurveDataModule((curves[200:], NAMES[200:]), validation=0, test=1, batch_size=7)
    run = trainer(callbacks=[PredictionWriter("out")])
    logged = run.test(module, data, verbose=False)[0]
    chances, scores, areas = logits.softmax(1), [], []
    for k in range(3):
        own = wanted == k
        scores.append(2 * (right & own).sum() / (own.sum() + (logits.argmax(1) == k).sum()))
        areas.append((chances[own, k, None] > chances[~own, k]).double().mean())
    expected = {"accuracy": right.double().mean(), "f1": sum(scores) / 3, "auroc": sum(areas) / 3}
    expected["loss"] = -chances[range(100), wanted].log().mean()
    assert logged == pytest.approx({f"test_{k}": float(x) for k, x in expected.items()}, rel=1e-4)
    assert logged["test_loss"] < 0.5
    run.predict(module, data)
    assert ((np.load("out/labels.npy") == NAMES[200:]) == right.numpy()).all()
    np.testing.assert_allclose(np.load("out/probabilities.npy"), chances, atol=1e-6)


def test_a_network_regresses_in_the_units_of_the_data():
    targets = 1000 * TARGETS + 5000
    network = nn.Sequential(nn.Conv1d(2, 2, N_POINTS))
    module = classifier(task="regression", network=network, features="both", learning_rate=0.01)
    trained(module, (1e-4 * CURVES[:200], targets[:200]), max_epochs=6)
    errors = module(1e-4 * CURVES[200:]).detach() - targets[200:]
    data = CurveDataModule((1e-4 * CURVES[200:], targets[200:]), validation=1)
    logged = trainer().validate(module, data, verbose=False)[0]
    explained = 1 - errors.square().mean(0) / targets[200:].var(0, correction=0)
    assert logged["val_r2"] == pytest.approx(float(explained.mean()), rel=1e-4)
    assert logged["val_mae"] == pytest.approx(float(errors.abs().mean()), rel=1e-4)
    assert logged["val_r2"] > 0.8
    assert module(CURVES.view(3, 100, -1)).shape == (3, 100, 2)


def test_numbers_are_labels_and_each_file_may_have_other_classes():
    module = classifier()
    trained(module, (CURVES, 5 * CODES - 1))
    assert module.classes == (-1, 4, 9)

    table = pd.DataFrame(CURVES.numpy()).assign(kind=NAMES)
    table.to_csv("all.csv", index=False)
    table[NAMES != "high"].to_csv("some.csv", index=False)
    module, run = classifier(), trainer()
    run.fit(module, CurveDataModule("all.csv", validation="some.csv"))
    beside = float(run.callback_metrics["val_accuracy"])
    alone = run.validate(module, CurveDataModule("some.csv", validation=1), verbose=False)[0]
    assert beside == alone["val_accuracy"] > 0.8


@pytest.mark.parametrize("given", ["spec", "object"])
def test_a_checkpoint_holds_no_objects_and_brings_the_classes(given):
    module = classifier(network=LINEAR if given == "spec" else nn.Linear(24, 3), features="filled")
    trained(module, callbacks=[EMAWeightAveraging(decay=0.7)]).save_checkpoint("model.ckpt")
    load = partial(RegressionModule.load_from_checkpoint, "model.ckpt", weights_only=True)
    if given == "object":
        with pytest.raises(ValueError, match="Give the same `network`"):
            load()
        load = partial(load, network=nn.Linear(24, 3))
    for copy in (load(), pickle.loads(pickle.dumps(module))):
        assert copy.classes == module.classes
        torch.testing.assert_close(copy(CURVES), module(CURVES))


def test_a_tracking_model_follows_every_training_curve_and_no_other():
    module, partly = classifier(track=True, sample_size=50), NAMES.copy()
    partly[1::2] = None
    trainer().fit(module, CurveDataModule((CURVES, partly), validation=(CURVES, NAMES)))
    module(CURVES)
    assert module.model.report.n_curves == 50 + 300


def test_another_optimiser_is_scheduled_and_knows_no_units():
    outputs = []
    for unit in (1, 1e-5):
        module = classifier(
            joint=True,
            optimizer=partial(torch.optim.SGD, lr=0.02, momentum=0.5),
            lr_scheduler=partial(ReduceLROnPlateau, patience=0, threshold=0.9),
        )
        run = trainer(max_epochs=4, check_val_every_n_epoch=2)
        run.fit(module, CurveDataModule((unit * CURVES, NAMES), batch_size=120))
        assert [group["lr"] for group in run.optimizers[0].param_groups] == [0.002, 0.002]
        assert run.callback_metrics["val_accuracy"] > 0.8
        outputs.append(module(unit * CURVES).detach())
    assert relative_error(*outputs) < 1e-4


@pytest.mark.parametrize(
    ("labels", "settings", "message"),
    [
        (NAMES[:-1], {}, "one row for each of 300"),
        (["low"] * 300, {}, "only one class, 'low'"),
        (["a", "b", *[None] * 298], {}, "at least 3 labelled curves, got 2"),
        (["a", "b", "c", *[None] * 297], {}, "too few for 3 classes"),
        (TARGETS[:, 0], {}, "integers or text"),
        (TARGETS.round(), {}, "one label for each curve"),
        (NAMES, {"task": "regression"}, "task='classification'"),
        (NAMES, {"task": "ranking"}, "task must be one of"),
        (NAMES, {"track": True, "joint": True}, "Choose one"),
        (NAMES, {"network": nn.Linear(24, 2)}, "2 values for a curve, but there are 3 classes"),
        (NAMES, {"network": nn.Conv1d(1, 3, 24)}, r"shape \(3, 24\).*Unflatten"),
        (NAMES, {"network": nn.GRU(24, 3)}, "must return a tensor"),
        (NAMES, {"network": "torch.nn.Absent"}, "Cannot build the network"),
    ],
)
def test_a_mistake_is_named(labels, settings, message):
    with pytest.raises(ValueError, match=message):
        trained(classifier(sample_size=300, **settings), (CURVES, labels))


def test_a_class_that_the_sample_of_a_stream_lacks_is_named():
    order = CODES.argsort()
    batches = list(zip(CURVES[order].split(50), CODES[order].split(50), strict=True))
    with pytest.raises(ValueError, match=r"label 2 is none of the classes.*sample_size"):
        trained(classifier(sample_size=150), batches)
