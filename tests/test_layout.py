"""Imports point one way, and each layer is used through what its `__init__.py` names."""

import ast

import pytest
from support import ROOT

import torchfda

STAGES = [
    "report",
    "moments",
    "completion",
    "likelihood",
    "selection",
    "calibration",
    "fit",
    "finishing",
    "robust",
    "fitting",
    "streaming",
]
LOWEST_FIRST = [
    "_warnings",
    "_linalg",
    "_gaussian",
    "_kriging",
    *(f"_estimation.{stage}" for stage in STAGES),
    "_estimation",
    "_input",
    "nn._stored",
    "nn._projection",
    "nn._distribution",
    "nn._covariance",
    "nn._regression",
    "nn._scaler",
    "nn._series",
    "nn",
    "datasets",
    "_compat",
    "_public",
    "",
    "plot",
    "sklearn",
    "lightning",
    "_separate",
    "__main__",
]
FILES = sorted((ROOT / "torchfda").rglob("*.py"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda p: str(p.relative_to(ROOT)))


def module_of(path):
    return (
        ".".join(path.relative_to(ROOT / "torchfda").with_suffix("").parts)
        .removesuffix("__init__")
        .rstrip(".")
    )


def layer_of(module):
    layers = [x for x in LOWEST_FIRST if f"{module}.".startswith(f"{x}.")]
    return max(layers, key=len)


def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imported_by(path):
    names = [node.module for node in nodes_of(path) if isinstance(node, ast.ImportFrom)]
    names += [x.name for node in nodes_of(path) if isinstance(node, ast.Import) for x in node.names]
    return [name[len("torchfda.") :] for name in names if name.split(".")[0] == "torchfda"]


@each_file
def test_imports_lead_down_and_through_the_door_of_a_layer(path):
    own = layer_of(module_of(path))
    for module in imported_by(path):
        layer = layer_of(module)
        assert LOWEST_FIRST.index(layer) <= LOWEST_FIRST.index(own), module
        assert layer in (own, module) or own == "__main__", module
        assert own.startswith("_estimation") or not module.startswith("_estimation."), module


def test_the_private_names_of_the_model_stay_in_its_folder():
    model = torchfda.BandedLowRankCovariance(8)
    private = {name for name in (*dir(model), *model._buffers) if name[0] == "_" != name[1]}
    touched = [
        f"{path.name}: {ast.unparse(node)}"
        for path in FILES
        if layer_of(module_of(path)) != "nn._covariance"
        for node in nodes_of(path)
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and ast.unparse(node.value) not in ("self", "super()")
    ]
    assert "_predict" in private
    assert touched == []
