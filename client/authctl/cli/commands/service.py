"""`service install` and `service uninstall`."""

import contextlib
import fcntl
import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

from authctl import service
from authctl.cli.command import Command, UsageError
from authctl.cli.commands.stop import stop_daemon
from authctl.cli.terminal import say
from authctl.common import places, port_keeper
from authctl.common.messages.grants import grant_list
from authctl.common.messages.lookup import get_status
from authctl.common.messages.profiles import check_restart, check_settings, profile_configure
from authctl.common.network import proxy_address, shell_settings
from authctl.connection import call, call_if_running
from authctl.errors import AuthctlError
from authctl.service.supervisor import Plan, Supervisor, run
from authctl.spawn import daemon_command, daemon_environment

# These end with the login session, and the manager has its own.
_OF_THE_SESSION = ("XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS")


def install(*, unattended: bool) -> None:
    supervisor = _own_supervisor()
    try:
        supervisor.check_available()
    except AuthctlError as error:
        message = (
            f"{supervisor.name} cannot run a service for this session: {error.message}. "
            "authctl works without one, because any client starts the daemon"
        )
        raise AuthctlError("no_supervisor", message) from None
    is_new = not supervisor.has_files()
    plan = _plan(supervisor.held_port())
    supervisor.render(plan)  # what cannot be written is refused before anything changes
    if not is_new and not supervisor.runs(plan.command):
        with _daemon_down():  # the old program may have gone, and then no call would be answered
            supervisor.stop()
            supervisor.install(plan)
    plan = plan._replace(port=call(grant_list)["port"])
    _copy_network_settings()
    try:
        with _daemon_down():
            supervisor.install(plan)
            for port in port_keeper.take():
                port.close()
            supervisor.start()
        status = call(get_status)
    except AuthctlError as error:
        if error.code == "not_saved":
            raise
        # Either way, clients go back to starting the daemon themselves.
        (supervisor.uninstall if is_new else supervisor.stop)()
        say(f"The service did not start, and was {'removed again' if is_new else 'stopped'}.")
        raise
    say(f"Installed the {supervisor.name} service in {supervisor.paths[0].parent}.")
    say(f"It runs the daemon (pid {status['daemon']['pid']}), and starts it when you log in.")
    _explain_logout(supervisor, unattended)
    holder = status["store"]["key_holder"]
    if unattended and holder in service.NEEDS_A_PERSON:
        say(
            f"After a reboot the store stays locked until you unlock it (key holder: {holder}).\n"
            "To change that, see: authctl store --help"
        )
    for problem in status["problems"]:
        if problem["code"] == "locked":
            say(str(AuthctlError("locked", problem["message"], problem["fix"])))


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


def _own_supervisor() -> Supervisor:
    supervisor = service.native()
    if places.socket_is_elsewhere():
        message = "AUTHCTL_SOCKET names a daemon other than your own"
        raise AuthctlError("bad_input", message, "unset AUTHCTL_SOCKET")
    if supervisor.has_files() and not supervisor.is_installed():
        message = (
            f"{supervisor.paths[0]} serves another store (AUTHCTL_HOME), "
            "and a user can have only one service"
        )
        raise AuthctlError("exists", message, "authctl service uninstall")
    return supervisor


def _plan(port: int | None) -> Plan:
    environment = {k: v for k, v in daemon_environment().items() if k not in _OF_THE_SESSION}
    return Plan(daemon_command(), environment, port)


@contextlib.contextmanager
def _daemon_down() -> Iterator[None]:
    """Stop the daemon, and make clients wait: one that woke the service would undo the change."""
    places.ensure_private(places.state_dir())
    with open(os.path.join(places.state_dir(), "start.lock"), "a") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        try:
            stop_daemon()
        except AuthctlError as error:
            if error.code == "not_saved":  # one that does not answer is left to the manager
                raise error.about("the service was not changed") from None
        yield


def _copy_network_settings() -> None:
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


def _explain_logout(supervisor: Supervisor, unattended: bool) -> None:
    if supervisor.name == "launchd":
        say("It runs only while you are logged in. At other times a client starts the daemon.")
        return
    if unattended and not supervisor.lingers():
        try:
            run("loginctl", "--no-ask-password", "enable-linger", str(os.getuid()))
        except AuthctlError as error:
            say(f"{error.message}. Run: sudo loginctl enable-linger {os.getuid()}")
    if supervisor.lingers():
        say("Lingering is on, so it also starts at boot and keeps running after you log out.")
    else:
        say(
            "It stops at your last logout, and logins are not renewed until a client or a login "
            "starts it.\nTo keep it running from boot (lingering), run: loginctl enable-linger"
        )


def _print() -> None:
    supervisor = service.native()
    files = supervisor.render(_plan(supervisor.held_port() if supervisor.is_installed() else None))
    for path, text in files.items():
        # A plist can have nothing before its first line.
        (print if len(files) > 1 else say)(f"# {path}")
        print(text)


def _uninstall() -> None:
    supervisor = service.native()
    if not supervisor.has_files():
        say("No service is installed.")
        return
    with _daemon_down() if supervisor.is_installed() else contextlib.nullcontext():
        supervisor.uninstall()
    say("Removed the service. Profiles and the store are kept, and any client starts the daemon.")


def _options(parser: ArgumentParser) -> None:
    parser.add_argument("action", choices=("install", "uninstall"))
    parser.add_argument("--print", action="store_true", help="show the files, and install nothing")
    parser.add_argument(
        "--unattended", action="store_true", help="keep it running with nobody logged in (systemd)"
    )


def _service(args: Namespace) -> int:
    if args.action == "uninstall":
        if args.print or args.unattended:
            raise UsageError("--print and --unattended go with install")
        _uninstall()
    elif args.print:
        _print()
    else:
        install(unattended=args.unattended)
    return 0


COMMANDS = {
    "service": Command(
        _service,
        _options,
        "authctl service install\nauthctl service install --print\nauthctl service uninstall",
    )
}
