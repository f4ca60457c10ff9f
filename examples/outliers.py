"""Find odd curves and spikes, with a fit that they do not sway.

Without a file, the curves are the bundled weeks of hourly humidity at New York's airports.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchfda import BandedLowRankCovariance, plot
from torchfda.datasets import load_humidity, read_curves

SHOWN = 5


@torch.no_grad()
def find_outliers(file: Path | None, picture: Path) -> None:
    data = load_humidity() if file is None else read_curves(file)
    curves = data.curves
    names = data.ids or [f"curve {index}" for index in range(len(curves))]
    channels = curves.shape[1] if curves.ndim == 3 else None
    # For the bundled weeks, these are what "auto" chooses. Giving them saves the search.
    settings: dict[str, Any] = {"rank": 14, "bandwidth": 12} if file is None else {}
    model = BandedLowRankCovariance(curves.shape[-1], **settings, channels=channels, grid=data.grid)
    print(model.fit(curves, robust=True))

    found = model.outliers(curves)
    for how, p_values in (("globally", found.smooth), ("locally", found.rough)):
        print(f"\nOddest {how} ({int((p_values < 0.01).sum())} of {len(curves)} have p < 0.01):")
        for index in p_values.argsort()[:SHOWN].tolist():
            print(f"  {names[index]:16} p = {p_values[index]:.1e}")

    cleaned = model.despike(curves)
    spikes, expected = cleaned.isnan() & ~curves.isnan(), model.impute(cleaned)
    print(f"\nSpikes, largest first ({int(spikes.sum())} in all):")
    order = found.points[spikes].abs().argsort(descending=True)
    for place in map(tuple, spikes.nonzero()[order[:SHOWN]].tolist()):
        where = f"at {model.grid[place[-1]]:g}" + f" in channel {place[1]}" * (channels is not None)
        print(f"  {names[place[0]]:16} {where}: {curves[place]:.4g}, not {expected[place]:.4g}")

    figure: Any = plot.outliers(model, curves, names=names).figure
    figure.savefig(picture)
    print(f"\nSaved the p-values of every curve to {picture}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="a table or an array of curves")
    parser.add_argument("--picture", type=Path, default=Path("outliers.png"))
    arguments = parser.parse_args(argv)
    try:
        find_outliers(arguments.file, arguments.picture)
    except (OSError, ValueError, ImportError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
