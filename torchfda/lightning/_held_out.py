"""How well a covariance model suits held-out curves, however they are batched and shared out."""

from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._linalg import for_fitting, to_working_dtype
from torchfda.lightning._moments import PassMoments
from torchfda.lightning._processes import Processes
from torchfda.lightning._units import Units


class HeldOut:
    """The masked loss of all curves together, and their mean log-density."""

    def __init__(self, model: BandedLowRankCovariance, processes: Processes) -> None:
        self._model, self._processes, self._units = model, processes, Units.of_model(model)
        centre = self._units.rows(for_fitting(model.mean))[0]
        self._moments = PassMoments(centre, processes, self._units.layout.width)
        # An average is swapped out of the model again before the epoch's end.
        self._factor = self._units.columns(for_fitting(model.factor.detach()))
        self._log_prob, self._count = to_working_dtype(model.mean.new_zeros(())), 0

    def add(self, curves: Tensor) -> None:
        self._moments.add(self._units.rows(for_fitting(curves)))
        if len(curves):
            self._log_prob = self._log_prob + self._model.log_prob(to_working_dtype(curves)).sum()
            self._count += len(curves)

    def metrics(self) -> dict[str, Tensor]:
        """Over all processes, which must all call this."""
        count = self._processes.total(self._count)
        figures = {"log_prob": self._processes.summed(self._log_prob) / count}
        if (covariance := self._moments.pooled()) is not None:
            figures["loss"] = covariance.off_band(int(self._model.bandwidth)).loss(self._factor)
        return figures
