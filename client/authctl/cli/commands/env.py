"""`env`."""

import json
import os
import shlex
import signal
from argparse import Namespace
from collections.abc import Mapping

from authctl.cli.command import JSON, PROFILE, command, option
from authctl.cli.terminal import warn
from authctl.common import places, shims
from authctl.common.messages.public_grant import ShellGrant, env_grant
from authctl.common.shell import GRANT, grant_in
from authctl.connection import call
from authctl.errors import DOCTOR, AuthctlError
from authctl.lookup import selection
from authctl.process_grant import grant_url
from authctl.run import environment

_EXAMPLES = """\
eval "$(authctl env)"                in ~/.bashrc or ~/.zshrc
eval "$(authctl env -p acme)"        in a project's .envrc
authctl env --shell fish | source    in config.fish"""
_PATIENCE = 4  # seconds, enough to start the daemon. A new shell waits for us
_SYNTAX = "the syntax to print (default: sh, which bash and zsh also read)"
_SHELL = option("--shell", _SYNTAX, choices=("sh", "bash", "zsh", "fish"))


@command("env", _EXAMPLES, PROFILE, _SHELL, JSON)
def _env(args: Namespace) -> None:
    try:
        made = _ask(args.profile)
    except AuthctlError:
        # The grant of another profile must not go on paying in place of the one that was asked for.
        if grant_in(os.environ) and GRANT not in os.environ and not args.json:
            _print(dict.fromkeys(environment.for_grant("", "")), args)
        raise
    if made["warning"]:
        warn(made["warning"])
    token = made["token"]
    url = f"http://127.0.0.1:{made['port']}" if made["port"] else grant_url(token)
    kept = environment.cleaned(os.environ)
    # A tool would prefer these to the grant. The user's other variables are none of our business.
    rivals = [
        name
        for name, value in os.environ.items()
        if name.startswith(("ANTHROPIC_", "CLAUDE_CODE_")) and name not in kept and value != token
    ]
    shim = None
    try:
        # Claude Code declines a new key by default, and its settings beat variables. `run` copes.
        shim = shims.for_this_shell("claude") if made["port"] and GRANT not in os.environ else None
    except AuthctlError as error:
        warn(f"plain `claude` may not use the grant: {error}")
    variables = environment.without_proxy(os.environ) | environment.for_grant(token, url)
    _print(dict.fromkeys(filter(str.isidentifier, rivals)) | variables, args, shim)


def _ask(profile: str | None) -> ShellGrant:
    chosen = selection(profile)
    if (token := chosen.get("grant")) and "profile" not in chosen and not places.daemon_has_run():
        return {"token": token, "port": None, "warning": None}

    def give_up(*_: object) -> None:
        raise AuthctlError("timeout", f"no grant came in {_PATIENCE} s", DOCTOR)

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(_PATIENCE)
    try:
        return call(env_grant, **chosen)
    finally:
        signal.alarm(0)


def _print(variables: Mapping[str, str | None], args: Namespace, first: str | None = None) -> None:
    """Print what sets each variable, or for None unsets it, and puts `first` first on the PATH."""
    if args.json:
        path = {"PATH": os.pathsep.join((first, *os.get_exec_path()))} if first else {}
        print(json.dumps({**variables, **path}))
        return
    is_fish = args.shell == "fish"
    unset, export = ("set -e {}", "set -gx {} {}") if is_fish else ("unset {}", "export {}={}")
    quote = _quote_for_fish if is_fish else shlex.quote
    for name, value in variables.items():
        print(unset.format(name) if value is None else export.format(name, quote(value)))
    if first:  # before the shell's own PATH, since a version manager may have changed ours
        print(export.format("PATH", quote(first)) + (" $PATH" if is_fish else ':"$PATH"'))


def _quote_for_fish(text: str) -> str:
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"
