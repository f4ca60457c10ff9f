"""The user's own network, and the specs by which a config describes it or an optimiser."""

from argparse import ArgumentError
from copy import deepcopy
from typing import Any

import torch
from jsonargparse import ArgumentParser
from torch import Tensor, nn


def is_spec(value: Any) -> bool:
    """Whether `value` is a `class_path`, a dict of one and its `init_args`, or a list of those."""
    return all(map(is_spec, value)) if isinstance(value, list) else isinstance(value, str | dict)


def from_spec(value: Any, kind: Any, name: str) -> Any:
    """The object of type `kind` that a spec describes. Anything else is returned as it is."""
    if not is_spec(value):
        return value
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument(f"--{name}", type=kind)
    try:
        return parser.instantiate_classes(parser.parse_object({name: deepcopy(value)}))[name]
    except ArgumentError as error:
        raise ValueError(f"Cannot build the {name}. {error}") from None


def as_network(network: Any) -> nn.Module | None:
    """A module, or a list of them to run in turn, or the spec of either."""
    network = from_spec(network, nn.Module | list[nn.Module], "network")
    if isinstance(network, list):
        return nn.Sequential(*network)
    if network is not None and not isinstance(network, nn.Module):
        raise TypeError(f"network must be an nn.Module or a list of them, got {network!r}.")
    return network


def outputs_of(network: nn.Module, features: Tensor) -> Tensor:
    """Apply the network, (n, ...) -> (n, m), with results in the dtype of `features`."""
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
    """Run the network once, which also shapes its lazy layers before an optimiser takes them."""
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
