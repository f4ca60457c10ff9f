import doctest
import inspect
import subprocess
import sys

import pytest
import torch
from support import ROOT

import torchfda
import torchfda.lightning
import torchfda.plot

PUBLIC = {name: getattr(torchfda, name) for name in torchfda.__all__}
# pytest misses the examples of methods, since their classes name `torchfda` as their module.
METHODS = {
    f"{name}.{attribute}": member
    for name, public in PUBLIC.items()
    if inspect.isclass(public)
    for attribute, member in inspect.getmembers(public, inspect.isfunction)
    if attribute[0] != "_" and member.__module__.startswith("torchfda")
}


def output_of(*arguments):
    return subprocess.check_output([sys.executable, *arguments], cwd=ROOT, text=True)


def test_importing_registers_the_operators_and_loads_no_heavy_package_until_it_is_used():
    heavy = {"lightning", "pandas", "matplotlib", "sklearn", "torch._dynamo"}
    code = (
        f"import sys, torchfda; print(*{heavy} & set(sys.modules)); "
        "sys.modules['torch'].ops.torchfda.fill_gaps, sys.modules['torchfda.nn._axis']; "
        "torchfda.plot.scree"
    )
    assert output_of("-c", code).split() == []


def test_the_command_loads_torch_only_when_it_uses_a_public_name(tmp_path):
    (script := tmp_path / "torchfda").write_text(
        f"import sys; sys.path[0] = {str(ROOT)!r}; import torchfda; print('torch' in sys.modules); "
        "from torchfda import *; print(Denoiser.__module__, hasattr(torchfda, 'other'))"
    )
    assert output_of(script).split() == ["False", "torchfda", "False"]


@pytest.mark.parametrize("name", [x for x in METHODS if ">>>" in (METHODS[x].__doc__ or "")])
def test_the_example_of_a_method_runs(name):
    names = PUBLIC | {"torch": torch} | METHODS[name].__globals__
    example = doctest.DocTestParser().get_doctest(METHODS[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("module", [torchfda, torchfda.datasets, torchfda.lightning, torchfda.plot])
def test_every_public_name_is_in_the_manual(module):
    manual = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if name not in manual] == []
