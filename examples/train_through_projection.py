"""Train a network whose output must be a banded covariance.

Noise curves come from a process whose roughness depends on a setting, as a sensor's might on its
temperature. A network maps the setting to the diagonals of a matrix, the projection makes that a
valid covariance, and the Gaussian likelihood of the curves scores it.
"""

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from torchfda import project_banded_psd

N_POINTS, BANDWIDTH = 16, 2
NOISE_FLOOR = 0.1  # a projection may be singular, and a likelihood needs some variance everywhere


def true_covariance(settings: Tensor) -> Tensor:
    """A moving average whose weights turn with the setting: (n, 1) -> (n, K, K)."""
    weights = torch.cat([torch.ones_like(settings), 2 * settings, settings**2], dim=1)
    shifts = torch.stack([torch.eye(N_POINTS + 2)[d : d + N_POINTS] for d in range(3)])
    mixing = torch.einsum("nd,dij->nij", weights, shifts)
    return mixing @ mixing.mT + NOISE_FLOOR * torch.eye(N_POINTS)


class CovarianceNetwork(nn.Module):
    """Settings (n, 1) -> banded covariances (n, K, K)."""

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, BANDWIDTH + 1))
        index = torch.arange(N_POINTS)
        self.lag = (index[:, None] - index).abs().clamp(max=BANDWIDTH)

    def forward(self, settings: Tensor) -> Tensor:
        guess = self.body(settings)[:, self.lag] + 2 * torch.eye(N_POINTS)
        return project_banded_psd(guess, BANDWIDTH, tol=1e-3) + NOISE_FLOOR * torch.eye(N_POINTS)


def gaussian(covariance: Tensor) -> MultivariateNormal:
    return MultivariateNormal(torch.zeros(N_POINTS), covariance)


def main(n_steps: int = 120) -> None:
    torch.manual_seed(0)
    network = CovarianceNetwork()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_steps)
    test_settings = torch.linspace(-1, 1, 21)[:, None]
    truth = gaussian(true_covariance(test_settings))
    test_curves = truth.sample((200,))

    def report(when: str) -> None:
        with torch.no_grad():
            loss = -gaussian(network(test_settings)).log_prob(test_curves).mean()
        print(f"Held-out loss {when}: {loss:.2f}")

    report("before training")
    for _ in range(n_steps):
        settings = 2 * torch.rand(8, 1) - 1
        curves = gaussian(true_covariance(settings)).sample((16,))
        loss = -gaussian(network(settings)).log_prob(curves).mean()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    report("after training")
    print(f"Held-out loss of the true covariance: {-truth.log_prob(test_curves).mean():.2f}")


if __name__ == "__main__":
    main()
