import pytest

from qcjax.data import read_table


@pytest.fixture
def read(tmp_path):
    """Saves text or bytes as `levels.csv` in `tmp_path`, and reads it."""

    def save_and_read(content, **options):
        raw = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "levels.csv").write_bytes(raw)
        return read_table("levels.csv", folder=tmp_path, **options)

    return save_and_read
