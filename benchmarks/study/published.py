"""From the tables of Descary and Panaretos, "Functional Data Analysis by Matrix Completion".

A row is the geometric mean of their medians over the ranks and values of δ that it covers.
"""

# The errors of PACE, truncated KL and spline smoothing, each over that of their estimator.
RATIOS = {
    "A, regime 1": (3.16, 2.71, 2.97),
    "B, regime 1": (2.72, 2.37, 2.54),
    "C, regime 1": (1.12, 0.854, 1.31),
    "D, regime 1": (9.27, 9.08, 7.47),
    "E, regime 1": (6.71, 6.87, 5.55),
    "F, regime 1": (4.07, 4.18, 3.24),
    "G, regime 1": (10.1, 9.85, 8.71),
    "H, regime 1": (8.04, 8.55, 6.94),
    "I, regime 1": (4.62, 4.99, 3.95),
    "A, regime 2": (1.24, 1.13, 1.26),
    "B, regime 2": (1.28, 1.2, 1.15),
    "C, regime 2": (0.909, 0.643, 1.01),
    "D, regime 2": (6.21, 6.07, 5.03),
    "E, regime 2": (4.25, 4.37, 3.53),
    "F, regime 2": (1.21, 1.24, 0.97),
    "G, regime 2": (6.79, 6.98, 5.89),
    "H, regime 2": (5.31, 5.89, 4.71),
    "I, regime 2": (1.8, 1.92, 1.59),
    "white, regime 1": (2.5, 2.45, 3.2),
    "white, regime 2": (1.44, 1.72, 1.97),
    "n = 300, K = 25, regime 1": (2.43, 2.32, 3.34),
    "n = 300, K = 50, regime 1": (3.61, 3.25, 3.71),
    "n = 300, K = 150, regime 1": (2.79, 2.43, 2.52),
    "n = 100, K = 25, regime 1": (1.68, 1.59, 2.09),
    "n = 100, K = 50, regime 1": (2.41, 2.25, 2.49),
    "n = 100, K = 100, regime 1": (2.4, 2.2, 2.14),
    "n = 300, K = 25, regime 2": (0.587, 0.509, 0.756),
    "n = 300, K = 50, regime 2": (1.54, 1.44, 1.77),
    "n = 300, K = 150, regime 2": (1.05, 1.04, 1.03),
    "n = 100, K = 25, regime 2": (0.61, 0.571, 0.792),
    "n = 100, K = 50, regime 2": (1.16, 1.1, 1.22),
    "n = 100, K = 100, regime 2": (0.914, 0.906, 1.09),
    "SHF, σ² = 0": (3.12, 3.0, 2.82),
    "SHF, σ² = 0.25": (3.04, 2.92, 2.97),
    "SHF, σ² = 1": (2.94, 2.83, 3.14),
}

# Scenario D under contamination: the errors of L, of B and of the predicted smooth curves.
ERRORS = {
    "none, σ² = 0": (0.00659, 0.126, 0.0158),
    "none, σ² = 0.25": (0.00733, 0.152, 0.0335),
    "none, σ² = 1": (0.0123, 0.301, 0.0401),
    "OU, σ² = 0": (0.00756, 0.209, 0.0381),
    "OU, σ² = 0.25": (0.0077, 0.223, 0.0264),
    "OU, σ² = 1": (0.0122, 0.306, 0.0369),
    "SHF, σ² = 0": (0.0271, 0.572, 0.0658),
    "SHF, σ² = 0.25": (0.0272, 0.652, 0.0798),
    "SHF, σ² = 1": (0.0307, 0.747, 0.0711),
    "RHF, σ² = 0": (0.00717, 0.237, 0.0189),
    "RHF, σ² = 0.25": (0.0077, 0.261, 0.03),
    "RHF, σ² = 1": (0.0123, 0.367, 0.0356),
}

# Scenario D, regime 1: the median error of L in single cases.
SCENARIO_D = {
    "r = 3, δ = 0.05": 0.009,
    "r = 3, δ = 0.1": 0.007,
    "r = 5, δ = 0.05": 0.012,
    "r = 5, δ = 0.1": 0.009,
}
