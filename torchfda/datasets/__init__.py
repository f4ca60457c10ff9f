"""Simulated curves, bundled real curves, and curves read from files."""

from torchfda.datasets._simulation import Simulation, simulate

__all__ = ["Simulation", "simulate"]
