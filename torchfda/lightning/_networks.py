"""The user's own network, of which nothing is known but that it takes a batch."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfda.lightning._specs import built


def as_network(network: Any) -> nn.Module | None:
    """A module, or a list of them to run in turn, or the spec of either."""
    network = built(network, nn.Module | list[nn.Module], "network")
    if isinstance(network, list):
        return nn.Sequential(*network)
    if network is not None and not isinstance(network, nn.Module):
        raise TypeError(f"network must be an nn.Module or a list of them, got {network!r}.")
    return network


def outputs_of(network: nn.Module, features: Tensor) -> Tensor:
    """(n, ...) -> (n, m), in the dtype of `features` whatever that of the network."""
    outputs = network(features.to(next(network.parameters(), features).dtype))
    if not isinstance(outputs, Tensor) or outputs.shape[:1] != features.shape[:1]:
        got = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        raise ValueError(
            f"The network must return a tensor with a row for each of {features.shape[0]} curves, "
            f"got {got}."
        )
    return outputs[..., None].flatten(1).to(features.dtype)


@torch.no_grad()
def count_outputs(network: nn.Module, features: Tensor) -> int:
    """By a trial, which also gives lazy layers their shapes before an optimiser takes them."""
    modes = {module: module.training for module in network.modules()}
    try:
        return outputs_of(network.eval(), features).shape[1]
    except (RuntimeError, IndexError) as error:
        n_points, *others = reversed(features.shape[1:])
        remedy = f" For a channel axis, begin with Unflatten(1, (1, {n_points}))." * (not others)
        raise ValueError(
            f"The network cannot take a batch of shape {tuple(features.shape)}.{remedy} {error}"
        ) from error
    finally:
        for module, training in modes.items():
            module.training = training
