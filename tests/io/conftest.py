import pytest


@pytest.fixture
def write(tmp_path):
    def save(content, name="données du ciel.dat"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
