import pytest


@pytest.fixture(autouse=True)
def compiled_whatever_is_on_disk(monkeypatch):
    monkeypatch.setenv("SQUICX_COMPILE", "1")
