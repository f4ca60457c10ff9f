"""The private names that pickles of format version 1 hold, and where each of them lives.

Later pickles of modules hold public names only. Those of results, such as a report, name the
modules of their classes, which must therefore stay or get an alias here.
"""

import importlib
import sys
from types import ModuleType

# The old module and name, and the module that has that name. None marks a load hook.
_MOVED: dict[str, dict[str, str | None]] = {
    "_estimation.basis": dict.fromkeys(["FourierBasis", "SplineBasis"], "nn._regression.basis"),
    "_estimation.components": {"Components": "_gaussian"},
    "_estimation.fitting": {"Fit": "_estimation.fit", "Refinement": "_estimation.fit"},
    "_estimation.history": {"History": "_estimation.moments"},
    "_estimation.moments": dict.fromkeys(
        ["DenseCovariance", "ThinCovariance"], "_estimation.moments.covariance"
    ),
    "_estimation.selection": {"Settings": "_estimation.selection"},
    "_functions": {"Scree": "nn._covariance.masked_loss"},
    "nn._axis": {"Axis": "nn._regression.axis"},
    "nn._denoiser": {"Denoiser": "nn._covariance", "_resize_axes": None},
    "nn._fitted": {"Separation": "nn._covariance"},
    "nn._head": {"RegressionReport": "nn._regression.head"},
    "nn._predictor": {"PredictorCache": "nn._covariance.cache"},
    "nn._regression.axis_module": {"RegressionReport": "nn._regression.head"},
    "nn._running": {"RunningCovariance": "nn._covariance", "_refuse_newer": None},
}
_RENAMED = {"Refinement": "RefinementState"}


def _obsolete_hook(*_: object) -> None:
    """Stands for a hook whose work the module itself does, until the module drops it."""


def install_aliases() -> None:
    """Make the old names importable."""
    vars(_obsolete_hook)["is_obsolete"] = True
    for old, names in _MOVED.items():
        module = sys.modules.setdefault(f"torchfda.{old}", ModuleType(f"torchfda.{old}"))
        for name, home in names.items():
            current = _RENAMED.get(name, name)
            target = home and getattr(importlib.import_module(f"torchfda.{home}"), current)
            setattr(module, name, target or _obsolete_hook)
