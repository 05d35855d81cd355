"""Start a tool with its grant in place of every secret, and serve its port until it ends."""

import contextlib
import os
import shutil
import threading
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from authctl.common import files, shims
from authctl.common.messages.grants import Leased, grant_started
from authctl.common.vault_variables import TOKENS, vault_table
from authctl.connection import call
from authctl.errors import AuthctlError
from authctl.run import child, claude_code, environment, handover, listener, names
from authctl.run.failovers import Failovers


class Options(NamedTuple):
    """The flags of `run` that decide what the tool is given."""

    openai: bool
    any_path: bool
    env: Sequence[str] | None
    sandbox: bool
    standalone: bool
    with_shims: bool  # the user's PATH had them


class Tool(NamedTuple):
    """A command to run, and what it is given."""

    command: list[str]
    name: str
    variables: dict[str, str]
    options: Options
    parent: child.Parent
    say: Callable[[str], None]
    warn: Callable[[str], None]

    def start(self, started: Callable[[int], None] = lambda _: None) -> int:
        """Run it. Return the exit code, or minus the signal that ended it."""
        try:
            return child.run(self.parent, _runnable(self.command), self.variables, started)
        except OSError as error:
            return self._cannot_run(error)

    def with_grant(
        self,
        held: Leased,
        routes: claude_code.Routes,
        failovers: Failovers,
        meanwhile: Callable[[], None],
    ) -> int:
        """As `start`, behind the proxy. `meanwhile` gets a thread once the tool has started."""

        def started(pid: int) -> None:
            listener.share(port, held["socket"])
            with contextlib.suppress(AuthctlError):  # it is only for `ps`
                call(grant_started, grant=held["id"], pid=pid)
            for job in (failovers.watch, meanwhile):
                threading.Thread(target=job, daemon=True).start()

        with self.parent.listen() as port:
            url = f"http://127.0.0.1:{port.getsockname()[1]}"
            code = self._given_grant(held, url, routes).start(started)
            failovers.look()
            if left := ", ".join(sorted(set(child.left_running(self.parent)))):
                self._warn_of_leftovers(left)
        return code

    def without_secrets(self, replaced: Collection[str] = ()) -> "Tool":
        """Drop each secret that the daemon holds, and name the variables that the tool may miss."""
        is_boxed = self.options.sandbox
        kept = handover.screened(self.variables, () if is_boxed else self.options.env or ())
        if self.options.standalone and vault_table(os.environ):  # its token is the job's credential
            replaced = (*replaced, *TOKENS)
        if gone := handover.missed(self.variables if is_boxed else os.environ, {*kept, *replaced}):
            way_out = "" if is_boxed else f". To pass one on: --env {gone[0]}"
            self.warn(
                f"withheld from the tool, since each holds a secret: {', '.join(gone)}{way_out}"
            )
        return self._replace(variables=kept)

    def _given_grant(self, held: Leased, url: str, routes: claude_code.Routes) -> "Tool":
        """Return it with the grant in its variables and its command."""
        options, command = self.options, self.command
        ours = handover.grant_variables(held, url, openai=options.openai, any_path=options.any_path)
        if routes:  # for any tool, since it may start Claude Code, as the Agent SDK does
            ours[environment.MANAGED_BY_HOST] = "1"
        if not options.sandbox:
            ours |= shims.guard(held["confined"], options.with_shims)
        # Only now has the daemon fetched this profile's credential.
        variables = self.without_secrets(ours).variables | ours
        if any(claude_code.arguments(each) is not None for each in (command, [self.name])):
            command = claude_code.prepare(command, variables, held, routes)
        return self._replace(command=command, variables=variables)

    def _warn_of_leftovers(self, left: str) -> None:
        fate = "ends with the sandbox" if self.options.sandbox else "can no longer reach the API"
        other = f", or use a standing grant: authctl grant create {self.name}"
        self.warn(
            f"{self.name} has exited, so what it left running ({left}) {fate}. Keep it in "
            f"the foreground (often with --wait){'' if self.options.standalone else other}"
        )

    def _cannot_run(self, error: OSError) -> int:
        missing = isinstance(error, FileNotFoundError)
        why = "command not found" if missing else str(error.strerror)
        program, *more = names.SHELL_SYNTAX.split(self.command[0], maxsplit=1)
        if missing and more:
            why += ". For shell syntax, run: authctl run -- sh -c '...'"
        elif missing and self.options.sandbox:
            why += " in the sandbox. If it is installed, add its folder with --allow-read"
        self.say(f"authctl: cannot run {names.label(program)}{'...' * len(more)}: {why}")
        return 127 if missing else 126  # as a shell does


def _runnable(command: list[str]) -> list[str]:
    """Give a script that has no `#!` line to sh, as a shell does."""
    start = files.read(program, 80) if (program := shutil.which(command[0])) else ""
    is_script = start and not start.startswith("#!") and "\0" not in start
    return ["/bin/sh", "--", str(program), *command[1:]] if is_script else command
