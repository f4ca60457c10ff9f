"""`python -m torchfda fit | validate | test | predict --config FILE`."""

from torchfda.lightning._cli import CommandLine


def main(args: list[str] | None = None) -> None:
    """Run the command in `args`, by default that of the command line."""
    CommandLine(args)


if __name__ == "__main__":
    main()
