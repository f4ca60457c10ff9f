"""`torchfda separate FILE`, and `torchfda fit | validate | test | predict --config FILE`."""

import linecache
import re
import sys
import traceback
from argparse import ArgumentError

from torchfda._separate import in_flags, parse

_COMMANDS = {
    "separate": "split the curves of a file, and write tables, the model and a report",
    "fit": "train a model with Lightning, from --config FILE or flags",
    "validate": "evaluate a checkpoint on the validation curves",
    "test": "evaluate a checkpoint on the test curves",
    "predict": "write the predictions of a checkpoint",
}
_HELP = """usage: torchfda COMMAND [options]

Separate smooth and rough curves.

commands:
{}

torchfda COMMAND --help lists the options of each."""

# A spawned process sends its error as text.
_SPAWNED_MISTAKE = re.compile(r"\n(?:ValueError|FileNotFoundError|\S*Misconfig\w*): (.*)\s*\Z")
# jsonargparse wraps the cause in an account of every type that it tried.
_TYPES_TRIED = re.compile(
    r"Does not validate against .*?Errors:|- Expected a <class 'NoneType'>"
    r"|Given value type: .*?\n|Given value: Namespace.*",
    re.DOTALL,
)


def main(args: list[str] | None = None) -> None:
    """Run the command in `args`, by default that of the command line."""
    first, *rest = (sys.argv[1:] if args is None else args) or [""]
    if first in ("-h", "--help"):
        print(_HELP.format("\n".join(f"  {name:10}{text}" for name, text in _COMMANDS.items())))
        sys.exit(0)
    try:
        if first == "separate":
            request = parse(rest)
            from torchfda._separate.command import run  # loads torch

            run(request)
        elif first in _COMMANDS or first.startswith("-"):
            from torchfda.lightning._cli import CommandLine  # slow to load

            CommandLine(args)
        else:
            raise ValueError(f"Start with a subcommand: {', '.join(_COMMANDS)}.")
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if (mistake := _mistake(error)) is None:
            raise
        reword = in_flags if first == "separate" else _without_types_tried
        print("torchfda: error:", reword(mistake), file=sys.stderr)
        sys.exit(2)


def _without_types_tried(mistake: str) -> str:
    return " ".join(_TYPES_TRIED.sub("", mistake).strip(" \n-").split())


def _mistake(error: Exception) -> str | None:
    """What the user got wrong, or None for a bug, whose traceback is wanted."""
    if spawned := _SPAWNED_MISTAKE.search(str(error)):
        return spawned[1]
    frame, line = list(traceback.walk_tb(error.__traceback__))[-1]
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    statement = linecache.getline(frame.f_code.co_filename, line).lstrip()
    refused = package in ("torchfda", "lightning") and statement.startswith("raise ")
    is_mistake = refused or isinstance(error, ArgumentError | ValueError | OSError)
    return str(error) if is_mistake else None


if __name__ == "__main__":
    main()
