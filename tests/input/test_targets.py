"""The one encoder of class labels."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchfda._input import as_labels, encode_labels


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        ([1, -1, None, 1], [-1, 1]),
        (torch.tensor([1, -1, torch.nan, 1]).bfloat16(), [-1, 1]),
        (list(torch.tensor([1, -1, torch.nan, 1])), [-1, 1]),
        (pd.array([1, -1, None, 1], dtype="Int64"), [-1, 1]),
        (pd.array([True, False, None, True], dtype="boolean"), [False, True]),
        (np.ma.masked_equal([1, 0, 9, 1], 9), [0, 1]),
        ([1, 0, np.ma.masked, 1], [0, 1]),
        (["b", "a", np.nan, "b"], ["a", "b"]),
        (["b", "a", -1, "b"], ["a", "b"]),
        (np.ma.masked_equal(["b", "a", "?", "b"], "?"), ["a", "b"]),
        (pd.Series(["b", "a", None, "b"], dtype="string"), ["a", "b"]),
        (pd.Series(["b", "a", None, "b"], dtype="category"), ["a", "b"]),
    ],
)
def test_every_container_gives_the_same_two_classes(labels, classes):
    for indices, found in (encode_labels(labels), as_labels(labels, (4,))):
        assert indices.tolist() == [1, 0, -1, 1]
        assert list(found) == classes


def test_whole_numbers_are_their_own_logits_and_negative_ones_are_then_missing():
    indices, classes = as_labels([[3], [-1], [1], [-100], [np.nan], [3]], (6,))
    assert (indices.tolist(), classes) == ([3, -1, 1, -1, -1, 3], (0, 1, 2, 3))
    assert encode_labels([3, -1, 1])[1].tolist() == [-1, 1, 3]
