import subprocess
import sys

import pytest
from support import ROOT

import torchfda
import torchfda.lightning
import torchfda.plot


def test_importing_loads_no_heavy_package_until_it_is_used():
    code = (
        "import sys, torchfda; print(*{'lightning', 'pandas', 'matplotlib'} & set(sys.modules)); "
        "torchfda.plot.scree"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split() == []


@pytest.mark.parametrize("module", [torchfda, torchfda.datasets, torchfda.lightning, torchfda.plot])
def test_every_public_name_is_in_the_manual(module):
    manual = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if name not in manual] == []
