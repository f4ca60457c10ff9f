"""The model that a run starts with, from a module's settings and its curves."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._input import MAX_CHANNELS, Layout, check_bandwidth, check_choice, check_count
from torchfda.lightning._checkpoints import check_checkpoint
from torchfda.nn import model_from_state, read_tensors

Hparams = Mapping[str, Any]


def model_settings(
    n_points: Any, rank: Any, bandwidth: Any, channels: Any, pretrained: Any
) -> tuple[Any, ...]:
    """Check them, and make them plain values: a checkpoint with anything else will not load."""
    for name, value in (("rank", rank), ("bandwidth", bandwidth)):
        if isinstance(value, str):
            check_choice(value, f"{name}, if not an integer,", ("auto",))
    return (
        None if n_points is None else check_count(n_points, "n_points", 2),
        "auto" if isinstance(rank, str) else check_count(rank, "rank"),
        "auto" if isinstance(bandwidth, str) else check_bandwidth(bandwidth),
        None if channels is None else check_count(channels, "channels", 1),
        None if pretrained is None else os.fspath(pretrained),
    )


def check_shape(curves: Tensor, n_points: int, channels: int | None) -> None:
    """Refuse a batch unless it is (n, K), or with channels (n, c, K)."""
    layout = Layout(n_points, channels)
    if layout.as_curves(curves).shape[1:] != layout.shape:  # the model takes any leading axes
        wanted = ", ".join(map(str, layout.shape))
        raise ValueError(f"A batch must have shape (n, {wanted}), got {tuple(curves.shape)}.")


def starting_model(
    settings: Hparams, curves: Tensor, grid: Tensor | None, model: BandedLowRankCovariance | None
) -> BandedLowRankCovariance:
    """Keep a `model` that is fitted, or else take the pretrained one, or else make a new one."""
    n_points, channels = curves.shape[-1], curves.shape[1] if curves.ndim == 3 else None
    check_shape(curves, settings["n_points"] or n_points, settings.get("channels") or channels)
    if (channels or 1) > MAX_CHANNELS:
        raise ValueError(
            f"Batches must have shape (n, c, K) with at most {MAX_CHANNELS} channels, got "
            f"{tuple(curves.shape)}. If the channels come last, swap the last two axes; if "
            "not, give groups of related channels a model each."
        )
    if model is None or not model.is_fitted:
        if settings["pretrained"] is None:
            shape = n_points, settings["rank"], settings["bandwidth"]
            return BandedLowRankCovariance(*shape, channels=channels, grid=grid, dtype=curves.dtype)
        model = pretrained_model(settings)
    check_shape(curves, model.n_points, model.channels)
    if grid is not None and not torch.allclose(model.grid.to(grid), grid, atol=0):
        raise ValueError("The model was fitted on another grid than that of the curves.")
    return model


def pretrained_model(settings: Hparams) -> BandedLowRankCovariance:
    """The model in the file `pretrained`, a checkpoint or a `state_dict`, if the settings agree."""
    state, prefix = read_tensors(settings["pretrained"]), ""
    if not isinstance(state, Mapping) or "state_dict" in state:
        check_checkpoint(state)
        state, prefix = state["state_dict"], "model."
    if not (model := model_from_state(state, prefix)).is_fitted:
        raise ValueError(f"The model in {settings['pretrained']} was never fitted.")
    for name in ("rank", "bandwidth"):
        if settings[name] not in ("auto", own := getattr(model, name)):
            raise ValueError(
                f"{name}={settings[name]}, but the pretrained model has {own}. Leave {name} out."
            )
    return model
