"""Time torchfda side by side with its peers, with error beside time.

python -m benchmarks.speed [--quick] [--device cuda] [--parts ...] [--plot FILE]
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks import fitting, layers, projection
from benchmarks.timing import best_time

PARTS = {
    "unrefined": fitting.unrefined,
    "automatic": fitting.automatic,
    "projection": projection.measure,
    "layers": layers.measure,
    "streams": fitting.streams,
    "scaling": fitting.scaling,
}


def plot_time_against_grid(path: Path, device: torch.device) -> None:
    """Draw the time of each way to fit, for as long as one fit takes a few seconds."""
    settings = fitting.RANK, fitting.BANDWIDTH
    ways = {
        "dense published pipeline": fitting.dense_pipeline,
        "fit": lambda curves: fitting.fit(curves, *settings, refine=True),
        "fit(refine=False)": lambda curves: fitting.fit(curves, *settings, refine=False),
    }
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, way in ways.items():
        times = {}
        for n_points in (100, 300, 1000, 3000, 10_000, 30_000, 100_000):
            curves = fitting.sample_of(n_points, scenario="A").curves.to(device)
            times[n_points] = best_time(partial(way, curves), device, budget=1)[0]
            if times[n_points] > 3:
                break
        axes.loglog(list(times), list(times.values()), marker="o", label=name)
    axes.set(xlabel="grid points K", ylabel="seconds", title="300 curves, rank 5, bandwidth 10")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="smaller sizes")
    parser.add_argument("--device", type=torch.device, default="cpu", help="peers stay on the CPU")
    parser.add_argument("--plot", type=Path, help="also save a plot of time against K")
    arguments = parser.parse_args()
    print(f"torch {torch.__version__} on {arguments.device}, {torch.get_num_threads()} threads")
    for name in arguments.parts:
        print(*PARTS[name](arguments.device, arguments.quick), sep="\n", flush=True)
    if arguments.plot:
        plot_time_against_grid(arguments.plot, arguments.device)


if __name__ == "__main__":
    main()
