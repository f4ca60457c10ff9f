"""Optimisers whose rates do not depend on the units of the data, and their schedules."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch.optim import Optimizer
from torch.optim.lr_scheduler import MultiplicativeLR, ReduceLROnPlateau

from torchfda.lightning._specs import built

Group = dict[str, Any]

# After this many steps a learning rate has halved. Falling as 1/t, it averages out the batches.
_HALVING_STEPS = 50


class RelativeAdam(torch.optim.Adam):
    """Steps by `lr` times a group's `unit`, so that whatever sets `lr` need not know the units."""

    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        rates = [group["lr"] for group in self.param_groups]
        for group in self.param_groups:
            group["lr"] = group["lr"] * group.get("unit", 1)  # older checkpoints have it in `lr`
        try:
            super().step()
        finally:
            for group, rate in zip(self.param_groups, rates, strict=True):
                group["lr"] = rate
        return loss


def configured(
    groups: list[Group], rate: float, chosen: dict[str, Any], trainer: Trainer, decaying: bool
) -> dict[str, Any]:
    """The `optimizer` and `lr_scheduler` in `chosen`, as specs or callables, or else Adam's."""
    if "optimizer" in chosen:
        make = built(chosen["optimizer"], OptimizerCallable, "optimizer")
        optimizer = make([_for_any_optimizer(group) for group in groups])
    else:
        optimizer = RelativeAdam([_for_adam(group, rate) for group in groups])
    if "lr_scheduler" in chosen:
        scheduler = built(chosen["lr_scheduler"], LRSchedulerCallable, "lr_scheduler")(optimizer)
        return {"optimizer": optimizer, "lr_scheduler": _by_epoch(scheduler, trainer)}
    if chosen or not decaying:
        return {"optimizer": optimizer}
    # Each rate follows from the last, so a run can be extended and a tuner's rate is kept.
    decay = MultiplicativeLR(optimizer, lambda step: 1 - 1 / (_HALVING_STEPS + step))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


@contextmanager
def in_own_units(
    optimizer: Optimizer, closure: Callable[[], Any] | None
) -> Iterator[Callable[[], Any] | None]:
    """Divide parameters by their scales, but not while the yielded closure runs.

    A factor's group has a `channel_scale`. Any other may have `scales`, a list for each parameter.
    """

    def in_data_units() -> Any:
        assert closure is not None
        _rescale(optimizer, 1)
        try:
            return closure()
        finally:
            _rescale(optimizer, -1)

    _rescale(optimizer, -1)
    try:
        yield closure and in_data_units
    finally:
        _rescale(optimizer, 1)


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


def _for_adam(group: Group, rate: float) -> Group:
    """It finds the `scales` for itself."""
    return {key: value for key, value in group.items() if key != "scales"} | {"lr": rate}


def _for_any_optimizer(group: Group) -> Group:
    """It knows no `unit`, so it gets a factor whose entries are about 1."""
    if "unit" not in group:
        return group
    scale = [group["unit"] * scale for scale in group["channel_scale"]]
    return {"params": group["params"], "channel_scale": scale}


def _by_epoch(scheduler: Any, trainer: Trainer) -> dict[str, Any]:
    if not isinstance(scheduler, ReduceLROnPlateau):
        return {"scheduler": scheduler}
    monitor = getattr(scheduler, "monitor", "val_loss")  # only Lightning's subclass names one
    epochs = trainer.check_val_every_n_epoch if monitor.startswith("val") else 1
    return {"scheduler": scheduler, "monitor": monitor, "frequency": epochs or 1}
