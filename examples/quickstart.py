"""Split real curves into a smooth and a rough part, with no setting given.

Without a file, the curves are the bundled weeks of hourly humidity at New York's airports.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchfda import BandedLowRankCovariance, plot
from torchfda.datasets import load_humidity, read_curves


def separate(file: Path | None, picture: Path) -> None:
    data = load_humidity() if file is None else read_curves(file)
    curves = data.curves
    n_points, channels = curves.shape[-1], curves.shape[1] if curves.ndim == 3 else None
    size = f"{n_points} points" + f" in {channels} channels" * (channels is not None)
    print(f"{len(curves)} curves of {size}, {curves.isnan().double().mean():.1%} missing\n")

    model = BandedLowRankCovariance(n_points, channels=channels, grid=data.grid).fit(curves)
    parts = model.separate(curves)
    print(model.report)

    unit = model.channel_scale[:, None]
    rough = (parts.rough / unit)[curves.isfinite()]
    unexplained = rough.square().sum() / ((curves - model.mean) / unit).square().nansum()
    print(f"\nThe rough parts hold {unexplained:.0%} of the variation around the mean.")

    # Show a typical curve: of those with the fewest gaps, the one of median likelihood.
    gaps = curves.isnan().flatten(1).sum(1)
    candidates = (gaps == gaps.min()).nonzero().flatten()
    shown = int(candidates[model.log_prob(curves[candidates]).median(0).indices])
    axes = plot.separation(model, curves[shown])
    top, bottom = axes[0], axes[-1]
    for ax, name in zip(axes[::2], data.channel_names, strict=False):
        ax.set_ylabel(name)
    top.set_title(data.ids[shown] if data.ids else f"curve {shown}", loc="right", size="medium")
    if file is None:
        top.set_ylabel("relative humidity, %")
        bottom.set(xlabel="hours from Monday 00:00", xticks=range(0, 169, 24))
    figure: Any = top.figure
    figure.savefig(picture)
    print(f"Saved a curve and its two parts to {picture}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="a table or an array of curves")
    parser.add_argument("--picture", type=Path, default=Path("separation.png"))
    arguments = parser.parse_args(argv)
    try:
        separate(arguments.file, arguments.picture)
    except (OSError, ValueError, ImportError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
