import pytest

from credentials.clouds.sky import Sky


@pytest.fixture
def sky():
    server = Sky()
    yield server
    server.close()
