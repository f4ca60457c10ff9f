"""`python -m torchfda fit | validate | test | predict --config FILE`."""

import linecache
import re
import sys
import traceback
from argparse import ArgumentError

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
    from torchfda.lightning._cli import CommandLine  # slow to load

    try:
        CommandLine(args)
    except Exception as error:
        if (mistake := _mistake(error)) is None:
            raise
        print(
            "torchfda: error:",
            *_TYPES_TRIED.sub("", mistake).strip(" \n-").split(),
            file=sys.stderr,
        )
        sys.exit(2)


def _mistake(error: Exception) -> str | None:
    """What the user got wrong, or None for a bug, whose traceback is wanted."""
    if spawned := _SPAWNED_MISTAKE.search(str(error)):
        return spawned[1]
    frame, line = list(traceback.walk_tb(error.__traceback__))[-1]
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    statement = linecache.getline(frame.f_code.co_filename, line).lstrip()
    refused = package in ("torchfda", "lightning") and statement.startswith("raise ")
    return (
        str(error) if refused or isinstance(error, ArgumentError | ValueError | OSError) else None
    )


if __name__ == "__main__":
    main()
