"""Three ways to train a model on the bundled humidity curves, each beside a plain `fit`.

The held-out error is that of filling twelve hours that were hidden in each of the test weeks.
"""

import copy

import torch
from torch import Tensor, nn

from torchfda import BandedLowRankCovariance, Denoiser, RunningCovariance, smooth_steps
from torchfda.datasets import load_humidity

N_POINTS, RANK, BANDWIDTH = 168, 4, 12
UNIT = 20.0  # percent of humidity; learning rates are in the units of the curves


def gap_error(model: BandedLowRankCovariance, curves: Tensor) -> float:
    """The RMSE in percent of humidity."""
    starts = torch.linspace(0, N_POINTS - 12, len(curves))[:, None]
    hidden = (torch.arange(N_POINTS) >= starts) & (torch.arange(N_POINTS) < starts + 12)
    filled = model.impute(curves.masked_fill(hidden, torch.nan)).detach()
    return UNIT * float((filled - curves)[hidden].square().nanmean().sqrt())


def own_loop(curves: Tensor) -> BandedLowRankCovariance:
    """Train C from scratch on minibatches, and then estimate B for it."""
    model = BandedLowRankCovariance(N_POINTS, RANK, BANDWIDTH)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    smooth_steps(model, optimizer)
    for _ in range(200):
        optimizer.zero_grad()
        model.loss(curves[torch.randperm(len(curves))[:64]]).backward()
        optimizer.step()
    return model.fit_rough(curves)


def end_to_end(model: BandedLowRankCovariance, curves: Tensor, targets: Tensor) -> nn.Module:
    """Train a head on the scores, and C with it. The likelihood keeps C true to the curves."""
    network = nn.Sequential(Denoiser(model, "scores", trainable=True), nn.Linear(RANK, 1))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    smooth_steps(model, optimizer)
    for _ in range(100):
        batch = torch.randperm(len(curves))[:32]
        optimizer.zero_grad()
        task = (network(curves[batch]) - targets[batch]).square().mean()
        (task - model.log_prob(curves[batch]).mean() / N_POINTS).backward()
        optimizer.step()
    model.fit_rough(curves)
    return network


def from_covariances(model: BandedLowRankCovariance, curves: Tensor) -> BandedLowRankCovariance:
    """Fine-tune on the mean and covariance of each batch, as if the curves could not be shared."""
    for batch in curves.split(30):
        moments = RunningCovariance(N_POINTS).update(batch)
        model.partial_fit_covariance(moments.covariance(), len(batch), mean=moments.mean())
    return model


def main() -> None:
    torch.manual_seed(0)
    data = load_humidity()
    assert data.targets is not None
    curves, rain = data.curves.float() / UNIT, data.targets[:, 1:].float().log1p()
    held_out = torch.arange(len(curves)) // 3 % 4 == 0  # whole weeks, at all three airports
    rain = (rain - rain[~held_out].mean()) / rain[~held_out].std()
    train, test = curves[~held_out], curves[held_out]

    fitted = BandedLowRankCovariance(N_POINTS, RANK, BANDWIDTH).fit(train)

    def show(name: str, model: BandedLowRankCovariance) -> None:
        print(f"{name:38}{gap_error(model, test):6.2f}{gap_error(fitted, test):6.2f}")

    print(f"{'Held-out error, % humidity':38}{'this':>6}{'fit':>6}")
    show("1. a loop of your own", own_loop(train))

    model = copy.deepcopy(fitted)
    network = end_to_end(model, train, rain[~held_out])
    show("2. a network trained end to end", model)

    model = BandedLowRankCovariance(N_POINTS, RANK, BANDWIDTH).fit(train[:24])
    show("3. a fit to the first eight weeks", model)
    show("   fine-tuned on streamed covariances", from_covariances(model, train[24:]))

    unexplained = (network(test).detach() - rain[held_out]).square().mean()
    share = 1 - unexplained / rain[held_out].square().mean()
    print(f"\nThe network explains {share:.0%} of the variance of the test weeks' log rainfall.")


if __name__ == "__main__":
    main()
