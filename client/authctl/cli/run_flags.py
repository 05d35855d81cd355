"""The flags of `run`, and their defaults from the config's `[tools.NAME]`."""

import argparse
import os
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace

from authctl.cli import limits
from authctl.cli.command import UsageError, profile_option
from authctl.common import places
from authctl.common.messages.grants import ToolDefaults
from authctl.errors import AuthctlError

_WIDENING = ("allow", "allow_read", "env")  # flags add to the config's lists


def configure(parser: ArgumentParser) -> None:
    parser.usage = "authctl run [-p P] [--name TOOL] [--sandbox] [LIMITS] -- CMD..."
    switch = argparse.BooleanOptionalAction
    profile_option(parser)
    parser.add_argument("--name", metavar="TOOL", help="the name in `usage` (default: CMD's)")
    parser.add_argument("--openai", action=switch, help="also set OPENAI_BASE_URL and its key")
    limits.add_limits(parser)
    parser.add_argument(
        "--no-any-path", dest="any_path", action="store_false", help="undo any_path in the config"
    )
    parser.set_defaults(any_path=None)
    group = parser.add_argument_group("sandbox")
    group.add_argument("--sandbox", action=switch, help="let the tool reach no credential")
    group.add_argument("--network", action=switch, help="without it, only the API can be reached")
    for flag, about in (("--allow", "change"), ("--allow-read", "read")):
        about = f"also let it {about} this file or folder; can be repeated"
        group.add_argument(flag, action="append", metavar="PATH", help=about)
    about = "also pass it this variable; can be repeated"
    group.add_argument("--env", action="append", metavar="NAME", type=_variable, help=about)
    parser.add_argument("command", metavar="CMD", nargs=argparse.REMAINDER, help="what to run")


def add_defaults(args: Namespace, defaults: ToolDefaults) -> None:
    """Fill in what the command line left open, from the config's defaults for this tool."""
    args.no_network = None if args.network is None else not args.network
    needs_sandbox = [key for key in ("no_network", *_WIDENING) if getattr(args, key)]
    for key, value in defaults.items():
        if key in _WIDENING and isinstance(value, list):
            setattr(args, key, value + (getattr(args, key) or []))
        elif getattr(args, key) is None and not (key == "profile" and os.getenv("AUTHCTL_PROFILE")):
            setattr(args, key, value)
    if needs_sandbox and not args.sandbox:
        raise UsageError(f"--{needs_sandbox[0].replace('_', '-')} needs --sandbox")
    if args.no_network and args.sandbox is None:
        message = f"no_network needs sandbox = true beside it, in {places.config_file()}"
        raise AuthctlError("bad_config", message, places.edit_command(places.config_file()))


def _variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ArgumentTypeError("takes only a name. Export the value in your shell")
    return name
