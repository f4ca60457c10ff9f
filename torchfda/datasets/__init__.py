"""Simulated curves, bundled real curves, and curves read from files."""

from torchfda.datasets._curve_set import CurveSet, load_humidity
from torchfda.datasets._reading.arrays import map_npy
from torchfda.datasets._reading.interface import read_curves, read_with_origin
from torchfda.datasets._reading.options import Origin
from torchfda.datasets._simulation import Simulation, simulate

__all__ = ["CurveSet", "Simulation", "load_humidity", "read_curves", "simulate"]

# Pickles name a class by its module, which must outlast any change of layout.
CurveSet.__module__ = Simulation.__module__ = __name__
