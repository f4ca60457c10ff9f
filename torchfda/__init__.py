"""Split curves into a smooth, global part and a rough, local part."""

from torchfda._warnings import ConvergenceWarning, ModelMismatchWarning

__all__ = ["ConvergenceWarning", "ModelMismatchWarning"]
