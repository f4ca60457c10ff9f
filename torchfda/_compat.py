"""The private names that pickles of earlier releases hold, and what stands for each of them.

Pickles of modules from format version 2 on hold public names only. Those of results, such as a
report, name the modules of their classes, which must therefore stay or get an alias here.
"""

import importlib
import sys
from types import ModuleType, SimpleNamespace


def _obsolete_hook(*_: object) -> None:
    """Stands for a load hook whose work the module itself does, until the module drops it."""


# The old module and name, and the module that has that name, or else a stand-in. The working
# objects of a Lightning run are dropped, but must open first.
_MOVED: dict[str, dict[str, object]] = {
    "_estimation.basis": dict.fromkeys(["FourierBasis", "SplineBasis"], "nn._regression.axis"),
    "_estimation.components": {"Components": "_gaussian"},
    "_estimation.fitting": {"Fit": "_estimation.fit", "Refinement": "_estimation.fit"},
    "_estimation.history": {"History": "_estimation.moments"},
    "_estimation.moments": dict.fromkeys(
        ["DenseCovariance", "ThinCovariance"], "_estimation.moments.covariance"
    ),
    "_estimation.selection": {"Settings": "_estimation.selection"},
    "_functions": {"Scree": "nn._covariance.masked_loss"},
    "lightning._moments": {"PassMoments": SimpleNamespace},
    "lightning._objective": {"BatchObjective": SimpleNamespace},
    "nn._axis": {"Axis": "nn._regression.axis"},
    "nn._denoiser": {"Denoiser": "nn._covariance", "_resize_axes": _obsolete_hook},
    "nn._fitted": {"Separation": "nn._covariance"},
    "nn._head": {"RegressionReport": "nn._regression.head"},
    "nn._predictor": {"PredictorCache": "nn._covariance.cache"},
    "nn._regression.axis_module": {"RegressionReport": "nn._regression.head"},
    "nn._running": {"RunningCovariance": "nn._covariance", "_refuse_newer": _obsolete_hook},
}
_RENAMED = {"Refinement": "RefinementState"}


def install_aliases() -> None:
    """Make the old names importable."""
    vars(_obsolete_hook)["is_obsolete"] = True
    for old, names in _MOVED.items():
        module = sys.modules.setdefault(f"torchfda.{old}", ModuleType(f"torchfda.{old}"))
        for name, target in names.items():
            if isinstance(target, str):
                home = importlib.import_module(f"torchfda.{target}")
                target = getattr(home, _RENAMED.get(name, name))
            setattr(module, name, target)
