import pytest
import trio

from harness.vendor import Vendor


@pytest.fixture
def no_threads(monkeypatch):
    """The mock clock would jump ahead while one works."""

    async def inline(function, *args, **_):
        await trio.lowlevel.checkpoint()
        return function(*args)

    monkeypatch.setattr(trio.to_thread, "run_sync", inline)


@pytest.fixture
def vendor(home):
    """The API of the profile `work`."""
    with Vendor() as server:
        home.add_key(server)
        yield server
        server.go.set()
