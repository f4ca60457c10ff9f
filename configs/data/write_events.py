"""Writes `events.csv`: simulated curves with gaps, each with a peak, a dip or a ripple somewhere.

python configs/data/write_events.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

from torchfda.datasets import simulate

N_CURVES, N_POINTS = 600, 40

random = np.random.default_rng(0)
curves = simulate("D", N_CURVES, N_POINTS, delta=0.1, noise_variance=0.02).curves.numpy()
steps = np.arange(N_POINTS) - random.uniform(5, N_POINTS - 5, (N_CURVES, 1))
peak = 2.5 * np.exp(-((steps / 1.5) ** 2))
ripple = 1.5 * np.exp(-((steps / 4) ** 2)) * np.cos(2 * steps)
kinds = random.integers(3, size=N_CURVES)
curves += np.choose(kinds[:, None], [peak, -peak, ripple])
curves[random.random(curves.shape) < 0.05] = np.nan

table = pd.DataFrame(curves)
table.insert(0, "event", np.array(["peak", "dip", "ripple"])[kinds])
table.to_csv(Path(__file__).with_name("events.csv"), index=False, float_format="%.1f")
