"""Simulated curves, bundled real curves, and curves read from files."""

from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._humidity import load_humidity
from torchfda.datasets._reading.interface import read_curves
from torchfda.datasets._simulation import Simulation, simulate

__all__ = ["CurveSet", "Simulation", "load_humidity", "read_curves", "simulate"]
