import pytest

from torchfda.datasets import read_curves


@pytest.fixture
def read(tmp_path):
    """Read a file that is given as text or bytes."""

    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_curves(path, **options)

    return read


@pytest.fixture
def case(request):
    """Read one of the files in `cases`."""
    return lambda name, **options: read_curves(request.path.parent / "cases" / name, **options)
