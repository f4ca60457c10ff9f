"""Splitting a sample into training curves and held-out ones.

The curves are sorted by a fixed random projection, and runs of that order are dealt to four folds.
So the folds do not depend on the order of the curves, and repeats of a curve stay together, where
they cannot vouch for each other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.likelihood import Estimate, Sample, drawn_curves
from torchfda._estimation.selection.criterion import HiddenGaps, SparseGaps
from torchfda._linalg import fixed_noise

_FOLDS, _RUNS = 4, 16
_MOST_CURVES, _MOST_VALUES = 512, 2**20  # held out in a fold, which bounds the cost of scoring it


class Fold(NamedTuple):
    """One split of a sample."""

    training: Sample
    held_out: Tensor  # (m, N), with NaN at gaps
    rows: Tensor  # (m,): where those are in the sample

    def filled(self, estimate: Estimate) -> tuple[Sample, HiddenGaps | SparseGaps]:
        """Both parts, with their true gaps filled by one model so that others compare cheaply."""
        model, channels = (estimate.mean, estimate.factor, estimate.rough), self.training.channels
        if self.training.seen_values is not None:
            return self.training, SparseGaps(self.held_out, channels)
        gaps = HiddenGaps(self.held_out, channels, drawn_curves(self.held_out, *model))
        return self.training.filled_once(*model), gaps


def folds_of(sample: Sample, enough: int) -> list[Fold]:
    """As many of the folds as it takes to hold out `enough` curves."""
    assert sample.curves is not None
    curves, count = sample.curves, len(sample.curves)
    by_sum = curves.nansum(1).argsort()  # which orders equal keys, however the curves came
    keys, by_key = _keys(sample)[by_sum].sort(stable=True)
    order, places = by_sum[by_key], torch.arange(count, device=curves.device)
    # Equal keys go into one run, unless they are too many.
    places = torch.searchsorted(keys, keys).maximum(places - 2 * count // _RUNS)
    fold_of = (places * min(_RUNS, count) // count - 1) % _FOLDS  # the first has neither extreme
    most = max(min(_MOST_CURVES, _MOST_VALUES // curves.shape[1]), _RUNS)
    folds: list[Fold] = []
    for fold in sorted(set(fold_of.tolist())):
        rows = order[fold_of == fold]
        rows = rows[:: math.ceil(len(rows) / most)]
        training = order[fold_of != fold]
        # The cost of a fit grows with the curves if they are sparse or long.
        most_fitted = (
            3 * _MOST_CURVES if sample.seen_values else 8 * _MOST_VALUES / len(sample.mean)
        )
        training = training[:: math.ceil(len(training) / max(most_fitted, 4 * _RUNS))]
        # If only the held-out curves vary, the others have nothing to fit, so all are used.
        part = curves[training]
        varies = ((part - part.nanmedian(0).values).abs() > 0).any()
        folds.append(Fold(sample.subset(training if varies else order), curves[rows], rows))
        if _FOLDS * min(enough, most) <= len(folds) * count:
            break
    return folds


def _keys(sample: Sample) -> Tensor:
    """A number for each curve that its near repeats share."""
    assert sample.curves is not None
    centred = (sample.curves - sample.mean).nan_to_num_()
    weights = fixed_noise(len(sample.grid), like=centred)
    keys = centred @ (weights + weights.flip(0)).repeat_interleave(sample.channels)
    if len(keys) > _FOLDS * _MOST_CURVES:
        return keys
    thinned = centred[:, :: centred.shape[1] // 1024 + 1]
    directions = torch.nn.functional.normalize(thinned, eps=1e-300)
    nearest = (directions @ directions.mT).fill_diagonal_(-2).argmax(1)
    # Two steps from nearest neighbour to nearest neighbour end in a mutual pair, as a rule.
    return keys[nearest] + keys[nearest[nearest]]


def without_repeats(sample: Sample) -> Sample:
    """One of each set of curves that are ten times as near each other as ordinary neighbours.

    Repeats would make noise look significant, to the tests and to the smoothing alike.
    """
    assert sample.curves is not None
    if sample.seen_values is not None or len(sample.curves) > _FOLDS * _MOST_CURVES:
        return sample
    centred = (sample.curves - sample.mean)[:, :: len(sample.mean) // 1024 + 1].nan_to_num()
    distances = torch.cdist(centred, centred)
    ordinary = distances.sort(1).values[:, min(len(distances) // 2, _RUNS // 2), None]
    repeats = (10 * distances < ordinary).tril(-1).any(1)
    return sample.subset((~repeats).nonzero()[:, 0]) if repeats.any() else sample


def with_surrogate_curves(sample: Sample) -> Sample:
    """Gaussian curves that have the given covariance as their own.

    The covariance is a sufficient statistic, so they serve as well as the curves that it came from.
    """
    root = sample.complete_root
    noise = fixed_noise(min(round(sample.n_curves), _FOLDS * _MOST_CURVES), len(root), like=root)
    left, _, right = torch.linalg.svd(noise - noise.mean(0), full_matrices=False)
    count = min(len(noise) - 1, len(root))
    rows = left[:, :count] @ right[:count] * math.sqrt(len(noise) * len(root) / count)
    return Sample.of_curves(sample.mean + rows @ root, sample.grid).prepared()
