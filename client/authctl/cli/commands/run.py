"""`run`."""

import contextlib
import os
import time
from argparse import Namespace
from functools import partial

from authctl.cli import limits, run_flags
from authctl.cli.command import UsageError, command
from authctl.cli.terminal import say, warn
from authctl.common import shims
from authctl.common.amounts import dollars
from authctl.common.messages.fleet import fleet_publish
from authctl.common.messages.grants import Leased, grant_cost
from authctl.common.reasons import why
from authctl.connection import call, call_if_running
from authctl.errors import AuthctlError
from authctl.lookup import selection, working_folder
from authctl.run import child, claude_code, environment, names, overrides, settings
from authctl.run.failovers import Failovers
from authctl.run.lease import lease
from authctl.run.tool import Options, Tool

_EXAMPLES = """\
authctl run -- claude
authctl run --sandbox --budget 20 -- claude
authctl run -p work --budget 5 -- python agent.py
authctl run --name nightly --model 'claude-haiku-*' -- ./job.sh"""
_NEEDED_LATER = ("service.launchd", "service.systemd", "spawn")
_NEEDED_BY_A_SANDBOX = ("common.network", "sandbox.network.protocols", "cli.commands.accept")


@command("run", _EXAMPLES, run_flags.OPTIONS)
def _run(args: Namespace) -> int:
    args.command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if not args.command or not args.command[0]:
        raise UsageError("name the command to run, as in: authctl run -- claude")
    args.with_shims = shims.bypass()
    if not args.standalone:
        return child.end_like(_run_tool(args, environment.cleaned(os.environ)))
    if args.remember or args.per in ("day", "month"):
        raise UsageError("--standalone keeps nothing, so it cannot --remember or count --per day")
    from authctl.run import standalone  # slow to import

    with standalone.private_daemon(args.profile, args.yes, warn):
        code = _run_tool(args, standalone.without_job_tokens(environment.cleaned(os.environ)))
    return child.end_like(code)


def _run_tool(args: Namespace, variables: dict[str, str]) -> int:
    """Return the exit code, or minus the signal that ended the tool."""

    def tool(parent: child.Parent) -> Tool:
        options = Options(*(getattr(args, key) for key in Options._fields))
        return Tool(args.command, name, variables, options, parent, say, warn)

    words, folder = claude_code.arguments(args.command), working_folder()  # None for other tools
    name = args.name or names.program(args.command[0])
    if words and words[0] in claude_code.ABOUT_ITSELF and not run_flags.wants_sandbox(args):
        # With no login, daemon or config, since it may be the repair.
        return tool(child.Unconfined()).start()
    named_by = "-p" if args.profile else None
    tables = [*["claude"] * (words is not None), names.program(args.command[0]), name]
    config = settings.for_tool(tables, folder, args.remember)
    run_flags.add_defaults(args, config["defaults"])
    name, terms = args.name or name, limits.limits(args)
    box = run_flags.sandbox(args, args.command, name, config) if args.sandbox else None
    asked = {n: v for n, v in os.environ.items() if n in (args.env or ())}
    variables |= {n: v for n, v in asked.items() if not environment.is_replaced(n)}
    variables = box.variables if box else variables
    needs_grant = not (words and claude_code.calls_no_model(words))
    # Claude Code loads no such file, and a sandbox hides them.
    if words is None and not (box or args.ignore_dotenv):
        overrides.check_dotenv(args.command, folder, bool(args.openai), warn)
    routes = claude_code.routes(words, folder) if needs_grant else []
    # A sandbox gets ready while the daemon makes the grant.
    with box or contextlib.nullcontext(child.Unconfined()) as parent:
        if not needs_grant:
            run_flags.remember(args, tables[-1])
            return tool(parent).without_secrets().start()
        with lease(
            name=name,
            named=bool(args.name),
            wraps=True,
            hosts=box.network.hosts if box else None,
            folder=folder,
            script=names.script(args.command),
            **selection(args.profile),
            **terms,
        ) as held:
            run_flags.remember(args, tables[-1])  # only flags that have worked
            if box:
                box.network.log_as(held["id"])
            named_by = named_by or (args.profile and "[tools] in the config")
            _announce(name + " in a sandbox" * bool(box), held, named_by)
            if words is not None and held["plan"] not in (None, *claude_code.PERSONAL_PLANS):
                warn("behind a proxy, Claude Code skips your organization's server-side settings")
            failovers, later = Failovers(held, warn), partial(_load_the_rest, bool(box))
            code = tool(parent).with_grant(held, routes, failovers, later)
    if os.isatty(2) or args.standalone:
        _say_cost(name, held, failovers.paid)
    with contextlib.suppress(AuthctlError):  # a job's machine may be gone right after this
        if not args.standalone and (problem := call_if_running(fleet_publish)["problem"]):
            warn(str(AuthctlError(**problem)))
    if box and box.news:
        from authctl.cli.commands.accept import after_run  # slow to import

        after_run(box.news)
    return code


def _load_the_rest(is_boxed: bool) -> None:
    """Load the code that a run may need later, before an upgrade can put another release there."""
    time.sleep(1)  # a short run is spared the time
    for module in _NEEDED_LATER + _NEEDED_BY_A_SANDBOX * is_boxed:
        with contextlib.suppress(ImportError):
            __import__(f"authctl.{module}")


def _announce(what: str, held: Leased, named_by: str | None) -> None:
    if os.isatty(2):
        reason = why(held["why"], held["bound_folder"], named_by)
        say(f"authctl: running {what}, billed to {held['profile']} ({reason})")
    for warning in filter(None, (held["warning"], *held["about_limits"])):
        warn(warning)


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
