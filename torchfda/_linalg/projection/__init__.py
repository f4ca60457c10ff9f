"""The nearest banded positive semidefinite matrix."""
