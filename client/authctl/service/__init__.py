"""The user service, as the rest of the client sees it."""

import sys

from authctl.common import places
from authctl.service.supervisor import Supervisor, succeeds

NEEDS_A_PERSON = ("keyring", "passphrase")  # these key holders stay locked after a reboot


def native() -> Supervisor:
    if sys.platform == "darwin":
        from authctl.service.launchd import Launchd

        return Launchd()
    from authctl.service.systemd import Systemd

    return Systemd()


def installed() -> Supervisor | None:
    """The supervisor that has a service for the daemon which this client talks to."""
    supervisor = native()
    return supervisor if supervisor.is_installed() and not places.socket_is_elsewhere() else None


def is_available() -> bool:
    """Whether a service can be installed from this session."""
    return succeeds(native().check_available)


def wake() -> bool:
    """Have an installed service listen again. False if the caller must start a daemon itself."""
    if (supervisor := installed()) is None:
        return False
    if not (has_started := succeeds(supervisor.start)):
        succeeds(supervisor.stop)  # or it would hold the socket for a daemon that never comes
    return has_started
