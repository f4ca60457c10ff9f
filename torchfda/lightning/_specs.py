"""Networks, optimisers and schedulers as a config describes them, which a checkpoint can hold."""

from argparse import ArgumentError
from copy import deepcopy
from typing import Any

from jsonargparse import ArgumentParser


def is_spec(value: Any) -> bool:
    """Whether `value` is a `class_path`, a dict of one and its `init_args`, or a list of those."""
    if isinstance(value, list):
        return all(map(is_spec, value))
    return isinstance(value, str | dict)


def built(value: Any, kind: Any, name: str) -> Any:
    """The object of type `kind` that a spec describes. Anything else is returned as it is."""
    if not is_spec(value):
        return value
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument(f"--{name}", type=kind)
    try:
        return parser.instantiate_classes(parser.parse_object({name: deepcopy(value)}))[name]
    except ArgumentError as error:
        raise ValueError(f"Cannot build the {name}. {error}") from None
