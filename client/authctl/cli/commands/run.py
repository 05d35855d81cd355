"""`run`."""

import contextlib
import itertools
import os
import re
import shutil
import socket
from argparse import Namespace
from collections.abc import Callable

from authctl.cli.command import Command, UsageError
from authctl.cli.terminal import say
from authctl.common import shims
from authctl.common.amounts import dollars
from authctl.common.messages.grants import grant_cost, grant_started
from authctl.common.messages.tools import ToolSettings
from authctl.connection import call
from authctl.errors import AuthctlError
from authctl.run import child, environment, flags, listener, options, overrides
from authctl.run.lease import Lease, lease

_EXAMPLES = """\
authctl run -- claude
authctl run --sandbox --budget 20 -- claude
authctl run -p work --budget 5 -- python agent.py
authctl run --name nightly --model 'claude-haiku-*' -- ./job.sh"""
_SHELL_SYNTAX = re.compile(r"[=\s]")  # in a word that names no program, the rest may be a secret
_INTERPRETER = re.compile(r"(python|pypy|node|bun|deno|ruby)[\d.]*")


def _run(args: Namespace) -> int:
    command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if not command or not command[0]:
        raise UsageError("name the command to run, as in: authctl run -- claude")
    shims.bypass()
    program, flagged = _program(command[0]), args.profile is not None
    claude_code = environment.is_claude_code(command)
    tables = [*["claude"] * claude_code, program, *filter(None, [args.name])]
    settings = flags.add_defaults(args, tables)
    name, limits = args.name or program, options.limits(args)
    claude_code |= environment.is_claude_code([name])
    if args.sandbox:
        variables, place = _sandboxed(args, command, name, settings)
    else:
        variables = environment.cleaned(os.environ)
        place = contextlib.nullcontext(child.Unconfined())
        for warning in overrides.in_dotenv(openai=bool(args.openai)):
            _warn(warning)
        for warning in overrides.in_claude_settings() if claude_code else ():
            _warn(warning)
    folder, script = _folder(), _script(command)
    with (
        place as parent,  # a sandbox gets ready while the daemon makes the grant
        lease(
            name, args.profile, folder=folder, script=script, named=bool(args.name), **limits
        ) as held,
        parent.listen() as port,
    ):
        url = f"http://127.0.0.1:{port.getsockname()[1]}"
        variables |= environment.for_grant(
            held.token, url, claude_code=claude_code, openai=bool(args.openai)
        )
        if args.any_path:
            variables |= {k: v.format(token=held.token, url=url) for k, v in held.variables.items()}
        if os.isatty(2):
            source = "-p" if flagged else "[tools] in the config" if args.profile else None
            where = " in a sandbox" if args.sandbox else ""
            say(f"authctl: running {name}{where}, billed to {held.profile} ({_why(held, source)})")
        if held.fallback:
            _warn(f"{held.profile} cannot be used now, so its fallback {held.fallback} is billed")
        if held.over_budget:
            _warn(held.over_budget)
        try:
            code = child.run(parent, command, variables, _on_start(port, held))
        except OSError as error:
            return _cannot_run(command[0], error, bool(args.sandbox))
        if left := child.left_running(parent):
            fate = "ends with the sandbox" if args.sandbox else "can no longer reach the API"
            _warn(
                f"{name} has exited, so what it left running ({', '.join(sorted(set(left)))}) "
                f"{fate}. Keep it in the foreground (often with --wait), or use a standing "
                f"grant: authctl grant create {name}"
            )
    if os.isatty(2):
        _say_cost(name, held)
    return child.end_like(code)


def _sandboxed(
    args: Namespace, command: list[str], name: str, settings: ToolSettings
) -> tuple[dict[str, str], contextlib.AbstractContextManager[child.Parent]]:
    """Refuses what it can before anything is made."""
    from authctl.sandbox import bubblewrap, policy, variables

    bubblewrap.check_system()
    in_config = re.findall(r"\$\{(\w+)", flags.config_text())
    inherited = variables.inherited(os.environ, args.env or (), in_config, _warn)
    files = (settings["profile_files"], settings["command_files"], settings["trusted_paths"])
    plan = policy.plan(policy.Request(command, args.allow or (), args.allow_read or (), *files))
    bubblewrap.find(plan.view)
    return inherited, bubblewrap.started(plan, name, not args.no_network, _warn)


def _on_start(port: socket.socket, held: Lease) -> Callable[[int], None]:
    def started(pid: int) -> None:
        listener.share(port, held.socket)
        with contextlib.suppress(AuthctlError):  # it is only for `ps`
            call(grant_started, grant=held.id, pid=pid)

    return started


def _why(held: Lease, source: str | None) -> str:
    if held.why == "requested":
        return f"named by {source or 'AUTHCTL_PROFILE'}"
    if held.bound_folder:
        return f"bound to {held.bound_folder}"
    return "chosen automatically" if held.why == "auto" else held.why


def _say_cost(name: str, held: Lease) -> None:
    try:
        cost = call(grant_cost, grant=held.id)
    except AuthctlError:
        cost = {"total": None, "unpriced": 0, "estimated": 0}
    amount = (
        "an unknown amount" if cost["total"] is None else f"{dollars(cost['total'])} at API prices"
    )
    if cost["estimated"]:
        amount += f", with an estimate for {cost['estimated']} of its calls"
    if cost["unpriced"]:
        amount += f", not counting {cost['unpriced']} of its calls, whose cost is unknown"
    with contextlib.suppress(OSError):  # the terminal may be gone
        say(f"authctl: {name} cost {amount}")


def _cannot_run(word: str, error: OSError, sandboxed: bool) -> int:
    missing = isinstance(error, FileNotFoundError)
    why = "command not found" if missing else str(error.strerror)
    program, *more = _SHELL_SYNTAX.split(word, maxsplit=1)
    if missing and more:
        why += ". For shell syntax, run: authctl run -- sh -c '...'"
    elif missing and sandboxed:
        why += " in the sandbox. If it is installed, add its folder with --allow-read"
    say(f"authctl: cannot run {_label(program)}{'...' * len(more)}: {why}")
    return 127 if missing else 126  # as a shell does


def _program(word: str) -> str:
    return _label(word if shutil.which(word) else _SHELL_SYNTAX.split(word)[0])


def _label(path: str) -> str:
    name = re.sub(r"[^A-Za-z0-9._-]+", "-", os.path.basename(path)).strip("._-")[:64]
    return "tool" if not name or name.startswith("sk-ant-") else name


def _script(command: list[str]) -> str | None:
    """What an interpreter runs. Only a file or a module, since other words may be secrets."""
    if _INTERPRETER.fullmatch(os.path.basename(command[0])):
        for before, word in itertools.pairwise(command):
            if word in ("-c", "-e", "-p", "--eval", "-"):
                break
            if before == "-m" or (before not in ("-r", "--require") and os.path.isfile(word)):
                return _label(word)
    return None


def _folder() -> str | None:
    with contextlib.suppress(OSError):  # it may have been deleted
        return os.getcwd()
    return None


def _warn(message: str) -> None:
    with contextlib.suppress(OSError):
        say(f"authctl: warning: {message}")


COMMANDS = {"run": Command(_run, flags.configure, _EXAMPLES)}
