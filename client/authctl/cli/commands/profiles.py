"""`use`, `refresh`, `trust`, `logout`, `remove` and `gateway`."""

import os
import shlex
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Literal

from authctl.cli import payer
from authctl.cli.command import PROFILE, YES, command, flag, one_of, option, subject
from authctl.cli.consent import call_with_consent
from authctl.cli.terminal import read_secret, say
from authctl.common.amounts import from_now
from authctl.common.claude_code import claude_login_dir
from authctl.common.messages import profiles as messages
from authctl.common.messages.grants import grant_list
from authctl.common.messages.lookup import get_status
from authctl.connection import call
from authctl.lookup import selection

_USE_EXAMPLES = """\
authctl use work
authctl use client-a --here
authctl use auto --here    (removes this folder's binding)"""
_GATEWAY_EXAMPLES = """\
authctl gateway set work --header cf-access-client-secret
pass show gateway | authctl gateway set work --param key
authctl gateway unset work --param key"""
_NAMED_TOOLS = 10
_HERE = flag("--here", "only in this folder and below")


def choose(name: str, *, folder: str | None = None, agreed: bool = False) -> None:
    is_changed = call_with_consent(messages.profile_use, agreed, name=name, folder=folder)
    if name == "auto" and folder and not is_changed:
        say("This folder has no binding of its own, so nothing was removed.")
    moved = claude_login_dir()
    if name == "claude-code" and moved:
        # Pinned, so that it does not depend on who starts the daemon next.
        settings = {"config_dir": os.path.abspath(os.path.expanduser(moved))}
        call(messages.profile_set, name=name, settings=settings)


@command("use", _USE_EXAMPLES, subject("the profile, or auto"), _HERE, YES)
def _use(args: Namespace) -> None:
    folder = os.getcwd() if args.here else None
    before = call(get_status, cwd=folder)["selected"]
    choose(args.name, folder=folder, agreed=args.yes)
    if not args.here:  # a binding or a variable may hide that
        say(f"The default profile is now {args.name}.")
    payer.announce(None if args.name == "auto" else args.name)
    if before:
        _name_unmoved_tools(folder, before["profile"])


def _name_unmoved_tools(folder: str | None, before: str) -> None:
    """A grant stays with its profile, so say which live tools go on billing the old one."""
    page = call(grant_list)
    if not (page["grants"] and (selected := call(get_status, cwd=folder)["selected"])):
        return
    staying = [
        grant
        for grant in page["grants"]
        if grant["profile"] == before != selected["profile"]
        if not (grant["inherits"] or grant["reason"])
        if not folder or Path(grant["cwd"] or "/").is_relative_to(folder)
    ]
    for grant in staying[:_NAMED_TOOLS]:
        move = f"authctl grant set {grant['id']} -p {selected['profile']}"
        say(f"{grant['name']} still bills {grant['profile']}. To move it, run: {move}")
    if staying[_NAMED_TOOLS:] or page["next"]:
        say("No other live tool was moved either. To see them all, run: authctl ps")


@command("refresh", "authctl refresh -p sso", PROFILE)
def _refresh(args: Namespace) -> None:
    profile = call(messages.profile_refresh, **selection(args.profile))
    ends = f"; it expires {from_now(profile['expires_at'])}" if profile["expires_at"] else ""
    if profile["renewed"]:
        say(f"Renewed {profile['name']}{ends}.")
    else:
        say(f"The source of {profile['name']} has no newer token yet{ends}.")


@command("trust", "authctl trust work", subject())
def _trust(args: Namespace) -> None:
    trusted = call(messages.profile_trust, name=args.name)
    if origins := " and ".join(dict.fromkeys(trusted["origins"].values())):
        say(f"The secret of {args.name} is approved for {origins}.")
    if level := trusted.get("reveal"):
        say(f'{args.name} now has reveal = "{level}".')
    payer.announce()


def _forget(args: Namespace, *, remove: bool = False) -> None:
    op = messages.profile_remove if remove else messages.profile_logout
    result = call_with_consent(op, args.yes, name=args.name)
    revocation = {
        True: "The issuer revoked it.",
        False: "The issuer did not confirm revoking it, so end that session there.",
        None: "Nothing was revoked: a copy kept elsewhere still works.",
    }[result["revoked"]]
    where = " on every machine that shares it" if result.get("shared") else ""
    say(f"{'Removed' if remove else 'Logged out of'} {args.name}{where}. {revocation}")
    for folder in result.get("folders", ()):
        fix = f"cd {shlex.quote(folder)} && authctl use auto --here"
        say(f"{folder} is still bound to it, so calls there are refused. To unbind it, run: {fix}")
    payer.announce()


command("logout", "authctl logout sso", subject(), YES)(_forget)
command("remove", "authctl remove old", subject(), YES)(partial(_forget, remove=True))


@command(
    "gateway",
    _GATEWAY_EXAMPLES,
    option("action", "set asks for the value", choices=("set", "unset")),
    subject(),
    YES,
    one_of(
        option("--header NAME", "a request header"),
        option("--param NAME", "a query parameter"),
        required=True,
    ),
)
def _gateway(args: Namespace) -> None:
    what = "param" if args.header is None else "header"
    part: Literal["headers", "params"] = "params" if args.header is None else "headers"
    name, key = args.name, getattr(args, what)
    if args.action == "unset":
        call_with_consent(messages.gateway_unset, args.yes, name=name, part=part, key=key)
        say(f"{args.name} no longer sends that {what}.")
    else:
        key = call(messages.gateway_plan, name=name, part=part, key=key)
        secret = read_secret(f"Value of {key}")
        origin = call(messages.gateway_set, name=name, part=part, key=key, secret=secret)
        say(f"Stored the {what} {key} of {args.name}. It goes to {origin}.")
    payer.announce()
