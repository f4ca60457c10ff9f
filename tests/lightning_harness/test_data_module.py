import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from lightning_harness.harness import N_POINTS, covariance_module, simulation, trainer

from torchfda.datasets import load_humidity
from torchfda.lightning import CurveDataModule


def joined(loader):
    return torch.cat([batch.curves for batch in loader])


@pytest.mark.parametrize("n_curves", [10, 97, 300])
def test_the_splits_hold_every_curve_once(n_curves):
    numbers = torch.arange(n_curves).double()
    data = CurveDataModule(numbers[:, None].repeat(1, 3), batch_size=7, validation=0.2, test=0.1)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    train, validation, test = (joined(loader)[:, 0] for loader in loaders)
    assert torch.cat([train, validation, test]).sort().values.equal(numbers)
    assert len(test) == round(0.1 * n_curves)
    assert joined(data.predict_dataloader())[:, 0].equal(numbers)


def test_held_out_curves_are_runs_spread_over_the_sample():
    data = CurveDataModule(torch.arange(500.0)[:, None].repeat(1, 2))
    held_out = joined(data.val_dataloader())[:, 0]
    assert (held_out.diff() > 1).sum() == 9
    assert held_out.max() > 450


def test_targets_stay_with_their_curves():
    curves = simulation().curves
    for batch in CurveDataModule((curves.numpy(), curves[:, 0])).train_dataloader():
        assert batch.targets.equal(batch.curves[:, :1])


def test_every_kind_of_source_gives_the_same_curves(tmp_path):
    data = simulation(20)
    curves = data.curves
    np.save("curves.npy", curves.numpy())
    torch.save(curves, "curves.pt")
    frame = pd.DataFrame(curves.numpy(), columns=data.grid.tolist())
    frame.to_csv("curves.csv", index=False)
    files = ["curves.npy", tmp_path / "curves.pt", "curves.csv"]
    streams = [list(curves.split(6)), iter(curves), torch.utils.data.TensorDataset(curves)]
    for source in [data, curves, curves.numpy(), frame, *files, *streams]:
        torch.testing.assert_close(joined(CurveDataModule(source).predict_dataloader()), curves)
    torch.testing.assert_close(CurveDataModule("curves.csv").grid, data.grid)
    assert CurveDataModule("humidity").grid.equal(load_humidity().grid)


def test_a_log_is_cut_into_curves_by_the_options():
    curves = simulation(10).curves
    stamps = pd.date_range("2020-01-01", periods=curves.numel(), freq="h")
    log = pd.DataFrame({"time": stamps, "load": curves.flatten().numpy()})
    log.to_csv("log.csv", index=False)
    for source in ("log.csv", log):
        data = CurveDataModule(source, options={"period": "1D"})
        torch.testing.assert_close(joined(data.predict_dataloader()), curves)


class Numbered:
    """Map-style without being a `Dataset`, and with no end but its length."""

    def __len__(self):
        return 50

    def __getitem__(self, index):
        return np.full(3, float(index)), index


@pytest.mark.parametrize("source", [Numbered(), torch.utils.data.Subset(Numbered(), range(50))])
def test_a_map_style_dataset_is_batched_and_split_like_an_array(source):
    batches = list(CurveDataModule(source, batch_size=16).train_dataloader())
    assert [len(batch.curves) for batch in batches] == [16, 16, 16, 2]
    numbers = torch.arange(50.0).double()
    arrays = (numbers[:, None].repeat(1, 3), numbers)
    one, other = (CurveDataModule(x, batch_size=16, validation=0.2) for x in (source, arrays))
    torch.testing.assert_close(list(one.train_dataloader()), list(other.train_dataloader()))


@pytest.mark.parametrize("persistent", [False, True])
def test_workers_give_the_same_batches_from_any_position(persistent):
    curves, state = simulation().curves, torch.get_rng_state()
    data = CurveDataModule(curves, num_workers=2, persistent_workers=persistent, prefetch_factor=1)
    loaders = data.train_dataloader(), CurveDataModule(curves).train_dataloader()
    for position in (0, 4):
        for loader in loaders:
            loader.load_state_dict({"position": position})
        assert joined(loaders[0]).equal(joined(loaders[1]))
    assert torch.get_rng_state().equal(state)


class ReadBy(Numbered):
    def __getitem__(self, index):
        worker = torch.utils.data.get_worker_info()
        return np.full(3, -1.0 if worker is None else worker.id)


def test_the_workers_do_the_reading():
    data = CurveDataModule(ReadBy(), batch_size=10, num_workers=2)
    assert joined(data.train_dataloader()).unique().tolist() == [0, 1]


def test_a_dataset_of_whole_batches_keeps_them():
    data = CurveDataModule(torch.utils.data.TensorDataset(torch.zeros(3, 5, 4)))
    assert [len(batch.curves) for batch in data.train_dataloader()] == [5, 5, 5]


def test_a_npy_file_is_never_read_as_a_whole():
    shape = (2_000_000, N_POINTS)  # 384 MB, of which the file system stores only what is written
    mapped = np.lib.format.open_memmap("large.npy", "w+", np.float64, shape)
    mapped[:200] = simulation().curves.numpy()
    mapped.flush()
    data = CurveDataModule("large.npy", validation=0, shuffle=False)
    module, run = covariance_module("streaming"), trainer(max_steps=3)
    tracemalloc.start()
    run.fit(module, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert module.model.is_fitted
    assert peak < mapped.nbytes / 3


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("simulatoin", {}, "'simulation', 'humidity' or a file"),
        (3, {}, "A source must be"),
        (np.zeros(5), {}, r"shape \(n, K\)"),
        ((np.zeros((5, 4)), np.zeros(4)), {}, "one row for each of 5"),
        ("humidity", {"options": {"rank": 2}}, "options apply only"),
        ("humidity", {"validation": 0.7, "test": 0.7}, "exceed 1"),
        ("humidity", {"sharded": True}, "for iterables"),
        ([np.zeros((5, 4))], {"validation": 0.2}, "cannot be split"),
        ("simulation", {"options": {"ranks": 2}}, "do not suit simulate.*'ranks'"),
        ("humidity", {"persistent_workers": True}, "need num_workers"),
        ([np.zeros((5, 4))], {"num_workers": 2}, "on a DataLoader"),
        ("humidity", {}, "no test curves"),
    ],
)
def test_bad_settings_are_named(source, options, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        CurveDataModule(source, **options).test_dataloader()
