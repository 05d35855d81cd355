"""`service install` and `service uninstall`."""

import os
from argparse import Namespace

from authctl import service
from authctl.cli import payer
from authctl.cli.command import UsageError, command, flag, option
from authctl.cli.terminal import say
from authctl.control import service as control
from authctl.errors import AuthctlError
from authctl.service.supervisor import Supervisor, run

_EXAMPLES = "authctl service install\nauthctl service install --print\nauthctl service uninstall"


def install(*, unattended: bool) -> None:
    supervisor, status = service.native(), control.install(say)
    say(f"Installed the {supervisor.name} service in {supervisor.paths[0].parent}.")
    say(f"It runs the daemon (pid {status['daemon']['pid']}), and starts it when you log in.")
    _explain_logout(supervisor, unattended)
    holder = status["store"]["key_holder"]
    if unattended and holder in service.NEEDS_A_PERSON:
        say(
            f"After a reboot the store stays locked until you unlock it (key holder: {holder}).\n"
            "To change that, see: authctl store --help"
        )
    for problem in payer.problems(status, "locked"):
        say(str(problem))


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


@command(
    "service",
    _EXAMPLES,
    option("action", choices=("install", "uninstall")),
    flag("--print", "show the files, and install nothing"),
    flag("--unattended", "keep it running with nobody logged in (systemd)"),
)
def _service(args: Namespace) -> None:
    supervisor = service.native()
    if args.action == "install" and args.print:
        port = supervisor.held_port() if supervisor.is_installed() else None
        for path, text in (files := supervisor.render(control.plan_with(port))).items():
            (print if len(files) > 1 else say)(f"# {path}")  # a plist can have nothing before it
            print(text)
    elif args.action == "install":
        install(unattended=args.unattended)
    elif args.print or args.unattended:
        raise UsageError("--print and --unattended go with install")
    elif supervisor.has_files():
        control.uninstall(say)
        say("Removed the service. Profiles and the store are kept; any client starts the daemon.")
    else:
        say("No service is installed.")
