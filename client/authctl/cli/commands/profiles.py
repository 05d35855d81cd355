"""`use`, `refresh`, `trust`, `logout`, `remove` and `gateway`."""

import os
import shlex
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Literal

from authctl.cli import payer
from authctl.cli.command import Command, profile_argument, profile_option, yes_option
from authctl.cli.consent import call_with_consent
from authctl.cli.terminal import read_secret, say
from authctl.common.amounts import from_now
from authctl.common.claude_code import claude_login_dir
from authctl.common.messages.grants import grant_list
from authctl.common.messages.lookup import get_status
from authctl.common.messages.profiles import (
    gateway_plan,
    gateway_set,
    gateway_unset,
    profile_logout,
    profile_refresh,
    profile_remove,
    profile_set,
    profile_trust,
    profile_use,
)
from authctl.connection import call
from authctl.lookup import selection

_NAMED_TOOLS = 10


def _use_options(parser: ArgumentParser) -> None:
    profile_argument(parser, "the profile, or auto")
    parser.add_argument("--here", action="store_true", help="only in this folder and below")
    yes_option(parser)


def choose(name: str, *, folder: str | None = None, agreed: bool = False) -> None:
    is_changed = call_with_consent(profile_use, agreed, name=name, folder=folder)
    if name == "auto" and folder and not is_changed:
        say("This folder has no binding of its own, so nothing was removed.")
    moved = claude_login_dir()
    if name == "claude-code" and moved:
        # Pinned, so that it does not depend on who starts the daemon next.
        settings = {"config_dir": os.path.abspath(os.path.expanduser(moved))}
        call(profile_set, name=name, settings=settings)


def _use(args: Namespace) -> int:
    folder = os.getcwd() if args.here else None
    choose(args.name, folder=folder, agreed=args.yes)
    if not args.here:  # a binding or a variable may hide that
        say(f"The default profile is now {args.name}.")
    payer.announce(None if args.name == "auto" else args.name)
    _name_unmoved_tools(folder)
    return 0


def _name_unmoved_tools(folder: str | None) -> None:
    """A grant stays with its profile, so say which live tools go on billing another."""
    page = call(grant_list)
    if not (page["grants"] and (selected := call(get_status, cwd=folder)["selected"])):
        return
    staying = [
        grant
        for grant in page["grants"]
        if grant["profile"] != selected["profile"] and not (grant["inherits"] or grant["reason"])
        if not folder or Path(grant["cwd"] or "/").is_relative_to(folder)
    ]
    for grant in staying[:_NAMED_TOOLS]:
        move = f"authctl grant set {grant['id']} -p {selected['profile']}"
        say(f"{grant['name']} still bills {grant['profile']}. To move it, run: {move}")
    if staying[_NAMED_TOOLS:] or page["next"]:
        say("No other live tool was moved either. To see them all, run: authctl ps")


def _refresh(args: Namespace) -> int:
    profile = call(profile_refresh, **selection(args.profile))
    ends = f"; it expires {from_now(profile['expires_at'])}" if profile["expires_at"] else ""
    if profile["renewed"]:
        say(f"Renewed {profile['name']}{ends}.")
    else:
        say(f"The source of {profile['name']} has no newer token yet{ends}.")
    return 0


def _trust(args: Namespace) -> int:
    trusted = call(profile_trust, name=args.name)
    if origins := " and ".join(dict.fromkeys(trusted["origins"].values())):
        say(f"The secret of {args.name} is approved for {origins}.")
    if level := trusted.get("reveal"):
        say(f'{args.name} now has reveal = "{level}".')
    payer.announce()
    return 0


def _deleting_options(parser: ArgumentParser) -> None:
    profile_argument(parser)
    yes_option(parser)


def _forget(args: Namespace, *, remove: bool = False) -> int:
    op, done = (profile_remove, "Removed") if remove else (profile_logout, "Logged out of")
    result = call_with_consent(op, args.yes, name=args.name)
    revocation = {
        True: "The issuer revoked it.",
        False: "The issuer did not confirm revoking it, so end that session there.",
        None: "Nothing was revoked: a copy kept elsewhere still works.",
    }[result["revoked"]]
    where = " on every machine that shares it" if result.get("shared") else ""
    say(f"{done} {args.name}{where}. {revocation}")
    for folder in result.get("folders", ()):
        fix = f"cd {shlex.quote(folder)} && authctl use auto --here"
        say(f"{folder} is still bound to it, so calls there are refused. To unbind it, run: {fix}")
    payer.announce()
    return 0


def _gateway_options(parser: ArgumentParser) -> None:
    parser.add_argument("action", choices=("set", "unset"), help="set asks for the value")
    _deleting_options(parser)
    part = parser.add_mutually_exclusive_group(required=True)
    part.add_argument("--header", metavar="NAME", help="a request header")
    part.add_argument("--param", metavar="NAME", help="a query parameter")


def _gateway(args: Namespace) -> int:
    what = "param" if args.header is None else "header"
    part: Literal["headers", "params"] = "params" if args.header is None else "headers"
    name, key = args.name, getattr(args, what)
    if args.action == "unset":
        call_with_consent(gateway_unset, args.yes, name=name, part=part, key=key)
        say(f"{args.name} no longer sends that {what}.")
    else:
        key = call(gateway_plan, name=name, part=part, key=key)
        secret = read_secret(f"Value of {key}")
        origin = call(gateway_set, name=name, part=part, key=key, secret=secret)
        say(f"Stored the {what} {key} of {args.name}. It goes to {origin}.")
    payer.announce()
    return 0


COMMANDS = {
    "use": Command(
        _use,
        _use_options,
        "authctl use work\n"
        "authctl use client-a --here\n"
        "authctl use auto --here    (removes this folder's binding)",
    ),
    "refresh": Command(_refresh, profile_option, "authctl refresh -p sso"),
    "trust": Command(_trust, profile_argument, "authctl trust work"),
    "logout": Command(_forget, _deleting_options, "authctl logout sso"),
    "remove": Command(partial(_forget, remove=True), _deleting_options, "authctl remove old"),
    "gateway": Command(
        _gateway,
        _gateway_options,
        "authctl gateway set work --header cf-access-client-secret\n"
        "pass show gateway | authctl gateway set work --param key\n"
        "authctl gateway unset work --param key",
    ),
}
