"""`login`. The daemon does the work; this shows the URL and passes on a paste."""

import contextlib
import os
import select
import shlex
import shutil
import subprocess
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator

from authctl.cli import payer
from authctl.cli.command import YES, command, flag, one_of, option, subject
from authctl.cli.commands.add import settings_given
from authctl.cli.consent import call_with_consent, set_consent
from authctl.cli.terminal import MAX_INPUT, read_secret, say
from authctl.common import health
from authctl.common.messages import profiles as messages
from authctl.connection import call_if_running, send
from authctl.errors import AuthctlError

_EXAMPLES = """\
authctl login sso --issuer https://id.example.com --client-id ID
authctl login work --provider console --client-id ID
authctl login work --no-browser    (again, over SSH)
authctl login sso --device    (again, with a code for another machine)"""
_SETTINGS = ("provider", "issuer", "scope", "redirect_port", "redirect_uri")
_PATIENCE = messages.MAX_LOGIN_WAIT + 300  # the daemon gives up first


@command(
    "login",
    _EXAMPLES,
    subject(needed=False),
    one_of(
        option("--provider", "one of Anthropic's", choices=("claude", "console")),
        option("--issuer URL", "any OAuth 2 or OpenID Connect server"),
    ),
    option("--client-id I", "your own; authctl ships none"),
    flag("--client-secret", "ask for it, if the client has one"),
    option("--base-url U", "the API that takes this issuer's tokens"),
    option("--scope S", "scopes, separated by spaces"),
    one_of(
        option("--redirect-port N", "default: any free port", type=int),
        option("--redirect-uri U", "such as http://127.0.0.1:8400/callback"),
        flag("--device", "approve a code on another machine"),
    ),
    flag("--no-browser", "only print the URL"),
    YES,
)
def _login(args: Namespace) -> None:
    name = args.name or args.provider or ("sso" if args.issuer else _only_login())
    started = call_with_consent(
        messages.login_start,
        args.yes,
        name=name,
        settings=settings_given(args, *_SETTINGS),
        device=args.device,
        client_secret=read_secret("Client secret") if args.client_secret else None,
    )
    url = started["url"]
    try:
        say("Open this address to log in:")
        print(url, flush=True)
        if not args.no_browser:
            _open_browser(url)
        if args.device:
            say(f"Any machine will do. Enter or confirm this code there: {started['user_code']}")
        else:
            say("If the browser is on another machine, paste its last address here, or the code.")
        with contextlib.nullcontext() if args.device else _passing_on_pastes(name, url):
            result = send(
                messages.login_wait, {"name": name, "url": url}, start=False, timeout=_PATIENCE
            )
    except KeyboardInterrupt:
        with contextlib.suppress(AuthctlError):
            call_if_running(messages.login_cancel, name=name, url=url)
        raise
    profile = result["profile"]
    say(f"Logged in to {name}.")
    if profile["state"] == "not_enabled" and args.yes:  # only the token showed it
        set_consent(True, args.yes)
    elif profile["state"] == "not_enabled":
        say(f"It is a Claude subscription, so it is not used yet. Run: {profile['fix']}")
    if not profile["renews"]:
        say("The issuer gave no refresh token, so this login ends when its token does.")
        say("Allow refresh tokens for this client, and keep offline_access in --scope.")
    if profile["base_url"] is None:
        say("Its token goes to no API. A federation profile can use it as identity_profile.")
    payer.announce(profile["base_url"] and name)


def _only_login() -> str:
    """Return the profile that a bare `login` means: the active one's login, or the only one."""
    status = payer.status_here()
    logins = [each["name"] for each in status["profiles"] if each["kind"] == "oauth"]
    if active := health.selected(status):
        own = (active["name"], active.get("identity_profile"))
        logins = [name for name in logins if name in own] or logins
    if len(logins) != 1:
        message = "name a profile, or pass --client-id with --issuer or --provider"
        raise AuthctlError("bad_input", message, "authctl login --help")
    return logins[0]


def _open_browser(url: str) -> None:
    # Not `webbrowser`: over SSH it would start a text browser in this very terminal.
    desktop = sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    usual = "open" if sys.platform == "darwin" else "xdg-open"
    quiet = subprocess.DEVNULL
    # As in xdg-open: commands between colons, each with %s for the address or taking it last.
    for choice in (os.environ.get("BROWSER") or (usual if desktop else "")).split(os.pathsep):
        with contextlib.suppress(OSError, ValueError):
            words = [choice] if shutil.which(choice) else shlex.split(choice)
            command = [word.replace("%s", url) for word in words] + [url] * ("%s" not in choice)
            if words:
                subprocess.Popen(
                    command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
                )
                return


@contextlib.contextmanager
def _passing_on_pastes(name: str, url: str) -> Iterator[None]:
    """After the block stdin is left alone, so that a later prompt gets its answer."""
    ended, end = os.pipe()
    threading.Thread(target=_pass_on_pastes, args=(name, url, ended), daemon=True).start()
    try:
        yield
    finally:
        os.close(end)


def _pass_on_pastes(name: str, url: str, ended: int) -> None:
    # Unbuffered: a thread blocked in sys.stdin would hold its lock while the interpreter exits.
    with (
        contextlib.suppress(OSError),
        open(ended, "rb"),
        open(0, "rb", buffering=0, closefd=False) as stdin,
    ):
        if stdin.isatty() and os.tcgetpgrp(0) != os.getpgrp():
            return  # reading would stop a job in the background
        while select.select([0, ended], [], [])[0] == [0] and (line := stdin.readline(MAX_INPUT)):
            try:
                if text := line.decode(errors="replace").strip():
                    call_if_running(messages.login_paste, name=name, url=url, text=text)
                    return
            except AuthctlError as error:
                if error.code != "bad_input":
                    return  # the login is over, and the main thread says why
                say(f"Try again: {error.message}.")
