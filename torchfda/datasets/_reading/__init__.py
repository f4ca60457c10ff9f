"""Curves from arrays, tables and logs, behind `read_curves`."""
