"""The flags of `run`, their defaults from the config, and the sandbox that they ask for."""

import argparse
import json
import os
import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from authctl.cli.command import PROFILE, UsageError, flag, number, option, several, usage_line
from authctl.cli.limits import LIMITS
from authctl.cli.terminal import say, warn
from authctl.common import places
from authctl.common.messages.grants import ToolDefaults
from authctl.common.messages.tools import ADDED_TO, CONFINE, ToolSettings, tool_remember
from authctl.common.shell import GRANT
from authctl.connection import call

if TYPE_CHECKING:
    from authctl.sandbox.session import Session

_REMEMBERED = (
    *("profile", "openai", "sandbox", "no_network", "clone", "fresh_home", *ADDED_TO),
    *("budget", "per", "expires", "model", "rate", "stop_at", "cache_retention", "any_path"),
)
_port = number(int, 1, 65535, "a port, from 1 to 65535")


def _variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ArgumentTypeError("takes only a name. Export the value in your shell")
    return name


_switch = partial(option, action=argparse.BooleanOptionalAction)
_repeated = partial(option, action="append")
_SANDBOX_TITLE = "sandbox (all but --env turn it on; a value's flag can be repeated)"
_SANDBOX = several(
    _switch("--sandbox", "confine the tool to this project, where it can reach no credential"),
    _switch("--clone", "sandbox it in a private clone; its work comes back as a branch"),
    _switch("--fresh-home", "sandbox it without your settings for Claude Code, git, npm or pip"),
    _switch("--network", "--no-network lets the tool reach only the API"),
    _repeated("--allow PATH", "also let it change this file or folder, or use this socket"),
    _repeated("--allow-read PATH", "also let it read this file or folder"),
    _repeated("--env NAME", "pass it this variable, which it would not get", type=_variable),
    _repeated("--allow-host HOST[:PORT]", "let it reach only these hosts, such as @pypi"),
    _repeated("--allow-port N", "let it reach this port on the host's loopback", type=_port),
    _repeated("--publish N", "show this port of the sandbox on the host's loopback", type=_port),
)
OPTIONS = several(
    usage_line("authctl run [-p P] [--name TOOL] [--sandbox | --clone] [LIMITS] -- CMD..."),
    PROFILE,
    option("--name TOOL", "the name in `usage` (default: CMD's)"),
    _switch("--openai", "also set OPENAI_BASE_URL and its key"),
    LIMITS,
    option("--no-any-path", "undo any_path in the config", dest="any_path", action="store_false"),
    lambda parser: parser.set_defaults(any_path=None),
    flag("--remember", "save the profile, limits and sandbox flags for this tool and project"),
    flag("--ignore-dotenv", "run although a .env file sets another address for the API"),
    flag("--standalone", "use a daemon of its own, with the credential in the environment (CI)"),
    flag("--yes", "with --standalone: agree to use a Claude subscription"),
    lambda parser: _SANDBOX(parser.add_argument_group(_SANDBOX_TITLE)),
    option("command CMD", "what to run", nargs=argparse.REMAINDER),
)


def add_defaults(args: Namespace, defaults: ToolDefaults) -> None:
    """Fill in what the command line left open, from the config's defaults for this tool."""
    if args.sandbox and args.clone:
        raise UsageError("--sandbox works in place and --clone in a copy. Leave one out")
    if args.sandbox is False and (typed := _sandbox_flags(args)):
        raise UsageError(
            f"--{typed[0].replace('_', '-')} needs the sandbox. Leave out --no-sandbox"
        )
    if args.sandbox and defaults.get("clone"):
        args.clone = False
    args.no_network = None if args.network is None else not args.network
    args.sandbox = wants_sandbox(args)
    args.given = {k: v for k, v in vars(args).items() if k in _REMEMBERED and v is not None}
    if "profile" in defaults:  # saving other flags must not change who pays
        args.given.setdefault("profile", defaults["profile"])
    overruled = ["allow_host" if args.no_network else "no_network" if args.allow_host else None]
    if os.getenv("AUTHCTL_PROFILE") or GRANT in os.environ:  # the run that we are in pays
        overruled.append("profile")
    for key, value in defaults.items():
        if key in overruled:
            continue
        if key in ADDED_TO and isinstance(value, list):
            setattr(args, key, value + (getattr(args, key) or []))
        elif getattr(args, key) is None:
            setattr(args, key, value)
    if args.sandbox is None and any(getattr(args, key) for key in CONFINE):
        args.sandbox = True


def sandbox(args: Namespace, command: Sequence[str], name: str, config: ToolSettings) -> "Session":
    """Plan the sandbox. What can be refused is refused here, before anything is made."""
    from authctl.sandbox.session import Options, Session

    flags: dict[str, Any] = vars(args) | {"command": command, "name": name}
    given = {key: flags[key] for key in Options._fields if flags.get(key)}
    return Session(Options(**given), config, warn)


def remember(args: Namespace, tool: str) -> None:
    """With --remember, save the flags that were typed, in place of those that were saved before."""
    if not args.remember:
        return
    flags = args.given | {"sandbox": args.sandbox}
    for key in {"allow", "allow_read"} & flags.keys():
        flags[key] = [os.path.abspath(os.path.expanduser(path)) for path in flags[key]]
    if "expires" in flags:
        flags["expires"] = f"{max(round(flags['expires']), 1)}s"
    project = call(tool_remember, tool=tool, folder=os.getcwd(), flags=flags)["project"]
    saved = ", ".join(f"{key} = {json.dumps(v)}" for key, v in flags.items() if v is not None)
    say(f"authctl: saved for {tool} in {project}: {saved or 'no flags'} ({places.config_file()})")


def wants_sandbox(args: Namespace) -> bool | None:
    """Return None if no flag says."""
    return (bool(_sandbox_flags(args)) or None) if args.sandbox is None else bool(args.sandbox)


def _sandbox_flags(args: Namespace) -> list[str]:
    """Return the flags that were typed and mean nothing without a sandbox."""
    flags = vars(args) | {"no_network": args.network is False}
    return [key for key in (*CONFINE, *ADDED_TO) if flags[key] and key != "env"]
