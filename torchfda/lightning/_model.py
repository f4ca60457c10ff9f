"""The model that a run starts with, from a module's settings and its curves."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._input import MAX_CHANNELS, Layout, check_bandwidth, check_choice, check_count
from torchfda.lightning import _checkpoints as checkpoints
from torchfda.lightning._units import layout_of


def model_settings(
    n_points: int | None, rank: int | str, bandwidth: int | str, pretrained: str | None
) -> tuple[int | None, int | str, int | str, str | None]:
    """Check them, and make them primitives: a checkpoint that holds anything else will not load."""
    for name, value in (("rank", rank), ("bandwidth", bandwidth)):
        if isinstance(value, str):
            check_choice(value, f"{name}, if not an integer,", ("auto",))
    return (
        None if n_points is None else check_count(n_points, "n_points", 2),
        "auto" if isinstance(rank, str) else check_count(rank, "rank"),
        "auto" if isinstance(bandwidth, str) else check_bandwidth(bandwidth),
        None if pretrained is None else os.fspath(pretrained),
    )


def check_shape(curves: Tensor, layout: Layout) -> None:
    layout.as_curves(curves)
    if curves.shape[1:] != layout.shape:  # the model would take any leading axes
        raise ValueError(
            f"A batch of curves must have shape (n, {', '.join(map(str, layout.shape))}), got "
            f"{tuple(curves.shape)}."
        )


def starting_model(
    settings: Mapping[str, Any],
    curves: Tensor,
    grid: Tensor | None,
    present: BandedLowRankCovariance | None,
) -> BandedLowRankCovariance:
    """Keep a model that is fitted, or else take the pretrained one, or else make a new one."""
    n_points, channels = layout_of(curves)
    check_shape(
        curves, Layout(settings["n_points"] or n_points, settings.get("channels") or channels)
    )
    if (channels or 1) > MAX_CHANNELS:
        raise ValueError(
            f"Batches must have shape (n, c, K) with at most {MAX_CHANNELS} channels, got "
            f"{tuple(curves.shape)}. If the channels come last, swap the last two axes; if "
            "not, give groups of related channels a model each."
        )
    if present is not None and present.is_fitted:
        model = present
    elif settings["pretrained"] is not None:
        model = pretrained_model(settings)
    else:
        model = BandedLowRankCovariance(
            n_points,
            settings["rank"],
            settings["bandwidth"],
            channels=channels,
            grid=grid,
            dtype=curves.dtype,
        )
    check_shape(curves, Layout(model.n_points, model.channels))
    if grid is not None and not torch.allclose(model.grid.to(grid), grid, atol=0):
        raise ValueError("The model was fitted on another grid than that of the curves.")
    return model


def pretrained_model(settings: Mapping[str, Any]) -> BandedLowRankCovariance:
    """The model in the file `pretrained`, if it agrees with the other settings."""
    model = checkpoints.read_model(settings["pretrained"])
    if not model.is_fitted:
        raise ValueError(f"The model in {settings['pretrained']} was never fitted.")
    for name in ("rank", "bandwidth"):
        if settings[name] not in ("auto", getattr(model, name)):
            raise ValueError(
                f"{name}={settings[name]}, but the pretrained model has "
                f"{getattr(model, name)}. Leave {name} out."
            )
    return model


def unfitted_like(model: BandedLowRankCovariance) -> BandedLowRankCovariance:
    """A new model with the shapes of one whose rank and bandwidth are known."""
    return BandedLowRankCovariance(
        model.n_points,
        model.rank,
        model.bandwidth,
        channels=model.channels,
        grid=model.grid,
        device=model.mean.device,
        dtype=model.mean.dtype,
    )
