"""The stored form of a fit: a flat dictionary of tensors.

A change to these entries needs a new `FORMAT_VERSION`, and a migration from the old ones.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchfda._estimation import Fit, History, Refinement, report_from_json, report_to_json
from torchfda._input import as_grid
from torchfda._linalg import BandCholesky, precise

FORMAT_VERSION = 1

# Beside `factor` and `mean`. All but the first two are empty until they apply.
ENTRIES = (
    "format_version",
    "grid",
    "rough_band",
    "report",  # JSON, as bytes
    "history_counts",  # weight, unsolved weight
    "history_mean",
    "history_matrix",
    "history_band",
    "refinement_lower",
    "refinement_stiffness",
    "refinement_scalars",  # floor, kurtosis, smoothing or -1 for "auto"
)


def check_version(version: Tensor) -> None:
    """Refuse a state from a later release."""
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {int(version)}, but this torchfda reads up to "
            f"{FORMAT_VERSION}. Upgrade torchfda."
        )
    if int(version) < 1:
        raise ValueError(f"it is damaged: there is no format version {int(version)}.")


def encode(grid: Tensor, fit: Fit | None) -> dict[str, Tensor]:
    """The entries for a model with this grid and fit."""
    entries = {name: grid.new_empty(0) for name in ENTRIES}
    entries |= {"format_version": torch.tensor(FORMAT_VERSION, device="cpu"), "grid": grid.clone()}
    if fit is not None:
        assert fit.rough is not None
        text = report_to_json(fit.report).encode()
        entries |= {
            "rough_band": fit.rough,
            "report": grid.new_tensor(list(text), dtype=torch.uint8),
            "history_counts": grid.new_tensor([fit.history.weight, fit.unsolved]),
            "history_mean": fit.history.mean,
            "history_matrix": fit.history.matrix,
            "history_band": fit.history.band,
        }
    if fit is not None and fit.refinement is not None:
        lower, stiffness, floor, kurtosis, smoothing = fit.refinement
        scalars = [floor, kurtosis, -1 if smoothing is None else smoothing]
        entries |= {
            "refinement_lower": lower,
            "refinement_stiffness": stiffness,
            "refinement_scalars": grid.new_tensor(scalars),
        }
    return {name: values.contiguous() for name, values in entries.items()}


def decode(
    entries: Mapping[str, Tensor], n_points: int, device: torch.device
) -> tuple[Tensor, Fit | None]:
    """Check the entries, with `factor` and `mean`, and return the grid and the fit."""

    def read(name: str, *shape: int | None) -> Tensor:
        values = entries[name]
        fits = values.ndim == len(shape) and all(
            wanted in (None, size) for wanted, size in zip(shape, values.shape, strict=True)
        )
        if not fits or not values.isfinite().all():
            fault = "is not finite" if fits else f"has the wrong shape, {tuple(values.shape)}"
            raise ValueError(f"it is damaged: {name} {fault}.")
        return precise(values.detach(), device).clone()

    if entries["grid"].shape != (n_points,):
        raise ValueError(
            f"it has {entries['grid'].numel()} grid points, but n_points is {n_points}."
        )
    grid, factor = as_grid(entries["grid"], n_points), read("factor", n_points, None)
    if entries["report"].numel() == 0 and entries["rough_band"].numel() == 0:
        return grid, None
    try:
        report = report_from_json(bytes(entries["report"].tolist()).decode())
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError("it is damaged: the report cannot be read.") from error
    size = report.bandwidth + 1
    rough, factor = read("rough_band", size, n_points), read("factor", n_points, report.rank)
    try:
        BandCholesky.of_band(rough)
    except torch.linalg.LinAlgError as error:
        raise ValueError("it is damaged: rough_band is not positive definite.") from error

    weight, unsolved = read("history_counts", 2).tolist()
    is_sketch = entries["history_band"].numel() > 0
    history = History(
        weight,
        read("history_mean", n_points),
        read("history_matrix", None if is_sketch else n_points, n_points),
        read("history_band", size if is_sketch else 0, n_points),
    )
    refinement = None
    if report.refined:
        floor, kurtosis, smoothing = read("refinement_scalars", 3).tolist()
        lower, stiffness = (
            read("refinement_lower", size, n_points),
            read("refinement_stiffness", size),
        )
        refinement = Refinement(
            lower, stiffness, floor, kurtosis, None if smoothing < 0 else smoothing
        )
    return grid, Fit(read("mean", n_points), factor, rough, refinement, history, unsolved, report)
