"""`run`."""

import contextlib
import os
import socket
from argparse import Namespace
from collections.abc import Callable

from authctl.cli import limits, run_flags
from authctl.cli.command import Command, UsageError
from authctl.cli.terminal import say, warn
from authctl.common import shims
from authctl.common.amounts import dollars
from authctl.common.messages.grants import Leased, grant_cost, grant_started
from authctl.common.reasons import why
from authctl.connection import call
from authctl.errors import AuthctlError
from authctl.lookup import selection, working_folder
from authctl.run import child, environment, listener, names, overrides, settings
from authctl.run.lease import lease

_EXAMPLES = """\
authctl run -- claude
authctl run --sandbox --budget 20 -- claude
authctl run -p work --budget 5 -- python agent.py
authctl run --name nightly --model 'claude-haiku-*' -- ./job.sh"""


def _run(args: Namespace) -> int:
    command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if not command or not command[0]:
        raise UsageError("name the command to run, as in: authctl run -- claude")
    shims.bypass()
    program, flagged = names.program(command[0]), args.profile is not None
    claude_code = environment.is_claude_code(command)
    tables = [*["claude"] * claude_code, program, *filter(None, [args.name])]
    config = settings.for_tool(tables, working_folder())
    run_flags.add_defaults(args, config["defaults"])
    name, terms = args.name or program, limits.limits(args)
    claude_code |= environment.is_claude_code([name])
    place: contextlib.AbstractContextManager[child.Parent]
    if args.sandbox:
        box = run_flags.sandbox(args, command, name, config)
        variables, place = box.variables, box
    else:
        variables = environment.cleaned(os.environ)
        place = contextlib.nullcontext(child.Unconfined())
        for warning in overrides.in_dotenv(openai=bool(args.openai)):
            warn(warning)
        for warning in overrides.in_claude_settings() if claude_code else ():
            warn(warning)
    run_flags.remember(args, name)
    with (
        place as parent,  # a sandbox gets ready while the daemon makes the grant
        lease(
            name=name,
            named=bool(args.name),
            folder=working_folder(),
            script=names.script(command),
            **selection(args.profile),
            **terms,
        ) as held,
        parent.listen() as port,
    ):
        token, url = held["token"], f"http://127.0.0.1:{port.getsockname()[1]}"
        variables |= environment.for_grant(
            token, url, claude_code=claude_code, openai=bool(args.openai)
        )
        if args.any_path:
            variables |= {k: v.format(token=token, url=url) for k, v in held["variables"].items()}
        payer = held["profile"]
        if os.isatty(2):
            source = "-p" if flagged else "[tools] in the config" if args.profile else None
            reason = why(held["why"], held["bound_folder"], source)
            where = " in a sandbox" if args.sandbox else ""
            say(f"authctl: running {name}{where}, billed to {payer} ({reason})")
        if held["fallback"]:
            warn(f"{payer} cannot be used now, so its fallback {held['fallback']} is billed")
        for warning in filter(None, (held["warning"], held["over_budget"])):
            warn(warning)
        try:
            code = child.run(parent, command, variables, _on_start(port, held))
        except OSError as error:
            return _cannot_run(command[0], error, bool(args.sandbox))
        if left := child.left_running(parent):
            fate = "ends with the sandbox" if args.sandbox else "can no longer reach the API"
            warn(
                f"{name} has exited, so what it left running ({', '.join(sorted(set(left)))}) "
                f"{fate}. Keep it in the foreground (often with --wait), or use a standing "
                f"grant: authctl grant create {name}"
            )
    if os.isatty(2):
        _say_cost(name, held)
    return child.end_like(code)


def _on_start(port: socket.socket, held: Leased) -> Callable[[int], None]:
    def started(pid: int) -> None:
        listener.share(port, held["socket"])
        with contextlib.suppress(AuthctlError):  # it is only for `ps`
            call(grant_started, grant=held["id"], pid=pid)

    return started


def _say_cost(name: str, held: Leased) -> None:
    try:
        cost = call(grant_cost, grant=held["id"])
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
    program, *more = names.SHELL_SYNTAX.split(word, maxsplit=1)
    if missing and more:
        why += ". For shell syntax, run: authctl run -- sh -c '...'"
    elif missing and sandboxed:
        why += " in the sandbox. If it is installed, add its folder with --allow-read"
    say(f"authctl: cannot run {names.label(program)}{'...' * len(more)}: {why}")
    return 127 if missing else 126  # as a shell does


COMMANDS = {"run": Command(_run, run_flags.configure, _EXAMPLES)}
