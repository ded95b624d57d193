import pytest

from kalmanlib._files.tables import read_table


@pytest.fixture
def read(tmp_path):
    """Read a table from text or bytes."""

    def read_content(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read_content
