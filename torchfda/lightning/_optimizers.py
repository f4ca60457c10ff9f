"""Optimisers whose rates do not depend on the units of the data, and their schedules.

A parameter group may name the units in which its optimiser sees it: `channel_scale` for the factor,
or `scales`, with an entry for each parameter.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch.optim import Optimizer
from torch.optim.lr_scheduler import MultiplicativeLR, ReduceLROnPlateau

from torchfda.lightning._networks import from_spec

Group = dict[str, Any]

# After this many steps a learning rate has halved. Falling as 1/t, it averages out the batches.
_HALVING_STEPS = 50


def optimizer_config(
    groups: list[Group], rate: float, chosen: Mapping[str, Any], trainer: Trainer, decaying: bool
) -> dict[str, Any]:
    """The `optimizer` and `lr_scheduler` in `chosen`, as specs or callables, or else Adam's."""
    if "optimizer" in chosen:
        optimizer = from_spec(chosen["optimizer"], OptimizerCallable, "optimizer")(groups)
    else:  # Adam is invariant to the `scales`, but for its epsilon
        groups = [x | ({"eps": 1e-12} if "channel_scale" in x else {"scales": ()}) for x in groups]
        optimizer = torch.optim.Adam(groups, rate)
    if "lr_scheduler" in chosen:
        make = from_spec(chosen["lr_scheduler"], LRSchedulerCallable, "lr_scheduler")
        schedule = {"scheduler": (scheduler := make(optimizer))}
        if isinstance(scheduler, ReduceLROnPlateau):
            monitor = getattr(scheduler, "monitor", "val_loss")  # only Lightning's subclass has one
            epochs = trainer.check_val_every_n_epoch if monitor.startswith("val") else 1
            schedule |= {"monitor": monitor, "frequency": epochs or 1}
        return {"optimizer": optimizer, "lr_scheduler": schedule}
    if chosen or not decaying:
        return {"optimizer": optimizer}
    # Each rate follows from the last, so a run can be extended and a tuner's rate is kept.
    decay = MultiplicativeLR(optimizer, lambda step: 1 - 1 / (_HALVING_STEPS + step))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


@contextmanager
def rescaled(optimizer: Optimizer, power: int) -> Iterator[None]:
    """For a while, multiply the parameters by a power of their scales, and divide the gradients."""
    _rescale(optimizer, power)
    try:
        yield
    finally:
        _rescale(optimizer, -power)


@torch.no_grad()
def _rescale(optimizer: Optimizer, power: int) -> None:
    for group in optimizer.param_groups:
        scales = [group["channel_scale"]] if "channel_scale" in group else group.get("scales", ())
        for parameter, values in zip(group["params"], scales, strict=False):
            scale = parameter.new_tensor(values) ** power
            scale = scale.view(*scale.shape, *[1] * (parameter.ndim - scale.ndim))
            parameter.mul_(scale)
            if parameter.grad is not None:
                parameter.grad.div_(scale)
