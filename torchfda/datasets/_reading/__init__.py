"""Curves from array files and from tables, behind `read_curves`."""
