"""The nearest banded positive semidefinite (PSD) matrix.

`routes.py` sends each matrix to `interior.py` or `dense.py`, which reach six digits and more, and
`function.py` differentiates the result. A fit needs only three, and uses `approximate.py`.
"""
