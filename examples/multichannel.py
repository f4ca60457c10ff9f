"""One model for three channels in different units: fill in a lost channel, and feed a Conv1d."""

import torch
from torch import Tensor, nn

from torchfda import BandedLowRankCovariance, Denoiser
from torchfda.datasets import simulate

CHANNELS, N_POINTS, N_TRAIN = 3, 40, 300
UNITS = torch.tensor([[1.0], [1000.0], [0.01]])


def rms(errors: Tensor) -> float:
    return float(errors.detach().square().mean().sqrt())


def main() -> None:
    torch.manual_seed(0)
    data = simulate("A", 500, N_POINTS, channels=CHANNELS, noise_variance=0.1, dtype=torch.float32)
    curves = data.curves * UNITS  # (500, 3, 40)
    train, test = curves[:N_TRAIN], curves[N_TRAIN:]
    model = BandedLowRankCovariance(N_POINTS, channels=CHANNELS).fit(train)
    print(model)

    lost = test.clone()
    lost[:, 1] = torch.nan
    law = model.conditional(lost)
    lower, upper = law.interval(0.95)
    covered = ((lower <= test) & (test <= upper))[:, 1].float().mean()
    print("\nChannel 1 is lost from new curves. The error of filling it in:")
    print(f"  by its mean              {rms((model.mean - test)[:, 1]):6.0f}")
    print(f"  from the other channels  {rms((law.mean - test)[:, 1]):6.0f}")
    print(f"The 95% intervals hold {covered:.0%} of the lost values.")

    # The layer takes NaN, and keeps the units of the data, which the batch norm then removes.
    network = nn.Sequential(
        Denoiser(model),
        nn.BatchNorm1d(CHANNELS, eps=1e-12),
        nn.Conv1d(CHANNELS, 8, 5, stride=5),
        nn.GELU(),
        nn.Flatten(),
        nn.Linear(8 * N_POINTS // 5, 1),
    )
    targets = data.smooth[:, 1].square().mean(1, keepdim=True).sqrt()
    gappy = curves.masked_fill(torch.rand(curves.shape) < 0.3, torch.nan)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(20):
        for rows in torch.randperm(N_TRAIN).split(50):
            optimizer.zero_grad()
            nn.functional.mse_loss(network(gappy[rows]), targets[rows]).backward()
            optimizer.step()

    spread = targets[N_TRAIN:] - targets[:N_TRAIN].mean()
    errors = network.eval()(gappy[N_TRAIN:]) - targets[N_TRAIN:]
    print("\nThe amplitude of channel 1, from new curves with 30% of their values missing:")
    print(f"  error of a constant              {rms(spread):.2f}")
    print(f"  error of a Denoiser and a Conv1d {rms(errors):.2f}")


if __name__ == "__main__":
    main()
