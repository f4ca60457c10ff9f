"""Banded linear algebra. Nothing here knows of curves."""
