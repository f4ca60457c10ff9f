import pytest

from torchfda.datasets import read_curves


@pytest.fixture
def read(tmp_path):
    """Read a table that is given as text or bytes."""

    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_curves(path, **options)

    return read
