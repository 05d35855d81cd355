"""`run`."""

import contextlib
import os
import threading
from argparse import Namespace
from collections.abc import Callable, Collection

from authctl.cli import limits, run_flags
from authctl.cli.command import UsageError, command
from authctl.cli.terminal import say, warn
from authctl.common import shims
from authctl.common.amounts import dollars
from authctl.common.messages.fleet import fleet_publish
from authctl.common.messages.grants import Leased, grant_cost, grant_started
from authctl.common.reasons import why
from authctl.common.vault_variables import TOKENS, vault_table
from authctl.connection import call, call_if_running
from authctl.errors import AuthctlError
from authctl.lookup import selection, working_folder
from authctl.run import (
    child,
    claude_code,
    environment,
    handover,
    listener,
    names,
    overrides,
    settings,
)
from authctl.run.failovers import Failovers
from authctl.run.lease import lease

_EXAMPLES = """\
authctl run -- claude
authctl run --sandbox --budget 20 -- claude
authctl run -p work --budget 5 -- python agent.py
authctl run --name nightly --model 'claude-haiku-*' -- ./job.sh"""


@command("run", _EXAMPLES, run_flags.OPTIONS)
def _run(args: Namespace) -> int:
    args.command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if not args.command or not args.command[0]:
        raise UsageError("name the command to run, as in: authctl run -- claude")
    args.with_shims = shims.bypass()
    if not args.standalone:
        return child.end_like(_Run(args, environment.cleaned(os.environ)).run())
    if args.remember or args.per in ("day", "month"):
        raise UsageError("--standalone keeps nothing, so it cannot --remember or count --per day")
    from authctl.run import standalone  # slow to import

    with standalone.private_daemon(args.profile, args.yes, warn):
        code = _Run(args, standalone.without_job_tokens(environment.cleaned(os.environ))).run()
    return child.end_like(code)


class _Run:
    def __init__(self, args: Namespace, variables: dict[str, str]) -> None:
        self.args, self.command, self.variables = args, args.command, variables
        self.words = claude_code.arguments(args.command)  # None for any other tool
        self.name = args.name or names.program(args.command[0])
        self.parent: child.Parent = child.Unconfined()

    def run(self) -> int:
        """Return the exit code, or minus the signal that ended the tool."""
        args, words, folder = self.args, self.words, working_folder()
        if words and words[0] in claude_code.ABOUT_ITSELF and not run_flags.wants_sandbox(args):
            return self._start()  # with no login, daemon or config, since it may be the repair
        named_by = "-p" if args.profile else None
        tables = [*["claude"] * (words is not None), names.program(self.command[0]), self.name]
        config = settings.for_tool(tables, folder)
        run_flags.add_defaults(args, config["defaults"])
        self.name, terms = args.name or self.name, limits.limits(args)
        box = run_flags.sandbox(args, self.command, self.name, config) if args.sandbox else None
        asked = {n: v for n, v in os.environ.items() if n in (args.env or ())}
        self.variables |= {n: v for n, v in asked.items() if not environment.is_replaced(n)}
        self.variables = box.variables if box else self.variables
        needs_grant = not (words and claude_code.calls_no_model(words))
        # Claude Code loads no such file, and a sandbox hides them.
        if words is None and not (box or args.ignore_dotenv):
            overrides.check_dotenv(self.command, folder, bool(args.openai), warn)
        routes = claude_code.routes(words, folder) if needs_grant else []
        # A sandbox gets ready while the daemon makes the grant.
        with box or contextlib.nullcontext(self.parent) as self.parent:
            if not needs_grant:
                run_flags.remember(args, tables[-1])
                self._withhold_secrets()
                return self._start()
            with lease(
                name=self.name,
                named=bool(args.name),
                wraps=True,
                hosts=box.network.hosts if box else None,
                folder=folder,
                script=names.script(self.command),
                **selection(args.profile),
                **terms,
            ) as held:
                run_flags.remember(args, tables[-1])  # only flags that have worked
                if box:
                    box.network.log_as(held["id"])
                self._announce(held, named_by or (args.profile and "[tools] in the config"))
                code = self._with_grant(held, routes, failovers := Failovers(held, warn))
        if os.isatty(2) or args.standalone:
            _say_cost(self.name, held, failovers.paid)
        with contextlib.suppress(AuthctlError):  # a job's machine may be gone right after this
            if not args.standalone and (problem := call_if_running(fleet_publish)["problem"]):
                warn(str(AuthctlError(**problem)))
        if box and box.news:
            from authctl.cli.commands.accept import after_run  # slow to import

            after_run(box.news)
        return code

    def _announce(self, held: Leased, named_by: str | None) -> None:
        if os.isatty(2):
            reason = why(held["why"], held["bound_folder"], named_by)
            where = " in a sandbox" if self.args.sandbox else ""
            say(f"authctl: running {self.name}{where}, billed to {held['profile']} ({reason})")
        for warning in filter(None, (held["warning"], *held["about_limits"])):
            warn(warning)
        if self.words is not None and held["plan"] not in (None, *claude_code.PERSONAL_PLANS):
            warn("behind a proxy, Claude Code skips your organization's server-side settings")

    def _with_grant(self, held: Leased, routes: claude_code.Routes, failovers: Failovers) -> int:
        def started(pid: int) -> None:
            listener.share(port, held["socket"])
            with contextlib.suppress(AuthctlError):  # it is only for `ps`
                call(grant_started, grant=held["id"], pid=pid)
            threading.Thread(target=failovers.watch, daemon=True).start()

        with self.parent.listen() as port:
            self._hand_over(held, f"http://127.0.0.1:{port.getsockname()[1]}", routes)
            code = self._start(started)
            failovers.look()
            if left := ", ".join(sorted(set(child.left_running(self.parent)))):
                fate = (
                    "ends with the sandbox" if self.args.sandbox else "can no longer reach the API"
                )
                other = f", or use a standing grant: authctl grant create {self.name}"
                warn(
                    f"{self.name} has exited, so what it left running ({left}) {fate}. Keep it in "
                    f"the foreground (often with --wait){'' if self.args.standalone else other}"
                )
        return code

    def _hand_over(self, held: Leased, url: str, routes: claude_code.Routes) -> None:
        """Put the grant into the tool's variables and its command."""
        args = self.args
        ours = handover.grant_variables(held, url, openai=args.openai, any_path=args.any_path)
        if routes:  # for any tool, since it may start Claude Code, as the Agent SDK does
            ours[environment.MANAGED_BY_HOST] = "1"
        if not args.sandbox:
            ours |= shims.guard(held["confined"], args.with_shims)
        self._withhold_secrets(ours)  # only now has the daemon fetched this profile's credential
        self.variables |= ours
        if self.words is not None or claude_code.arguments([self.name]) is not None:
            self.command = claude_code.prepare(self.command, self.variables, held, routes)

    def _withhold_secrets(self, replaced: Collection[str] = ()) -> None:
        """Drop each secret that the daemon holds, and name the variables that the tool may miss."""
        is_boxed = self.args.sandbox
        offered = self.variables if is_boxed else os.environ
        self.variables = handover.screened(self.variables, () if is_boxed else self.args.env or ())
        if self.args.standalone and vault_table(os.environ):  # its token is the job's credential
            replaced = (*replaced, *TOKENS)
        if gone := handover.missed(offered, {*self.variables, *replaced}):
            way_out = "" if is_boxed else f". To pass one on: --env {gone[0]}"
            warn(f"withheld from the tool, since each holds a secret: {', '.join(gone)}{way_out}")

    def _start(self, started: Callable[[int], None] = lambda _: None) -> int:
        try:
            return child.run(self.parent, self.command, self.variables, started)
        except OSError as error:
            return _cannot_run(self.command[0], error, bool(self.args.sandbox))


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
