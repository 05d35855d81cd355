"""Install and remove the user service."""

import contextlib
import fcntl
import os
from collections.abc import Callable, Iterator

from authctl import service, spawn
from authctl.common import places, port_keeper
from authctl.common.messages.grants import grant_list
from authctl.common.messages.lookup import Status, get_status
from authctl.common.messages.profiles import check_restart, check_settings, profile_configure
from authctl.common.network import proxy_address, shell_settings
from authctl.connection import call, call_if_running
from authctl.control import daemon
from authctl.errors import AuthctlError
from authctl.service.supervisor import Plan, Supervisor
from authctl.spawn import daemon_command, daemon_environment

# These end with the login session, and the manager has its own.
_OF_THE_SESSION = ("XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS")
Say = Callable[[str], None]


def install(say: Say) -> Status:
    """Return the status of the daemon that the service has started."""
    _check(supervisor := service.native())
    is_new = not supervisor.has_files()
    plan = plan_with(supervisor.held_port())
    supervisor.render(plan)  # what cannot be written is refused before anything changes
    if not is_new and not supervisor.runs(plan.command):
        with _daemon_down(say):  # the old program may have gone, and would answer no call
            supervisor.stop()
            supervisor.install(plan)
    plan = plan._replace(port=call(grant_list)["port"])
    _copy_network_settings(say)
    try:
        with _daemon_down(say):
            supervisor.install(plan)
            for port in port_keeper.take():
                port.close()
            supervisor.start()
        return call(get_status)
    except AuthctlError as error:
        if error.code == "not_saved":
            raise
        # Either way, clients go back to starting the daemon themselves.
        (supervisor.uninstall if is_new else supervisor.stop)()
        say(f"The service did not start, and was {'removed again' if is_new else 'stopped'}.")
        raise


def uninstall(say: Say) -> None:
    supervisor = service.native()
    with _daemon_down(say) if supervisor.is_installed() else contextlib.nullcontext():
        supervisor.uninstall()


def hold_proxy_port(port: int | None) -> None:
    """Have an installed service's manager hold the proxy's port, or let go of it with None."""
    if (supervisor := service.installed()) and supervisor.held_port() != port:
        supervisor.set_port(port, restart=_restart_is_harmless())


def _restart_is_harmless() -> bool:
    """Otherwise the daemon holds the port itself, and the manager from its next start."""
    try:
        return call_if_running(check_restart)["harmless"]
    except AuthctlError as error:
        return error.has_code("not_running")


def _check(supervisor: Supervisor) -> None:
    if places.socket_is_elsewhere():
        message = "AUTHCTL_SOCKET names a daemon other than your own"
        raise AuthctlError("bad_input", message, "unset AUTHCTL_SOCKET")
    if supervisor.has_files() and not supervisor.is_installed():
        message = (
            f"{supervisor.paths[0]} serves another store (AUTHCTL_HOME), "
            "and a user can have only one service"
        )
        raise AuthctlError("exists", message, "authctl service uninstall")
    try:
        supervisor.check_available()
    except AuthctlError as error:
        message = (
            f"{supervisor.name} cannot run a service for this session: {error.message}. "
            "authctl works without one, because any client starts the daemon"
        )
        raise AuthctlError("no_supervisor", message) from None


def plan_with(port: int | None) -> Plan:
    environment = {k: v for k, v in daemon_environment().items() if k not in _OF_THE_SESSION}
    return Plan(daemon_command(), environment, port)


@contextlib.contextmanager
def _daemon_down(say: Say) -> Iterator[None]:
    """Stop the daemon, and make clients wait: one that woke the service would undo the change."""
    places.ensure_private(places.state_dir())
    with open(spawn.start_lock(), "a") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        try:
            daemon.end(say)
        except AuthctlError as error:
            if error.code == "not_saved":  # one that does not answer is left to the manager
                raise error.about("the service was not changed") from None
        yield


def _copy_network_settings(say: Say) -> None:
    """Into the config and not the unit, so that a daemon which a client starts has them too."""
    configured = call(check_settings)["network"]
    for key, setting in shell_settings(os.environ).items():
        has_password = key == "proxy" and "@" in setting.value
        is_same = has_password and configured.get(key) == proxy_address(setting.value)
        if key in configured and not is_same:  # a password is taken anew, in case it has changed
            continue
        flaw = setting.flaw
        if not flaw:
            try:
                call(profile_configure, changes=[[["network", key], setting.value]])
            except AuthctlError as error:
                flaw = error.message
        if flaw:
            say(f"{setting.variable} was not copied to the config: {flaw}.")
        elif key == "proxy":
            secret = ", and its password to the store" * has_password
            address = proxy_address(setting.value)
            say(f"Copied {setting.variable} ({address}) to [network] proxy in the config{secret}.")
        else:
            say(f"Copied {setting.variable} to [network] {key} in the config.")
