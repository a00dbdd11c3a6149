import pytest


@pytest.fixture(autouse=True)
def _no_stored_programs(monkeypatch):
    """These tests are of compiling, which a stored program would skip."""
    monkeypatch.setenv("ASTROPY_TCUP_CACHE", "off")
