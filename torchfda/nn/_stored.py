"""What our modules share: a versioned state that loads whole or not at all, and safe casts."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from typing_extensions import Self

from torchfda._input import NAMED_AXES, Names
from torchfda._linalg import to_working_dtype

# torch tells every submodule that a load is strict. This is what the caller asked for, or None if
# the load began at a module that is not ours.
_strict_load: ContextVar[bool | None] = ContextVar("strict_load", default=None)


def check_version(version: Tensor | int, newest: int) -> int:
    """Return a stored format version, unless it is from a later release."""
    number = int(version)
    if number > newest:
        raise ValueError(
            f"it has format version {number}, but this torchfda reads up to {newest}. "
            "Upgrade torchfda."
        )
    if number < 1:
        raise ValueError(f"it is damaged: there is no format version {number}.")
    return number


class StoredModule(nn.Module):
    """A module whose state is checked before it is loaded, and may bring its own shapes.

    Every entry of the state is a parameter or a buffer, so torch's tools find all of it. Only a
    module that was fitted to a data frame saves more: `_names`, which no result depends on.
    """

    _VERSION: ClassVar[int] = 1
    _VERSION_KEY: ClassVar[str | None] = "format_version"
    _EXACT: ClassVar[tuple[str, ...]] = ()  # buffers that casts move, but leave in their dtype
    _ESSENTIAL: ClassVar[tuple[str, ...]] = ()  # a versioned state without these is damaged

    def __init__(self) -> None:
        super().__init__()
        self._names: Names = {}

    def _description(self) -> dict[str, Tensor]:
        """Entries that are saved from the settings, as averaging or a device may round buffers."""
        version = torch.tensor(self._VERSION, device="cpu")
        return {self._VERSION_KEY: version} if self._VERSION_KEY else {}

    def _register_description(self, device: torch.device) -> None:
        for name, values in self._description().items():
            self.register_buffer(name, _exact(values, device))

    def _settle(self) -> None:
        """Finish deferred work, before anything reads the state."""

    def _prepare_load(self, entries: dict[str, Tensor], version: int) -> None:
        """Migrate and check `entries`, or raise a `ValueError`. Change nothing in the module."""

    def _make_room(self, entries: dict[str, Tensor]) -> None:
        """Take on the shapes and settings of checked `entries`, which are copied in next."""

    def _rebuild(self) -> None:
        """Rebuild what derives from the state."""

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Module]]:
        self._settle()  # every walk over the buffers of a network comes through here
        return super().named_modules(*args, **kwargs)

    def train(self, mode: bool = True) -> Self:
        if not mode:
            self._settle()
        return super().train(mode)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._settle()
        exact = {id(self._buffers[name]) for name in (*self._EXACT, *self._description())}

        def applied(values: Tensor) -> Tensor:
            if id(values) not in exact:
                return fn(values)
            # An empty float32 tensor shows where `fn` moves to, even to a device without float64.
            device = fn(values.new_empty(0, dtype=torch.float32)).device
            dtype = _exact(values.new_empty(0, device="cpu"), device).dtype
            result = fn(values if dtype == torch.float64 else values.to(dtype))
            return result if result.dtype == dtype else _exact(values, device)

        return super()._apply(applied, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._settle()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            names = {axis: torch.tensor(keys, device="cpu") for axis, keys in self._names.items()}
            entries = self._description() | names
            destination.update({prefix + name: values for name, values in entries.items()})

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a saved state, which brings its own shapes and settings.

        A state that is refused, such as a damaged or a newer one, raises a `RuntimeError` and
        leaves the module as it was.

        Args:
            state_dict: What `state_dict()` returned, in this release or an earlier one.
            strict: Whether to refuse a state with missing or unknown entries.
            assign: Whether to keep the given tensors instead of copying their values.

        Returns:
            A named tuple of the `missing_keys` and the `unexpected_keys`.
        """
        with _whole_or_nothing(self, strict):
            return super().load_state_dict(state_dict, strict, assign)

    @torch.inference_mode(False)  # it may be trained after that mode has ended
    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        *_, missing_keys, _, error_msgs = args
        self._settle()
        inside = {k.removeprefix(prefix): x for k, x in state_dict.items() if k.startswith(prefix)}
        entries = {name: x for name, x in inside.items() if isinstance(x, Tensor)}
        others = {k: x for k, x in state_dict.items() if k.removeprefix(prefix) not in entries}
        labels = {k: entries.pop(k).flatten().tolist() for k in NAMED_AXES if k in entries}
        own = {**self._parameters, **self._buffers}
        names = [n for n in own if own[n] is not None and n not in self._non_persistent_buffers_set]
        try:
            version = entries.get(self._VERSION_KEY or "", self._VERSION)
            self._prepare_load(entries, check_version(version, self._VERSION))
            missing = [name for name in names if name not in entries]
            if (refused := _strict_load.get()) is None:
                refused = self._VERSION_KEY in entries and not entries.keys() >= {*self._ESSENTIAL}
            if refused and 0 < len(missing) < len(names):
                missing_keys += [prefix + name for name in missing]
                raise ValueError(f"it is damaged: it is missing {', '.join(missing)}.")
        except ValueError as error:
            error_msgs.append(f"Cannot load this state of {type(self).__name__}: {error}")
            return
        self._make_room(entries)
        for name in entries.keys() & names:  # MPS cannot copy to or from float64
            target = getattr(self, name)
            if target.is_mps != entries[name].is_mps and not target.is_meta:
                entries[name] = _exact(entries[name], target.device).to(target.dtype)
        state = others | {prefix + name: values for name, values in entries.items()}
        super()._load_from_state_dict(state, prefix, *args)
        if labels or not missing:
            self._names = labels
        self._rebuild()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds public classes, plain values and the versioned state, and nothing else."""
        self._settle()
        return super().__getstate__() | {"_pickle_version": self._VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        try:
            check_version(state.pop("_pickle_version", 1), self._VERSION)
        except ValueError as error:
            raise RuntimeError(f"Cannot load this {type(self).__name__}: {error}") from None
        super().__setstate__({"_names": {}} | state)
        for key, hook in list(self._load_state_dict_pre_hooks.items()):
            if getattr(getattr(hook, "hook", None), "is_obsolete", False):
                del self._load_state_dict_pre_hooks[key]


@contextmanager
def _whole_or_nothing(root: nn.Module, strict: bool) -> Iterator[None]:
    """Undo a failed load: torch raises only after it has loaded every part that it could."""
    attributes, tensors = [], []
    for module in root.modules():
        attributes.append((module, vars(module).copy()))
        for named in (module.named_parameters, module.named_buffers):
            own = named(recurse=False, remove_duplicate=False)
            tensors += [(module, name, x, x.data, x.data.clone()) for name, x in own]
    token = _strict_load.set(strict)
    try:
        yield
    except RuntimeError:
        for module, before in attributes:
            vars(module).update(before)
        for module, name, tensor, storage, values in tensors:
            tensor.data = storage.copy_(values)
            setattr(module, name, tensor)
        raise
    finally:
        _strict_load.reset(token)


def check_shapes(entries: dict[str, Tensor], expected: dict[str, Any]) -> None:
    """Refuse entries whose shapes differ from those of the `expected` tensors."""
    for name, like in expected.items():
        if name in entries and like is not None and entries[name].shape != like.shape:
            raise ValueError(
                f"size mismatch: {name} has the wrong shape, {tuple(entries[name].shape)} in place "
                f"of {tuple(like.shape)}."
            )


def _exact(values: Tensor, device: torch.device) -> Tensor:
    return to_working_dtype(values, device) if values.is_floating_point() else values.to(device)
