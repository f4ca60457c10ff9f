"""The library's warning categories."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class ModelMismatchWarning(UserWarning):
    """The data do not look like a low-rank part plus a banded part."""
