import pytest

from authctld.credentials.store import passphrase


@pytest.fixture
def cheap_passphrases(monkeypatch):
    monkeypatch.setattr(passphrase, "COST", {"memory_kib": 8, "passes": 1, "lanes": 1})
