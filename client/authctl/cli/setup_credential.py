"""Show what is on the machine, and get one credential into a profile."""

import itertools
import os
import shlex
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from authctl.cli import payer
from authctl.cli.commands.importing import shown, take
from authctl.cli.terminal import ask, confirm, pick, read_secret, say
from authctl.common import variables
from authctl.common.messages.lookup import Status
from authctl.common.messages.profiles import profile_plan
from authctl.common.shell import base_url
from authctl.common.variables import Candidate
from authctl.connection import call
from authctl.discover import ant, sources
from authctl.errors import AuthctlError

_KEYS_PAGE = "https://platform.claude.com/settings/keys"
_SUBSCRIPTION = "a subscription; Anthropic limits its use"


class Way(NamedTuple):
    """One way to a credential."""

    label: str
    command: str  # that does the same without the wizard
    follow: Callable[[], str]  # returns the profile's name


def survey(status: Status) -> tuple[list[Way], list[AuthctlError]]:
    """Return the credentials on this machine, and the problems of those that cannot be used."""
    ways, unusable, folder = [], [], ant.default_folder()
    for results, command in (
        (sources.in_shell(), "authctl import --as work"),
        (sources.in_this_folder(), f"authctl import {sources.ENV_FILE} --as work"),
        (ant.in_folder(folder), f"authctl import {shlex.quote(str(folder))}"),
    ):
        for found in results:
            if isinstance(found, AuthctlError):
                unusable.append(found)
            else:
                ways.append(Way(_label(found), command, partial(_store, found)))
    for profile in status["profiles"]:
        name, state = profile["name"], profile["state"]
        if state == "missing" or profile["base_url"] is None:
            continue
        label = f"The profile {name} ({profile['kind']}, {state})"
        if name == "claude-code":
            label = f"Claude Code's login ({_SUBSCRIPTION})"
        ways.append(Way(label, f"authctl use {name}", partial(str, name)))
    return ways, unusable


def obtain(status: Status) -> str:
    """Let the user choose a credential, and return its profile's name."""
    found, unusable = survey(status)
    if not found and not unusable:
        say("No credential was found on this machine.")
    for problem in unusable:
        say(f"Cannot use {problem}.")
    # An API key comes first, because it carries no limit on who may use it.
    choices = [Way("Paste an API key (recommended)", "", _paste_key), *found]
    if shutil.which("claude"):
        choices.append(Way(f"Run `claude setup-token` ({_SUBSCRIPTION})", "", _make_token))
    paste_token = partial(_paste, "setup_token", "Setup token")
    choices.append(Way(f"Paste a setup token ({_SUBSCRIPTION})", "", paste_token))
    # Enter keeps the active profile, if it works.
    ready = {profile["name"] for profile in status["profiles"] if profile["state"] == "ready"}
    active = status["selected"] and status["selected"]["profile"]
    keeps = [i for i, way in enumerate(choices) if way.command == f"authctl use {active}"]
    default = keeps[0] if keeps and active in ready else 0
    labels = [way.label for way in choices]
    return choices[pick("Which credential do you want to use?", labels, default=default)].follow()


def _label(found: Candidate) -> str:
    url = None if found.doubts else found.settings.get("base_url")
    return f"Import {found.origin} ({found.kind}{f', for {shown(url)}' if url else ''})"


def _paste_key() -> str:
    say(f"Keys are made at {_KEYS_PAGE}")
    return _paste("api_key", "API key")


def _make_token() -> str:
    # It needs the terminal to itself, so its token is copied by hand. It must not see a key or
    # our proxy in place of the login that it is about to make.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("ANTHROPIC_")}
    try:
        code = subprocess.run(["claude", "setup-token"], env=environment).returncode
    except OSError as error:
        raise AuthctlError("failed", f"`claude` cannot be run ({error.strerror})") from None
    if code:
        raise AuthctlError("failed", f"`claude setup-token` ended with code {code}")
    say("Copy the token above, with all its lines.")
    return _paste("setup_token", "Setup token")


def _paste(kind: str, what: str) -> str:
    url = base_url(os.environ)
    settings = {}
    if url:
        meant = confirm(f"Is it for {shown(url)}, which ANTHROPIC_BASE_URL names?", default=True)
        settings["base_url"] = url if meant else None
    variables.check_is_credential(secret := read_secret(what), kind)
    kind = "setup_token" if variables.SETUP_TOKEN_PREFIX in secret else kind
    return _store(Candidate("the paste", kind, secret, settings))


def _store(found: Candidate) -> str:
    taken = payer.profiles()
    usual = "personal" if found.kind == "setup_token" else "work"
    stem = usual if found.name == variables.DEFAULT_NAME else found.name
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    free = next(name for name in names if name not in taken)
    while True:
        name = ask(f"Name for this profile [{free}]:") or free
        try:
            call(profile_plan, name=name, kind=found.kind, replace=True)
        except AuthctlError as error:
            if error.code != "bad_input":
                raise
            say(f"Try again: {error.message}.")
            continue
        if name not in taken or confirm(f"{name} exists. Replace its secret?"):
            take(found, name, replacing=name in taken)
            return name
