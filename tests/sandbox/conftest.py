import pytest

from harness.project import OTHER_USER, repository


@pytest.fixture
def project(home, standin):
    """A repository with one commit, in a home that has a key and a name for commits."""
    home.add_key(standin)
    return repository(home)


@pytest.fixture(params=[(), OTHER_USER], ids=["this user", "the other kind"])
def any_user(request, home):
    """Modes do not bind root, and root has files that others lack, so both are tried."""
    home.become = request.param
