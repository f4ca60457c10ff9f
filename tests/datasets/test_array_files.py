from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from torchfda.datasets import read_curves
from torchfda.datasets._reading.arrays import map_npy

CURVES = np.array([[1, np.nan, 3], [4, 5, 6]], dtype=np.float32)


def save(path, content):
    if path.suffix == ".pt":
        torch.save(content, path)
    elif path.suffix == ".npz":
        np.savez(path, **content)
    else:
        np.save(path, content)
    return path


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.npy", CURVES),
        ("a.npy", np.asfortranarray(CURVES).astype(">f4")),
        ("a.npz", {"arr_0": CURVES}),
        ("a.pt", torch.tensor(CURVES, requires_grad=True)),
    ],
)
def test_a_lone_array_is_the_curves(tmp_path, name, content):
    data = read_curves(save(tmp_path / name, content))
    assert_array_equal(data.curves, CURVES)
    assert data.curves.dtype == torch.float32
    assert data.grid is None
    assert data.targets is None


@pytest.mark.parametrize("name", ["a.npz", "a.pt"])
def test_named_arrays(tmp_path, name):
    content = {"X": torch.tensor(CURVES), "grid": torch.tensor([9, 5, 1]), "y": torch.eye(2)}
    path = save(tmp_path / name, {**content, "ids": ["p", "q"], "kind": ["b", "a"]})
    data = read_curves(path)
    assert_array_equal(data.curves, CURVES[:, ::-1])
    assert data.grid.tolist() == [1, 5, 9]
    assert data.targets.tolist() == [[1, 0], [0, 1]]
    assert data.ids == ("p", "q")
    labelled = read_curves(path, targets="kind")
    assert labelled.targets.tolist() == [[1], [0]]
    assert labelled.class_names == {"kind": ("a", "b")}


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.npy", np.zeros((2, 3, 4, 5)), {}, r"shape \(n, K\)"),
        ("a.npy", np.array([[1, np.inf]]), {}, r"curves\[0, 1\] is infinite"),
        ("a.npy", CURVES * 1j, {}, "must be real"),
        ("a.npy", CURVES, {"decimal": ","}, "decimal does not apply"),
        ("a.npz", {"train": CURVES, "test": CURVES}, {}, "'train', 'test'.*values="),
        ("a.npz", {"curves": CURVES.T, "grid": [1, 2, 3]}, {}, "'grid' .* 2 in all"),
        ("a.npz", {"curves": CURVES, "grid": [1, 2, 2]}, {}, "distinct"),
        ("a.npz", {"curves": CURVES}, {"targets": "fat"}, "targets='fat'"),
        ("a.pt", (torch.ones(2, 3), torch.ones(2)), {}, "holds a tuple"),
    ],
)
def test_bad_arrays_are_named(tmp_path, name, content, options, message):
    with pytest.raises(ValueError, match=message):
        read_curves(save(tmp_path / name, content), **options)


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt"])
def test_nothing_is_unpickled(tmp_path, name):
    objects = np.array([[LeavesATrace(tmp_path / "trace")]])
    content = {"a.npy": objects, "a.npz": {"curves": objects}, "a.pt": objects[0, 0]}[name]
    with pytest.raises(ValueError, match="never unpickled"):
        read_curves(save(tmp_path / name, content))
    assert not (tmp_path / "trace").exists()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt"])
@pytest.mark.parametrize("kept", [0, 0.1, 0.95])
def test_a_cut_off_file_is_named_as_damaged(tmp_path, name, kept):
    path = save(tmp_path / name, CURVES if name == "a.npy" else {"curves": torch.tensor(CURVES)})
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="damaged"):
        read_curves(path)


def test_a_memory_map_is_checked_and_read_only(tmp_path):
    mapped = map_npy(save(tmp_path / "a.npy", CURVES))
    assert isinstance(mapped, np.memmap)
    assert not mapped.flags.writeable
    assert_array_equal(mapped, CURVES)
    with pytest.raises(ValueError, match=r"shape \(n, K\)"):
        map_npy(save(tmp_path / "b.npy", np.zeros(3)))
    with pytest.raises(ValueError, match="never unpickled"):
        map_npy(save(tmp_path / "c.npy", np.array([[{}]])))


def test_three_axes_are_curves_channels_and_points(tmp_path):
    curves = np.arange(24.0).reshape(2, 3, 4)
    assert_array_equal(map_npy(save(tmp_path / "a.npy", curves)), curves)
    assert_array_equal(read_curves(save(tmp_path / "a.pt", torch.tensor(curves))).curves, curves)
    data = read_curves(save(tmp_path / "a.npz", {"leads": curves, "t": [4, 3, 2, 1], "y": [0, 1]}))
    assert_array_equal(data.curves, curves[..., ::-1])
    assert "n_points=4, channels=3" in repr(data)
