import os

import torch

# Workers of a parallel run would fight over the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
