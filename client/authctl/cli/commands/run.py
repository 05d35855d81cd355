"""`run`."""

import contextlib
import os
import socket
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Collection
from typing import NamedTuple

from authctl.cli import limits, run_flags
from authctl.cli.command import Command, UsageError
from authctl.cli.terminal import say, warn
from authctl.common import shell, shims
from authctl.common.amounts import dollars
from authctl.common.messages.fleet import fleet_publish
from authctl.common.messages.grants import Leased, grant_cost, grant_started
from authctl.common.reasons import why
from authctl.connection import call, call_if_running
from authctl.errors import AuthctlError
from authctl.lookup import selection, working_folder
from authctl.run import child, claude_code, environment, listener, names, overrides, settings
from authctl.run.failovers import Failovers
from authctl.run.lease import lease
from authctl.run.screening import screened

_EXAMPLES = """\
authctl run -- claude
authctl run --sandbox --budget 20 -- claude
authctl run -p work --budget 5 -- python agent.py
authctl run --name nightly --model 'claude-haiku-*' -- ./job.sh"""


class _Tool(NamedTuple):
    command: list[str]
    name: str
    variables: dict[str, str]  # before it has a grant
    is_claude_code: bool
    routes: claude_code.Routes
    named_by: str | None  # where its profile was named


def _configure(parser: ArgumentParser) -> None:
    about = "run although a .env file sets another address for the API"
    parser.add_argument("--ignore-dotenv", action="store_true", help=about)
    about = "use a daemon of its own, with the credential in the environment, as in a CI job"
    parser.add_argument("--standalone", action="store_true", help=about)
    about = "with --standalone: agree to use a Claude subscription (see `authctl consent --help`)"
    parser.add_argument("--yes", action="store_true", help=about)
    run_flags.configure(parser)


def _run(args: Namespace) -> int:
    command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if not command or not command[0]:
        raise UsageError("name the command to run, as in: authctl run -- claude")
    shims.bypass()
    if not args.standalone:
        return child.end_like(_run_tool(args, command))
    if args.remember:
        raise UsageError("--standalone keeps nothing, so it cannot --remember")
    from authctl.run import standalone  # slow to import

    with standalone.private_daemon(args.profile, args.yes, warn):
        code = _run_tool(args, command, standalone.without_job_tokens)
    return child.end_like(code)


def _run_tool(
    args: Namespace, command: list[str], narrow: Callable[[dict[str, str]], dict[str, str]] = dict
) -> int:
    """Return the exit code, or minus the signal that ended the tool."""
    words = claude_code.arguments(command)
    is_confined = args.sandbox or args.clone or args.fresh_home or args.allow_host
    if words and claude_code.is_about_itself(words) and not is_confined:
        # It must work with no login, no daemon and a broken config, since it may be the repair.
        return _start(child.Unconfined(), command, environment.cleaned(os.environ), args)
    program, folder, flagged = names.program(command[0]), working_folder(), bool(args.profile)
    tables = [*["claude"] * (words is not None), program, *filter(None, [args.name])]
    config = settings.for_tool(tables, folder)
    if shell.GRANT in os.environ:
        config["defaults"].pop("profile", None)  # the run that we are in pays
    run_flags.add_defaults(args, config["defaults"])
    name, terms = args.name or program, limits.limits(args)
    place: contextlib.AbstractContextManager[child.Parent]
    box = run_flags.sandbox(args, command, name, config) if args.sandbox else None
    if box:
        variables, place = box.variables, box
    else:
        variables = narrow(environment.cleaned(os.environ))
        asked = {n: os.environ[n] for n in args.env or () if n in os.environ}
        variables |= {n: value for n, value in asked.items() if not environment.is_replaced(n)}
        place = contextlib.nullcontext(child.Unconfined())
    run_flags.remember(args, name)
    if words and claude_code.calls_no_model(words):
        with place as parent:
            return _start(parent, command, _without_secrets(args, variables), args)
    is_claude_code = words is not None or claude_code.arguments([name]) is not None
    # Claude Code loads no such file, and a sandbox hides them.
    if not (words is not None or args.sandbox or args.ignore_dotenv):
        overrides.check_dotenv(command, folder, bool(args.openai), warn)
    named_by = "-p" if flagged else "[tools] in the config" if args.profile else None
    tool = _Tool(
        command, name, variables, is_claude_code, claude_code.routes(words, folder), named_by
    )
    with (
        place as parent,  # a sandbox gets ready while the daemon makes the grant
        lease(
            name=name,
            named=bool(args.name),
            wraps=True,
            hosts=box.network.hosts if box else None,
            folder=folder,
            script=names.script(command),
            **selection(args.profile),
            **terms,
        ) as held,
    ):
        if box:
            box.network.log_as(held["id"])
        code, fallbacks = _with_grant(args, tool, parent, held)
    if os.isatty(2) or args.standalone:
        _say_cost(name, held, fallbacks)
    with contextlib.suppress(AuthctlError):  # a job's machine may be gone right after this
        if problem := call_if_running(fleet_publish)["problem"]:
            warn(str(AuthctlError(**problem)))
    return code


def _with_grant(
    args: Namespace, tool: _Tool, parent: child.Parent, held: Leased
) -> tuple[int, list[str]]:
    """Run the tool. Return how it ended, and the fallbacks that paid for it."""
    if os.isatty(2):
        reason = why(held["why"], held["bound_folder"], tool.named_by)
        where = " in a sandbox" if args.sandbox else ""
        say(f"authctl: running {tool.name}{where}, billed to {held['profile']} ({reason})")
    failovers = Failovers(held, warn)
    for warning in filter(None, (held["warning"], held["over_budget"])):
        warn(warning)
    if args.stop_at and not held["upstream"]["subscription"]:
        warn(f"--stop-at has no effect, since {held['profile']} is not a subscription")
    if tool.is_claude_code and held["upstream"]["plan"] not in (None, *claude_code.PERSONAL_PLANS):
        warn("behind a proxy, Claude Code does not load your organization's server-side settings")
    with parent.listen() as port:
        command, variables = _granted(args, tool, held, port)

        def started(pid: int) -> None:
            listener.share(port, held["socket"])
            with contextlib.suppress(AuthctlError):  # it is only for `ps`
                call(grant_started, grant=held["id"], pid=pid)
            failovers.watch()

        code = _start(parent, command, variables, args, started)
        failovers.look()
        if left := child.left_running(parent):
            fate = "ends with the sandbox" if args.sandbox else "can no longer reach the API"
            warn(
                f"{tool.name} has exited, so what it left running ({', '.join(sorted(set(left)))}) "
                f"{fate}. Keep it in the foreground (often with --wait), or use a standing "
                f"grant: authctl grant create {tool.name}"
            )
    return code, failovers.paid


def _granted(
    args: Namespace, tool: _Tool, held: Leased, port: socket.socket
) -> tuple[list[str], dict[str, str]]:
    """Return the tool's command and variables, with the grant in them."""
    token, url = held["token"], f"http://127.0.0.1:{port.getsockname()[1]}"
    ours = environment.for_grant(token, url, openai=bool(args.openai))
    ours |= {shell.GRANT: token, shell.GRANT_URL: url, shell.GRANT_PROFILE: held["profile"]}
    if tool.routes:  # for any tool, since it may start Claude Code, as the Agent SDK does
        ours[environment.MANAGED_BY_HOST] = "1"
    if args.any_path:
        ours |= {k: v.format(token=token, url=url) for k, v in held["variables"].items()}
    if not args.sandbox:
        ours |= shims.guard(held["confined"])
    # After the lease, which has made the daemon fetch this profile's credential.
    variables = _without_secrets(args, tool.variables, ours) | ours
    if tool.is_claude_code:
        return claude_code.prepare(tool.command, variables, token, held["upstream"], tool.routes)
    return tool.command, variables


def _without_secrets(
    args: Namespace, variables: dict[str, str], replaced: Collection[str] = ()
) -> dict[str, str]:
    """Drop each secret that the daemon holds, and name the variables that the tool may miss."""
    offered = variables if args.sandbox else os.environ
    kept = screened(variables, () if args.sandbox else args.env or ())
    if withheld := sorted(
        name
        for name in offered.keys() - kept.keys()
        if not (name in replaced or environment.is_replaced(name) or offered[name] == "")
        and shell.GRANT_PREFIX not in offered[name]
    ):
        way_out = "" if args.sandbox else f". To pass one on: --env {withheld[0]}"
        warn(f"withheld from the tool, since each holds a secret: {', '.join(withheld)}{way_out}")
    return kept


def _start(
    parent: child.Parent,
    command: list[str],
    variables: dict[str, str],
    args: Namespace,
    started: Callable[[int], None] = lambda _: None,
) -> int:
    try:
        return child.run(parent, command, variables, started)
    except OSError as error:
        return _cannot_run(command[0], error, bool(args.sandbox))


def _say_cost(name: str, held: Leased, fallbacks: list[str]) -> None:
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
    if fallbacks:  # a full-screen tool may have drawn over the warning
        amount += f". Some or all of that was billed to {' and '.join(fallbacks)}"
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


COMMANDS = {"run": Command(_run, _configure, _EXAMPLES)}
