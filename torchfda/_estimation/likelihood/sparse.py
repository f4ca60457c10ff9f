"""The Gaussian likelihood of curves with few values each, from one small matrix a curve."""

import math

import torch
from torch import Tensor

from torchfda._gaussian import SeenPoints, by_count

_FREE_PADDING = 2**16  # padded numbers that cost less than the calls for another group


class SeenValues:
    """The values of (n, N) curves, in groups that are padded to the same number m."""

    def __init__(self, curves: Tensor) -> None:
        seen = ~curves.isnan()
        self.n_curves, self.groups = len(curves), []
        counts = seen.sum(1)
        self.n_pairs = int((counts * (counts - 1)).sum()) // 2
        for rows, _, most in by_count(seen, _FREE_PADDING, 0.8):
            points = SeenPoints(seen[rows], most, curves.dtype)
            self.groups.append((points, points.take(curves[rows].nan_to_num())))


class SparseLikelihood:
    """`deviance` is the mean of `log det Σ + xᵀ Σ⁻¹ x` over the seen values x of each curve."""

    def __init__(self, data: SeenValues, mean: Tensor, factor: Tensor, band: Tensor) -> None:
        self._data, self._band = data, band
        self._parts = []  # of each group: its points, and there C, Σ⁻¹ and Σ⁻¹ x
        total = mean.new_zeros(())
        for points, values in data.groups:
            loadings = points.rows_of(factor)
            centred = values - points.rows_of(mean[:, None])[..., 0]
            root, failed = torch.linalg.cholesky_ex(
                points.blocks(band).baddbmm_(loadings, loadings.mT)
            )
            whitener = torch.linalg.solve_triangular(root, points.kept.diag_embed(), upper=False)
            white = whitener @ centred[..., None]
            total += 2 * root.diagonal(0, 1, 2).log().sum() + white.square().sum()
            total = total.where(~failed.any(), math.inf)
            self._parts.append((points, loadings, whitener.mT @ whitener, whitener.mT @ white))
        self.deviance = float(total) / data.n_curves

    def gradients(self) -> tuple[Tensor, Tensor]:
        """Half the gradient in `[μ C]`, (N, 1 + r), and the gradient in the band of B."""
        of_columns, of_band = [], []
        for points, loadings, precision, solved in self._parts:
            excess = torch.addcmul(precision, solved, solved.mT, value=-1)
            rows = torch.cat([-solved, excess @ loadings], dim=-1)
            of_columns.append(points.summed_rows(rows))
            of_band.append(points.summed_band(excess, len(self._band)))
        return self._mean(of_columns), self._mean(of_band)

    def precision_band(self) -> Tensor:
        """The band of the mean Σ⁻¹, which is zero at a curve's gaps."""
        size = len(self._band)
        return self._mean([points.summed_band(p, size) for points, _, p, _ in self._parts])

    def score_information(self) -> Tensor:
        """The mean of `Cᵀ Σ⁻¹ C`: how much of the variance of its scores a curve reveals."""
        return self._mean([(c.mT @ p @ c).sum(0) for _, c, p, _ in self._parts])

    def moments_in(self, axes: Tensor) -> tuple[Tensor, Tensor]:
        """The expected and the observed covariance of `axesᵀ Σ⁻¹ x`, for `axes` of (N, p)."""
        expected, observed = [], []
        for points, _, precision, solved in self._parts:
            rows = points.rows_of(axes)
            expected.append(rows.flatten(0, 1).mT @ (precision @ rows).flatten(0, 1))
            scores = (solved.mT @ rows)[:, 0]
            observed.append(scores.mT @ scores)
        return self._mean(expected), self._mean(observed)

    def squared_errors(self, masks: Tensor, weights: Tensor) -> Tensor:
        """Predict the values under each of `masks`, (P, N), from the others of their curve, and sum
        the squared errors with `weights`, (N, c): -> (P, n, c), for the curves in any order.
        """
        sums = []
        for points, _, precision, solved in self._parts:
            hidden = points.rows_of(masks.mT.to(solved)).permute(2, 0, 1)
            # With P the precision, the errors at the points M are P[M, M]⁻¹ (P x)[M].
            blocks = precision * hidden[..., None] * hidden[..., None, :]
            blocks.diagonal(0, 2, 3).add_(1 - hidden)
            errors = torch.linalg.solve_ex(blocks, solved * hidden[..., None]).result
            sums.append((errors.square() * points.rows_of(weights)).sum(2))
        return torch.cat(sums, dim=1)

    def _mean(self, totals: list[Tensor]) -> Tensor:
        return torch.stack(totals).sum(0) / self._data.n_curves


class SparseNoise:
    """The noise of a function that is estimated from the seen values, within a smooth basis."""

    def __init__(self, likelihood: SparseLikelihood, basis: Tensor) -> None:
        self.axes = torch.linalg.qr(basis).Q
        precision = likelihood.moments_in(self.axes)[0]
        self.variance = 1 / precision.diagonal().mean()
        # Where nothing was seen, the prior alone decides.
        precision.diagonal().add_(torch.finfo(basis.dtype).eps ** 0.6 / self.variance)
        self._root, self.size = torch.linalg.cholesky(precision), basis.shape[1]

    def whiten(self, columns: Tensor) -> Tensor:
        return self._root.mT @ (self.axes.mT @ columns)

    def colour(self, white: Tensor) -> Tensor:
        return self.axes @ torch.linalg.solve_triangular(self._root.mT, white, upper=True)
